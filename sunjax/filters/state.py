"""What a filter carries from one step to the next."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.kalman.sites import Sites
from sunjax.kalman.state_space import Steps
from sunjax.numerics.linalg import dot, gram, sum_each, symmetric, weighted_sum


class Particles(NamedTuple):
    """The mixture Σ exp(log_weights[r]) N(means[:, r], root root').

    The particle axis is last, so small matrix products run along long vectors.
    """

    means: Array  # (p, R)
    root: Array  # (p, p)
    log_weights: Array  # (R,)
    # Saved states fix the names of these two.
    family: Array  # (R,) Each particle's ancestor. See collapse.py.
    log_boost: Array | None = None  # (R,) The log of its oversampling. See oversampling.py.


class Summary(NamedTuple):
    """Of a mixture."""

    mean: Array
    cov: Array
    ess: Array
    weights: Array  # (R,) They sum to one.


class Lag(NamedTuple):
    """What a lookahead filter holds back: particles as of k steps ago, and the k steps since."""

    particles: Particles
    steps: Steps
    sites: Sites


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SavedFactor:
    """The factor of a `Likelihood` without its code, which the model supplies on resuming."""

    arrays: list[Array]
    kind: str = dataclasses.field(metadata={"static": True})  # Its classes and their options.

    @classmethod
    def of(cls, factor: Any) -> "SavedFactor":
        """For any factor."""

        def names(tree: Any) -> str:
            kind, options = tree.node_data() or (np.ndarray, None)
            return f"{kind.__name__}{options or ''}[{' '.join(map(names, tree.children()))}]"

        arrays, structure = jax.tree.flatten(factor)
        return factor if isinstance(factor, cls) else cls(arrays, names(structure))


class FilterState(NamedTuple):
    """A filter between two steps. Treat it as opaque: it is a pytree of arrays."""

    particles: Particles  # The filtering distribution. Its weights sum to one.
    summary: Summary
    time: Array  # The number of steps so far.
    gaussian_start: Array  # Whether the filter began at the prior, not at draws.
    root_given_z: Array  # Of cov(θ | z, what the particles drew at the start).
    ok: Array
    lag: Lag | None = None


def normalise(log_weights: Array) -> tuple[Array, Array, Array]:
    """Weights that sum to one, the log of their old sum, and the effective sample size."""
    top = log_weights.max()
    weights = jnp.exp(log_weights - top)
    total, squares = sum_each([weights, weights * weights])
    return weights / total, top + jnp.log(total), total * total / squares


def summarise(particles: Particles) -> tuple[Particles, Summary, Array]:
    """The mixture with weights that sum to one, its summary, and the log of their old sum."""
    means, root, log_weights, *_ = particles
    weights, log_total, ess = normalise(log_weights)
    mean = means[:, 0] + weighted_sum(means - means[:, :1], weights)  # As in `weighted_mean`.
    centred = means - mean[:, None]
    if len(means) <= 4:  # On CPUs a few sums beat a thin matrix product.
        rows, columns = np.tril_indices(len(means))
        terms = [centred[i] * centred[j] * weights for i, j in zip(rows, columns, strict=True)]
        sums = jnp.stack(sum_each(terms))
        place = np.zeros(root.shape, int)
        place[rows, columns] = place[columns, rows] = range(len(rows))
        spread = sums[place]
    else:
        spread = dot(centred * weights, centred.T)
    summary = Summary(mean, gram(root) + symmetric(spread), ess, weights)
    return particles._replace(log_weights=log_weights - log_total), summary, log_total


def initial_state(means: Array, root: Array, *, gaussian: bool) -> FilterState:
    """The state for an equally weighted mixture."""
    ancestor = jnp.arange(means.shape[1], dtype=jnp.int32)
    particles, summary, _ = summarise(Particles(means, root, jnp.zeros_like(means[0]), ancestor))
    time = jnp.zeros((), jnp.int32)
    return FilterState(
        particles, summary, time, jnp.array(gaussian), jnp.zeros_like(root), jnp.array(True)
    )
