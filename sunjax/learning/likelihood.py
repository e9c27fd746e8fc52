"""The marginal likelihood, Corollary 3 of the paper, in O(n).

With EP's sites in place of the factors, z has a Gaussian law q and the likelihood is a known Z. So

    p(y) = Z · E_q Π_k factor_k(z_k) / site_k(z_k).

Draw z in time order: take q(z_k | earlier z), divide out site k, and multiply by factor k. The
path's weight is then Z exp Σ_k c_k, with the c_k of smoothing/ep.py taken at those conditional
cavities. They hardly vary, because the sites were fitted to make them stationary. Nothing is
resampled, so for fixed uniforms the estimate is smooth in the model. Any sites are valid, so
derivatives hold them fixed. The paths come in antithetic pairs, a tenth of them from the defensive
law of smoothing/proposals.py.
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

_UNEVEN = 1.0  # A variance of the log weights.
_VAGUEST = 16  # Of eps times a z's posterior variance over that of its noise.


def log_marginal_likelihood(
    key: Array, model: DynamicProbit, y: ArrayLike, num_samples: int = 1000
) -> Estimate:
    """An estimate of log p(y), with its standard error, in O(n) time and memory.

    For a fixed key the value is a smooth function of the model's arrays, and `jax.grad`
    estimates the gradient of log p(y), also where W is singular. But if a few paths would carry
    nearly all the weight, particle filters take their place, and those are not smooth.

    Args:
        key: a random key, such as `jax.random.key(0)`.
        model: a `DynamicProbit` with m series and p states.
        y: (n,) or (n, m). NaN, None and `pd.NA` are missing.
        num_samples: the number of importance paths. Measurements alone need none.

    Returns:
        An `Estimate`.

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> print(f"{sunjax.log_marginal_likelihood(jax.random.key(0), model, y).value:.1f}")
        -3.7
    """
    model, y = read_series(model, y)
    count = checks.check_num_samples(num_samples, model.num_states + model.num_series)
    model = seasons_as_columns(model, len(y))[0]
    longer, series = padded(model, y)
    series = series.for_likelihood(model)
    return report(_log_marginal_likelihood(checks.check_key(key), longer, series, count))


@staged("count")
def _log_marginal_likelihood(
    key: Array, model: DynamicProbit, series: Series, count: int
) -> tuple[Estimate, Failures]:
    problem = to_problem(model, series)
    if problem.system.steps.factor.is_gaussian:  # The Kalman filter's own value is exact.
        point, error, ok, failures = fixed_point(problem, None)
        return Estimate(point.log_likelihood, error, ok), failures
    return estimate_likelihood(key, problem, approximate(problem), count, series.correlated)[:2]


class _Ratio(NamedTuple):
    """An estimate of the log of the likelihood over EP's, with the derivatives of the whole."""

    value: Array
    stderr: Array
    is_unreliable: Array


def estimate_likelihood(
    key: Array, problem: Problem, ep: Approximation, count: int, correlated: bool
) -> tuple[Estimate, Failures, Array]:
    """The likelihood from `count` paths that this approximation proposes, and if they resampled.

    Resampling is not smooth. With a correlated V the derivatives are then those of EP's corrected
    value, which is close. Otherwise they are the filters' own, which are noisy.
    """
    steering = sites_for_paths(problem, ep) if correlated else ep
    proposal = make_proposal(problem.system, steering)
    ratio, is_uneven = _from_paths(*_weigh(key, proposal, count), proposal.log_normaliser)

    def resampled() -> _Ratio:
        followed = lax.stop_gradient(proposal) if correlated and is_traced else proposal
        found = resampled_estimate(seed_of(key), followed, count)
        value = found.value
        if is_traced and correlated:
            own = summarise(problem, FittedSites(ep.sites, ep.converged))[0].log_terms.sum()
            value += tangent_only(own + log_correction(problem.system, ep.sites))
        elif is_traced:
            value += tangent_only(proposal.log_normaliser)
        return _Ratio(value, found.stderr, ~found.is_reliable)

    is_traced = checks.is_traced(problem)
    resamples = is_uneven if correlated else ratio.is_unreliable
    return *_conclude(problem, steering, if_rare(resamples, resampled, ratio)), resamples


@compiled("count", optimised=True)
def _weigh(key: Array, proposal: Proposal, count: int) -> tuple[Array, Array]:
    pairs = max(-(-count // 2), 2)
    ids, defensive = jnp.arange(2 * pairs), pairs // 10
    return weigh_paths(seed_of(key), proposal, ids, ids < 2 * defensive, defensive / pairs)


@compiled()
def _from_paths(log_weight: Array, log_share: Array, normaliser: Array) -> tuple[_Ratio, Array]:
    """Also whether the weights are so uneven that their standard error may miss their tail."""
    # The first law's density over the mixture's has mean one, so it is also a control variate.
    pairs = jax.nn.logsumexp(log_weight.reshape(-1, 2), 1) - math.log(2)
    value, stderr = log_mean(pairs, control=jnp.expm1(log_share).reshape(-1, 2).mean(1))
    (few,) = uneven_weights(log_weight, "").values()
    usual = lax.stop_gradient(log_weight[len(log_weight) // 10 :])
    return _Ratio(value + tangent_only(normaliser), stderr, few), few | (usual.var() > _UNEVEN)


def _is_differentiable(system: StateSpace, ep: Approximation) -> Array:
    """Not where a z stays so vague that rounding moves the derivatives more than the key does."""
    steps = lax.stop_gradient(system.steps)
    spread = (ep.tilted(system).sd / resolution(steps)) ** 2
    return (jnp.finfo(spread.dtype).eps * spread < _VAGUEST).all(where=is_observed(steps))


@compiled()
def _conclude(problem: Problem, ep: Approximation, ratio: _Ratio) -> tuple[Estimate, Failures]:
    value = ep.log_terms.sum() + problem.log_constant.sum() + ratio.value
    stderr = jnp.hypot(ratio.stderr, ep.rounding_error(problem.system))

    failures = either(problem.failures, ep.failures(problem.system))
    overflow = f"The likelihood was lost to rounding. Try to {FLOAT64}."
    failures[Cause.OVERFLOW, overflow] = ~jnp.isfinite(value)
    value = derivative_only_if(_is_differentiable(problem.system, ep), value)
    value, stderr = nan_unless(succeeded(failures), (value, stderr))
    uneven = (
        "A few draws carry nearly all the weight, so the estimate is unreliable. Raise "
        "num_samples, or use run_filter's log likelihood."
    )
    failures[Cause.UNEVEN_WEIGHTS, uneven] = ratio.is_unreliable
    return Estimate(value, stderr, succeeded(failures)), failures
