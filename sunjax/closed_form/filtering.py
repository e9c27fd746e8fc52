"""The closed-form filter: Lemma 1, Theorem 1 and Corollary 1 of the paper.

The skewness parameters gain m columns at each step. The scan keeps them padded to all m n columns.
A column that is still to come, or whose observation is missing, is a constraint that always holds:
0 in Delta, a row of the identity in Gamma, and a large gamma.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from sunjax.closed_form.points import check_closed_form, given_points
from sunjax.closed_form.sun import SUN, unchecked_sun
from sunjax.inputs import checks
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

_REMEDY = "Use run_filter, sample_smoothing or log_marginal_likelihood, which are O(n)."


class SUNFilter(NamedTuple):
    """Every filtering and predictive distribution of a series.

    gamma and Gamma only grow, so those of step t are the leading parts of the last ones.
    Under `jit` t may be traced, and the SUN is then padded to h = m n.

    A missing value, or a later step in that padding, is a constraint that always holds: 0 in Delta,
    a row of the identity in Gamma, and 12 in gamma.

    Attributes:
        xi: (n, p)
        Omega: (n, p, p)
        Delta: (n, p, m n)
        gamma: (m n,)
        Gamma: (m n, m n)
    """

    xi: Array
    Omega: Array
    Delta: Array
    gamma: Array
    Gamma: Array

    def filtering(self, t: Any) -> SUN:
        """p(θ_t | y up to t), equation (10)."""
        return self._given(t, 1)

    def predictive(self, t: Any) -> SUN:
        """p(θ_t | y before t), equation (9)."""
        return self._given(t, 0)

    def observation_log_prob(
        self, t: Any, *, key: Array | None = None, num_samples: int = DEFAULT_POINTS
    ) -> Array:
        """log p(y_t | y before t), Corollary 1. Its two integrals are approximated as in `SUN`."""
        t = check_step(t, len(self.xi))
        rule = check_rule(key, num_samples, len(self.gamma))
        return report(_observation_log_prob(self, t, *rule))

    def _given(self, t: Any, own: int) -> SUN:
        t, m = check_step(t, len(self.xi)), len(self.gamma) // len(self.xi)
        return _given(self, t, own, len(self.gamma) if checks.is_traced(t) else m * (t + own))


def check_step(t: Any, n: int) -> Any:
    """A step's index, where negative ones count from the end."""
    if checks.is_traced(t):
        return jnp.where(t < 0, t + n, t)
    if checks.check_count("t", t, minimum=-n) >= n:
        raise ValueError(f"t is {t}, but there are only {n} steps")
    return int(t) % n


@compiled("own", "h")
def _given(exact: SUNFilter, t: Array, own: int, h: int) -> SUN:
    """θ_t given the observations before step t + own, with h columns."""
    n = len(exact.xi)
    seen = jnp.arange(h) < (t + own) * (len(exact.gamma) // n)
    sun = unchecked_sun(
        exact.xi[t],
        exact.Omega[t],
        jnp.where(seen, exact.Delta[t, :, :h], 0),
        jnp.where(seen, exact.gamma[:h], NO_BOUND),
        jnp.where(seen[:, None] & seen, exact.Gamma[:h, :h], jnp.eye(h, dtype=exact.xi.dtype)),
    )
    return nan_unless((t >= 0) & (t < n), sun)


@compiled("count", optimised=True)
def _observation_log_prob(
    exact: SUNFilter, t: Array, key: Array, count: int
) -> tuple[Array, Failures]:
    after, before = (_given(exact, t, own, len(exact.gamma)) for own in (1, 0))
    pair = jax.tree.map(lambda *x: jnp.stack(x), after, before)
    logs, failures = log_normal_cdfs(pair.gamma, pair.Gamma, key, count)
    return logs[0] - logs[1], failures


def _predict(xi: Array, Omega: Array, Delta: Array, step: Steps) -> tuple[Array, Array, Array]:
    """Equation (9). gamma and Gamma do not change."""
    G, W = step.G, step.W
    new_Omega = symmetric(dot(G, Omega, G.T) + W)
    new_Delta = dot(G, scales(Omega)[:, None] * Delta) / scales(new_Omega)[:, None]
    return dot(G, xi), new_Omega, new_Delta


def _update(
    xi: Array, Omega: Array, Delta: Array, step: Steps, column: Array
) -> tuple[Array, Array, Array]:
    """Equation (10): Delta, and the m new entries of gamma and rows of Gamma, from `column` on.

    In the paper's symbols step.H is B F and step.V is B V B. xi and Omega do not change.
    """
    omega = scales(Omega)[:, None]
    S = symmetric(dot(step.H, Omega, step.H.T) + step.V)
    s = jnp.sqrt(diagonal(S))
    gamma = (dot(step.H, xi) + step.offset) / s
    rows = dot(step.H, omega * Delta) / s[:, None]
    rows = lax.dynamic_update_slice_in_dim(rows, S / s[:, None] / s, column, 1)
    Delta = lax.dynamic_update_slice_in_dim(Delta, dot(Omega, step.H.T) / omega / s, column, 1)
    return Delta, gamma, rows


def check_dense(what: str, size: int) -> None:
    """Refuse dense SUN parameters that cannot fit."""
    checks.check_size(
        f"The side {what} of the dense SUN parameters", size, checks.MAX_DENSE, _REMEDY
    )


class SUNByStep(NamedTuple):
    """`SUNFilter`'s methods, for counts and measurements. Each call runs the recursions anew.

    A known value changes all earlier entries of gamma and Gamma, so the laws share no parameters.
    """

    problem: Problem

    def filtering(self, t: Any) -> SUN:
        """p(θ_t | y up to t)."""
        return _by_step(self.problem, self._step(t), 1)[0]

    def predictive(self, t: Any) -> SUN:
        """p(θ_t | y before t)."""
        return _by_step(self.problem, self._step(t), 0)[0]

    def observation_log_prob(
        self, t: Any, *, key: Array | None = None, num_samples: int = DEFAULT_POINTS
    ) -> Array:
        """log p(y_t | y before t)."""
        rule = check_rule(key, num_samples, self.problem.is_point.size)
        return report(_step_log_prob(self.problem, self._step(t), *rule))

    def _step(self, t: Any) -> Any:
        return check_step(t, self.problem.num_steps)


@compiled(optimised=True)
def _by_step(problem: Problem, t: Array, own: int) -> tuple[SUN, Array]:
    """θ_t given the observations before step t + own, and all of their log probability but Φ."""
    system, position = problem.system, jnp.arange(len(problem.is_point))
    at = jnp.where(own, problem.at_last_trials(position)[t], problem.at_first_trials(position)[t])
    seen = jnp.broadcast_to(position[:, None] < at + own, problem.is_point.shape)
    so_far = system._replace(steps=only_observed(system.steps, seen))
    deviations, shift, log_mass = given_points(so_far, problem.is_point & seen)
    xi, Omega, Delta, gamma, Gamma = _recursions(deviations)
    xi = xi[at] + shift[at] + (0 if problem.path is None else problem.path[t])
    sun = unchecked_sun(xi, Omega[at], Delta[at], gamma, Gamma)
    valid = succeeded(problem.failures) & (t >= 0) & (t < problem.num_steps)
    return nan_unless(valid, (sun, log_mass + problem.log_constant.sum(where=seen[:, 0])))


@compiled("count", optimised=True)
def _step_log_prob(problem: Problem, t: Array, key: Array, count: int) -> tuple[Array, Failures]:
    pair, rest = lax.map(lambda own: _by_step(problem, t, own), jnp.array([1, 0]))
    logs, failures = log_normal_cdfs(pair.gamma, pair.Gamma, key, count)
    return (logs[0] - logs[1]) + (rest[0] - rest[1]), failures


def sun_filter(model: DynamicProbit, y: ArrayLike) -> Any:
    """The SUN parameters of all filtering and predictive distributions, in O((m n)²) memory.

    The result is a `SUNFilter`. For counts and measurements it has only the methods of one.
    An `Ordinal` with more than one cutpoint has no closed form, and is refused.

    Args:
        model: a `DynamicProbit` with m series and p states.
        y: (n,) or (n, m). NaN, None and `pd.NA` are missing.

    Returns:
        A `SUNFilter`.

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> sunjax.sun_filter(model, y).filtering(2).Delta.shape
        (1, 3)
    """
    plain, series, h = check_closed_form(model, y)
    check_dense("m n", h)
    size = series.size * model.num_states * h
    checks.check_size("The size of Delta", size, checks.MAX_DENSE**2 * 4, _REMEDY)
    found = report(_sun_filter(plain, series))
    if model.state_offset is None:
        return found
    path = known_path(model, len(series.y))
    if isinstance(found, SUNByStep):
        return SUNByStep(found.problem._replace(path=path))
    return found._replace(xi=found.xi + path)


@compiled(optimised=True)
def _sun_filter(model: DynamicProbit, series: Series) -> tuple[Any, Failures]:
    problem = to_problem(model, series, centred=False)
    if problem.schedule is not None or problem.system.steps.factor.width is not None:
        return SUNByStep(problem), problem.failures
    return nan_unless(succeeded(problem.failures), _recursions(problem.system)), problem.failures


def _recursions(system: StateSpace) -> SUNFilter:
    """Theorem 1."""
    n, m, p = system.shape

    def one_step(carry: tuple, inputs: tuple[Steps, Array]) -> tuple[tuple, tuple]:
        (xi, Omega, Delta), (step, column) = carry, inputs
        xi, Omega, Delta = _predict(xi, Omega, Delta, step)
        Delta, gamma, rows = _update(xi, Omega, Delta, step, column)
        return (xi, Omega, Delta), (xi, Omega, Delta, gamma, rows)

    # From the prior, which is a SUN with no columns, the first step is Lemma 1.
    prior = system.a0, system.P0, jnp.zeros((p, m * n), system.a0.dtype)
    xi, Omega, Delta, gamma, rows = lax.scan(one_step, prior, (system.steps, m * jnp.arange(n)))[1]
    lower = jnp.tril(rows.reshape(m * n, m * n))
    return SUNFilter(xi, Omega, Delta, gamma.reshape(-1), lower + jnp.tril(lower, -1).T)
