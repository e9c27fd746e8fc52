"""The closed-form smoother: Theorem 2 and Corollary 2 of the paper."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from sunjax.closed_form.filtering import check_dense, check_step
from sunjax.closed_form.points import check_closed_form, given_points
from sunjax.closed_form.sun import SUN, unchecked_sun
from sunjax.kalman.state_space import StateSpace, Steps
from sunjax.models.controls import plus_path
from sunjax.models.model import DynamicProbit
from sunjax.models.observations import to_problem
from sunjax.models.series import Series
from sunjax.numerics.linalg import diagonal, dot, einsum, scales, symmetric
from sunjax.runtime.compiling import compiled, nan_unless
from sunjax.runtime.failures import Failures, report, succeeded


class SUNSmoother(NamedTuple):
    """The smoothing distribution of a series. Missing values are padded as in `SUNFilter`.

    Attributes:
        xi: (n, p)
        Omega: (n, p, n, p)
        Delta: (n, p, m n)
        gamma: (m n,)
        Gamma: (m n, m n)
    """

    xi: Array
    Omega: Array
    Delta: Array
    gamma: Array
    Gamma: Array

    def joint(self) -> SUN:
        """p(θ_1..n | y), Theorem 2. Its n p coordinates are the states, step after step."""
        size = self.xi.size
        Omega, Delta = self.Omega.reshape(size, size), self.Delta.reshape(size, -1)
        return unchecked_sun(self.xi.reshape(size), Omega, Delta, self.gamma, self.Gamma)

    def marginal(self, t: Any) -> SUN:
        """p(θ_t | y), Corollary 2."""
        t = check_step(t, len(self.xi))
        sun = unchecked_sun(self.xi[t], self.Omega[t, :, t], self.Delta[t], self.gamma, self.Gamma)
        return nan_unless((t >= 0) & (t < len(self.xi)), sun)


def sun_smoother(model: DynamicProbit, y: ArrayLike) -> SUNSmoother:
    """The SUN parameters of the smoothing distribution, in O((m n)² + (p n)²) memory.

    Args:
        model: a `DynamicProbit` with m series and p states.
        y: (n,) or (n, m). NaN, None and `pd.NA` are missing.

    Returns:
        A `SUNSmoother`.

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> sunjax.sun_smoother(model, y).joint().Omega.shape
        (6, 6)
    """
    plain, series, h = check_closed_form(model, y)
    check_dense("max(m, p) n", max(h, series.size * model.num_states))
    found = report(_sun_smoother(plain, series))
    return found._replace(xi=plus_path(model, found.xi))


@compiled(optimised=True)
def _sun_smoother(model: DynamicProbit, series: Series) -> tuple[SUNSmoother, Failures]:
    problem = to_problem(model, series, centred=False)
    system, shift, _ = given_points(problem.system, problem.is_point)
    xi, Omega, Delta, gamma, Gamma = _theorem_2(system)
    xi, Omega, Delta = problem.at_last_trials((xi + shift, Omega, Delta))
    Omega = problem.at_last_trials(Omega.transpose(2, 3, 0, 1))
    smoother = SUNSmoother(xi, Omega, Delta, gamma, Gamma)
    return nan_unless(succeeded(problem.failures), smoother), problem.failures


def _theorem_2(system: StateSpace) -> SUNSmoother:
    (n, m, p), dtype = system.shape, system.a0.dtype

    def prior_row(carry: tuple, inputs: tuple[Steps, Array]) -> tuple[tuple, tuple]:
        # The mean of θ_t, and its covariance with each state so far.
        (xi, variance, row), (step, t) = carry, inputs
        variance = symmetric(dot(step.G, variance, step.G.T) + step.W)
        row = lax.dynamic_update_slice_in_dim(dot(step.G, row), variance, p * t, 1)
        return (dot(step.G, xi), variance, row), (dot(step.G, xi), row)

    start = system.a0, system.P0, jnp.zeros((p, p * n), dtype)
    xi, rows = lax.scan(prior_row, start, (system.steps, jnp.arange(n)))[1]
    lower = jnp.tril(rows.reshape(p * n, p * n))
    Omega = lower + jnp.tril(lower, -1).T

    # D and Lambda are block diagonal, with the blocks B F and B V B.
    D, Lambda = system.steps.H, system.steps.V
    Omega_D = einsum("itp,tmp->itm", Omega.reshape(-1, n, p), D).reshape(n, p, m * n)
    noise = jnp.eye(n, dtype=dtype)[:, None, :, None] * Lambda[:, :, None, :]
    S = symmetric((dot(D, Omega_D)).reshape(m * n, m * n) + noise.reshape(m * n, m * n))
    s = jnp.sqrt(diagonal(S))
    return SUNSmoother(
        xi=xi,
        Omega=Omega.reshape(n, p, n, p),
        Delta=Omega_D / scales(Omega).reshape(n, p, 1) / s,
        gamma=(einsum("tmp,tp->tm", D, xi) + system.steps.offset).reshape(-1) / s,
        Gamma=S / s[:, None] / s,
    )
