"""A multivariate normal in a box: exact draws, and the box's probability."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from sunjax.gaussian.importance import log_mean, uneven_weights
from sunjax.gaussian.linalg import diagonal, symmetric
from sunjax.gaussian.proposals import Proposals, propose
from sunjax.gaussian.rejection import (
    accepted_first,
    default_budget,
    hopeful_rate,
    rejection_failures,
)
from sunjax.gaussian.tilting import (
    HUGE,
    Box,
    Saddle,
    bound_slack,
    centred_box,
    find_saddle,
    greedy_order,
)
from sunjax.gaussian.uniforms import seed_of, substream, uniforms
from sunjax.runtime import checks
from sunjax.runtime.compiling import compiled, nan_unless
from sunjax.runtime.failures import FLOAT64, Failures, report, succeeded
from sunjax.runtime.results import Draws, Estimate

_BATCH = 2048


class Tilted(NamedTuple):
    """A box problem, reordered and solved."""

    order: Array
    L: Array
    box: Box
    saddle: Saddle
    converged: Array


def tilt(root: Array, box: Box, two_sided: bool) -> Tilted:
    """Order and tilt N(0, root root') in a box. Only the box carries derivatives."""
    root, fixed = lax.stop_gradient((root, box))
    order, L = greedy_order(root, fixed, two_sided)
    fixed, box = jax.tree.map(lambda x: x[order], (fixed, box))
    return Tilted(order, L, box, *find_saddle(L, fixed.scaled(diagonal(L)), two_sided))


def _rounding_error(cov: Array, L: Array) -> tuple[Array, Failures]:
    """The relative error that rounding the covariance leaves in the conditional variances."""
    error = jnp.finfo(L.dtype).eps * jnp.linalg.norm(diagonal(cov) / diagonal(L) ** 2)
    message = (
        "The covariance is singular, or too close to it for this precision. "
        f"If it is not singular, {FLOAT64}."
    )
    return lax.stop_gradient(error), {(1, message): ~(error < 0.01)}


def draw_in_box(
    seed: Array, tilted: Tilted, count: int, budget: ArrayLike, two_sided: bool, usable: Any = True
) -> tuple[Array, Array, Failures]:
    """Exact draws (d, count) by rejection, the acceptance rate, and the failures."""
    order, L, box, saddle, converged = tilted
    d, batch = len(L), min(_BATCH, max(256, count))

    def unfinished(carry: tuple) -> Array:
        _, found, rounds, highest = carry
        tried = rounds.astype(L.dtype) * batch
        affordable = tried + (count - found) / hopeful_rate(found.astype(L.dtype), tried) <= budget
        return (found < count) & affordable & usable & converged & (highest <= bound_slack(L.dtype))

    def one_round(carry: tuple) -> tuple:
        draws, found, rounds, highest = carry
        u = uniforms(substream(seed, rounds), (d + 1, batch), L.dtype)
        z, _, log_acceptance = propose(L, box, saddle, u[1:], two_sided)
        kept, number = accepted_first(u[0] < jnp.exp(log_acceptance))
        draws = lax.dynamic_update_slice_in_dim(draws, z.T[kept], found, 0)
        return draws, found + number, rounds + 1, jnp.maximum(highest, log_acceptance.max())

    none = jnp.zeros((), jnp.int32)
    start = jnp.zeros((count + batch, d), L.dtype), none, none, jnp.zeros((), L.dtype)
    draws, found, rounds, highest = lax.while_loop(unfinished, one_round, start)
    alternative = "for a time series use sample_smoothing, which scales to long ones"
    failures = rejection_failures(converged, highest, found >= count, alternative)
    rate = found.astype(L.dtype) / jnp.maximum(rounds, 1) / batch
    return draws[:count].T[jnp.argsort(order)], rate, failures


def sample_box(
    seed: Array, cov: Array, box: Box, count: int, budget: ArrayLike, two_sided: bool
) -> tuple[Array, Array, Failures]:
    """`draw_in_box` for N(0, cov), which also checks that the precision can hold cov."""
    cov, box = lax.stop_gradient((cov, box))
    tilted = tilt(jnp.linalg.cholesky(cov), box, two_sided)
    _, failures = _rounding_error(cov[tilted.order][:, tilted.order], tilted.L)
    z, rate, more = draw_in_box(seed, tilted, count, budget, two_sided, succeeded(failures))
    return z, rate, failures | more


def weigh_box(cov: Array, box: Box, u: Array, two_sided: bool) -> tuple[Proposals, Array, Failures]:
    """Weighted draws of N(0, cov) in a box from uniforms (d, R), and the rounding error.

    The weights are differentiable in cov and the box, and are NaN if cov cannot be held.
    """
    d, count = u.shape
    order, _, box, saddle, _ = tilt(jnp.linalg.cholesky(lax.stop_gradient(cov)), box, two_sided)
    cov = symmetric(cov)[order][:, order]
    L = jnp.linalg.cholesky(cov)
    error, failures = _rounding_error(cov, L)
    # Batches keep the working set in cache, and the memory of a gradient small.
    batches = -(-count // _BATCH)
    u = jnp.pad(u, ((0, 0), (0, -count % batches)), constant_values=0.5).reshape(d, batches, -1)
    one_batch = jax.checkpoint(lambda u: propose(L, box, saddle, u, two_sided))
    z, log_weight, log_acceptance = jax.tree.map(
        lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)[..., :count],
        lax.map(one_batch, u.swapaxes(0, 1)),
    )
    terms = jnp.abs(saddle.centre * saddle.x).sum() + saddle.x @ saddle.x + d
    error += jnp.finfo(L.dtype).eps * terms
    log_weight = nan_unless(succeeded(failures), log_weight)
    return Proposals(z[jnp.argsort(order)], log_weight, log_acceptance), error, failures


def _check_problem(mean: Any, cov: Any, lower: Any, upper: Any) -> tuple[list[Array], bool]:
    """The four arrays, and whether some coordinate may be bounded on both sides."""
    dtype = checks.float_dtype(mean, cov)
    mean, cov = checks.as_floats(mean=mean, cov=cov)
    checks.check_shape("mean", mean, ("d",))
    d = len(mean)
    checks.check_shape("cov", cov, (d, d))
    remedy = "For a time series use sample_smoothing or log_marginal_likelihood."
    checks.check_size("The dimension", d, checks.MAX_DENSE, remedy)
    checks.check_finite(mean=mean)
    checks.check_covariance("cov", cov)
    bounds = []
    for name, value in ("lower", lower), ("upper", upper):
        bound = checks.as_array(name, value)
        checks.check_shape(name, bound, (d,), ())
        if not checks.is_traced(bound):
            checks.check_entries(name, bound, np.isnan(bound), "not be NaN")
            bound = np.clip(bound.astype(float), -2 * HUGE, 2 * HUGE)
        bounds.append(bound.astype(dtype) + np.zeros(d, dtype))
    lower, upper = bounds
    if checks.is_traced(bounds):
        return [mean, cov, lower, upper], True
    checks.check_entries("lower", lower, lower >= upper, "be below upper")
    return [mean, cov, lower, upper], bool(((lower > -HUGE) & (upper < HUGE)).any())


def _bad_bounds(mean: Array, lower: Array, upper: Array) -> Failures:
    valid = (lower < upper).all() & jnp.isfinite(mean).all()
    return {(0, "The mean must be finite, and lower must be below upper."): ~valid}


def check_budget(max_proposals: float | None, num_samples: int) -> Any:
    """The budget of a rejection sampler, in proposals."""
    if max_proposals is None:
        return default_budget(num_samples)
    if checks.is_traced(max_proposals):
        return max_proposals
    if not 0 < max_proposals < np.inf:
        raise ValueError(f"max_proposals must be positive and finite, but is {max_proposals}")
    return float(max_proposals)


def check_num_samples(num_samples: int, elements_each: int) -> int:
    """A number of draws that can fit in memory."""
    num_samples = checks.check_count("num_samples", num_samples)
    remedy = "Ask for fewer draws at a time."
    checks.check_size(
        "The size of the draws", num_samples * elements_each, checks.MAX_ELEMENTS, remedy
    )
    return num_samples


def truncated_normal(
    key: Array,
    mean: ArrayLike,
    cov: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    num_samples: int,
    *,
    max_proposals: float | None = None,
) -> Draws:
    """Exact independent draws (R, d) of N(mean, cov) given lower < x < upper.

    `mean` is (d,) and `cov` (d, d). The bounds are (d,) or scalars, and may be infinite. The method
    is rejection from Botev's (2017) minimax tilted proposal, whose acceptance rate falls
    exponentially with d. It gives up if it would need more than `max_proposals`.
    """
    arrays, two_sided = _check_problem(mean, cov, lower, upper)
    count = check_num_samples(num_samples, len(arrays[0]))
    budget = check_budget(max_proposals, count)
    return report(_truncated_normal(checks.check_key(key), *arrays, budget, count, two_sided))


@compiled("count", "two_sided")
def _truncated_normal(
    key: Array,
    mean: Array,
    cov: Array,
    lower: Array,
    upper: Array,
    budget: Array,
    count: int,
    two_sided: bool,
) -> tuple[Draws, Failures]:
    box = centred_box(mean, lower, upper)
    z, rate, failures = sample_box(seed_of(key), cov, box, count, budget, two_sided)
    failures |= _bad_bounds(mean, lower, upper)
    ok = succeeded(failures)
    # Adding the mean back can round a draw across its bound.
    return Draws(nan_unless(ok, jnp.clip(mean + z.T, lower, upper)), rate, ok), failures


def log_box_probability(
    key: Array,
    mean: ArrayLike,
    cov: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    num_samples: int,
) -> Estimate:
    """An estimate of log P(lower < x < upper) for x ~ N(mean, cov), by minimax tilting.

    Shapes are as in `truncated_normal`. The estimate of the probability is unbiased, is exact for
    independent coordinates, and is differentiable in all four arrays.
    """
    arrays, two_sided = _check_problem(mean, cov, lower, upper)
    count = check_num_samples(num_samples, len(arrays[0]))
    return report(_log_box_probability(checks.check_key(key), *arrays, count, two_sided))


@compiled("count", "two_sided")
def _log_box_probability(
    key: Array, mean: Array, cov: Array, lower: Array, upper: Array, count: int, two_sided: bool
) -> tuple[Estimate, Failures]:
    u = uniforms(seed_of(key), (len(mean), count), mean.dtype)
    proposals, rounding, failures = weigh_box(cov, centred_box(mean, lower, upper), u, two_sided)
    failures |= _bad_bounds(mean, lower, upper)
    value, stderr = log_mean(proposals.log_weight)
    failures[2, f"The probability overflowed. Try to {FLOAT64}."] = ~jnp.isfinite(value)
    value, stderr = nan_unless(succeeded(failures), (value, jnp.hypot(stderr, rounding)))
    failures |= uneven_weights(proposals.log_weight, "Raise num_samples.")
    return Estimate(value, stderr, succeeded(failures)), failures
