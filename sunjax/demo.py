"""Four years of Seattle rain: fit, filter, smooth and forecast. Run `python -m sunjax.demo`."""

import argparse
import importlib.util
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import sunjax

_PARTICLES, _DRAWS, _DAYS_SHOWN, _DAYS_AHEAD = 10_000, 1_000, 150, 30


def _keep_compiled_programs() -> None:
    """Turn on JAX's persistent cache, so that the next run does not compile."""
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sunjax"
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, str]:
    """A function's result, and how long it took, compiling included."""
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    seconds = f"{time.perf_counter() - start:.1f} s"
    return result, seconds + ("" if result.ok else "; FAILED, do not trust these figures")


def _print_state(model: sunjax.DynamicProbit, mean: Any, sd: Any) -> None:
    for name, centre, spread in zip(model.labels, mean, sd, strict=True):
        print(f"    {name:<26}{centre:8.3f} ± {spread:.3f}")


def _fit(key: jax.Array, start: sunjax.DynamicProbit, y: np.ndarray) -> sunjax.DynamicProbit:
    fitted, seconds = _timed(sunjax.fit_W, key, start, y)
    print(f"Fit W by marginal likelihood ({seconds})")
    variances, errors = jax.device_get((fitted.params, fitted.stderr))
    for name, variance, error in zip(start.labels, variances, errors, strict=True):
        spread = f"± {error:.4f}" if error > 0 else "(at the boundary)"
        print(f"    {name:<26}{variance:8.4f} {spread}")
    before = sunjax.log_marginal_likelihood(key, start, y)
    gain = float(fitted.log_likelihood.value) - float(before.value)
    print(f"    log likelihood gained     {gain:8.2f} over W = 0.01 I\n", flush=True)
    return fitted.model


def _filter(key: jax.Array, start: Any, model: Any, data: sunjax.datasets.Dataset) -> None:
    y, rate, method = data.y, data.y.mean(), sunjax.Lookahead(_PARTICLES, k=1)
    before, seconds = _timed(sunjax.run_filter, key, start, y, method)
    after = sunjax.run_filter(key, model, y, method)
    constant = np.full(len(y), rate)
    print(f"Lookahead filter, {_PARTICLES:,} particles ({seconds})")
    print(f"    {'one step ahead':<20}{'log likelihood':>14}{'hit rate':>11}{'Brier score':>14}")
    for name, prob, log_likelihood in (
        (f"constant {rate:.3f}", constant, len(y) * float(sunjax.scores(constant, y).log_score)),
        ("W = 0.01 I", before.predictive_prob, before.log_likelihood),
        ("fitted W", after.predictive_prob, after.log_likelihood),
    ):
        score = sunjax.scores(prob, y)
        print(f"    {name:<20}{log_likelihood:14.3f}{score.hit_rate:11.1%}{score.brier:14.4f}")
    mean, cov = jax.device_get((after.mean, after.cov))
    print(f"  The state on {data.dates[-1]}, mean ± sd")
    _print_state(model, mean[-1], np.sqrt(np.diag(cov[-1])))
    print(flush=True)


def _smooth(key: jax.Array, model: Any, data: sunjax.datasets.Dataset) -> np.ndarray:
    draws, seconds = _timed(sunjax.sample_posterior, key, model, data.y, _DRAWS)
    print(f"{_DRAWS:,} independent paths, within {draws.distance:.3f} of the posterior ({seconds})")
    samples = np.asarray(draws.samples)
    driest = samples[:, :, 0].mean(0).argmin()
    for day, note in (driest, ", the driest time"), (-1, ""):
        print(f"  The state on {data.dates[day]}{note}")
        _print_state(model, samples[:, day].mean(0), samples[:, day].std(0))
    return samples


def _forecast(key: jax.Array, model: Any, data: Any, samples: np.ndarray) -> sunjax.Forecast:
    # Each path fills in the second covariate, yesterday's rain, from its own outcomes.
    future = model.replace(F=np.array([[1, 0]], model.F.dtype))
    ahead = sunjax.forecast(key, future, samples[:, -1], _DAYS_AHEAD, lagged={1: 1}, history=data.y)
    chance = np.asarray(ahead.prob).mean(0)[:, 0]
    print("\nThe chance of rain, with yesterday's rain fed back")
    for day in 1, 2, 7, _DAYS_AHEAD:
        print(f"    {data.dates[-1] + np.timedelta64(day, 'D')!s:<26}{chance[day - 1]:8.1%}")
    return ahead


def _save_figure(path: str, model: Any, data: Any, samples: np.ndarray, ahead: Any) -> None:
    import matplotlib.pyplot as plt

    n = len(data.y)
    recent, lately = slice(n - _DAYS_SHOWN, n), model.window(n - _DAYS_SHOWN, n)
    figure, (top, bottom) = plt.subplots(2, figsize=(9, 5.6), layout="constrained")
    sunjax.plot.states(samples, model, dates=data.dates, ax=top)
    top.set_title("The smoothed states, with 90% bands", loc="left")
    sunjax.plot.probability(
        sunjax.probability_bands(lately, samples[:, recent]),
        data.y[recent],
        forecast=sunjax.probability_bands(model, ahead),
        dates=data.dates[recent],
        label="smoothed",
        ax=bottom,
    )
    bottom.set_title("The chance of rain", loc="left")
    figure.savefig(path, dpi=110)
    plt.close(figure)


def main() -> None:
    """Print the report, and save the figure if matplotlib is installed."""
    parser = argparse.ArgumentParser(prog="python -m sunjax.demo", description=__doc__)
    parser.add_argument("--figure", default="seattle.png", help="where to save the figure")
    options = parser.parse_args()
    _keep_compiled_programs()

    data, keys = sunjax.datasets.seattle_rain(), list(jax.random.split(jax.random.key(0), 4))
    start = sunjax.regression(data.X, W=0.01, state_names=["baseline", "rain the day before"])
    days = f"{len(data.y):,} days, {data.dates[0]} to {data.dates[-1]}"
    print(f"Did it rain in Seattle? {days}\n", flush=True)

    model = _fit(keys[0], start, data.y)
    _filter(keys[1], start, model, data)
    samples = _smooth(keys[2], model, data)
    ahead = _forecast(keys[3], model, data, samples)
    if importlib.util.find_spec("matplotlib") is None:
        print("\nInstall matplotlib to get a figure too.")
    else:
        _save_figure(options.figure, model, data, samples, ahead)
        print(f"\nSaved {options.figure}")


if __name__ == "__main__":
    main()
