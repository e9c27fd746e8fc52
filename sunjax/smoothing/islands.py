"""Islands of paths, each a small particle filter, for when single paths' weights are uneven.

The variance σ² of a path's log weight grows with n, and the paths needed for one draw grow about as
exp(σ²/2 + 2σ). So after each segment of the series, an island resamples among its paths. At the
end one path stands for the island, with the island's estimate of the likelihood as its weight.
That is as valid a proposal as a single path (Andrieu, Doucet and Holenstein, 2010), and the
variance of its log weight falls as one over the island's size.

An island is a run of paths with consecutive ids. Its size is not static, so that one program serves
all sizes.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.numerics.linalg import take
from sunjax.numerics.uniforms import uniform_at
from sunjax.runtime.branching import update_if
from sunjax.runtime.compiling import compiled
from sunjax.smoothing.ancestry import resample_in_islands, trace_lineage
from sunjax.smoothing.paths import (
    DEFENSIVE,
    FIRST_RESAMPLING_ROW,
    REPRESENTATIVE_ROW,
    Paths,
    is_defensive,
    run_paths,
    unpaired,
)
from sunjax.smoothing.proposals import Proposal

LARGEST = 512  # Sizes are powers of two up to this, so a batch holds whole islands.
_SIZES = 2 ** np.arange(2, LARGEST.bit_length(), dtype=np.uint32)  # Fewer than four do not pay.
# The cheapest size is about twice the variance of the log weights. The largest power of two that is
# within this many variances lies near that.
_MOST_PER_VARIANCE = 3


@compiled()
def island_size(seed: Array, log_weight: Array, most: float | Array) -> Array:
    """The cheapest size up to `most`, from the log weights of the first single paths.

    Only those above the median count towards their variance, since a long lower tail costs little.
    The seed is the one that chose the paths' laws.
    """
    is_usual = ~is_defensive(seed, jnp.arange(len(log_weight))) & jnp.isfinite(log_weight)
    median = jnp.nanmedian(jnp.where(is_usual, log_weight, jnp.nan))
    excess = jnp.maximum(log_weight - median, 0)
    variance = 2 * (excess * excess).mean(where=is_usual)
    limit = jnp.minimum(_MOST_PER_VARIANCE * variance, most)
    return jnp.where(limit >= _SIZES, _SIZES, 1).max()


def weigh_islands(
    path_seed: Array, choice_seed: Array, proposal: Proposal, ids: Array, size: Array
) -> tuple[Array, Array]:
    """The log weights (R,) of consecutive islands' paths, and their lineage (segments, R).

    An island's weight lies on the path that stands for it, and the others have none. The lineage
    gives the id of each path's ancestor in each segment. A size of one changes nothing.
    """
    islands = ids // size
    dtype = proposal.start.dtype
    positions = jnp.arange(len(ids), dtype=np.int32)

    def resampled(
        unchanged: tuple[Paths, Array], inputs: tuple[Array, Array]
    ) -> tuple[Paths, Array]:
        paths, _ = unchanged
        size, u = inputs
        ancestors, log_mean = resample_in_islands(paths.log_mixture_weight(DEFENSIVE), u, size)
        paths = jax.tree.map(lambda array: take(array, ancestors), paths)
        # Each path's weight under the mixture becomes its island's mean.
        return paths._replace(log_weight=log_mean - paths.log_share(DEFENSIVE)), ancestors

    def between_segments(paths: Paths, t: Array) -> tuple[Paths, Array]:
        u = uniform_at(choice_seed, FIRST_RESAMPLING_ROW + t, islands, dtype)
        return update_if(size > 1, resampled, (paths, positions), (size, u))

    defensive = is_defensive(choice_seed, islands)  # A whole island follows one law.
    paths, ancestors = run_paths(path_seed, proposal, unpaired(ids), defensive, between_segments)
    assert ancestors is not None
    lineage = trace_lineage(ancestors, survivors=positions)

    # After the last resampling an island's paths have equal weights, so any can stand for it.
    u = uniform_at(choice_seed, REPRESENTATIVE_ROW, islands, dtype)
    is_representative = ids % size == (u * size).astype(size.dtype)
    log_weight = jnp.where(is_representative, paths.log_mixture_weight(DEFENSIVE), -jnp.inf)
    return log_weight, ids[lineage]
