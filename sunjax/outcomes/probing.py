"""Trying a user's likelihood on y, so that a mistake in it gets an error that names the method."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.inputs import checks
from sunjax.inputs.types import Numbers
from sunjax.outcomes.likelihood import Likelihood
from sunjax.runtime.compiling import compiled
from sunjax.runtime.padding import extend, rounded_up


def check_methods(likelihood: Likelihood, y: Numbers, dtype: np.dtype) -> None:
    """Refuse a method that gives a wrong shape, or a value that is not finite for a concrete y.

    y is (n, m), and the methods are tried in the floating-point type `dtype`.
    """
    n = len(y)
    # With a rounded length, series of similar lengths share one compiled program.
    size = n if checks.is_traced((y, likelihood)) else rounded_up(n)
    padded_likelihood, padded_y = jax.tree.map(
        lambda leaf: extend(leaf, size).astype(dtype), (likelihood._over_time(n), y)
    )
    signal, answers = _try(padded_likelihood, padded_y)
    if checks.is_traced(answers):
        return

    is_seen = ~np.isnan(np.asarray(y))
    for method in "starting_signal", "log_prob", "mean", "sample":
        answer = np.asarray(answers[method])[:n]
        is_wrong = is_seen & ~np.isfinite(answer)
        if is_wrong.any():
            t, i = np.argwhere(is_wrong)[0]
            raise ValueError(
                f"{type(likelihood).__name__}.{method} gives {answer[t, i]} where y[{t}] is "
                f"{y[t, i]:g} and the signal is {np.asarray(signal)[t, i]:.3g}. If that y cannot "
                "occur, remove it, and say so in a method `allows`."
            )


@compiled()
def _try(likelihood: Likelihood, y: Array) -> tuple[Array, dict[str, Array]]:
    """The starting signal for each y, and each method's answer there, by the method's name."""
    # Quadrature gives the signal a further axis, so first see that the methods broadcast over one.
    signals = jnp.stack([y, y])
    key = jax.random.key(0)
    _call(likelihood, "log_prob", y, signals)
    _call(likelihood, "mean", signals)
    _call(likelihood, "sample", key, signals)
    if likelihood._replaces("cdf"):
        _call(likelihood, "cdf", y, signals)

    signal = likelihood.starting_signal(y) + 0 * y  # In the shape of y, even if it is a constant.
    answers = {
        "starting_signal": signal,
        "log_prob": _call(likelihood, "log_prob", y, signal),
        "mean": _call(likelihood, "mean", signal),
        "sample": _call(likelihood, "sample", key, signal).astype(y.dtype),
    }
    return signal, answers


def _call(likelihood: Likelihood, method: str, *arguments: Array) -> Array:
    """A method's answer, which must have the shape to which its arguments broadcast."""
    name = f"{type(likelihood).__name__}.{method}"
    shape = jnp.broadcast_shapes(*[argument.shape for argument in arguments])
    try:
        answer = getattr(likelihood, method)(*arguments)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must take JAX arrays, and broadcast: {error}") from error
    shape_or_type = getattr(answer, "shape", type(answer).__name__)
    if shape_or_type != shape:
        raise ValueError(f"{name} must be elementwise, and give {shape}, but gives {shape_or_type}")
    return answer
