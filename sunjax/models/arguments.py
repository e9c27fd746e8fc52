"""Reading the arrays that a `DynamicProbit` is given, with their shorthands, and checking them."""

from typing import NamedTuple

import numpy as np

from sunjax.inputs import checks
from sunjax.inputs.types import Numbers, NumbersLike
from sunjax.models.differences import mended
from sunjax.models.notes import Model, known_noise
from sunjax.numerics import banded
from sunjax.numerics.banded import Banded
from sunjax.outcomes.mixed import as_one

_REMEDY_FOR_W = "If it is a difference such as P − G P G', let diffusion or matern compute it."


class Arrays(NamedTuple):
    """A model's arrays in one dtype, and written out in full. Some may have steps first."""

    F: Numbers  # (m, p)
    G: banded.Matrix  # (p, p)
    W: banded.Matrix  # (p, p)
    V: banded.Matrix  # (m, m) It is `Banded` if it was given as a diagonal.
    a0: Numbers  # (p,)
    P0: Numbers  # (p, p)
    offset: Numbers | None  # (m,)
    state_offset: Numbers | None  # (p,)


def read_arrays(
    F: NumbersLike,
    G: NumbersLike | Banded,
    W: NumbersLike | Banded,
    V: NumbersLike | Banded,
    a0: NumbersLike,
    P0: NumbersLike | Banded,
    offset: NumbersLike | None,
    state_offset: NumbersLike | None,
) -> Arrays:
    """The constructor's arrays. Those that have a wrong shape are left for `check_model`."""
    given = {
        "F": F,
        "G": _entries(G),
        "W": _entries(W),
        "V": _entries(V),
        "a0": a0,
        "P0": _entries(P0),
        "offset": 0 if offset is None else offset,
        "state_offset": 0 if state_offset is None else state_offset,
    }
    floats = dict(zip(given, checks.as_floats(**given), strict=True))

    def matrix(name: str, original: object) -> banded.Matrix:
        return Banded(floats[name]) if isinstance(original, Banded) else floats[name]

    checks.check_shape("F", floats["F"], ("m", "p"), ("n", "m", "p"))
    m, p = floats["F"].shape[-2:]
    transition = _as_stored(_scalar_as_matrix(matrix("G", G), p))
    prior_cov = banded.dense(_scalar_as_matrix(matrix("P0", P0), p))
    drift_cov = _as_stored(as_matrix(matrix("W", W), p))
    prior_mean = floats["a0"]
    if prior_mean.ndim == 0:
        prior_mean = prior_mean + np.zeros(p, prior_mean.dtype)

    full_offset = None if offset is None else as_offset("offset", floats["offset"], m)
    full_state_offset = None
    if state_offset is not None:
        checks.check_finite(state_offset=floats["state_offset"])
        full_state_offset = as_offset("state_offset", floats["state_offset"], p)
    return Arrays(
        F=floats["F"],
        G=transition,
        W=mended(drift_cov, transition, prior_cov),
        V=as_matrix(matrix("V", V), m),
        a0=prior_mean,
        P0=prior_cov,
        offset=full_offset,
        state_offset=full_state_offset,
    )


def on_host(x: Numbers) -> Numbers:
    """x as a NumPy array unless it is traced, so that arithmetic on it compiles nothing."""
    return x if checks.is_traced(x) else np.asarray(x)


def _entries(matrix: NumbersLike | Banded) -> NumbersLike:
    return matrix.bands if isinstance(matrix, Banded) else matrix


def _scalar_as_matrix(value: banded.Matrix, order: int) -> banded.Matrix:
    return as_matrix(value, order) if value.ndim == 0 else value


def as_matrix(value: banded.Matrix, order: int) -> banded.Matrix:
    """The square matrix, or one for each step, that a shorthand stands for.

    A scalar, (order,) and (n, order) are diagonals. So is (n,), if the order is 1. Anything else,
    such as (order, order), is returned as it is.
    """
    if isinstance(value, Banded):
        return value
    if order == 1 and value.ndim == 1 and len(value) > 1:
        value = value[:, None]
    if value.shape in ((), (order,)):
        return Banded(value * np.ones((1, order), value.dtype))
    is_diagonal_by_step = value.ndim == 2 and value.shape[1] == order and len(value) != order
    return Banded(value[:, None]) if is_diagonal_by_step else value


def _as_stored(matrix: banded.Matrix) -> banded.Matrix:
    """G or W as a model keeps it: by bands only if they save room or tell what tracing hides."""
    if isinstance(matrix, Banded) and matrix.shape[-1] > 2:
        varies_with_time = matrix.ndim == 3
        if varies_with_time or checks.is_traced(matrix):
            return matrix
    return banded.dense(matrix)


def as_offset(name: str, offset: Numbers, size: int) -> Numbers:
    """An offset as (size,) or (n, size). It may be a scalar, or (n,) if the size is 1."""
    shapes: list[tuple[int | str, ...]] = [(), (size,), ("n", size)]
    if size == 1:
        shapes.append(("n",))
    checks.check_shape(name, offset, *shapes)
    if offset.ndim == 1 and len(offset) != size:
        return offset[:, None]
    return offset + np.zeros(size, offset.dtype)


def check_values(model: Model) -> None:
    """Refuse concrete values that no model can have. F, V and the offset may still hold NaN."""
    checks.check_not_infinite(F=model.F)
    if model.offset is not None:
        checks.check_not_infinite(offset=model.offset)
    G = model._stored_G
    checks.check_finite(G=G.bands if isinstance(G, Banded) else G, a0=model.a0)
    _check_W(model._stored_W)
    V = model.V if checks.is_traced(model.V) else known_noise(model.V)
    checks.check_covariance("V", V, definite=True)
    checks.check_covariance("P0", model.P0)
    as_one(model.outcome)._check_model(V)


def _check_W(W: banded.Matrix) -> None:
    if not isinstance(W, Banded):
        checks.check_covariance("W", W, remedy=_REMEDY_FOR_W)
    elif not checks.is_traced(W):
        # Only a component gives bands beside the diagonal, and it has checked those.
        checks.check_finite(W=W.bands)
        variances = np.asarray(W.bands)[..., len(W.offsets) // 2, :]
        checks.check_entries("W", variances, variances < 0, "be a positive variance or 0")
