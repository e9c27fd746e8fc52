"""Islands of paths, each a small particle filter, for when single paths' weights are uneven.

The variance σ² of a path's log weight grows with n, and the paths needed for one draw grow about as
exp(σ²/2 + 2σ). So after each segment of the series, an island resamples among its members. At the
end one member stands for the island, with the island's estimate of the likelihood as its weight.
That is as valid a proposal as a single path (Andrieu, Doucet and Holenstein, 2010), and the
variance of its log weight falls as one over the island's size.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.numerics.importance import sum_by
from sunjax.numerics.linalg import take
from sunjax.numerics.resampling import systematic
from sunjax.numerics.uniforms import uniform_at
from sunjax.runtime.branching import update_if
from sunjax.runtime.compiling import compiled
from sunjax.smoothing.paths import DEFENSIVE, Paths, is_defensive, run_paths
from sunjax.smoothing.proposals import Proposal

LARGEST = 512  # Sizes are powers of two up to this, so a batch holds whole islands.


@compiled()
def island_size(seed: Array, log_weight: Array, most: Array) -> Array:
    """The cheapest size up to `most`, from the log weights of the first single paths.

    That is about twice their variance. Only those above the median count towards it, since a long
    lower tail costs little. Islands of fewer than four do not pay.
    """
    usual = ~is_defensive(seed, jnp.arange(len(log_weight))) & jnp.isfinite(log_weight)
    above = jnp.maximum(log_weight - jnp.nanmedian(jnp.where(usual, log_weight, jnp.nan)), 0)
    variance = 2 * (above * above).mean(where=usual)
    sizes = 2 ** np.arange(2, LARGEST.bit_length(), dtype=np.uint32)
    return jnp.where(sizes <= jnp.minimum(3 * variance, most), sizes, 1).max()


def ancestors_in_islands(log_weight: Array, size: Array, u: Array) -> tuple[Array, Array]:
    """Each path's ancestor within its island, and the log of that island's mean weight."""
    width, size = len(log_weight), size.astype(np.int32)
    island = jnp.arange(width) // size
    top = jax.ops.segment_max(log_weight, island, width)[island]
    weight = jnp.where(log_weight < top, jnp.exp(log_weight - top), 1)
    mean = sum_by(weight / width, island, width)[island] * width / size
    return systematic(weight / mean / width, u, width, size), top + jnp.log(mean)


def weigh_islands(seeds: Array, proposal: Proposal, ids: Array, size: Array) -> tuple[Array, Array]:
    """The log weights (R,) of consecutive islands, and the paths' lineage (segments, R).

    An island's weight lies on the member that stands for it, and the others have none. The lineage
    gives the id of each path's ancestor in each segment. A size of one changes nothing.
    """
    islands, dtype = ids // size, proposal.start.dtype
    slots = jnp.arange(len(ids), dtype=np.int32)

    def resample(old: tuple[Paths, Array], inputs: tuple) -> tuple[Paths, Array]:
        paths, (size, u) = old[0], inputs
        picked, log_mean = ancestors_in_islands(
            paths.log_weight + paths.log_share(DEFENSIVE), size, u
        )
        paths = jax.tree.map(lambda x: take(x, picked), paths)
        return paths._replace(log_weight=log_mean - paths.log_share(DEFENSIVE)), picked

    def between(paths: Paths, t: Array) -> tuple[Paths, Array]:
        u = uniform_at(seeds[1], 3 + t, islands, dtype)  # Rows 0 to 2 have other uses.
        return update_if(size > 1, resample, (paths, slots), (size, u))

    defensive = is_defensive(seeds[1], islands)
    paths, _, picked = run_paths(seeds[0], proposal, 2 * ids, defensive, between)
    ancestors = lax.scan(lambda at, row: (row[at], row[at]), slots, picked, reverse=True)[1]
    chosen = ids % size == (uniform_at(seeds[1], 2, islands, dtype) * size).astype(size.dtype)
    weight = paths.log_weight + paths.log_share(DEFENSIVE)
    return jnp.where(chosen, weight, -jnp.inf), ids[ancestors]
