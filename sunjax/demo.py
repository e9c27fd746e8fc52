"""Four years of Seattle rain: a report, a gradient and the paper's filter.

Run `python -m sunjax.demo`.
"""

import argparse
import contextlib
import importlib.util
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import sunjax

_PARTICLES = 10_000
_DAYS_AHEAD = 60  # Of the forecast in the figure.
_W = 0.01  # The variance of each coefficient's drift in a day.


def _report(data: sunjax.datasets.Dataset, figure_path: str) -> None:
    """Fit a formula, print its report, and save its figure."""
    needed = ["pandas", "formulaic", "matplotlib"]
    if any(importlib.util.find_spec(package) is None for package in needed):
        print('For a report from a formula and its figure, run: pip install ".[demo]"')
        return
    import matplotlib.pyplot as plt  # Here, where it is known to be installed.

    frame = {"date": data.dates, "rain": data.y}
    result = sunjax.infer("rain ~ level() + lag(1)", frame, time="date")
    print(result, flush=True)
    result.plot(_DAYS_AHEAD)
    plt.savefig(figure_path, dpi=110)
    print(f"Saved {figure_path}")


def _gradient(data: sunjax.datasets.Dataset) -> None:
    """Differentiate the log likelihood in the two variances of the drift."""

    def log_likelihood(log_W: jax.Array) -> jax.Array:
        model = sunjax.regression(data.X, W=jnp.exp(log_W))
        return sunjax.ep_likelihood(model, data.y).value

    value_and_slopes = jax.jit(jax.value_and_grad(log_likelihood))
    value, slopes = jax.device_get(value_and_slopes(np.log([_W, _W])))
    print(f"Both coefficients drifting with W = {_W} I, under jit and grad")
    print(f"    EP's log likelihood {value:.2f}, with the slopes {slopes.round(2)} in log W")


def _filter(data: sunjax.datasets.Dataset) -> None:
    """Forecast each day from the earlier ones, and compare that with a constant forecast."""
    y = data.y
    model = sunjax.regression(data.X, W=_W)
    result = sunjax.run_filter(jax.random.key(0), model, y, sunjax.Lookahead(_PARTICLES, k=1))
    model_scores = sunjax.scores(result.predictive_prob, y)

    rate = y.mean()
    constant_scores = sunjax.scores(np.full(len(y), rate), y)
    constant_log_likelihood = len(y) * float(constant_scores.log_score)

    verdict = "" if result.ok else ": FAILED"
    print(f"The paper's lookahead filter, {_PARTICLES:,} particles{verdict}")
    print(f"    {'one step ahead':<20}{'log likelihood':>14}{'hit rate':>11}{'Brier score':>14}")
    _print_row(f"constant {rate:.3f}", constant_log_likelihood, constant_scores)
    _print_row(f"W = {_W} I", float(result.log_likelihood), model_scores)


def _print_row(name: str, log_likelihood: float, scores: sunjax.Scores) -> None:
    print(f"    {name:<20}{log_likelihood:14.3f}{scores.hit_rate:11.1%}{scores.brier:14.4f}")


def _keep_compiled_programs() -> None:
    """Turn on JAX's persistent cache, so that the next run does not compile."""
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        # Each version of Python compresses the programs in its own way.
        python = f"python{sys.version_info.major}.{sys.version_info.minor}"
        jax.config.update("jax_compilation_cache_dir", str(caches / "sunjax" / python))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@contextlib.contextmanager
def _timed() -> Iterator[None]:
    start = time.perf_counter()
    yield
    print(f"({time.perf_counter() - start:.1f} s, compiling included)\n", flush=True)


def main() -> None:
    """Print the three parts, and save the figure."""
    parser = argparse.ArgumentParser(prog="python -m sunjax.demo", description=__doc__)
    parser.add_argument("--figure", default="seattle.png", help="where to save the figure")
    options = parser.parse_args()
    data = sunjax.datasets.seattle_rain()
    _keep_compiled_programs()

    print("Did it rain in Seattle?\n", flush=True)
    with _timed():
        _report(data, options.figure)
    with _timed():
        _gradient(data)
    with _timed():
        _filter(data)


if __name__ == "__main__":
    main()
