"""Models in one line. Each piece is a `DynamicProbit`, and pieces add up with `+`:

    level(W=0.01) + seasonal(365.25, harmonics=2) + regression(X, W=0.0)

Every number may be traced, so the pieces work inside `fit`. Each piece has V = 1.

`times` gives the steps' times, as numbers, or as dates, which count in `unit`. W, a period and a
coefficient are then per unit of time, and ties are simultaneous. θ_0 is one unit before the first
time, or at `since`, which is how a stream or a forecast continues.
"""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.inputs import checks
from sunjax.inputs.calendar import gaps_between
from sunjax.inputs.columns import check_numeric
from sunjax.inputs.labels import check_order, index_of
from sunjax.inputs.types import Numbers, NumbersLike
from sunjax.models.harmonics import (
    check_visible,
    drift_over_gaps,
    harmonic_pieces,
    rotations,
    turning_times,
)
from sunjax.models.model import DynamicProbit, check_model
from sunjax.models.notes import with_notes
from sunjax.models.sums import stack
from sunjax.models.times import TimesLike, are_whole
from sunjax.models.univariate import univariate
from sunjax.numerics import banded
from sunjax.numerics.linalg import dot
from sunjax.outcomes.mixed import as_one
from sunjax.runtime.compiling import own_rules

# Values in the order of the states, or in a dictionary by their names.
ByState: TypeAlias = NumbersLike | Mapping[str, float]


@own_rules()
def regression(
    X: NumbersLike,
    *,
    W: ByState,
    P0: ByState = 3.0,
    G: ByState = 1.0,
    a0: ByState = 0.0,
    state_names: Sequence[str] | None = None,
    times: TimesLike | None = None,
    since: TimesLike | None = None,
    unit: str = "day",
) -> DynamicProbit:
    """A regression whose coefficients drift.

    The p coefficients are the states, and the signal at step t is X_t θ_t. So with the default
    outcome the model is::

        P(y_t = 1) = Φ(X_t θ_t),    θ_t = G θ_{t−1} + N(0, W).

    For W, P0 or G, a scalar, a vector (p,) or a dictionary by column stands for a diagonal matrix.
    So does (n, p) for W or G, unless n = p. No intercept is added.

    Args:
        X: (n, p) or (n,) the covariates. A data frame's columns name the states. It may be NaN
            where y is missing.
        W: the covariance of a step of the coefficients. A variance of zero fixes one.
        P0: the covariance of θ_0.
        G: the transition. The default gives random walks.
        a0: the mean of θ_0, as a scalar, (p,) or a dictionary by column.
        state_names: p names for plots.
        times: (n,) the steps' times, as non-decreasing numbers or as dates. W is then per unit of
            time. By default the steps are one unit apart.
        since: the time of θ_0, to continue a stream or a forecast. By default it is one unit before
            the first time.
        unit: what dates count in: "second", "minute", "hour", "day" or "week", or by the calendar
            "month", "quarter" or "year".

    Returns:
        A `DynamicProbit` with p states.

    Example:
        >>> sunjax.regression([[1, 0.5], [1, -2.0]], W=[0.01, 0.0]).F.shape
        (2, 1, 2)
    """
    design = checks.as_array("X", X)
    columns = getattr(X, "columns", None)
    if design.ndim == 1:
        design = design[:, None]
        column_name = getattr(X, "name", None)
        columns = [column_name] if column_name else None
    checks.check_shape("X", design, ("n", "p"))
    check_numeric("X", X)
    checks.check_not_infinite(X=design)
    check_order("The columns of X", columns, "state_names", state_names)

    names = columns if state_names is None else state_names
    W = _in_order_of_states("W", W, names)
    P0 = _in_order_of_states("P0", P0, names)
    G = _in_order_of_states("G", G, names)
    a0 = _in_order_of_states("a0", a0, names)
    for name, value in {"W": W, "P0": P0, "G": G, "a0": a0}.items():
        check_order("The columns of X", columns, name, index_of(name, value))
    dtype = checks.float_dtype(X, W, P0, G, a0)
    gaps = gaps_between(times, since, unit)
    model = univariate(F=design, G=G, W=W, a0=a0, P0=P0, names=names, gaps=gaps, dtype=dtype)
    return with_notes(model, labels=index_of("X", X))


def _in_order_of_states(name: str, value: ByState, names: Sequence[str] | None) -> NumbersLike:
    """The argument `name`, as a list if it is a dictionary by the states' names."""
    if not isinstance(value, Mapping):
        return value
    if names is None or set(value) != set(names):
        actual = "they have no names" if names is None else f"they are {list(names)}"
        raise ValueError(
            f"{name} has the keys {list(value)}, but must have the states', and {actual}"
        )
    # It stays a list, so that a plain zero beside a traced variance can be seen to be zero.
    return [value[state] for state in names]


@own_rules()
def level(
    W: NumbersLike,
    *,
    P0: NumbersLike = 3.0,
    a0: NumbersLike = 0.0,
    name: str = "level",
    times: TimesLike | None = None,
    since: TimesLike | None = None,
    unit: str = "day",
) -> DynamicProbit:
    """A level that follows a random walk.

    Its one state is the signal::

        θ_t = θ_{t−1} + N(0, W).

    Args:
        W: the variance of a step, as a scalar or (n,).
        P0: the variance of θ_0. The default suits a probit, and not measurements in real units.
        a0: the mean of θ_0.
        name: the state's name in plots.
        times: (n,) the steps' times, as non-decreasing numbers or as dates. W is then per unit of
            time. By default the steps are one unit apart.
        since: the time of θ_0, to continue a stream or a forecast. By default it is one unit before
            the first time.
        unit: what dates count in: "second", "minute", "hour", "day" or "week", or by the calendar
            "month", "quarter" or "year".

    Returns:
        A `DynamicProbit` with one state.

    Example:
        >>> sunjax.level(0.5, times=[0, 1, 4]).W.ravel().tolist()
        [0.5, 0.5, 1.5]
    """
    gaps = gaps_between(times, since, unit)
    dtype = checks.float_dtype(W, P0, a0)
    return univariate(F=[1], G=1, W=W, a0=a0, P0=P0, names=[name], gaps=gaps, dtype=dtype)


@own_rules()
def local_trend(
    W: NumbersLike,
    *,
    P0: NumbersLike = (3.0, 0.01),
    a0: NumbersLike = 0.0,
    name: str = "trend",
    times: TimesLike | None = None,
    since: TimesLike | None = None,
    unit: str = "day",
) -> DynamicProbit:
    """A level that moves by a slope, which itself follows a random walk.

    The signal is the level::

        level_t = level_{t−1} + slope_{t−1} + noise,    slope_t = slope_{t−1} + noise.

    With `times` it runs in continuous time, so the slope's noise reaches the level within a gap.

    Args:
        W: the variances (2,) of the noise of the level and of the slope, or one for both, or their
            covariance (2, 2).
        P0: the covariance of θ_0, in any of those forms.
        a0: the mean of θ_0: that of the level, or (2,) with the slope's.
        name: the level's name in plots.
        times: (n,) the steps' times, as non-decreasing numbers or as dates. W is then per unit of
            time. By default the steps are one unit apart.
        since: the time of θ_0, to continue a stream or a forecast. By default it is one unit before
            the first time.
        unit: what dates count in: "second", "minute", "hour", "day" or "week", or by the calendar
            "month", "quarter" or "year".

    Returns:
        A `DynamicProbit` with two states, the level and the slope.

    Example:
        >>> sunjax.local_trend([0.1, 0.001]).labels
        ('trend', 'trend slope')
    """
    gaps = gaps_between(times, since, unit)
    dtype = checks.float_dtype(W, P0, a0)
    prior_mean = checks.as_float64("a0", a0)
    if prior_mean.ndim == 0:  # It is the level's, and the slope's is zero.
        prior_mean = checks.as_float64("a0", [prior_mean, 0.0])
    return univariate(
        F=[1, 0],
        G=[[1, 1], [0, 1]],
        W=W,
        a0=prior_mean,
        P0=P0,
        names=[name, f"{name} slope"],
        gaps=gaps,
        dtype=dtype,
        stretch=_trend_over_gaps,
    )


def _trend_over_gaps(_: banded.Matrix, W: banded.Matrix, gaps: Numbers) -> tuple[Numbers, Numbers]:
    """G and W (n, 2, 2) of a trend in continuous time, over each gap h.

    With A = [[0, 1], [0, 0]], G is I + h A. The noise is the integral of (I + s A) W (I + s A)'
    over 0 < s < h, which is h W + h² (A W + W A') / 2 + h³ A W A' / 3.
    """
    h = gaps[:, None, None]
    W = banded.dense(W)
    AW = W[..., 1:, :] * np.array([[1], [0]])
    AWA = W[..., 1:, 1:] * np.diag([1, 0])
    integral = h * (W + h * ((AW + AW.mT) / 2 + h * AWA / 3))
    return np.eye(2) + h * np.eye(2, k=1), integral


@own_rules()
def seasonal(
    period: float,
    harmonics: int = 1,
    *,
    W: NumbersLike = 0.0,
    P0: NumbersLike = 1.0,
    name: str = "season",
    times: TimesLike | None = None,
    since: TimesLike | None = None,
    unit: str = "day",
) -> DynamicProbit:
    """A cycle that repeats every `period` steps, as a sum of sine waves.

    Harmonic j is a wave of length period / j. It has two states, which turn like the coordinates of
    a point on a circle, and the signal is the sum of the first of each pair. More harmonics allow a
    sharper shape. The default, W = 0, fixes the shape, and a positive W lets it drift.

    A harmonic of length 2 has only one state, unless a gap between `times` is not whole.

    Args:
        period: the length of the cycle, in steps or in units of time. It need not be whole, and
            must be static under `jit`.
        harmonics: the number of sine waves. Without `times` it is at most period / 2.
        W: the variance of a step, as a scalar or with one for each state.
        P0: the variance of θ_0, likewise.
        name: what the states' names in plots begin with.
        times: (n,) the steps' times, as non-decreasing numbers or as dates. W is then per unit of
            time. By default the steps are one unit apart.
        since: the time of θ_0, to continue a stream or a forecast. By default it is one unit before
            the first time.
        unit: what dates count in: "second", "minute", "hour", "day" or "week", or by the calendar
            "month", "quarter" or "year".

    Returns:
        A `DynamicProbit` with two states for each harmonic.

    Example:
        >>> sunjax.seasonal(365.25, harmonics=2).num_states
        4
    """
    gaps = gaps_between(times, since, unit)
    p = 2 * checks.check_count("harmonics", harmonics)
    if gaps is not None and not 0 < period < np.inf:
        raise ValueError(f"period must be positive and finite, but is {period}")
    if gaps is None and not p <= period:
        raise ValueError(f"harmonics must be at most period / 2 = {period / 2}, but is {harmonics}")
    checks.check_size("2 harmonics", p, checks.MAX_DENSE, "Use fewer.")

    clock: Numbers = np.array(1.0)  # The time for which the season turns before each step.
    if gaps is not None:
        check_visible(period, gaps)
        clock = turning_times(period, gaps, unit)
    if p == period and are_whole(clock):
        p -= 1  # The last harmonic turns by multiples of π, so its second state is never seen.
    unit_rotation = banded.dense(rotations(period, p, np.array(1.0)))
    is_isotropic = checks.as_array("W", W).ndim == 0

    def stretch(
        _: banded.Matrix, W: banded.Matrix, elapsed: Numbers
    ) -> tuple[banded.Matrix, banded.Matrix]:
        return rotations(period, p, clock), drift_over_gaps(unit_rotation, W, elapsed, is_isotropic)

    names = []
    for j in range(1, harmonics + 1):
        names += [f"{name} {j}", f"{name} {j} quadrature"]
    model = univariate(
        F=([1, 0] * harmonics)[:p],
        G=unit_rotation,
        W=W,
        a0=0.0,
        P0=P0,
        names=names[:p],
        gaps=gaps,
        dtype=checks.float_dtype(W, P0),
        stretch=stretch,
    )
    return with_notes(model, pieces=harmonic_pieces(period, p, clock))


@own_rules()
def ar1(
    coefficient: NumbersLike,
    W: NumbersLike,
    *,
    name: str = "ar1",
    times: TimesLike | None = None,
    since: TimesLike | None = None,
    unit: str = "day",
) -> DynamicProbit:
    """A stationary autoregression of order one, which begins at its stationary distribution.

    Its one state is the signal::

        θ_t = coefficient θ_{t−1} + N(0, W),    θ_0 ~ N(0, W / (1 − coefficient²)).

    Args:
        coefficient: a scalar strictly between −1 and 1. With `times` it is per unit of time, and a
            negative one needs whole gaps.
        W: the variance of an innovation.
        name: the state's name in plots.
        times: (n,) the steps' times, as non-decreasing numbers or as dates. W is then per unit of
            time. By default the steps are one unit apart.
        since: the time of θ_0, to continue a stream or a forecast. By default it is one unit before
            the first time.
        unit: what dates count in: "second", "minute", "hour", "day" or "week", or by the calendar
            "month", "quarter" or "year".

    Returns:
        A `DynamicProbit` with one state.

    Example:
        >>> sunjax.ar1(0.5, 0.75).P0.item()
        1.0
    """
    G = checks.as_float64("coefficient", coefficient)
    variance = checks.as_float64("W", W)
    checks.check_shape("coefficient", G, ())
    if not checks.is_traced(G):
        is_stationary = np.abs(G) < 1
        checks.check_entries("coefficient", G, ~is_stationary, "lie strictly between -1 and 1")
    gaps = gaps_between(times, since, unit)
    dtype = checks.float_dtype(coefficient, W)
    P0 = variance / ((1 - G) * (1 + G))  # Unlike 1 − G², this keeps its digits near ±1.
    return univariate(F=[1], G=G, W=variance, a0=0.0, P0=P0, names=[name], gaps=gaps, dtype=dtype)


@own_rules()
def stack_series(models: Sequence[DynamicProbit], *, V: NumbersLike | None = None) -> DynamicProbit:
    """One model of several series, each of which keeps its own states and outcome.

    The states of different series are independent, so only V can tie the series together.

    Args:
        models: the models of the series, in the order of y's columns. They have m series in all.
        V: (m, m) the covariance of the noise. By default each series keeps its own noise.

    Returns:
        A `DynamicProbit` with m series, and the states of all the models in turn.

    Example:
        >>> sunjax.stack_series([sunjax.level(0.1)] * 2, V=[[1, 0.3], [0.3, 1]]).F.shape
        (2, 2)
    """
    if not models:
        raise ValueError("models must hold at least one model")
    for model in models:
        check_model(model)
    return stack(DynamicProbit, models, V)


@own_rules()
def shared_factor(model: DynamicProbit, loadings: NumbersLike) -> DynamicProbit:
    """A model of m series that all follow one signal, each scaled by its loading.

    The series have the outcome and the variance of noise of the given model, and their noises are
    independent.

    Args:
        model: a model of one series, whose signal is the factor.
        loadings: (m,) what that signal is multiplied by in each series.

    Returns:
        A `DynamicProbit` with m series, and the states of the given model.

    Example:
        >>> sunjax.shared_factor(sunjax.level(0.1), [1, -0.5]).F.tolist()
        [[1.0], [-0.5]]
    """
    check_model(model)
    checks.check_shape("model.V", model.V, (1, 1), ("n", 1, 1))
    scales = checks.as_array("loadings", loadings).astype(model.F.dtype)
    checks.check_shape("loadings", scales, ("m",))
    several = model.replace(
        F=scales[:, None] * model.F,
        V=model.V * np.eye(len(scales), dtype=scales.dtype),
        offset=None if model.offset is None else scales * model.offset,
        outcome=as_one(model.outcome)._split(1)[0],
    )
    return with_notes(several, labels=model._rows.labels, V_is_diagonal=True)


@own_rules()
def correlation_matrix(unconstrained: NumbersLike) -> Array:
    """A correlation matrix from any real numbers, so that `fit` can search for V without bounds.

    The numbers fill the rows of a Cholesky factor whose diagonal is 1, and each row is then scaled
    to length one. Zeros give the identity, and for m = 2 the correlation is x / √(1 + x²).

    Args:
        unconstrained: (m (m − 1) / 2,) one number for each pair of series.

    Returns:
        (m, m) the correlation matrix.

    Example:
        >>> print(f"{sunjax.correlation_matrix([0.75])[0, 1]:.2f}")
        0.60
    """
    (floats,) = checks.as_floats(unconstrained=unconstrained)
    entries = jnp.atleast_1d(floats)
    m = round((1 + (1 + 8 * len(entries)) ** 0.5) / 2)  # It solves m (m − 1) / 2 = len(entries).
    checks.check_shape("unconstrained", entries, (m * (m - 1) // 2,))
    L = jnp.eye(m, dtype=entries.dtype).at[np.tril_indices(m, -1)].set(entries)
    L /= jnp.linalg.norm(L, axis=1, keepdims=True)
    return dot(L, L.T)
