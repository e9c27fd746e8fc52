"""Tilting for a normal with a dense covariance: exact draws in a box, and weighted ones.

Both begin with `tilt`, which orders the coordinates and finds the saddle point of tilting.py.
`sample_box` then keeps each proposal with probability exp(ψ − ψ*). `weigh_box` keeps all of them
with their weights exp ψ, whose mean is an unbiased estimate of the box's probability.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from sunjax.numerics.linalg import diagonal, dot, symmetric
from sunjax.numerics.uniforms import substream, uniforms
from sunjax.runtime.compiling import nan_unless, tangent_only
from sunjax.runtime.failures import FLOAT64, TOLERABLE, Cause, Failures, succeeded
from sunjax.truncated.ordering import greedy_order
from sunjax.truncated.proposal import WeightedDraws, propose
from sunjax.truncated.rejection import accepted_first, hopeful_rate, rejection_failures
from sunjax.truncated.tilting import Box, Saddle, bound_slack, find_saddle

# Proposals that are made at once. A large batch shares the fixed cost of each coordinate, but a
# small one keeps the working set in cache, and the memory of a gradient small.
_LARGEST_BATCH = 2048
_SMALLEST_BATCH = 256


class TiltedBox(NamedTuple):
    """A normal in a box, reordered and ready to be proposed from."""

    order: Array  # (d,) The original index of each coordinate.
    L: Array  # (d, d) The Cholesky factor of the covariance. All but `order` are in the new order.
    box: Box
    saddle: Saddle
    converged: Array  # Whether the saddle point was found.


class BoxDraws(NamedTuple):
    """Exact draws of a normal in a box."""

    z: Array  # (d, R) They are meaningless after a failure.
    acceptance_rate: Array
    failures: Failures


class WeighedBox(NamedTuple):
    """Weighted draws of a normal in a box."""

    draws: WeightedDraws
    rounding_error: Array  # What rounding may add to the log of the box's probability.
    failures: Failures


def tilt(root: Array, box: Box, two_sided: bool) -> TiltedBox:
    """Order and tilt N(0, root root') in a box. In the result only the box has derivatives."""
    root, fixed_box = lax.stop_gradient((root, box))
    order, L = greedy_order(root, fixed_box, two_sided)
    fixed_box, box = jax.tree.map(lambda bound: bound[order], (fixed_box, box))
    saddle, converged = find_saddle(L, fixed_box.scaled(diagonal(L)), two_sided)
    return TiltedBox(order=order, L=L, box=box, saddle=saddle, converged=converged)


def _covariance_rounding(cov: Array, L: Array) -> tuple[Array, Failures]:
    """The relative error that rounding cov = L L' leaves in the conditional variances.

    Also returns the failure if that is too large.
    """
    error = jnp.finfo(L.dtype).eps * jnp.linalg.norm(diagonal(cov) / diagonal(L) ** 2)
    message = (
        "The covariance is singular, or too close to it for this precision. "
        f"If it is not singular, {FLOAT64}."
    )
    return lax.stop_gradient(error), {(Cause.ROUNDING, message): ~(error < TOLERABLE)}


class _Accepted(NamedTuple):
    """What the batches of proposals have yielded so far."""

    draws: Array  # (count + batch, d) The spare rows let a whole batch be written at once.
    num_draws: Array  # The rows that are filled.
    num_batches: Array
    highest_log_acceptance: Array  # The largest ψ − ψ*.


def draw_in_box(
    seed: Array,
    tilted: TiltedBox,
    count: int,
    budget: Array | float,
    two_sided: bool,
    wanted: Array | bool = True,
    allowed: Callable[[Array], Array] | None = None,
) -> BoxDraws:
    """Exact draws by rejection from the tilted proposal, in the original order of coordinates.

    Args:
        seed: from `seed_of`.
        tilted: the normal and its box.
        count: the number of draws.
        budget: the most proposals to make.
        two_sided: whether some coordinate may have two finite bounds.
        wanted: if False, nothing is proposed, and the result is a failure.
        allowed: a further condition. It takes proposals (d, R), and says which (R,) may be kept.
    """
    order, L, box, saddle, converged = tilted
    d = len(L)
    batch = min(_LARGEST_BATCH, max(_SMALLEST_BATCH, count))

    def unfinished(so_far: _Accepted) -> Array:
        tried = so_far.num_batches.astype(L.dtype) * batch
        missing = count - so_far.num_draws
        rate = hopeful_rate(so_far.num_draws.astype(L.dtype), tried)
        affordable = tried + missing / rate <= budget
        exact = converged & (so_far.highest_log_acceptance <= bound_slack(L.dtype))
        return (so_far.num_draws < count) & affordable & wanted & exact

    def one_batch(so_far: _Accepted) -> _Accepted:
        # The first row of uniforms decides on acceptance, and the others make the proposals.
        u = uniforms(substream(seed, so_far.num_batches), (d + 1, batch), L.dtype)
        z, _, log_acceptance = propose(L, box, saddle, u[1:], two_sided)
        accepted = u[0] < jnp.exp(log_acceptance)
        if allowed is not None:
            accepted &= allowed(z[jnp.argsort(order)])
        kept, num_kept = accepted_first(accepted)
        return _Accepted(
            draws=lax.dynamic_update_slice_in_dim(so_far.draws, z.T[kept], so_far.num_draws, 0),
            num_draws=so_far.num_draws + num_kept,
            num_batches=so_far.num_batches + 1,
            highest_log_acceptance=jnp.maximum(so_far.highest_log_acceptance, log_acceptance.max()),
        )

    zero_count = jnp.zeros((), jnp.int32)
    start = _Accepted(
        draws=jnp.zeros((count + batch, d), L.dtype),
        num_draws=zero_count,
        num_batches=zero_count,
        highest_log_acceptance=jnp.zeros((), L.dtype),
    )
    end = lax.while_loop(unfinished, one_batch, start)
    failures = rejection_failures(
        converged,
        end.highest_log_acceptance,
        finished=end.num_draws >= count,
        alternative="for a time series use sample_smoothing, which scales to long ones",
    )
    rate = end.num_draws.astype(L.dtype) / jnp.maximum(end.num_batches, 1) / batch
    z = end.draws[:count].T[jnp.argsort(order)]
    return BoxDraws(z=z, acceptance_rate=rate, failures=failures)


def sample_box(
    seed: Array,
    cov: Array,
    box: Box,
    count: int,
    budget: Array | float,
    two_sided: bool,
    allowed: Callable[[Array], Array] | None = None,
) -> BoxDraws:
    """Exact draws of N(0, cov) in the box, without derivatives. The rest is as in `draw_in_box`.

    It fails at once if cov is too near to singular for this precision.
    """
    cov, box = lax.stop_gradient((cov, box))
    tilted = tilt(jnp.linalg.cholesky(cov), box, two_sided)
    _, singular = _covariance_rounding(cov[tilted.order][:, tilted.order], tilted.L)
    drawn = draw_in_box(seed, tilted, count, budget, two_sided, succeeded(singular), allowed)
    return drawn._replace(failures=singular | drawn.failures)


def weigh_box(cov: Array, box: Box, u: Array, two_sided: bool) -> WeighedBox:
    """Weighted draws of N(0, cov) in a box, from uniforms (d, R).

    The weights are differentiable in cov and the box. They are NaN if cov is too near to singular.
    """
    d = len(u)
    # Any tilt gives valid weights, so it does not matter here whether the search converged.
    order, L, box, saddle, _ = tilt(jnp.linalg.cholesky(lax.stop_gradient(cov)), box, two_sided)
    cov = symmetric(cov)[order][:, order]
    # The saddle belongs to the tilt's own L. One that is rounded otherwise would bias the weights,
    # so the differentiable factor lends only its derivative.
    L += tangent_only(jnp.linalg.cholesky(cov))
    error, failures = _covariance_rounding(cov, L)
    draws = _propose_in_batches(L, box, saddle, u, two_sided)

    # With r = cov⁻¹ z*, the log probability has the slope r r'/2 in cov. That is steep far out in
    # a thin law, where it magnifies the rounding of cov. The d terms of ψ round as well.
    r = solve_triangular(L, saddle.x, trans="T", lower=True)
    size_of_terms = jnp.abs(saddle.centre * saddle.x).sum() + dot(r**2, diagonal(cov)) + d
    error += jnp.finfo(L.dtype).eps * lax.stop_gradient(size_of_terms)

    log_weight = nan_unless(succeeded(failures), draws.log_weight)
    draws = draws._replace(z=draws.z[jnp.argsort(order)], log_weight=log_weight)
    return WeighedBox(draws=draws, rounding_error=error, failures=failures)


def _propose_in_batches(
    L: Array, box: Box, saddle: Saddle, u: Array, two_sided: bool
) -> WeightedDraws:
    """`propose`, for one batch of the uniforms (d, R) after another."""
    d, count = u.shape
    num_batches = math.ceil(count / _LARGEST_BATCH)
    padded = jnp.pad(u, ((0, 0), (0, -count % num_batches)), constant_values=0.5)
    batches = padded.reshape(d, num_batches, -1).swapaxes(0, 1)

    @jax.checkpoint
    def one_batch(u: Array) -> WeightedDraws:
        return propose(L, box, saddle, u, two_sided)

    def joined(by_batch: Array) -> Array:
        """An array (batches, …, batch) as (…, R)."""
        end_to_end = jnp.moveaxis(by_batch, 0, -2).reshape(*by_batch.shape[1:-1], -1)
        return end_to_end[..., :count]

    return jax.tree.map(joined, lax.map(one_batch, batches))
