"""The closed-form filter: Lemma 1, Theorem 1 and Corollary 1, in section 3.1 of the paper.

Given the series so far, the state is SUN(xi, Omega, Delta, gamma, Gamma). As in the Kalman filter,
two steps take turns. `_predict` is equation (9). It moves xi and Omega as the prior would:

    xi ← G xi,    Omega ← G Omega G' + W,    Delta ← (the new omega)⁻¹ G omega Delta.

`_update` is equation (10). It leaves xi and Omega alone, and adds a constraint for each of the m
values of y_t: a column of Delta, an entry of gamma, and a row and column of Gamma.

A scan needs fixed shapes, so the parameters have room for all m n constraints from the start. One
that is still to come, or whose value is missing, is a constraint that always holds: 0 in Delta, a
row of the identity in Gamma, and a large gamma.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.closed_form.arguments import SIZE_REMEDY, check_closed_form, check_dense, check_step
from sunjax.closed_form.points import given_points
from sunjax.closed_form.sun import SUN, from_lower_triangle, unchecked_sun
from sunjax.inputs import checks
from sunjax.inputs.types import NumbersLike
from sunjax.kalman.state_space import StateSpace, Steps
from sunjax.models.controls import known_path
from sunjax.models.model import DynamicProbit
from sunjax.models.observations import Problem, to_problem
from sunjax.models.series import Series
from sunjax.numerics.linalg import diagonal, dot, scales, symmetric
from sunjax.numerics.tails import NO_BOUND
from sunjax.outcomes.factors import only_observed
from sunjax.runtime.compiling import compiled, nan_unless
from sunjax.runtime.failures import Failures, report, succeeded
from sunjax.truncated.orthants import DEFAULT_POINTS, check_rule, log_normal_cdfs

# The law of θ_t is given the first t + `extra` steps of y. These are the two values of `extra`.
_PREDICTIVE = 0
_FILTERING = 1

# Delta, which is kept for every step, may take the room of four of the largest square matrices.
_MOST_ENTRIES_OF_DELTA = 4 * checks.MAX_DENSE**2


class SUNFilter(NamedTuple):
    """Every filtering and predictive distribution of a series, as `sun_filter` returns them.

    Each is a `SUN`, which the methods give. Each value of y adds a constraint, so gamma and Gamma
    only grow, and those of step t are the leading parts of the last ones. Under `jit` t may be
    traced, and the `SUN` is then padded to all m n constraints.

    A missing value, or a later step in that padding, is a constraint that always holds: 0 in Delta,
    a row of the identity in Gamma, and 12 in gamma.

    Attributes:
        xi: (n, p) the location at each step.
        Omega: (n, p, p) the scale matrix at each step.
        Delta: (n, p, m n) the skewness at each step, with zeros for the later steps' values.
        gamma: (m n,) the truncation at the last step.
        Gamma: (m n, m n) the correlations of the truncated variables at the last step.
    """

    xi: Array
    Omega: Array
    Delta: Array
    gamma: Array
    Gamma: Array

    def filtering(self, t: int | Array) -> SUN:
        """The distribution of θ_t given y up to and including step t.

        This is equation (10) in Theorem 1 of the paper, and for the first step it is Lemma 1.

        Args:
            t: the step, from 0. A negative one counts from the end. It may be traced.

        Returns:
            A `SUN` with p coordinates.
        """
        return self._law(t, _FILTERING)

    def predictive(self, t: int | Array) -> SUN:
        """The distribution of θ_t given y before step t. This is equation (9) in Theorem 1.

        Args:
            t: the step, from 0. A negative one counts from the end. It may be traced.

        Returns:
            A `SUN` with p coordinates.
        """
        return self._law(t, _PREDICTIVE)

    def observation_log_prob(
        self, t: int | Array, *, key: Array | None = None, num_samples: int = DEFAULT_POINTS
    ) -> Array:
        """The log probability of y_t given y before step t. This is Corollary 1, equation (11).

        It is the log of a ratio of two normal integrals, which are approximated as in `SUN`.

        Args:
            t: the step, from 0. A negative one counts from the end. It may be traced.
            key: a random key for the lattice rule. Without one the result is deterministic.
            num_samples: the number of points of the lattice rule.

        Returns:
            A scalar.
        """
        t = check_step(t, len(self.xi))
        key, count = check_rule(key, num_samples, len(self.gamma))
        return report(_observation_log_prob(self, t, key, count))

    def _law(self, t: int | Array, extra: int) -> SUN:
        n = len(self.xi)
        m = len(self.gamma) // n
        t = check_step(t, n)
        h = m * n if checks.is_traced(t) else m * (t + extra)
        return _given(self, t, extra, h)


class SUNByStep(NamedTuple):
    """The methods of `SUNFilter`, for successes and measurements. Each call recomputes all.

    A known value changes all earlier entries of gamma and Gamma, so the laws share no parameters.
    """

    problem: Problem

    def filtering(self, t: int | Array) -> SUN:
        """The distribution of θ_t given y up to and including step t."""
        t = check_step(t, self.problem.num_steps)
        sun, _ = _by_step(self.problem, t, _FILTERING)
        return sun

    def predictive(self, t: int | Array) -> SUN:
        """The distribution of θ_t given y before step t."""
        t = check_step(t, self.problem.num_steps)
        sun, _ = _by_step(self.problem, t, _PREDICTIVE)
        return sun

    def observation_log_prob(
        self, t: int | Array, *, key: Array | None = None, num_samples: int = DEFAULT_POINTS
    ) -> Array:
        """The log probability or density of y_t given y before step t."""
        key, count = check_rule(key, num_samples, self.problem.is_point.size)
        t = check_step(t, self.problem.num_steps)
        return report(_step_log_prob(self.problem, t, key, count))


def sun_filter(model: DynamicProbit, y: NumbersLike) -> SUNFilter | SUNByStep:
    """The exact distribution of each step's state given the series so far, in closed form.

    Each is a unified skew-normal, or `SUN`, by Theorem 1 of the paper. Their parameters take memory
    of the order of (m n)², so this suits short series. For a long one, use `run_filter`.

    An `Ordinal` with more than one cutpoint has no closed form, and is refused. So is any
    `Likelihood` but a probit `Binomial`.

    Args:
        model: a `DynamicProbit` with m series and p states.
        y: (n,) or (n, m). NaN, None and `pd.NA` are missing.

    Returns:
        A `SUNFilter`, whose `filtering(t)` and `predictive(t)` are the distributions. For
        `Binomial`, `Continuous` and `Censored` it has those methods, but not the arrays.

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> sunjax.sun_filter(model, y).filtering(2).Delta.shape
        (1, 3)
    """
    checked = check_closed_form(model, y)
    check_dense("m n", checked.h)
    Delta_size = checked.series.size * model.num_states * checked.h
    checks.check_size("The size of Delta", Delta_size, _MOST_ENTRIES_OF_DELTA, SIZE_REMEDY)
    laws = report(_sun_filter(checked.model, checked.series))
    if model.state_offset is None:
        return laws
    path = known_path(model, len(checked.series.y))
    if isinstance(laws, SUNByStep):
        return SUNByStep(problem=laws.problem._replace(path=path))
    return laws._replace(xi=laws.xi + path)


@compiled(optimised=True)
def _sun_filter(model: DynamicProbit, series: Series) -> tuple[SUNFilter | SUNByStep, Failures]:
    problem = to_problem(model, series, may_transform=False)
    has_trials = problem.schedule is not None
    may_have_points = problem.system.steps.factor.width is not None
    if has_trials or may_have_points:
        return SUNByStep(problem=problem), problem.failures
    ok = succeeded(problem.failures)
    return nan_unless(ok, _theorem_1(problem.system)), problem.failures


class _Moving(NamedTuple):
    """The parameters that change at each step. The others, gamma and Gamma, only grow."""

    xi: Array  # (p,)
    Omega: Array  # (p, p)
    Delta: Array  # (p, m n)


class _Constraints(NamedTuple):
    """What the m values of one step add to gamma and Gamma."""

    gamma: Array  # (m,)
    Gamma_rows: Array  # (m, m n) The paper's blocks [21] and [22], and then zeros.


def _theorem_1(system: StateSpace) -> SUNFilter:
    """The recursions of Theorem 1, for a system whose factors are all half-lines."""
    n, m, p = system.shape

    def one_step(
        law: _Moving, inputs: tuple[Steps, Array]
    ) -> tuple[_Moving, tuple[_Moving, _Constraints]]:
        step, num_earlier = inputs
        law = _predict(law, step)
        law, constraints = _update(law, step, num_earlier)
        return law, (law, constraints)

    # The prior is a SUN with no constraints. The first step from it is Lemma 1, equation (8).
    prior = _Moving(xi=system.a0, Omega=system.P0, Delta=jnp.zeros((p, m * n), system.a0.dtype))
    _, by_step = lax.scan(one_step, prior, (system.steps, m * jnp.arange(n)))
    laws, constraints = by_step
    return SUNFilter(
        xi=laws.xi,
        Omega=laws.Omega,
        Delta=laws.Delta,
        gamma=constraints.gamma.reshape(-1),
        Gamma=from_lower_triangle(constraints.Gamma_rows.reshape(m * n, m * n)),
    )


def _predict(law: _Moving, step: Steps) -> _Moving:
    """Equation (9) of Theorem 1: from the filtering law at t − 1 to the predictive law at t."""
    G = step.G
    Omega = symmetric(dot(G, law.Omega, G.T) + step.W)
    omega_Delta = scales(law.Omega)[:, None] * law.Delta
    Delta = dot(G, omega_Delta) / scales(Omega)[:, None]
    return _Moving(xi=dot(G, law.xi), Omega=Omega, Delta=Delta)


def _update(law: _Moving, step: Steps, num_earlier: Array) -> tuple[_Moving, _Constraints]:
    """Equation (10) of Theorem 1: from the predictive law at t to the filtering law at t.

    The step's m constraints take their place after the `num_earlier` ones of the steps before. With
    the signs B = diag(2 y_t − 1), `step.H` is the paper's B F and `step.V` is its B V B. The paper
    has no offset. Here `step.offset` is B times the offset.
    """
    BF = step.H
    omega = scales(law.Omega)[:, None]
    z_cov = symmetric(dot(BF, law.Omega, BF.T) + step.V)
    s = jnp.sqrt(diagonal(z_cov))
    gamma = (dot(BF, law.xi) + step.offset) / s

    Gamma_21 = dot(BF, omega * law.Delta) / s[:, None]
    Gamma_22 = z_cov / s[:, None] / s
    Gamma_rows = lax.dynamic_update_slice_in_dim(Gamma_21, Gamma_22, num_earlier, axis=1)

    new_columns = dot(law.Omega, BF.T) / omega / s
    Delta = lax.dynamic_update_slice_in_dim(law.Delta, new_columns, num_earlier, axis=1)
    return law._replace(Delta=Delta), _Constraints(gamma=gamma, Gamma_rows=Gamma_rows)


@compiled("extra", "h")
def _given(laws: SUNFilter, t: Array, extra: int, h: int) -> SUN:
    """The law of θ_t given the first t + extra steps of y, padded to h constraints."""
    n = len(laws.xi)
    m = len(laws.gamma) // n
    seen = jnp.arange(h) < (t + extra) * m
    sun = unchecked_sun(
        xi=laws.xi[t],
        Omega=laws.Omega[t],
        Delta=jnp.where(seen, laws.Delta[t, :, :h], 0),
        gamma=jnp.where(seen, laws.gamma[:h], NO_BOUND),
        Gamma=jnp.where(seen[:, None] & seen, laws.Gamma[:h, :h], jnp.eye(h, dtype=laws.xi.dtype)),
    )
    return nan_unless((t >= 0) & (t < n), sun)


@compiled("count", optimised=True)
def _observation_log_prob(
    laws: SUNFilter, t: Array, key: Array, count: int
) -> tuple[Array, Failures]:
    """Corollary 1, equation (11): Φ(gamma; Gamma) after y_t is seen, over the same before."""
    h = len(laws.gamma)
    filtering = _given(laws, t, _FILTERING, h)
    predictive = _given(laws, t, _PREDICTIVE, h)
    both = jax.tree.map(lambda after, before: jnp.stack([after, before]), filtering, predictive)
    log_cdfs, failures = log_normal_cdfs(both.gamma, both.Gamma, key, count)
    return log_cdfs[0] - log_cdfs[1], failures


@compiled(optimised=True)
def _by_step(problem: Problem, t: Array, extra: int | Array) -> tuple[SUN, Array]:
    """Theorem 1 for a series with trials or points, run on the first t + extra steps of y alone.

    Returns:
        The law of θ_t, and the log of the constant that takes its Φ(gamma; Gamma) to the
        probability of those steps.
    """
    # Each trial of a binomial is a step of the system, so the system counts its own positions.
    positions = jnp.arange(len(problem.is_point))
    last_trial = problem.at_last_trials(positions)[t]
    first_trial = problem.at_first_trials(positions)[t]
    position = jnp.where(extra == _FILTERING, last_trial, first_trial)
    seen = jnp.broadcast_to(positions[:, None] < position + extra, problem.is_point.shape)

    so_far = problem.system._replace(steps=only_observed(problem.system.steps, seen))
    conditioned = given_points(so_far, problem.is_point & seen)
    laws = _theorem_1(conditioned.deviations)
    xi = laws.xi[position] + conditioned.shift[position]
    if problem.path is not None:
        xi += problem.path[t]
    sun = unchecked_sun(
        xi=xi,
        Omega=laws.Omega[position],
        Delta=laws.Delta[position],
        gamma=laws.gamma,
        Gamma=laws.Gamma,
    )
    ok = succeeded(problem.failures) & (t >= 0) & (t < problem.num_steps)
    log_constant = conditioned.log_mass + problem.log_constant.sum(where=seen[:, 0])
    return nan_unless(ok, (sun, log_constant))


@compiled("count", optimised=True)
def _step_log_prob(problem: Problem, t: Array, key: Array, count: int) -> tuple[Array, Failures]:
    """Corollary 1 for a series with trials or points."""
    extras = jnp.array([_FILTERING, _PREDICTIVE])
    both, log_constants = lax.map(lambda extra: _by_step(problem, t, extra), extras)
    log_cdfs, failures = log_normal_cdfs(both.gamma, both.Gamma, key, count)
    return (log_cdfs[0] - log_cdfs[1]) + (log_constants[0] - log_constants[1]), failures
