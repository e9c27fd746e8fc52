"""Models in one line. Each piece is a `DynamicProbit`, and pieces add up with `+`.

    level(W=0.01) + seasonal(365.25, harmonics=2) + regression(X, W=0.0)

Every number may be traced, so the pieces work inside `fit`. Each piece has V = 1.

`times` gives the steps' times, as numbers, or as dates, which count in `unit`. W, a period and a
coefficient are then per unit of time, and ties are simultaneous. θ_0 is one unit before the first
time, or at `since`, which is how a stream or a forecast continues.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from sunjax.inputs import checks
from sunjax.inputs.calendar import SECONDS, Gaps, gaps_between
from sunjax.inputs.columns import check_numeric
from sunjax.inputs.labels import check_order, index_of
from sunjax.inputs.warning import warn
from sunjax.models.columns import known_fixed
from sunjax.models.model import DynamicProbit, as_matrix, check_model
from sunjax.models.notes import as_it_came, dithered, with_notes
from sunjax.models.sums import block_diagonal, check_same_steps, join_states
from sunjax.models.times import are_whole, over_gaps, repeated
from sunjax.numerics.banded import Banded, bands_of, dense
from sunjax.numerics.linalg import dot
from sunjax.outcomes.binary import Binary
from sunjax.outcomes.mixed import as_one
from sunjax.runtime.compiling import own_rules


def _square(name: str, value: Any, order: int) -> Any:
    """A matrix, for which a scalar or a vector stands for a diagonal."""
    shapes: list[Any] = [(), (order,), (order, order), ("n", order), ("n", order, order)]
    checks.check_shape(name, value, *shapes, *[("n",)] * (order == 1))
    checks.check_finite(**{name: value})
    return as_matrix(value, order)


def _univariate(
    F: Any,
    names: Any,
    gaps: Gaps | None,
    stretch: Callable[[Any, Any, Any], tuple] = over_gaps,
    dtype: Any = None,
    **given: Any,
) -> DynamicProbit:
    """One series with unit noise, from F (p,) or (n, p), and from G, W, P0 and perhaps a0.

    `stretch` takes G and W over the gaps. What is concrete stays in float64 until then.
    """
    dtype, given = dtype or checks.float_dtype(F, *given.values()), {"F": F, "a0": 0.0} | given
    F, G, W, P0, a0 = (checks.as_exact(name, given[name]) for name in ("F", "G", "W", "P0", "a0"))
    p = F.shape[-1]
    checks.check_shape("a0", a0, (), (p,))
    G, W, P0 = _square("G", G, p), _square("W", W, p), dense(_square("P0", P0, p))
    fixed: Any = False
    if checks.is_traced(W) and isinstance(given["W"], list | tuple):  # It may hold plain zeros.
        known = jax.tree.map(lambda x: np.ones(x.shape) if checks.is_traced(x) else x, given["W"])
        fixed = known_fixed(G, _square("W", np.asarray(known, float), p))
    if gaps is not None:
        for steps in [x for x in (F[..., None], G, W) if x.ndim == 3]:
            checks.check_shape("times", gaps.elapsed, steps.shape[:1])
        checks.check_covariance("W", dense(W))
        G, W = stretch(G, W, gaps.elapsed)
        G = dithered(G, dtype) if G.ndim == 3 and not checks.is_traced(G) else G
    with np.errstate(over="ignore"):  # What overflows becomes infinite, which the model names.
        arrays = F[..., None, :], G, W, np.ones((1, 1)), a0 + np.zeros(p, dtype), P0
        model = DynamicProbit(*jax.tree.map(lambda x: x.astype(dtype), arrays), state_names=names)
    model = with_notes(model, fixed=fixed)
    if gaps is None or checks.is_traced(gaps.elapsed):
        return model
    return with_notes(model, gaps=gaps.elapsed, start_is_known=gaps.start_is_known)


def _by_column(name: str, value: Any, names: Any) -> Any:
    """A dictionary of values by state, in the states' order."""
    if not isinstance(value, Mapping):
        return value
    if names is None or set(value) != set(names):
        known = "they have no names" if names is None else f"they are {list(names)}"
        raise ValueError(
            f"{name} has the keys {list(value)}, but must have the states', and {known}"
        )
    return [value[x] for x in names]


@own_rules()
def regression(
    X: ArrayLike,
    *,
    W: ArrayLike,
    P0: ArrayLike = 3.0,
    G: ArrayLike = 1.0,
    a0: ArrayLike = 0.0,
    state_names: Sequence[str] | None = None,
    times: Any = None,
    since: Any = None,
    unit: str = "day",
) -> DynamicProbit:
    """A regression whose coefficients drift. For the default outcome, P(y_t = 1) = Φ(X_t θ_t).

    A scalar, a vector (p,) or a dictionary by column for W, P0 or G stands for a diagonal matrix.
    So does (n, p) for W or G, unless n = p.

    Args:
        X: (n, p) or (n,). A data frame's columns name the states. It may be NaN where y is missing.
        W: the covariance of a step of the coefficients. A variance of zero fixes one.
        P0: the covariance of θ_0.
        G: the transition. The default gives random walks.
        a0: the mean of θ_0, a scalar or (p,).
        state_names: p names for plots.
        times: (n,) non-decreasing numbers, or dates. W is then per unit of time.
        since: the time of θ_0, to continue a stream or a forecast. By default one unit before the
            first.
        unit: what dates count in: "second", "minute", "hour", "day" or "week", or by the calendar
            "month", "quarter" or "year".

    Returns:
        A `DynamicProbit`.

    Example:
        >>> sunjax.regression([[1, 0.5], [1, -2.0]], W=[0.01, 0.0]).F.shape
        (2, 1, 2)
    """
    design, columns = checks.as_array("X", X), getattr(X, "columns", None)
    if design.ndim == 1:
        design, columns = design[:, None], [X.name] if getattr(X, "name", None) else None  # type: ignore[union-attr]
    checks.check_shape("X", design, ("n", "p"))
    check_numeric("X", X)
    checks.check_not_infinite(X=design)
    check_order("The columns of X", columns, "state_names", state_names)
    names, arrays = (
        columns if state_names is None else state_names,
        {"W": W, "P0": P0, "G": G, "a0": a0},
    )
    given: dict[str, Any] = {name: _by_column(name, x, names) for name, x in arrays.items()}
    for name, value in given.items():
        check_order("The columns of X", columns, name, index_of(name, value))
    dtype = checks.float_dtype(X, *given.values())
    model = _univariate(design, names, gaps_between(times, since, unit), dtype=dtype, **given)
    return with_notes(model, labels=index_of("X", X))


@own_rules()
def level(
    W: ArrayLike,
    *,
    P0: ArrayLike = 3.0,
    a0: ArrayLike = 0.0,
    name: str = "level",
    times: Any = None,
    since: Any = None,
    unit: str = "day",
) -> DynamicProbit:
    """A level that follows a random walk.

    Args:
        W: the variance of a step.
        P0: the variance of θ_0. The default suits a probit, and not measurements in real units.
        a0: the mean of θ_0.
        name: the state's name in plots.
        times: (n,) non-decreasing numbers, or dates. W is then per unit of time.
        since: the time of θ_0, to continue a stream or a forecast. By default one unit before the
            first.
        unit: what dates count in: "second", "minute", "hour", "day" or "week", or by the calendar
            "month", "quarter" or "year".

    Returns:
        A `DynamicProbit`.

    Example:
        >>> sunjax.level(0.5, times=[0, 1, 4]).W.ravel().tolist()
        [0.5, 0.5, 1.5]
    """
    return _univariate([1], [name], gaps_between(times, since, unit), G=1, W=W, P0=P0, a0=a0)


@own_rules()
def local_trend(
    W: ArrayLike,
    *,
    P0: Any = (3.0, 0.01),
    a0: ArrayLike = 0.0,
    name: str = "trend",
    times: Any = None,
    since: Any = None,
    unit: str = "day",
) -> DynamicProbit:
    """A level that moves by a slope. W and P0 give the variances of (level, slope).

    With `times` it runs in continuous time, so the slope's noise reaches the level within a gap.

    Args:
        W: a scalar, (2,) or (2, 2).
        P0: the same, for θ_0.
        a0: the mean of θ_0: that of the level, or (2,) with the slope's.
        name: the state's name in plots.
        times: (n,) non-decreasing numbers, or dates. W is then per unit of time.
        since: the time of θ_0, to continue a stream or a forecast. By default one unit before the
            first.
        unit: what dates count in: "second", "minute", "hour", "day" or "week", or by the calendar
            "month", "quarter" or "year".

    Returns:
        A `DynamicProbit`.

    Example:
        >>> sunjax.local_trend([0.1, 0.001]).labels
        ('trend', 'trend slope')
    """

    def integrated(G: Any, W: Any, gaps: Any) -> tuple[Any, Any]:
        gaps, W = gaps[:, None, None], dense(W)
        once, twice = W[..., 1:, :] * np.array([[1], [0]]), W[..., 1:, 1:] * np.diag([1, 0])
        spread = gaps * (W + gaps * ((once + once.mT) / 2 + gaps * twice / 3))
        return np.eye(2) + gaps * np.eye(2, k=1), spread

    names, gaps = [name, f"{name} slope"], gaps_between(times, since, unit)
    start: Any = a0 if checks.as_array("a0", a0).ndim else [a0, 0.0]
    dtype = checks.float_dtype(W, P0, a0)
    return _univariate(
        [1, 0], names, gaps, integrated, dtype, G=[[1, 1], [0, 1]], W=W, P0=P0, a0=start
    )


def _season_clock(gaps: Gaps, period: float, unit: str) -> Any:
    """The gaps by which a season turns: the wall clock's, unless its period is alien to a day."""
    if not checks.is_traced(gaps.elapsed):
        shortest = np.min(gaps.elapsed[1:], where=gaps.elapsed[1:] > 0, initial=np.inf)
        if period < 2 * shortest * (1 - 1e-9) < np.inf:
            warn(
                f"The period, {period:g}, is under two of the shortest gaps, {shortest:g}, so the "
                "season cannot be seen. Both count in days for dates, unless you pass a unit, such "
                'as unit="month".'
            )
    days = period * SECONDS.get(unit, 0) / SECONDS["day"] or 1
    return gaps.wall if min(days % 1, (1 / days + 1e-9) % 1) < 1e-6 else gaps.elapsed


def _angles(period: float, p: int, gaps: Any) -> Any:
    """(…, p) By which the states of harmonics turn in this long."""
    return 2 * np.pi * (gaps[..., None] % period / period) * (np.arange(p) // 2 + 1)


def _rotations(period: float, p: int, gaps: Any) -> Any:
    """Their G (…, p, p)."""
    xp, state, angle = checks.numpy_for(gaps), np.arange(p), _angles(period, p, gaps)
    first, second = (state % 2 == 0) & (state + 1 < p), state % 2 == 1
    return Banded(xp.stack([-xp.sin(angle) * second, xp.cos(angle), xp.sin(angle) * first], -2))


@own_rules()
def seasonal(
    period: float,
    harmonics: int = 1,
    *,
    W: ArrayLike = 0.0,
    P0: ArrayLike = 1.0,
    name: str = "season",
    times: Any = None,
    since: Any = None,
    unit: str = "day",
) -> DynamicProbit:
    """A cycle of `period` steps, as a sum of harmonics of two states each. W = 0 fixes its shape.

    `period` is static and need not be whole. A harmonic at half the period has only one state,
    unless a gap between `times` is not whole.

    Args:
        period: the length of the cycle, in steps or in units of time.
        harmonics: the number of sine waves, at most period / 2.
        W: the variance of a step of each state.
        P0: the variance of θ_0.
        name: the state's name in plots.
        times: (n,) non-decreasing numbers, or dates. W is then per unit of time.
        since: the time of θ_0, to continue a stream or a forecast. By default one unit before the
            first.
        unit: what dates count in: "second", "minute", "hour", "day" or "week", or by the calendar
            "month", "quarter" or "year".

    Returns:
        A `DynamicProbit`.

    Example:
        >>> sunjax.seasonal(365.25, harmonics=2).num_states
        4
    """
    gaps, count = gaps_between(times, since, unit), 2 * checks.check_count("harmonics", harmonics)
    if not (count <= period if gaps is None else 0 < period < np.inf):
        raise ValueError(f"harmonics must be at most period / 2 = {period / 2}, but is {harmonics}")
    checks.check_size("2 harmonics", count, checks.MAX_DENSE, "Use fewer.")
    clock = None if gaps is None else _season_clock(gaps, period, unit)
    p = count - (count == period and (clock is None or are_whole(clock)))
    names = [f"{name} {j // 2 + 1}{' quadrature' * (j % 2)}" for j in range(p)]
    turn, is_even = dense(_rotations(period, p, np.array(1.0))), np.ndim(W) == 0

    def turned(G: Any, W: Any, gaps: Any) -> tuple[Any, Any]:
        # Turning does not change a noise that is the same in every direction.
        if is_even:
            return _rotations(period, p, clock), Banded(gaps[:, None, None] * W.bands)
        spread = (gaps % 1)[:, None, None] * dense(W) + repeated(turn, dense(W), gaps // 1)[1]
        return _rotations(period, p, clock), bands_of(spread, 3) if isinstance(
            W, Banded
        ) else spread

    model = _univariate(([1, 0] * harmonics)[:p], names, gaps, turned, G=turn.tolist(), W=W, P0=P0)
    if clock is None:
        return with_notes(model, rotations=turn)
    if checks.is_traced(clock):
        return model
    return with_notes(model, angles=_angles(period, p, clock) * (-1) ** np.arange(p))


@own_rules()
def ar1(
    coefficient: ArrayLike,
    W: ArrayLike,
    *,
    name: str = "ar1",
    times: Any = None,
    since: Any = None,
    unit: str = "day",
) -> DynamicProbit:
    """A stationary autoregression with innovations of variance W, begun at its stationary law.

    Args:
        coefficient: strictly between −1 and 1.
        W: the variance of an innovation.
        name: the state's name in plots.
        times: (n,) non-decreasing numbers, or dates. W is then per unit of time.
        since: the time of θ_0, to continue a stream or a forecast. By default one unit before the
            first.
        unit: what dates count in: "second", "minute", "hour", "day" or "week", or by the calendar
            "month", "quarter" or "year".

    Returns:
        A `DynamicProbit`.

    Example:
        >>> sunjax.ar1(0.5, 0.75).P0.item()
        1.0
    """
    G, variance = checks.as_exact("coefficient", coefficient), checks.as_exact("W", W)
    checks.check_shape("coefficient", G, ())
    if not checks.is_traced(G):
        checks.check_entries("coefficient", G, ~(np.abs(G) < 1), "lie strictly between -1 and 1")
    gaps = gaps_between(times, since, unit)
    dtype, P0 = checks.float_dtype(coefficient, W), variance / ((1 - G) * (1 + G))
    return _univariate([1], [name], gaps, dtype=dtype, G=G, W=variance, P0=P0)


def _stacked_offsets(models: Sequence[DynamicProbit], n: int | None) -> Any:
    if all(x.offset is None for x in models):
        return None
    offsets = [
        np.zeros(x.num_series, x.F.dtype) if x.offset is None else as_it_came(x, "offset")
        for x in models
    ]
    xp, steps = checks.numpy_for(offsets), (n,) * any(x.ndim == 2 for x in offsets)
    return xp.concatenate([xp.broadcast_to(x, (*steps, x.shape[-1])) for x in offsets], -1)


@own_rules()
def stack_series(models: Sequence[DynamicProbit], *, V: ArrayLike | None = None) -> DynamicProbit:
    """Series side by side, each with its own states and outcome. V (m, m) ties their noise.

    Args:
        models: a model for each series.
        V: (m, m). By default each series keeps its own noise.

    Returns:
        A `DynamicProbit`.

    Example:
        >>> sunjax.stack_series([sunjax.level(0.1)] * 2, V=[[1, 0.3], [0.3, 1]]).F.shape
        (2, 2)
    """
    if not models:
        raise ValueError("models must hold at least one model")
    names = []
    for i, model in enumerate(models):
        check_model(model)
        names += [f"{name} [{i}]" for name in model.labels]
    offset, outcome = (
        _stacked_offsets(models, check_same_steps(models)),
        as_it_came(models[0], "outcome"),
    )
    if len(models) > 1 and any(x.outcome != Binary() for x in models):
        outcome = tuple(
            part for x in models for part in as_one(as_it_came(x, "outcome"))._split(x.num_series)
        )
    F, noise = block_diagonal([x.F for x in models]), block_diagonal([x.V for x in models])
    V = noise if V is None else V
    return join_states(
        DynamicProbit, models, F=F, V=V, state_names=names, offset=offset, outcome=outcome
    )


@own_rules()
def shared_factor(model: DynamicProbit, loadings: ArrayLike) -> DynamicProbit:
    """m series that follow the signal of a one-series model, each scaled by its loading.

    Args:
        model: a model of one series.
        loadings: (m,).

    Returns:
        A `DynamicProbit`.

    Example:
        >>> sunjax.shared_factor(sunjax.level(0.1), [1, -0.5]).F.tolist()
        [[1.0], [-0.5]]
    """
    check_model(model)
    checks.check_shape("model.V", model.V, (1, 1), ("n", 1, 1))
    scale = checks.as_array("loadings", loadings).astype(model.F.dtype)
    checks.check_shape("loadings", scale, ("m",))
    several = model.replace(
        F=scale[:, None] * model.F,
        V=model.V * np.eye(len(scale), dtype=scale.dtype),
        offset=None if model.offset is None else scale * model.offset,
        outcome=as_one(model.outcome)._split(1)[0],
    )
    return with_notes(several, labels=model._rows.labels, V_is_diagonal=True)


@own_rules()
def correlation_matrix(unconstrained: ArrayLike) -> Array:
    """An (m, m) correlation matrix from any m (m − 1) / 2 real numbers, for V inside `fit`.

    They fill the rows of a Cholesky factor whose diagonal is 1, before each row is scaled to length
    one. Zeros give the identity, and for m = 2 the correlation is x / √(1 + x²).

    Args:
        unconstrained: (m (m − 1) / 2,).

    Returns:
        (m, m).

    Example:
        >>> print(f"{sunjax.correlation_matrix([0.75])[0, 1]:.2f}")
        0.60
    """
    x = jnp.atleast_1d(checks.as_floats(unconstrained=unconstrained)[0])
    m = round((1 + (1 + 8 * len(x)) ** 0.5) / 2)
    checks.check_shape("unconstrained", x, (m * (m - 1) // 2,))
    L = jnp.eye(m, dtype=x.dtype).at[np.tril_indices(m, -1)].set(x)
    L /= jnp.linalg.norm(L, axis=1, keepdims=True)
    return dot(L, L.T)
