"""Pieces that run in continuous time: any linear diffusion, and Matérn's Gaussian process.

This file reads their arguments. continuous_time.py finds their G and W.
"""

from collections.abc import Sequence

import numpy as np

from sunjax.inputs import checks
from sunjax.inputs.calendar import Gaps, gaps_between
from sunjax.inputs.types import Numbers, NumbersLike
from sunjax.models.arguments import as_matrix
from sunjax.models.continuous_time import Matern, discretised, stationary_covariance
from sunjax.models.model import DynamicProbit
from sunjax.models.notes import with_gaps
from sunjax.models.rotations import dithered
from sunjax.models.times import TimesLike
from sunjax.numerics.banded import dense
from sunjax.runtime.compiling import own_rules


@own_rules()
def diffusion(
    A: NumbersLike,
    Q: NumbersLike,
    F: NumbersLike,
    *,
    P0: NumbersLike | None = None,
    a0: NumbersLike = 0.0,
    state_names: Sequence[str] | None = None,
    times: TimesLike | None = None,
    since: TimesLike | None = None,
    unit: str = "day",
) -> DynamicProbit:
    """States that follow a linear stochastic differential equation, and are seen through F.

    The equation is::

        dθ = A θ dt + noise of covariance Q dt.

    Damped cycles and continuous-time ARMA processes are cases of it. G and W are exact at any gap,
    in float32 too, and have gradients in A, Q and the times.

    Args:
        A: (p, p) the drift matrix, or a scalar for one state.
        Q: (p, p) the noise's covariance per unit of time. A scalar or (p,) stands for a diagonal.
        F: what takes the states to the signal: (p,) for one series, or else (m, p) or (n, m, p).
        P0: the covariance of θ_0, in the same forms as Q. By default it is that of the stationary
            distribution, which exists if each eigenvalue of A has a negative real part.
        a0: the mean of θ_0, a scalar or (p,).
        state_names: p names for plots.
        times: (n,) the steps' times, as non-decreasing numbers or as dates. By default the steps
            are one unit apart.
        since: the time of θ_0, to continue a stream or a forecast. By default it is one unit before
            the first time.
        unit: what dates count in: "second", "minute", "hour", "day" or "week", or by the calendar
            "month", "quarter" or "year".

    Returns:
        A `DynamicProbit` with p states, whose V is the identity.

    Example:
        >>> spring = [[0, 1], [-4, -0.5]]  # Its frequency is 2, and it is damped.
        >>> model = sunjax.diffusion(spring, [0, 4], [1, 0], times=[0, 0.1, 2.5])
        >>> model.P0.diagonal().tolist()  # The stationary variances of its position and speed.
        [1.0, 4.0]
    """
    dtype = checks.float_dtype(A, Q, F, a0, P0)
    drift = checks.as_float64("A", A)
    loadings = checks.as_float64("F", F)
    if drift.ndim == 0:
        drift = drift.reshape(1, 1)
    p = drift.shape[-1]
    checks.check_shape("A", drift, (p, p))
    checks.check_finite(A=drift)
    loadings = _as_F(loadings, p)
    noise_cov = _covariance("Q", Q, p)
    prior_cov = _stationary_P0(drift, noise_cov) if P0 is None else _covariance("P0", P0, p)

    gaps = gaps_between(times, since, unit)
    elapsed = _elapsed(gaps)
    if checks.is_traced((drift, noise_cov, elapsed)):  # Only NumPy can stay in float64.
        drift = drift.astype(dtype)
        noise_cov = noise_cov.astype(dtype)
        elapsed = elapsed.astype(dtype)
    G, W = discretised(drift, noise_cov, elapsed)
    return _as_model(
        F=loadings,
        G=G,
        W=W,
        a0=checks.as_float64("a0", a0),
        P0=prior_cov,
        names=state_names,
        gaps=gaps,
        dtype=dtype,
    )


@own_rules()
def matern(
    variance: NumbersLike,
    length: NumbersLike,
    *,
    order: float = 1.5,
    name: str = "matern",
    times: TimesLike | None = None,
    since: TimesLike | None = None,
    unit: str = "day",
) -> DynamicProbit:
    """A stationary Gaussian process with Matérn's covariance, at a cost linear in the steps.

    It is a `diffusion` with order + ½ states, of which the first is the process. The others are
    uncorrelated combinations of it and its derivatives, scaled to the same variance. To predict at
    other times, put them among `times`, with NaN for y.

    Args:
        variance: the variance of the process, a scalar.
        length: its length scale in units of time, as in scikit-learn and tinygp.
        order: its smoothness: 0.5, 1.5, 2.5 or 3.5. The paths have order − ½ derivatives.
        name: the first state's name in plots.
        times: (n,) the steps' times, as non-decreasing numbers or as dates. By default the steps
            are one unit apart.
        since: the time of θ_0, to continue a stream or a forecast. By default it is one unit before
            the first time.
        unit: what dates count in: "second", "minute", "hour", "day" or "week", or by the calendar
            "month", "quarter" or "year".

    Returns:
        A `DynamicProbit` of one series.

    Example:
        >>> model = sunjax.matern(1.0, 2.0, times=[0, 0.5, 3]).replace(outcome=sunjax.Poisson())
        >>> sunjax.ep_smoother(model, [3, None, 0]).mean.shape
        (3, 2)
    """
    process = Matern.of(order)
    p = len(process.A)
    dtype = checks.float_dtype(variance, length)
    variance = checks.as_float64("variance", variance)
    length = checks.as_float64("length", length)
    checks.check_shape("variance", variance, ())
    checks.check_shape("length", length, ())
    if not checks.is_traced(variance):
        checks.check_entries("variance", variance, ~(variance >= 0), "be 0 or more")
    if not checks.is_traced(length):
        checks.check_entries("length", length, ~(length > 0), "be positive")
    gaps = gaps_between(times, since, unit)

    # A traced length was not checked. As NaN, a bad one is reported by whatever uses the model.
    valid_length = checks.numpy_for(length).where(length > 0, length, np.nan)
    G, unit_W = process.moves(_elapsed(gaps) / valid_length)
    derivative_names = [f"{name} derivative {k}" for k in range(1, p)]
    return _as_model(
        F=np.eye(1, p),
        G=G,
        W=variance * unit_W,
        a0=np.zeros(p),
        P0=variance * np.eye(p),
        names=[name, *derivative_names],
        gaps=gaps,
        dtype=dtype,
    )


def _as_F(loadings: Numbers, p: int) -> Numbers:
    """A diffusion's F, checked, and with an axis of series."""
    shapes: list[tuple[int | str, ...]] = [(p,), ("m", p), ("n", "m", p)]
    if p == 1:
        shapes.append(())
    checks.check_shape("F", loadings, *shapes)
    return loadings if loadings.ndim > 1 else loadings.reshape(1, p)


def _covariance(name: str, value: NumbersLike, p: int) -> Numbers:
    """A checked covariance (p, p), for which a scalar or a vector stands for a diagonal."""
    given = checks.as_float64(name, value)
    checks.check_shape(name, given, (), (p,), (p, p))
    matrix = given if given.ndim == 2 else dense(as_matrix(given, p))
    checks.check_covariance(name, matrix)
    return matrix


def _stationary_P0(A: Numbers, Q: Numbers) -> Numbers:
    """The stationary covariance. A concrete A that has none is refused."""
    if not checks.is_traced(A) and np.linalg.eigvals(A).real.max() >= 0:
        raise ValueError(
            "A has an eigenvalue whose real part is not negative, so there is no stationary law to "
            "start from. Give P0."
        )
    return stationary_covariance(A, Q)


def _elapsed(gaps: Gaps | None) -> Numbers:
    """The time before each step. Without times, one gap of one unit stands for all."""
    return np.ones(1) if gaps is None else gaps.elapsed


def _as_model(
    *,
    F: Numbers,
    G: Numbers,
    W: Numbers,
    a0: Numbers,
    P0: Numbers,
    names: Sequence[str] | None,
    gaps: Gaps | None,
    dtype: np.dtype,
) -> DynamicProbit:
    """The model with unit noise in this dtype, from G and W (p, p, n) that have the gaps last."""
    if gaps is None:
        G = G[..., 0]
        W = W[..., 0]
    else:
        G = dense(dithered(G.transpose(2, 0, 1), dtype))
        W = W.transpose(2, 0, 1)
    model = DynamicProbit(
        F=F.astype(dtype),
        G=G.astype(dtype),
        W=W.astype(dtype),
        V=1.0,
        a0=a0.astype(dtype),
        P0=P0.astype(dtype),
        state_names=names,
    )
    return with_gaps(model, gaps)
