"""Tilting for a normal with a dense covariance: exact draws in a box, and weighted ones."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from sunjax.numerics.linalg import diagonal, dot, symmetric
from sunjax.numerics.uniforms import substream, uniforms
from sunjax.runtime.compiling import nan_unless, tangent_only
from sunjax.runtime.failures import FLOAT64, Cause, Failures, succeeded
from sunjax.truncated.proposal import WeightedDraws, propose
from sunjax.truncated.rejection import accepted_first, hopeful_rate, rejection_failures
from sunjax.truncated.tilting import Box, Saddle, bound_slack, find_saddle, greedy_order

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
    return lax.stop_gradient(error), {(Cause.ROUNDING, message): ~(error < 0.01)}


class _Harvest(NamedTuple):
    """The rounds of rejection so far."""

    draws: Array  # (count + batch, d) The first `found` rows count.
    found: Array
    rounds: Array
    highest: Array  # The largest ψ − ψ*.


def draw_in_box(
    seed: Array,
    tilted: Tilted,
    count: int,
    budget: ArrayLike,
    two_sided: bool,
    usable: Any = True,
    allowed: Callable[[Array], Any] = lambda z: True,
) -> tuple[Array, Array, Failures]:
    """Exact draws (d, count) by rejection, the acceptance rate, and the failures.

    `allowed` may refuse further draws.
    """
    order, L, box, saddle, converged = tilted
    d, batch = len(L), min(_BATCH, max(256, count))

    def unfinished(so_far: _Harvest) -> Array:
        found, tried = so_far.found, so_far.rounds.astype(L.dtype) * batch
        affordable = tried + (count - found) / hopeful_rate(found.astype(L.dtype), tried) <= budget
        sound = converged & (so_far.highest <= bound_slack(L.dtype))
        return (found < count) & affordable & usable & sound

    def one_round(so_far: _Harvest) -> _Harvest:
        u = uniforms(substream(seed, so_far.rounds), (d + 1, batch), L.dtype)
        z, _, log_acceptance = propose(L, box, saddle, u[1:], two_sided)
        accepted = (u[0] < jnp.exp(log_acceptance)) & allowed(z[jnp.argsort(order)])
        kept, number = accepted_first(accepted)
        return _Harvest(
            draws=lax.dynamic_update_slice_in_dim(so_far.draws, z.T[kept], so_far.found, 0),
            found=so_far.found + number,
            rounds=so_far.rounds + 1,
            highest=jnp.maximum(so_far.highest, log_acceptance.max()),
        )

    none = jnp.zeros((), jnp.int32)
    start = _Harvest(jnp.zeros((count + batch, d), L.dtype), none, none, jnp.zeros((), L.dtype))
    draws, found, rounds, highest = lax.while_loop(unfinished, one_round, start)
    alternative = "for a time series use sample_smoothing, which scales to long ones"
    failures = rejection_failures(converged, highest, found >= count, alternative)
    rate = found.astype(L.dtype) / jnp.maximum(rounds, 1) / batch
    return draws[:count].T[jnp.argsort(order)], rate, failures


def sample_box(
    seed: Array,
    cov: Array,
    box: Box,
    count: int,
    budget: ArrayLike,
    two_sided: bool,
    allowed: Callable[[Array], Any] = lambda z: True,
) -> tuple[Array, Array, Failures]:
    """`draw_in_box` for N(0, cov), which also checks that the precision can hold cov."""
    cov, box = lax.stop_gradient((cov, box))
    tilted = tilt(jnp.linalg.cholesky(cov), box, two_sided)
    _, failures = _rounding_error(cov[tilted.order][:, tilted.order], tilted.L)
    z, rate, more = draw_in_box(
        seed, tilted, count, budget, two_sided, succeeded(failures), allowed
    )
    return z, rate, failures | more


def weigh_box(
    cov: Array, box: Box, u: Array, two_sided: bool
) -> tuple[WeightedDraws, Array, Failures]:
    """Weighted draws of N(0, cov) in a box from uniforms (d, R), and the rounding error.

    The weights are differentiable in cov and the box, and are NaN if cov cannot be held.
    """
    d, count = u.shape
    order, L, box, saddle, _ = tilt(jnp.linalg.cholesky(lax.stop_gradient(cov)), box, two_sided)
    cov = symmetric(cov)[order][:, order]
    # The saddle belongs to the tilt's own L. One that is rounded otherwise would bias the weights.
    L += tangent_only(jnp.linalg.cholesky(cov))
    error, failures = _rounding_error(cov, L)
    # Batches keep the working set in cache, and the memory of a gradient small.
    batches = -(-count // _BATCH)
    u = jnp.pad(u, ((0, 0), (0, -count % batches)), constant_values=0.5).reshape(d, batches, -1)
    one_batch = jax.checkpoint(lambda u: propose(L, box, saddle, u, two_sided))
    z, log_weight, log_acceptance = jax.tree.map(
        lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)[..., :count],
        lax.map(one_batch, u.swapaxes(0, 1)),
    )
    # The log probability has the slope r r'/2 in cov, which is steep far out in a thin law.
    r = solve_triangular(L, saddle.x, trans="T", lower=True)
    terms = jnp.abs(saddle.centre * saddle.x).sum() + dot(r**2, diagonal(cov)) + d
    error += jnp.finfo(L.dtype).eps * lax.stop_gradient(terms)
    log_weight = nan_unless(succeeded(failures), log_weight)
    return WeightedDraws(z[jnp.argsort(order)], log_weight, log_acceptance), error, failures
