"""Pieces that run in continuous time: any linear diffusion, and Matérn's Gaussian process."""

from collections.abc import Sequence

import numpy as np
from jax.typing import ArrayLike

from sunjax.inputs import checks
from sunjax.inputs.calendar import Gaps, gaps_between
from sunjax.inputs.types import Numbers
from sunjax.models.continuous_time import Matern, discretised, stationary_covariance
from sunjax.models.model import DynamicProbit, as_matrix
from sunjax.models.notes import dithered, with_notes
from sunjax.numerics.banded import dense
from sunjax.runtime.compiling import own_rules


@own_rules()
def diffusion(
    A: ArrayLike,
    Q: ArrayLike,
    F: ArrayLike,
    *,
    P0: ArrayLike | None = None,
    a0: ArrayLike = 0.0,
    state_names: Sequence[str] | None = None,
    times: ArrayLike | None = None,
    since: object = None,
    unit: str = "day",
) -> DynamicProbit:
    """States that follow dθ = A θ dt + noise of covariance Q dt, and are seen through F.

    Damped cycles and continuous-time ARMA processes are cases of it. G and W are exact at any gap,
    in float32 too, and have gradients in A, Q and the times.

    Args:
        A: (p, p), or a scalar for one state.
        Q: (p, p), the noise's covariance per unit of time. A scalar or (p,) stands for a diagonal.
        F: (p,) for one series, and otherwise (m, p) or (n, m, p).
        P0: the covariance of θ_0, like Q. By default that of the stationary law, which exists if
            each eigenvalue of A has a negative real part.
        a0: the mean of θ_0, a scalar or (p,).
        state_names: p names for plots.
        times: (n,) non-decreasing numbers, or dates. By default the steps are one unit apart.
        since: the time of θ_0, to continue a stream or a forecast. By default one unit before the
            first.
        unit: what dates count in: "second", "minute", "hour", "day" or "week", or by the calendar
            "month", "quarter" or "year".

    Returns:
        A `DynamicProbit`.

    Example:
        >>> spring = [[0, 1], [-4, -0.5]]  # Its frequency is 2, and it is damped.
        >>> sunjax.diffusion(spring, [0, 4], [1, 0], times=[0, 0.1, 2.5]).P0.tolist()
        [[1.0, 0.0], [0.0, 4.0]]
    """
    dtype = checks.float_dtype(A, Q, F, a0, 0.0 if P0 is None else P0)
    drift, loadings = checks.as_exact("A", A), checks.as_exact("F", F)
    drift = drift if drift.ndim else drift.reshape(1, 1)
    p = drift.shape[-1]
    checks.check_shape("A", drift, (p, p))
    checks.check_finite(A=drift)
    checks.check_shape("F", loadings, (p,), ("m", p), ("n", "m", p), *[()] * (p == 1))
    noise = _covariance("Q", Q, p)
    if P0 is not None:
        first = _covariance("P0", P0, p)
    elif checks.is_traced(drift) or np.linalg.eigvals(drift).real.max() < 0:
        first = stationary_covariance(drift, noise)
    else:
        raise ValueError(
            "A has an eigenvalue whose real part is not negative, so there is no stationary law to "
            "start from. Give P0."
        )
    gaps = gaps_between(times, since, unit)
    elapsed = _elapsed(gaps)
    if checks.is_traced((drift, noise, elapsed)):
        drift, noise, elapsed = (x.astype(dtype) for x in (drift, noise, elapsed))
    loadings = loadings if loadings.ndim > 1 else loadings.reshape(1, p)
    G, W = discretised(drift, noise, elapsed)
    return _piece(loadings, G, W, checks.as_exact("a0", a0), first, state_names, gaps, dtype)


@own_rules()
def matern(
    variance: ArrayLike,
    length: ArrayLike,
    *,
    order: float = 1.5,
    name: str = "matern",
    times: ArrayLike | None = None,
    since: object = None,
    unit: str = "day",
) -> DynamicProbit:
    """A stationary Gaussian process with Matérn's covariance, at a cost linear in the steps.

    It is a `diffusion` with order + ½ states, of which the first is the process. To predict at
    other times, put them among `times`, with NaN for y.

    Args:
        variance: of the process.
        length: its length scale in units of time, as in scikit-learn and tinygp.
        order: 0.5, 1.5, 2.5 or 3.5. The paths have order − ½ derivatives.
        name: the first state's name in plots.
        times: (n,) non-decreasing numbers, or dates. By default the steps are one unit apart.
        since: the time of θ_0, to continue a stream or a forecast. By default one unit before the
            first.
        unit: what dates count in: "second", "minute", "hour", "day" or "week", or by the calendar
            "month", "quarter" or "year".

    Returns:
        A `DynamicProbit`.

    Example:
        >>> model = sunjax.matern(1.0, 2.0, times=[0, 0.5, 3]).replace(outcome=sunjax.Poisson())
        >>> sunjax.ep_smoother(model, [3, None, 0]).mean.shape
        (3, 2)
    """
    process, dtype = Matern.of(order), checks.float_dtype(variance, length)
    size, scale = checks.as_exact("variance", variance), checks.as_exact("length", length)
    checks.check_shape("variance", size, ())
    checks.check_shape("length", scale, ())
    if not checks.is_traced(size):
        checks.check_entries("variance", size, ~(size >= 0), "be 0 or more")
    if not checks.is_traced(scale):
        checks.check_entries("length", scale, ~(scale > 0), "be positive")
    gaps, p = gaps_between(times, since, unit), len(process.A)
    scale = checks.numpy_for(scale).where(scale > 0, scale, np.nan)
    G, W = process.moves(_elapsed(gaps) / scale)
    names = [name, *(f"{name} derivative {k}" for k in range(1, p))]
    return _piece(np.eye(1, p), G, size * W, np.zeros(p), size * np.eye(p), names, gaps, dtype)


def _covariance(name: str, value: ArrayLike, p: int) -> Numbers:
    given = checks.as_exact(name, value)
    checks.check_shape(name, given, (), (p,), (p, p))
    matrix = given if given.ndim == 2 else dense(as_matrix(given, p))
    checks.check_covariance(name, matrix)
    return matrix


def _elapsed(gaps: Gaps | None) -> Numbers:
    return np.ones(1) if gaps is None else gaps.elapsed


def _piece(
    F: Numbers,
    G: Numbers,
    W: Numbers,
    a0: Numbers,
    P0: Numbers,
    names: Sequence[str] | None,
    gaps: Gaps | None,
    dtype: np.dtype,
) -> DynamicProbit:
    """With unit noise, from G and W that have the gaps last."""
    G, W = (x[..., 0] if gaps is None else x.transpose(2, 0, 1) for x in (G, W))
    if G.ndim == 3 and not checks.is_traced(G):
        G = dithered(G, dtype)
    F, G, W, a0, P0 = (x.astype(dtype) for x in (F, G, W, a0, P0))
    model = DynamicProbit(F, G, W, 1.0, a0, P0, state_names=names)
    if gaps is None or checks.is_traced(gaps.elapsed):
        return model
    return with_notes(model, gaps=gaps.elapsed, start_is_known=gaps.start_is_known)
