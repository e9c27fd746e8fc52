"""Four years of Seattle rain: fit, filter, smooth and forecast. Run `python -m sunjax.demo`."""

import argparse
import functools
import importlib.util
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import sunjax

_PARTICLES, _DRAWS, _DAYS_SHOWN, _DAYS_AHEAD = 10_000, 1_000, 150, 30


def _timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Callable[..., Any], str]:
    """A function's result, its compiled form, and how long compiling and running took."""
    start = time.perf_counter()
    program = jax.jit(function).lower(*arguments).compile()
    ready = time.perf_counter()
    result = jax.block_until_ready(program(*arguments))
    times = f"compile {ready - start:.1f} s, run {time.perf_counter() - ready:.2f} s"
    return result, program, times + ("" if result.ok else "; FAILED, do not trust these figures")


def _print_state(model: sunjax.DynamicProbit, mean: Any, sd: Any) -> None:
    for name, centre, spread in zip(model.labels, mean, sd, strict=True):
        print(f"    {name:<26}{centre:8.3f} ± {spread:.3f}")


def _save_figure(path: str, key: jax.Array, model: Any, data: Any, draws: sunjax.Draws) -> None:
    import matplotlib.pyplot as plt

    n = len(data.y)
    # Tomorrow's covariate is unknown, so show the chance of rain after a dry day throughout.
    after_dry = model.replace(F=np.array([[1, 0]], model.F.dtype))
    ahead = sunjax.forecast(key, after_dry, draws.samples[:, -1], _DAYS_AHEAD)
    recent = slice(n - _DAYS_SHOWN, n)
    figure, (top, bottom) = plt.subplots(2, figsize=(9, 5.6), layout="constrained")
    sunjax.plot.states(draws, model, dates=data.dates, ax=top)
    top.set_title("Exact smoothing, with 90% bands", loc="left")
    sunjax.plot.probability(
        sunjax.probability_bands(after_dry, draws.samples[:, recent]),
        data.y[recent],
        forecast=sunjax.probability_bands(after_dry, ahead),
        dates=data.dates[recent],
        label="smoothed",
        ax=bottom,
    )
    bottom.set_title("The chance of rain after a dry day", loc="left")
    figure.savefig(path, dpi=110)
    plt.close(figure)


def main() -> None:
    """Print the report, and save the figure if matplotlib is installed."""
    parser = argparse.ArgumentParser(prog="python -m sunjax.demo", description=__doc__)
    parser.add_argument("--figure", default="seattle.png", help="where to save the figure")
    path = parser.parse_args().figure

    data = sunjax.datasets.seattle_rain()
    y, keys = data.y, jax.random.split(jax.random.key(0), 4)
    start = sunjax.regression(data.X, W=0.01, state_names=["baseline", "rain the day before"])
    print(
        f"Did it rain in Seattle? {len(y):,} days, {data.dates[0]} to {data.dates[-1]}\n",
        flush=True,
    )

    fitted, _, times = _timed(sunjax.fit_W, keys[0], start, y)
    model = fitted.model
    print(f"Fit W by marginal likelihood ({times})")
    for name, variance, error in zip(model.labels, fitted.params, fitted.stderr, strict=True):
        print(
            f"    {name:<26}{variance:8.4f} "
            + (f"± {error:.4f}" if error > 0 else "(at the boundary)")
        )
    gain = fitted.log_likelihood.value - fitted.path[0]
    print(f"    log likelihood gained     {gain:8.2f} over W = 0.01 I\n", flush=True)

    method = sunjax.Lookahead(_PARTICLES, k=1)
    before, program, times = _timed(sunjax.run_filter, keys[1], start, y, method)
    after = program(keys[1], model, y, method)
    rate = y.mean()
    print(f"Lookahead filter, {_PARTICLES:,} particles ({times})")
    print(f"    {'one step ahead':<20}{'log likelihood':>14}{'hit rate':>11}{'Brier score':>14}")
    for name, prob, log_likelihood in (
        (f"constant {rate:.3f}", rate, len(y) * sunjax.scores(rate, y).log_score),
        ("W = 0.01 I", before.predictive_prob, before.log_likelihood),
        ("fitted W", after.predictive_prob, after.log_likelihood),
    ):
        score = sunjax.scores(prob, y)
        print(f"    {name:<20}{log_likelihood:14.3f}{score.hit_rate:11.1%}{score.brier:14.4f}")
    print(f"  The state on {data.dates[-1]}, mean ± sd")
    _print_state(model, after.mean[-1], np.sqrt(np.diag(after.cov[-1])))
    print(flush=True)

    smooth = functools.partial(sunjax.sample_smoothing, num_samples=_DRAWS)
    draws, _, times = _timed(smooth, keys[2], model, y)
    print(f"Exact smoothing of all {len(y):,} days, {_DRAWS:,} independent draws ({times})")
    samples = np.asarray(draws.samples)
    driest = samples[:, :, 0].mean(0).argmin()
    for day, note in (driest, ", the driest time"), (-1, ""):
        print(f"  The state on {data.dates[day]}{note}")
        _print_state(model, samples[:, day].mean(0), samples[:, day].std(0))

    if importlib.util.find_spec("matplotlib") is None:
        print("\nInstall matplotlib to get a figure too.")
    else:
        _save_figure(path, keys[3], model, data, draws)
        print(f"\nSaved {path}")


if __name__ == "__main__":
    main()
