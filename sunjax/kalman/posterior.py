"""What one pass of the parallel smoother yields: cavities, evidence, moments and slopes.

Each is a formula for one step, averaged over the law of the lane's x. XLA drops those not used.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sunjax.kalman.chain import Chain
from sunjax.kalman.parallel import (
    Edges,
    Filtered,
    Smoothed,
    absorb_backward,
    filter_lanes,
    join_lanes,
    smooth_lanes,
)
from sunjax.kalman.sites import Cavities, Sites
from sunjax.numerics.lanes import T, diagonals, mul, row_dots, unit
from sunjax.numerics.linalg import invert, matmul, symmetric


class Posterior(NamedTuple):
    """A chain in lanes, times sites. What the methods return is in lanes too."""

    chain: Chain
    sites: Sites
    filtered: Filtered
    edges: Edges
    smoothed: Smoothed

    def _spread(self, A: Array, B: Array) -> Array:
        """The covariance of A (x, 1) with B (x, 1)."""
        return mul(A, self.edges.cov, T(B))

    def _z_given_the_rest(self) -> tuple[Array, Array]:
        """`Smoothed.miss` and `Smoothed.taken`, with x averaged out."""
        miss = self.smoothed.miss
        return mul(miss, self.edges.mean), self.smoothed.taken - self._spread(miss, miss)

    def cavities(self) -> Cavities:
        """The law of each z without its own site. No sharp site is subtracted to find it."""
        at, (miss, taken) = self.filtered, self._z_given_the_rest()
        passed = mul(at.shrink, taken)
        variance = row_dots(at.shrink, at.z_cov) - row_dots(passed, at.shrink)
        share = diagonals(at.shrink) + row_dots(passed, T(at.weight))  # 1 − precision × variance.
        # The share is lost only where the cavity is so vague that it does not matter.
        share = jnp.maximum(share, jnp.finfo(share.dtype).eps * diagonals(at.shrink))
        mean = self.sites.location + mul(at.shrink, miss)[..., 0, :] / share
        sd = jnp.sqrt(variance / share)
        return Cavities(-mean / sd, sd, self.chain.steps.width)

    def step_cavities(self) -> tuple[Array, Array]:
        """The mean (m,) and covariance (m, m) of each step's z without any site of that step."""
        at, (miss, taken) = self.filtered, self._z_given_the_rest()
        restore = unit(taken.shape[1], taken) + mul(taken, at.weight)
        undo = jax.vmap(jax.vmap(invert, -1, -1))(restore)[0]
        return self.sites.location + mul(undo, miss)[..., 0, :], at.z_cov - mul(undo, taken)

    def log_evidence(self) -> Array:
        """log E Π sites under the prior, as a term for each step.

        The squares are taken at the posterior mean, so they are small and none cancels.
        """
        at, edges = self.filtered, self.edges
        miss = mul(at.miss, edges.mean)
        terms = -(mul(T(miss), at.weight, miss)[:, 0, 0] + at.log_determinant) / 2
        first_step, first_lane = (jnp.arange(size) == 0 for size in terms.shape)
        joining = edges.log_overlap + jnp.where(first_lane, edges.start.log_overlap, 0)
        return terms + jnp.where(first_step[:, None], joining, 0)

    def _loading(self) -> Array:
        """The smoothed mean (p, p + 1) of each state, given x."""
        return self.filtered.mean - mul(self.filtered.cov, self.smoothed.push)

    def states(self) -> tuple[Array, Array]:
        """The mean (p,) and covariance (p, p) of each state."""
        loading, C = self._loading(), self.filtered.cov
        cov = C - mul(C, self.smoothed.curvature, C) + self._spread(loading, loading)
        return mul(loading, self.edges.mean)[..., 0, :], (cov + T(cov)) / 2

    def slopes(self) -> Chain:
        """The gradient of the log evidence in the chain (Koopman and Shephard, 1992).

        The roots and the widths do not enter, so theirs is zero.
        """
        steps, at, x, start = self.chain.steps, self.filtered, self.edges.mean, self.edges.start

        def second_moment(A: Array, B: Array) -> Array:
            return mul(mul(A, x), T(mul(B, x))) + self._spread(A, B)

        def before(value: Array, first: Array) -> Array:
            return jnp.concatenate([jnp.broadcast_to(first, value[:1].shape), value[:-1]])

        # −push and −z_push are the noises of the state and of z, each times its precision.
        push, curvature = absorb_backward(steps, at, self.smoothed)
        z_push = mul(at.weight, self.smoothed.miss)
        z_curvature = at.weight + mul(at.weight, self.smoothed.taken, at.weight)
        loading, p = self._loading(), len(start.mean)
        earlier = before(loading, unit(p + 1, x)[:p])
        smoothed_cross = T(at.cross) - mul(T(at.cross), self.smoothed.curvature, at.cov)
        zero = jax.tree.map(jnp.zeros_like, self.chain)
        start_curvature = symmetric(matmul(self.edges.start_message.precision, start.shrink))
        return zero._replace(
            a0=start.pull,
            P0=(start.pull[:, None] * start.pull - start_curvature) / 2,
            steps=zero.steps._replace(
                G=-second_moment(push, earlier) - mul(curvature, steps.G, before(at.cov, x[0] * 0)),
                W=(second_moment(push, push) - curvature) / 2,
                H=-second_moment(z_push, loading) - mul(at.weight, smoothed_cross),
                V=(second_moment(z_push, z_push) - z_curvature) / 2,
                offset=-mul(z_push, x)[..., 0, :],
            ),
        )

    def cancelled(self) -> Array:
        """For each z, the size of the variances that cancel in its own."""
        at, sd = self.filtered, jnp.sqrt(jnp.abs(diagonals(self.edges.cov)))
        through_x = mul(jnp.abs(self.smoothed.miss), sd[:, None])[..., 0, :] ** 2
        return through_x + diagonals(at.z_cov)


def smooth(chain: Chain, sites: Sites, edges: Edges | None = None) -> Posterior:
    """One pass over a chain in lanes. It is shorter if the edges for these sites are known."""
    ends, filtered = filter_lanes(chain.steps, sites)
    edges = join_lanes(chain, ends, filtered) if edges is None else edges
    return Posterior(chain, sites, filtered, edges, smooth_lanes(chain.steps, filtered, edges))
