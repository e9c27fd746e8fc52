"""What the components share: a model of one series with unit noise, perhaps at uneven times."""

from collections.abc import Callable, Iterable
from typing import TypeAlias

import jax
import numpy as np

from sunjax.inputs import checks
from sunjax.inputs.calendar import Gaps
from sunjax.inputs.types import Numbers, NumbersLike
from sunjax.models.arguments import as_matrix
from sunjax.models.columns import known_fixed
from sunjax.models.model import DynamicProbit
from sunjax.models.notes import with_gaps, with_notes
from sunjax.models.pieces import runs_of
from sunjax.models.rotations import dithered
from sunjax.models.times import over_gaps
from sunjax.numerics import banded

# Takes G and W per unit of time, and the gaps (n,), to G and W over each gap.
Stretch: TypeAlias = Callable[
    [banded.Matrix, banded.Matrix, Numbers], tuple[banded.Matrix, banded.Matrix]
]


def univariate(
    *,
    F: NumbersLike,
    G: NumbersLike,
    W: NumbersLike,
    a0: NumbersLike,
    P0: NumbersLike,
    names: Iterable[str] | None,
    gaps: Gaps | None,
    dtype: np.dtype,
    stretch: Stretch = over_gaps,
) -> DynamicProbit:
    """The model of one series with V = 1, where F is (p,) or (n, p).

    G, W and P0 may be given by their diagonals. If there are `gaps`, G and W are per unit of time.
    What is concrete stays in float64 until it has been stretched over them.
    """
    loadings = checks.as_float64("F", F)
    exact_G = checks.as_float64("G", G)
    exact_W = checks.as_float64("W", W)
    exact_P0 = checks.as_float64("P0", P0)
    prior_mean = checks.as_float64("a0", a0)
    p = loadings.shape[-1]
    checks.check_shape("a0", prior_mean, (), (p,))
    transition = _square("G", exact_G, p)
    drift_cov = _square("W", exact_W, p)
    prior_cov = banded.dense(_square("P0", exact_P0, p))
    is_fixed = _fixed_by_plain_zeros(transition, W)

    loadings = loadings[..., None, :]
    if gaps is not None:
        for matrix in loadings, transition, drift_cov:
            if matrix.ndim == 3:
                checks.check_shape("times", gaps.elapsed, matrix.shape[:1])
        checks.check_covariance("W", banded.dense(drift_cov))
        transition, drift_cov = stretch(transition, drift_cov, gaps.elapsed)
        transition = dithered(transition, dtype)

    with np.errstate(over="ignore"):  # What overflows becomes infinite, which the model names.
        arrays = {
            "F": loadings,
            "G": transition,
            "W": drift_cov,
            "V": np.ones((1, 1)),
            "a0": prior_mean + np.zeros(p, dtype),
            "P0": prior_cov,
        }
        rounded = jax.tree.map(lambda array: array.astype(dtype), arrays)
        model = DynamicProbit(**rounded, state_names=names)
    return with_gaps(with_notes(model, pieces=runs_of(is_fixed)), gaps)


def _square(name: str, value: Numbers, order: int) -> banded.Matrix:
    """A checked matrix, or one for each step. A scalar or a vector stands for a diagonal."""
    shapes: list[tuple[int | str, ...]] = [(), (order,), (order, order)]
    shapes += [("n", order), ("n", order, order)]
    if order == 1:
        shapes.append(("n",))
    checks.check_shape(name, value, *shapes)
    checks.check_finite(**{name: value})
    return as_matrix(value, order)


def _fixed_by_plain_zeros(G: banded.Matrix, W: NumbersLike) -> np.ndarray:
    """Marks (p,) the states that a list such as W=[w, 0] fixes, although its w is traced.

    As an array, the whole of that W is traced, and its zeros can no longer be seen.
    """
    p = G.shape[-1]
    if not (isinstance(W, list | tuple) and checks.is_traced(W)):
        return np.zeros(p, bool)
    pattern = jax.tree.map(lambda x: np.ones(x.shape) if checks.is_traced(x) else x, W)
    return known_fixed(G, _square("W", np.asarray(pattern, float), p))
