"""The marginal likelihood, Corollary 3 of the paper, in O(n).

With EP's sites in place of the factors, z has a Gaussian law q and the likelihood is a known Z. So

    p(y) = Z · E_q Π_k factor_k(z_k) / site_k(z_k).

Draw z in time order: take q(z_k | earlier z), divide out site k, and multiply by factor k. The
path's weight is then Z exp Σ_k c_k, with the c_k of smoothing/ep.py taken at those conditional
cavities. They hardly vary, because the sites were fitted to make them stationary. Nothing is
resampled, so for fixed uniforms the estimate is smooth in the model. Any sites are valid, so
derivatives hold them fixed. The paths come in antithetic pairs, a tenth of them from the defensive
law of smoothing/proposals.py.

If the weights still turn out uneven, the particle filters of smoothing/resampled.py take over.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from sunjax.inputs import checks
from sunjax.kalman.state_space import StateSpace
from sunjax.models.model import DynamicProbit
from sunjax.models.observations import Problem, to_problem
from sunjax.models.seasons import seasons_as_columns
from sunjax.models.series import Series, padded, read_series
from sunjax.numerics.importance import log_mean, uneven_weights
from sunjax.numerics.uniforms import seed_of
from sunjax.outcomes.factors import is_observed, resolution
from sunjax.runtime.branching import if_rare
from sunjax.runtime.compiling import compiled, derivative_only_if, nan_unless, staged, tangent_only
from sunjax.runtime.failures import FLOAT64, Cause, Failures, either, report, succeeded
from sunjax.runtime.results import Estimate
from sunjax.smoothing.correlations import log_correction, sites_for_paths
from sunjax.smoothing.ep import Approximation, FittedSites, approximate, summarise
from sunjax.smoothing.moments import fixed_point
from sunjax.smoothing.paths import weigh_paths
from sunjax.smoothing.proposals import Proposal, make_proposal
from sunjax.smoothing.resampled import resampled_estimate

_ONE_DEFENSIVE_IN = 10  # Of so many paths, one follows the defensive law. Those come first.
_FEWEST_PAIRS = 2  # A standard error needs two.
# Beyond this variance of the log weights, their standard error may miss their tail.
_UNEVEN_VARIANCE = 1.0
# The largest product of eps and a z's posterior variance over that of its noise, up to which the
# estimate has a derivative.
_VAGUEST = 16

_LOST = f"The likelihood was lost to rounding. Try to {FLOAT64}."
_UNRELIABLE = (
    "A few draws carry nearly all the weight, so the estimate is unreliable. Raise "
    "num_samples, or use run_filter's log likelihood."
)


def log_marginal_likelihood(
    key: Array, model: DynamicProbit, y: ArrayLike, num_samples: int = 1000
) -> Estimate:
    """Estimate log p(y), with the states integrated out, and give the estimate's standard error.

    The method is importance sampling, from a proposal that expectation propagation finds. Its time
    and memory are linear in the number of steps. If every outcome is `Continuous`, the value is the
    Kalman filter's, and its only error is rounding.

    For a fixed key the value is a smooth function of the model's arrays, and `jax.grad`
    estimates the gradient of log p(y), also where W is singular. But if a few paths would carry
    nearly all the weight, particle filters take their place, and those are not smooth.

    The gradient holds the proposal fixed, so it matches finite differences only up to Monte Carlo
    error. It is NaN if a signal stays too vague for the precision.

    Args:
        key: a random key, such as `jax.random.key(0)`.
        model: a `DynamicProbit` with m series and p states.
        y: (n,) or (n, m) the observations at n steps. NaN, None and `pd.NA` are missing.
        num_samples: the number of importance paths. Four times as many about halve the standard
            error. It is static under `jit`.

    Returns:
        An `Estimate`, with the `value`, its `stderr` and `ok`. If `ok` is False, a warning says
        why, unless the call is under `jit`.

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> print(f"{sunjax.log_marginal_likelihood(jax.random.key(0), model, y).value:.1f}")
        -3.7
    """
    model, y = read_series(model, y)
    count = checks.check_num_samples(num_samples, model.num_states + model.num_series)
    model, _ = seasons_as_columns(model, len(y))
    padded_model, series = padded(model, y)
    series = series.for_likelihood(model)
    return report(_log_marginal_likelihood(checks.check_key(key), padded_model, series, count))


@staged("count")
def _log_marginal_likelihood(
    key: Array, model: DynamicProbit, series: Series, count: int
) -> tuple[Estimate, Failures]:
    problem = to_problem(model, series)
    if problem.system.steps.factor.is_gaussian:  # The Kalman filter's own value is exact.
        point, rounding_error, ok, failures = fixed_point(problem, None)
        assert rounding_error is not None
        return Estimate(value=point.log_likelihood, stderr=rounding_error, ok=ok), failures
    by_paths = estimate_likelihood(key, problem, approximate(problem), count, series.correlated)
    return by_paths.estimate, by_paths.failures


class LikelihoodByPaths(NamedTuple):
    """An estimate of log p(y), and how it came about."""

    estimate: Estimate
    failures: Failures
    resampled: Array  # Whether particle filters took the place of single paths.


class _Ratio(NamedTuple):
    """An estimate of the log of the likelihood over EP's, with the derivatives of the whole."""

    value: Array
    stderr: Array
    is_unreliable: Array


def estimate_likelihood(
    key: Array, problem: Problem, ep: Approximation, count: int, correlated: bool
) -> LikelihoodByPaths:
    """The likelihood from `count` paths that this approximation proposes.

    `correlated` says whether V may be. The particle filters then take over sooner.
    """
    steering = sites_for_paths(problem, ep) if correlated else ep
    proposal = make_proposal(problem.system, steering)
    log_weight, log_share = _weigh(key, proposal, count)
    ratio, is_uneven = _from_paths(log_weight, log_share, proposal.log_normaliser)

    def from_filters() -> _Ratio:
        return _from_filters(key, problem, ep, proposal, count, correlated)

    resamples = is_uneven if correlated else ratio.is_unreliable
    ratio = if_rare(resamples, from_filters, ratio)
    estimate, failures = _conclude(problem, steering, ratio)
    return LikelihoodByPaths(estimate=estimate, failures=failures, resampled=resamples)


@compiled("count", optimised=True)
def _weigh(key: Array, proposal: Proposal, count: int) -> tuple[Array, Array]:
    """`weigh_paths` for at least `count` paths, in antithetic pairs."""
    num_pairs = max(math.ceil(count / 2), _FEWEST_PAIRS)
    num_defensive_pairs = num_pairs // _ONE_DEFENSIVE_IN
    ids = jnp.arange(2 * num_pairs)
    seed = seed_of(key)
    defensive = ids < 2 * num_defensive_pairs
    return weigh_paths(seed, proposal, ids, defensive, share=num_defensive_pairs / num_pairs)


@compiled()
def _from_paths(log_weight: Array, log_share: Array, normaliser: Array) -> tuple[_Ratio, Array]:
    """The ratio from single paths, and whether their weights are uneven enough to doubt its error.

    The weights are relative to the sites' own evidence, so the ratio takes the derivative of that
    `normaliser` too.
    """
    of_pairs = jax.nn.logsumexp(log_weight.reshape(-1, 2), 1) - math.log(2)
    # The first law's density over the mixture's has mean one, so it is also a control variate.
    control = jnp.expm1(log_share).reshape(-1, 2).mean(1)
    value, stderr = log_mean(of_pairs, control=control)

    (rests_on_few,) = uneven_weights(log_weight, "").values()
    of_first_law = lax.stop_gradient(log_weight[len(log_weight) // _ONE_DEFENSIVE_IN :])
    value += tangent_only(normaliser)
    is_uneven = rests_on_few | (of_first_law.var() > _UNEVEN_VARIANCE)
    return _Ratio(value=value, stderr=stderr, is_unreliable=rests_on_few), is_uneven


def _from_filters(
    key: Array,
    problem: Problem,
    ep: Approximation,
    proposal: Proposal,
    count: int,
    correlated: bool,
) -> _Ratio:
    """The ratio from particle filters.

    Resampling is not smooth. With a correlated V the derivatives are those of EP's corrected value,
    which is close. Otherwise they are the filters' own, which are noisy.
    """
    may_be_differentiated = checks.is_traced(problem)
    if may_be_differentiated and correlated:
        proposal = lax.stop_gradient(proposal)
    estimate = resampled_estimate(seed_of(key), proposal, count)
    value = estimate.value
    if may_be_differentiated and correlated:
        value += tangent_only(_corrected_ep_value(problem, ep))
    elif may_be_differentiated:
        value += tangent_only(proposal.log_normaliser)
    return _Ratio(value=value, stderr=estimate.stderr, is_unreliable=~estimate.is_reliable)


def _corrected_ep_value(problem: Problem, ep: Approximation) -> Array:
    """EP's log E Π factors with its correction, as a function of the problem at fixed sites."""
    at_fixed_sites = summarise(problem, FittedSites(sites=ep.sites, converged=ep.converged)).ep
    return at_fixed_sites.log_terms.sum() + log_correction(problem.system, ep.sites)


def _is_differentiable(system: StateSpace, ep: Approximation) -> Array:
    """False if a z stays so vague that rounding moves the derivatives more than the key does."""
    steps = lax.stop_gradient(system.steps)
    vagueness = (ep.tilted(system).sd / resolution(steps)) ** 2
    return (jnp.finfo(vagueness.dtype).eps * vagueness < _VAGUEST).all(where=is_observed(steps))


@compiled()
def _conclude(problem: Problem, ep: Approximation, ratio: _Ratio) -> tuple[Estimate, Failures]:
    """EP's log likelihood plus the ratio. Any failure but uneven weights makes it NaN."""
    value = ep.log_terms.sum() + problem.log_constant.sum() + ratio.value
    stderr = jnp.hypot(ratio.stderr, ep.rounding_error(problem.system))

    failures = either(problem.failures, ep.failures(problem.system))
    failures[Cause.OVERFLOW, _LOST] = ~jnp.isfinite(value)
    value = derivative_only_if(_is_differentiable(problem.system, ep), value)
    value, stderr = nan_unless(succeeded(failures), (value, stderr))
    failures[Cause.UNEVEN_WEIGHTS, _UNRELIABLE] = ratio.is_unreliable
    return Estimate(value=value, stderr=stderr, ok=succeeded(failures)), failures
