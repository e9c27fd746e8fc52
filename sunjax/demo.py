"""Four years of Seattle rain: a report, a gradient and the paper's filter.

Run `python -m sunjax.demo`.
"""

import argparse
import importlib.util
import os
import sys
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import sunjax

_PARTICLES, _DAYS_AHEAD = 10_000, 60


def _keep_compiled_programs() -> None:
    """Turn on JAX's persistent cache, so that the next run does not compile."""
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sunjax"
        folder /= "python{}.{}".format(*sys.version_info)  # Each compresses it in its own way.
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _report(data: sunjax.datasets.Dataset, figure: str) -> None:
    if not all(map(importlib.util.find_spec, ["pandas", "formulaic", "matplotlib"])):
        print('For a report from a formula and its figure, run: pip install ".[demo]"')
        return
    frame = {"date": data.dates, "rain": data.y}
    result = sunjax.infer("rain ~ level() + lag(1)", frame, time="date")
    print(result, flush=True)
    result.plot(_DAYS_AHEAD)[0].figure.savefig(figure, dpi=110)
    print(f"Saved {figure}")


def _gradient(data: sunjax.datasets.Dataset) -> None:
    def log_likelihood(log_W: jax.Array) -> jax.Array:
        return sunjax.ep_smoother(
            sunjax.regression(data.X, W=jnp.exp(log_W)), data.y
        ).log_likelihood

    value, slopes = jax.device_get(jax.jit(jax.value_and_grad(log_likelihood))(np.log([0.01] * 2)))
    print("Both coefficients drifting with W = 0.01 I, under jit and grad")
    print(f"    EP's log likelihood {value:.2f}, with the slopes {slopes.round(2)} in log W")


def _filter(data: sunjax.datasets.Dataset) -> None:
    y, rate, model = data.y, data.y.mean(), sunjax.regression(data.X, W=0.01)
    result = sunjax.run_filter(jax.random.key(0), model, y, sunjax.Lookahead(_PARTICLES, k=1))
    constant: Any = np.full(len(y), rate)
    print(f"The paper's lookahead filter, {_PARTICLES:,} particles" + ": FAILED" * (not result.ok))
    print(f"    {'one step ahead':<20}{'log likelihood':>14}{'hit rate':>11}{'Brier score':>14}")
    for name, prob, log_likelihood in (
        (f"constant {rate:.3f}", constant, len(y) * float(sunjax.scores(constant, y).log_score)),
        ("W = 0.01 I", result.predictive_prob, result.log_likelihood),
    ):
        score = sunjax.scores(prob, y)
        print(f"    {name:<20}{log_likelihood:14.3f}{score.hit_rate:11.1%}{score.brier:14.4f}")


def main() -> None:
    """Print the three parts, and save the figure."""
    parser = argparse.ArgumentParser(prog="python -m sunjax.demo", description=__doc__)
    parser.add_argument("--figure", default="seattle.png", help="where to save the figure")
    options, data = parser.parse_args(), sunjax.datasets.seattle_rain()
    _keep_compiled_programs()
    print("Did it rain in Seattle?\n", flush=True)
    for part in (lambda data: _report(data, options.figure), _gradient, _filter):
        start = time.perf_counter()
        part(data)
        print(f"({time.perf_counter() - start:.1f} s, compiling included)\n", flush=True)


if __name__ == "__main__":
    main()
