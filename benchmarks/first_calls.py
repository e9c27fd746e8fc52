"""How long is the wait for a first answer in a new process, and for later ones?

Each job runs in a process of its own: with no cache, with JAX's persistent cache filled, and with
the package of `--baseline`.
"""

import json
import sys
import tempfile
import time

import jax
import jax.numpy as jnp
import jobs
import numpy as np
import series
from common import KEY, clock

import sunjax


def _filter(model, y):
    return sunjax.run_filter(KEY, model, y, sunjax.RaoBlackwell(1000))


def _build(log_W, X):
    return sunjax.regression(X, W=jnp.exp(log_W), P0=1.0)


def fit_panel(X, y):
    start = jnp.full(2, -8.0)
    if len(X) == 1:
        return sunjax.fit(KEY, lambda log_W: _build(log_W, X[0]), start, y[0])
    return sunjax.fit(KEY, _build, start, y, panel=X)


def _with_coefficients():
    """A level, 40 fixed coefficients and 1,000 binary steps: the `build`, and y."""
    X, noise = np.split(np.random.default_rng(0).normal(size=(1000, 43)), [40], 1)
    z = np.cumsum(0.1 * noise[:, 0]) + X @ (0.2 * noise[:40, 1]) + noise[:, 2]
    return lambda x: sunjax.level(jnp.exp(x)) + sunjax.regression(X, W=0.0), z > 0


def _stream():
    """Seconds for each call when a series arrives one step at a time, with all checks on."""
    (model, y), method = series.simulated(1000, 1, 2), sunjax.Lookahead(1000)
    y, state = jax.device_get(y), None
    for t in range(len(y)):
        start = time.perf_counter()
        result = sunjax.run_filter(KEY, model.window(t, t + 1), y[t : t + 1], method, state=state)
        state = jax.block_until_ready(result.state)
        yield time.perf_counter() - start


CALLS = {
    "ep_smoother": sunjax.ep_smoother,
    "fit_W": lambda *x: sunjax.fit_W(KEY, *x),
    "log_marginal_likelihood": lambda *x: sunjax.log_marginal_likelihood(KEY, *x),
    "run_filter": _filter,
    "sample_posterior": lambda *x: sunjax.sample_posterior(KEY, *x, 1000),
    "sample_smoothing": lambda *x: sunjax.sample_smoothing(KEY, *x, 1000),
}
SERIES = {
    "Seattle": lambda paths: series.seattle(),
    "panel of 100 × 100": lambda paths: series.panel(100, 100),
    "league": lambda paths: series.league(paths["league"]),
    "rat, 20,000, p = 5": lambda paths: series.rat(paths["rat"], 20_000, 5),
    "rat, 10,000, p = 3": lambda paths: series.rat(paths["rat"], 10_000, 3, (2**-4 / 1.6) ** 2),
}


def _here(name, data, paths):
    """The job, in this process."""
    if data == "windows":
        (model, y), times = series.seattle(), []
        for n in range(300, 800, 10):
            start = time.perf_counter()
            jax.block_until_ready(CALLS[name](model.window(0, n), y[:n]))
            times.append(time.perf_counter() - start)
        return {"first s": times[0], "all 50 s": sum(times), "ratio": sum(times) / times[0]}
    if data == "one streamed step":
        times = list(_stream())
        return {"first s": times[0], "later s": sorted(times)[len(times) // 2]}
    if data == "a level and 40 coefficients":
        build, y = _with_coefficients()
        call = CALLS.get(name, lambda _, y: sunjax.fit(KEY, build, -3.0, y))
        arguments = build(-4.0), y
    else:
        call, arguments = CALLS.get(name, fit_panel), SERIES[data](paths)
    timing = clock(lambda: call(*arguments), 20)
    return {"first s": timing.first, "later s": timing.seconds}


def in_new_process(options, name, data, baseline=False, cache=None):
    """The times of a job, or None if that checkout lacks the function."""
    paths = {x: getattr(options, x) for x in ("cac40", "rat", "league")}
    job = ["-m", "sunjax.demo"] if name == "demo" else [__file__, json.dumps([name, data, paths])]
    start = time.perf_counter()
    text = jobs.in_new_process(options, job, baseline, cache)
    return {"first s": time.perf_counter() - start} if name == "demo" else json.loads(text)


def compare(options, name, data):
    row = {"call": name, "series": data, **in_new_process(options, name, data)}
    if data == "Seattle":
        with tempfile.TemporaryDirectory() as cache:
            in_new_process(options, name, data, cache=cache)
            row["first s, from the cache"] = in_new_process(options, name, data, cache=cache)[
                "first s"
            ]
    old = options.baseline and in_new_process(options, name, data, baseline=True)
    return row | {f"{x[:-2]} / baseline": row[x] / seconds for x, seconds in (old or {}).items()}


def tables(options):
    jobs = [(name, "Seattle") for name in ["demo", *CALLS]]
    jobs += [("ep_smoother", data) for data in ("league", "rat, 20,000, p = 5")]
    jobs += [(name, "a level and 40 coefficients") for name in ("ep_smoother", "fit")]
    jobs += [("fit", "panel of 100 × 100"), ("run_filter", "one streamed step")]
    yield (
        "Calls outside jit, with 1,000 draws or particles, float32",
        (compare(options, *job) for job in jobs[: 2 if options.quick else None]),
    )
    yield (
        "50 expanding windows of 300 to 790 days",
        (
            {"call": x, **in_new_process(options, x, "windows")}
            for x in ("ep_smoother", "run_filter")
        ),
    )


if __name__ == "__main__":
    job = json.loads(sys.argv[1])
    print(json.dumps(_here(*job) if hasattr(sunjax, job[0]) else None))
