"""Models in one line. Each piece is a `DynamicProbit`, and pieces add up with `+`.

    level(W=0.01) + seasonal(365.25, harmonics=2) + regression(X, W=0.0)

Every number may be traced, so the pieces work inside `fit`. Each piece has V = 1 and a0 = 0.

`times` gives the steps' times, as numbers or as dates, which count in days. W, a period and a
coefficient are then per unit of time, and ties are simultaneous. θ_0 is one unit before the first
time, or at `since`, which is how a stream or a forecast continues.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from sunjax.models.model import (
    DynamicProbit,
    Rows,
    block_diagonal,
    check_model,
    check_same_steps,
    join_states,
    with_rows,
)
from sunjax.models.outcomes.binary import Binary
from sunjax.models.outcomes.mixed import as_one
from sunjax.models.times import are_whole, gaps_between, over_gaps, repeated
from sunjax.numerics.linalg import dot
from sunjax.runtime import checks
from sunjax.runtime.compiling import own_rules
from sunjax.runtime.labels import check_order, index_of


def _square(name: str, value: Any, order: int) -> Any:
    """A matrix from a scalar or a vector, which stand for a diagonal, or from a matrix."""
    checks.check_shape(name, value, (), (order,), (order, order), ("n", order, order))
    checks.check_finite(**{name: value})
    return value * np.eye(order, dtype=value.dtype) if value.ndim < 2 else value


def _univariate(
    F: Any,
    names: Any,
    gaps: Any,
    stretch: Callable[[Any, Any, Any], tuple] = over_gaps,
    *,
    G: Any,
    W: Any,
    P0: Any,
    a0: Any = 0.0,
) -> DynamicProbit:
    """One series with unit noise. F is (p,) or (n, p). `stretch` takes G and W over the gaps."""
    F, G, W, P0, a0 = checks.as_floats(F=F, G=G, W=W, P0=P0, a0=a0)
    p = F.shape[-1]
    checks.check_shape("a0", a0, (), (p,))
    given, G, W, P0 = G, _square("G", G, p), _square("W", W, p), _square("P0", P0, p)
    if gaps is not None:
        for steps in [x for x in (F[..., None], G, W) if x.ndim == 3]:
            checks.check_shape("times", gaps, (len(steps),))
        checks.check_covariance("W", W)
        G = G if given.ndim > 1 else given + np.zeros(p, F.dtype)
        G, W = (x.astype(F.dtype) for x in stretch(G, W, gaps))
    V, a0 = np.ones((1, 1), F.dtype), a0 + np.zeros(p, F.dtype)
    model = DynamicProbit(F[..., None, :], G, W, V, a0, P0, state_names=names)
    return with_rows(model, Rows(gaps=None if checks.is_traced(gaps) else gaps))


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
) -> DynamicProbit:
    """Probit regression on X (n, p) with drifting coefficients: P(y_t = 1) = Φ(X_t θ_t).

    A scalar or a vector for W, P0 or G stands for a diagonal matrix, and W = 0 fixes a coefficient.
    A data frame's columns name the states. X may be NaN where y is missing.
    """
    design, columns = checks.as_array("X", X), getattr(X, "columns", None)
    checks.check_shape("X", design, ("n", "p"))
    checks.check_not_infinite(X=design)
    check_order("The columns of X", columns, "state_names", state_names)
    for name, value in ("W", W), ("P0", P0), ("G", G), ("a0", a0):
        check_order("The columns of X", columns, name, index_of(name, value))
    design = design.astype(checks.float_dtype(X, G, W, P0, a0))
    names, gaps = columns if state_names is None else state_names, gaps_between(times, since)
    model = _univariate(design, names, gaps, G=G, W=W, P0=P0, a0=a0)
    return with_rows(model, model._rows._replace(labels=index_of("X", X)))


@own_rules()
def level(
    W: ArrayLike, *, P0: ArrayLike = 3.0, name: str = "level", times: Any = None, since: Any = None
) -> DynamicProbit:
    """A random walk whose steps have variance W."""
    return _univariate([1], [name], gaps_between(times, since), G=1, W=W, P0=P0)


@own_rules()
def local_trend(
    W: ArrayLike,
    *,
    P0: Any = (3.0, 0.01),
    name: str = "trend",
    times: Any = None,
    since: Any = None,
) -> DynamicProbit:
    """A level that moves by a slope. W and P0 give the variances of (level, slope).

    With `times` it runs in continuous time, so the slope's noise reaches the level within a gap.
    """

    def integrated(G: Any, W: Any, gaps: Any) -> tuple[Any, Any]:
        gaps, lift = gaps[:, None, None], np.eye(2, k=1)
        once, twice = W[..., 1:, :] * np.array([[1], [0]]), W[..., 1:, 1:] * np.diag([1, 0])
        spread = gaps * (W + gaps * ((once + once.mT) / 2 + gaps * twice / 3))
        return np.eye(2) + gaps * lift, spread

    names, gaps = [name, f"{name} slope"], gaps_between(times, since)
    return _univariate([1, 0], names, gaps, integrated, G=[[1, 1], [0, 1]], W=W, P0=P0)


def _rotations(period: float, p: int, gaps: Any) -> Any:
    """G (…, p, p) for harmonics that turn for this long."""
    xp, state = checks.numpy_for(gaps), np.arange(p)
    angle = 2 * np.pi * (gaps[..., None, None] % period / period) * (state // 2 + 1)
    across = (state - state[:, None]) * (state // 2 == state[:, None] // 2)
    return xp.cos(angle) * np.eye(p) + xp.sin(angle) * across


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
) -> DynamicProbit:
    """A cycle of `period` steps, as a sum of harmonics of two states each. W = 0 fixes its shape.

    `period` is static and need not be whole. A harmonic at half the period has only one state,
    unless a gap between `times` is not whole.
    """
    gaps, count = gaps_between(times, since), 2 * checks.check_count("harmonics", harmonics)
    if not (count <= period if gaps is None else 0 < period < np.inf):
        raise ValueError(f"harmonics must be at most period / 2 = {period / 2}, but is {harmonics}")
    checks.check_size("2 harmonics", count, checks.MAX_DENSE, "Use fewer.")
    p = count - (count == period and (gaps is None or are_whole(gaps)))
    names = [f"{name} {j // 2 + 1}{' quadrature' * (j % 2)}" for j in range(p)]
    turn, is_even = _rotations(period, p, np.array(1.0)), np.ndim(W) == 0

    def turned(G: Any, W: Any, gaps: Any) -> tuple[Any, Any]:
        # Turning does not change a noise that is the same in every direction.
        whole = 0 * gaps if is_even else gaps // 1
        rest = (gaps - whole)[:, None, None] * W
        return _rotations(period, p, gaps), rest if is_even else rest + repeated(turn, W, whole)[1]

    return _univariate(([1, 0] * harmonics)[:p], names, gaps, turned, G=turn.tolist(), W=W, P0=P0)


@own_rules()
def ar1(
    coefficient: ArrayLike, W: ArrayLike, *, name: str = "ar1", times: Any = None, since: Any = None
) -> DynamicProbit:
    """A stationary autoregression with innovations of variance W, begun at its stationary law."""
    G, variance = checks.as_floats(coefficient=coefficient, W=W)
    checks.check_shape("coefficient", G, ())
    if not checks.is_traced(G):
        checks.check_entries("coefficient", G, ~(np.abs(G) < 1), "lie strictly between -1 and 1")
    gaps = gaps_between(times, since)
    return _univariate([1], [name], gaps, G=G, W=variance, P0=variance / (1 - G**2))


def _stacked_offsets(models: Sequence[DynamicProbit], n: int | None) -> Any:
    if all(x.offset is None for x in models):
        return None
    offsets = [np.zeros(x.num_series, x.F.dtype) if x.offset is None else x.offset for x in models]
    xp, steps = checks.numpy_for(offsets), (n,) * any(x.ndim == 2 for x in offsets)
    return xp.concatenate([xp.broadcast_to(x, (*steps, x.shape[-1])) for x in offsets], -1)


@own_rules()
def stack_series(models: Sequence[DynamicProbit], *, V: ArrayLike | None = None) -> DynamicProbit:
    """Series side by side, each with its own states and outcome. V (m, m) ties their noise."""
    if not models:
        raise ValueError("models must hold at least one model")
    names = []
    for i, model in enumerate(models):
        check_model(model)
        names += [f"{name} [{i}]" for name in model.labels]
    offset, outcome = _stacked_offsets(models, check_same_steps(models)), models[0].outcome
    if len(models) > 1 and any(x.outcome != Binary() for x in models):
        outcome = tuple(part for x in models for part in as_one(x.outcome)._split(x.num_series))
    F, noise = block_diagonal([x.F for x in models]), block_diagonal([x.V for x in models])
    V = noise if V is None else V
    return join_states(models, F=F, V=V, state_names=names, offset=offset, outcome=outcome)


@own_rules()
def shared_factor(model: DynamicProbit, loadings: ArrayLike) -> DynamicProbit:
    """m series that follow the signal of a one-series model, each scaled by its loading."""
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
    return with_rows(several, model._rows)


@own_rules()
def correlation_matrix(unconstrained: ArrayLike) -> Array:
    """An (m, m) correlation matrix from any m (m − 1) / 2 real numbers, for V inside `fit`.

    They fill the rows of a Cholesky factor whose diagonal is 1, before each row is scaled to length
    one. Zeros give the identity, and for m = 2 the correlation is x / √(1 + x²).
    """
    x = jnp.atleast_1d(checks.as_floats(unconstrained=unconstrained)[0])
    m = round((1 + (1 + 8 * len(x)) ** 0.5) / 2)
    checks.check_shape("unconstrained", x, (m * (m - 1) // 2,))
    L = jnp.eye(m, dtype=x.dtype).at[np.tril_indices(m, -1)].set(x)
    L /= jnp.linalg.norm(L, axis=1, keepdims=True)
    return dot(L, L.T)
