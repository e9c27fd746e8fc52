"""The checks that the closed-form filter and smoother share."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sunjax.inputs import checks
from sunjax.inputs.types import NumbersLike
from sunjax.models.model import DynamicProbit
from sunjax.models.series import Series, read_series, unpadded, with_intervals
from sunjax.outcomes.mixed import as_one

SIZE_REMEDY = "Use run_filter, sample_smoothing or log_marginal_likelihood, which are O(n)."


class Arguments(NamedTuple):
    """A model and a series whose posterior is a SUN."""

    model: DynamicProbit  # Without a state offset, whose path the caller adds to the result.
    series: Series
    h: int  # The number of constraints on z, which is m n for binary series.


def check_closed_form(model: DynamicProbit, y: NumbersLike) -> Arguments:
    """The checked arguments. An outcome that does not give a SUN is refused."""
    model, checked_y = read_series(model, y)
    model = with_intervals(model, "A closed form")
    outcome = as_one(model.outcome)
    if not outcome._is_skew_normal:
        raise ValueError(
            "A class between two cutpoints bounds z on both sides, so the posterior is not a SUN. "
            "Use sample_smoothing for exact draws, or run_filter or log_marginal_likelihood."
        )
    series = unpadded(model, checked_y)
    h = series.size * outcome._num_factors(model.num_series)
    return Arguments(model=model, series=series, h=h)


def check_dense(formula: str, side: int) -> None:
    """Refuse a square matrix of parameters that cannot fit. `formula` is its side in symbols."""
    what = f"The side {formula} of the dense SUN parameters"
    checks.check_size(what, side, checks.MAX_DENSE, SIZE_REMEDY)


def check_step(t: int | Array, n: int) -> int | Array:
    """The index of one of n steps, from 0. A negative t counts from the end."""
    if checks.is_traced(t):
        return jnp.where(t < 0, t + n, t)
    if checks.check_count("t", t, minimum=-n) >= n:
        raise ValueError(f"t is {t}, but there are only {n} steps")
    return int(t) % n
