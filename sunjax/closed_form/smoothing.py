"""The closed-form smoother: Theorem 2 and Corollary 2, in section 3.2 of the paper.

Stack the states of all n steps, and let xi and Omega be their prior mean and covariance. Let D and
Lambda be block diagonal, with the blocks B_t F_t and B_t V_t B_t, where B_t = diag(2 y_t − 1). Then
the states given y are SUN(xi, Omega, Delta, gamma, Gamma), which is equation (12), with

    Delta = omega⁻¹ Omega D' s⁻¹,    gamma = s⁻¹ D xi,    Gamma = s⁻¹ (D Omega D' + Lambda) s⁻¹.

The diagonal matrices omega and s hold the standard deviations of Omega and of D Omega D' + Lambda.
The paper has no offset. Here B_t times the offset is added to D xi.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sunjax.closed_form.arguments import check_closed_form, check_dense, check_step
from sunjax.closed_form.points import given_points
from sunjax.closed_form.sun import SUN, from_lower_triangle, unchecked_sun
from sunjax.inputs.types import NumbersLike
from sunjax.kalman.state_space import StateSpace, Steps
from sunjax.models.controls import plus_path
from sunjax.models.model import DynamicProbit
from sunjax.models.observations import to_problem
from sunjax.models.series import Series
from sunjax.numerics.linalg import diagonal, dot, einsum, scales, symmetric
from sunjax.runtime.compiling import compiled, nan_unless
from sunjax.runtime.failures import Failures, report, succeeded


class SUNSmoother(NamedTuple):
    """The exact distribution of all states given the whole series, as `sun_smoother` returns it.

    These are the parameters of a `SUN`, with the step and the state as separate axes. Each of the
    m n values of y is a constraint. A missing one always holds, as in `SUNFilter`.

    Attributes:
        xi: (n, p) the location.
        Omega: (n, p, n, p) the scale matrix.
        Delta: (n, p, m n) the skewness.
        gamma: (m n,) the truncation.
        Gamma: (m n, m n) the correlations of the truncated variables.
    """

    xi: Array
    Omega: Array
    Delta: Array
    gamma: Array
    Gamma: Array

    def joint(self) -> SUN:
        """The distribution of all states given y. This is Theorem 2, equation (12), of the paper.

        Returns:
            A `SUN` whose n p coordinates are the states, step after step.
        """
        q = self.xi.size
        return unchecked_sun(
            xi=self.xi.reshape(q),
            Omega=self.Omega.reshape(q, q),
            Delta=self.Delta.reshape(q, -1),
            gamma=self.gamma,
            Gamma=self.Gamma,
        )

    def marginal(self, t: int | Array) -> SUN:
        """The distribution of one step's state given y. This is Corollary 2, equation (13).

        Args:
            t: the step, from 0. A negative one counts from the end. It may be traced.

        Returns:
            A `SUN` with p coordinates.
        """
        n = len(self.xi)
        t = check_step(t, n)
        sun = unchecked_sun(
            xi=self.xi[t],
            Omega=self.Omega[t, :, t],
            Delta=self.Delta[t],
            gamma=self.gamma,
            Gamma=self.Gamma,
        )
        return nan_unless((t >= 0) & (t < n), sun)


def sun_smoother(model: DynamicProbit, y: NumbersLike) -> SUNSmoother:
    """The exact distribution of the states given the whole series, in closed form.

    It is a unified skew-normal, or `SUN`, by Theorem 2 of the paper. Its parameters take memory of
    the order of (m n)² + (p n)², so this suits short series. For a long one, use `sample_smoothing`
    or `ep_smoother`.

    Args:
        model: a `DynamicProbit` with m series and p states.
        y: (n,) or (n, m). NaN, None and `pd.NA` are missing.

    Returns:
        A `SUNSmoother`, whose `joint()` and `marginal(t)` are the distributions.

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> sunjax.sun_smoother(model, y).joint().Omega.shape
        (6, 6)
    """
    checked = check_closed_form(model, y)
    q = checked.series.size * model.num_states
    check_dense("max(m, p) n", max(checked.h, q))
    smoother = report(_sun_smoother(checked.model, checked.series))
    return smoother._replace(xi=plus_path(model, smoother.xi))


@compiled(optimised=True)
def _sun_smoother(model: DynamicProbit, series: Series) -> tuple[SUNSmoother, Failures]:
    problem = to_problem(model, series, may_transform=False)
    conditioned = given_points(problem.system, problem.is_point)
    smoother = _theorem_2(conditioned.deviations)

    # Each trial of a binomial is a step of the system. Keep one state for each step of the model,
    # along both of Omega's axes of time.
    xi = problem.at_last_trials(smoother.xi + conditioned.shift)
    Omega_rows = problem.at_last_trials(smoother.Omega)
    Delta = problem.at_last_trials(smoother.Delta)
    Omega = problem.at_last_trials(Omega_rows.transpose(2, 3, 0, 1))
    smoother = smoother._replace(xi=xi, Omega=Omega, Delta=Delta)
    return nan_unless(succeeded(problem.failures), smoother), problem.failures


def _theorem_2(system: StateSpace) -> SUNSmoother:
    """Theorem 2, equation (12), for a system whose factors are all half-lines."""
    n, m, p = system.shape
    h = m * n
    xi, Omega = _prior_of_all_states(system)

    # Only the diagonal blocks of the paper's D and Lambda are stored.
    D = system.steps.H  # (n, m, p)
    Lambda_blocks = system.steps.V  # (n, m, m)
    Omega_D = einsum("itp,tmp->itm", Omega.reshape(-1, n, p), D).reshape(n, p, h)  # Omega D'
    same_step = jnp.eye(n, dtype=system.a0.dtype)[:, None, :, None]
    Lambda = same_step * Lambda_blocks[:, :, None, :]
    z_cov = symmetric(dot(D, Omega_D).reshape(h, h) + Lambda.reshape(h, h))
    s = jnp.sqrt(diagonal(z_cov))

    omega = scales(Omega).reshape(n, p, 1)
    Delta = Omega_D / omega / s
    z_mean = einsum("tmp,tp->tm", D, xi) + system.steps.offset
    return SUNSmoother(
        xi=xi,
        Omega=Omega.reshape(n, p, n, p),
        Delta=Delta,
        gamma=z_mean.reshape(-1) / s,
        Gamma=z_cov / s[:, None] / s,
    )


class _Prior(NamedTuple):
    """The prior law of the state θ_t."""

    mean: Array  # (p,)
    cov: Array  # (p, p)
    cross_cov: Array  # (p, p n) Its covariance with each state up to θ_t, and then zeros.


def _prior_of_all_states(system: StateSpace) -> tuple[Array, Array]:
    """The xi (n, p) and Omega (p n, p n) of Theorem 2, which follow from equation (2) alone."""
    n, _, p = system.shape

    def one_step(last: _Prior, inputs: tuple[Steps, Array]) -> tuple[_Prior, _Prior]:
        step, t = inputs
        cov = symmetric(dot(step.G, last.cov, step.G.T) + step.W)
        with_earlier = dot(step.G, last.cross_cov)
        cross_cov = lax.dynamic_update_slice_in_dim(with_earlier, cov, p * t, axis=1)
        prior = _Prior(mean=dot(step.G, last.mean), cov=cov, cross_cov=cross_cov)
        return prior, prior

    no_states_yet = jnp.zeros((p, p * n), system.a0.dtype)
    start = _Prior(mean=system.a0, cov=system.P0, cross_cov=no_states_yet)
    _, priors = lax.scan(one_step, start, (system.steps, jnp.arange(n)))
    return priors.mean, from_lower_triangle(priors.cross_cov.reshape(p * n, p * n))
