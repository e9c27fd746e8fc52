"""Models in one line. Each piece is a `DynamicProbit`, and pieces add up with `+`.

    level(W=0.01) + seasonal(365.25, harmonics=2) + regression(X, W=0.0)

Every number may be traced, so the pieces work inside `fit`. Each piece has V = 1 and a0 = 0.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from sunjax.models.model import DynamicProbit, block_diagonal, check_model, join_states
from sunjax.numerics.linalg import dot
from sunjax.runtime import checks


def _square(name: str, value: Any, order: int) -> Any:
    """A matrix from a scalar or a vector, which stand for a diagonal, or from a matrix."""
    checks.check_shape(name, value, (), (order,), (order, order), ("n", order, order))
    checks.check_finite(**{name: value})
    return value * np.eye(order, dtype=value.dtype) if value.ndim < 2 else value


def _univariate(F: Any, names: Any, *, G: Any, W: Any, P0: Any, a0: Any = 0.0) -> DynamicProbit:
    """One series with unit noise. F is (p,) or (n, p)."""
    F, G, W, P0, a0 = checks.as_floats(F=F, G=G, W=W, P0=P0, a0=a0)
    p = F.shape[-1]
    checks.check_shape("a0", a0, (), (p,))
    G, W, P0 = _square("G", G, p), _square("W", W, p), _square("P0", P0, p)
    V, a0 = np.ones((1, 1), F.dtype), a0 + np.zeros(p, F.dtype)
    return DynamicProbit(F[..., None, :], G, W, V, a0, P0, state_names=names)


def regression(
    X: ArrayLike,
    *,
    W: ArrayLike,
    P0: ArrayLike = 3.0,
    G: ArrayLike = 1.0,
    a0: ArrayLike = 0.0,
    state_names: Sequence[str] | None = None,
) -> DynamicProbit:
    """Probit regression on X (n, p) with drifting coefficients: P(y_t = 1) = Φ(X_t θ_t).

    A scalar or a vector for W, P0 or G stands for a diagonal matrix, and W = 0 fixes a coefficient.
    A data frame's columns name the states.
    """
    design = checks.as_array("X", X)
    checks.check_shape("X", design, ("n", "p"))
    checks.check_finite(X=design)
    names = getattr(X, "columns", None) if state_names is None else state_names
    return _univariate(
        design.astype(checks.float_dtype(X, G, W, P0, a0)), names, G=G, W=W, P0=P0, a0=a0
    )


def level(W: ArrayLike, *, P0: ArrayLike = 3.0, name: str = "level") -> DynamicProbit:
    """A random walk whose steps have variance W."""
    return _univariate([1], [name], G=1, W=W, P0=P0)


def local_trend(W: ArrayLike, *, P0: Any = (3.0, 0.01), name: str = "trend") -> DynamicProbit:
    """A level that moves by a slope. W and P0 give the variances of (level, slope)."""
    return _univariate([1, 0], [name, f"{name} slope"], G=[[1, 1], [0, 1]], W=W, P0=P0)


def seasonal(
    period: float,
    harmonics: int = 1,
    *,
    W: ArrayLike = 0.0,
    P0: ArrayLike = 1.0,
    name: str = "season",
) -> DynamicProbit:
    """A cycle of `period` steps, as a sum of harmonics of two states each. W = 0 fixes its shape.

    `period` is static and need not be whole. A harmonic at half the period has only one state.
    """
    if not 2 * checks.check_count("harmonics", harmonics) <= period:
        raise ValueError(f"harmonics must be at most period / 2 = {period / 2}, but is {harmonics}")
    checks.check_size("2 harmonics", 2 * harmonics, checks.MAX_DENSE, "Use fewer.")
    p = 2 * harmonics - (2 * harmonics == period)
    G, names = np.zeros((2 * harmonics,) * 2), []
    for j in range(harmonics):
        cos, sin = np.cos(2 * np.pi * (j + 1) / period), np.sin(2 * np.pi * (j + 1) / period)
        G[2 * j : 2 * j + 2, 2 * j : 2 * j + 2] = [[cos, sin], [-sin, cos]]
        names += [f"{name} {j + 1}", f"{name} {j + 1} quadrature"]
    return _univariate(([1, 0] * harmonics)[:p], names[:p], G=G[:p, :p].tolist(), W=W, P0=P0)


def ar1(coefficient: ArrayLike, W: ArrayLike, *, name: str = "ar1") -> DynamicProbit:
    """A stationary autoregression with innovations of variance W, begun at its stationary law."""
    G, variance = checks.as_floats(coefficient=coefficient, W=W)
    checks.check_shape("coefficient", G, ())
    if not checks.is_traced(G):
        checks.check_entries("coefficient", G, ~(np.abs(G) < 1), "lie strictly between -1 and 1")
    return _univariate([1], [name], G=G, W=variance, P0=variance / (1 - G**2))


def stack_series(models: Sequence[DynamicProbit], *, V: ArrayLike | None = None) -> DynamicProbit:
    """Several series side by side, each with its own states. V (m, m) correlates their noise."""
    if not models:
        raise ValueError("models must hold at least one model")
    names = []
    for i, model in enumerate(models):
        check_model(model)
        names += [f"{name} [{i}]" for name in model.labels]
    F, noise = block_diagonal([x.F for x in models]), block_diagonal([x.V for x in models])
    return join_states(models, F, noise if V is None else V, names)


def shared_factor(model: DynamicProbit, loadings: ArrayLike) -> DynamicProbit:
    """m series that follow the signal of a one-series model, each scaled by its loading."""
    check_model(model)
    checks.check_shape("model.V", model.V, (1, 1), ("n", 1, 1))
    scale = checks.as_array("loadings", loadings).astype(model.F.dtype)
    checks.check_shape("loadings", scale, ("m",))
    return model.replace(
        F=scale[:, None] * model.F, V=model.V * np.eye(len(scale), dtype=scale.dtype)
    )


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
