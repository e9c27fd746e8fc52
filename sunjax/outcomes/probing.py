"""Trying a user's likelihood on y, so that a mistake in it gets an error that names the method."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.inputs import checks
from sunjax.runtime.compiling import compiled
from sunjax.runtime.padding import extend, rounded_up


def check_methods(likelihood: Any, y: Any, dtype: np.dtype) -> None:
    """Refuse a method that gives a wrong shape, or NaN for a concrete y (n, m)."""
    size = len(y) if checks.is_traced((y, likelihood)) else rounded_up(len(y))
    arrays = jax.tree.map(
        lambda x: extend(x, size).astype(dtype), (likelihood._over_time(len(y)), y)
    )
    signal, answers = _try(*arrays)
    if checks.is_traced(answers):
        return
    for method in "starting_signal", "log_prob", "mean", "sample":
        answer = np.asarray(answers[method])[: len(y)]
        bad = ~np.isfinite(answer) & ~np.isnan(y)
        if bad.any():
            t, i = np.argwhere(bad)[0]
            raise ValueError(
                f"{type(likelihood).__name__}.{method} gives {answer[t, i]} where y[{t}] is "
                f"{y[t, i]:g} and the signal is {np.asarray(signal)[t, i]:.3g}. If that y cannot "
                "occur, remove it, and say so in a method `allows`."
            )


@compiled()
def _try(likelihood: Any, y: Array) -> tuple[Array, dict[str, Array]]:
    def ask(method: str, *arguments: Any) -> Array:
        name = f"{type(likelihood).__name__}.{method}"
        shape = jnp.broadcast_shapes(*(x.shape for x in arguments))
        try:
            answer = getattr(likelihood, method)(*arguments)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must take JAX arrays, and broadcast: {error}") from error
        if getattr(answer, "shape", None) != shape:
            found = getattr(answer, "shape", type(answer).__name__)
            raise ValueError(f"{name} must be elementwise, and give {shape}, but gives {found}")
        return answer

    grid, key = jnp.stack([y, y]), jax.random.key(0)
    for method, *arguments in ("log_prob", y, grid), ("mean", grid), ("sample", key, grid):
        ask(method, *arguments)
    if likelihood._replaces("cdf"):
        ask("cdf", y, grid)
    signal = likelihood.starting_signal(y) + 0 * y
    log_prob, mean = ask("log_prob", y, signal), ask("mean", signal)
    sample = ask("sample", key, signal).astype(y.dtype)
    return signal, {"starting_signal": signal, "log_prob": log_prob, "mean": mean, "sample": sample}
