"""What a filter carries from one step to the next.

Every filter holds the law of θ_t as a weighted mixture of normals that share one covariance. The
extended Kalman filter has one component, and the bootstrap filter has a covariance of zero.

Saved and pickled states fix the names of these classes and their fields. See storage.py.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.kalman.sites import Sites
from sunjax.kalman.state_space import Steps
from sunjax.numerics.linalg import dot, gram, sum_each, symmetric, weighted_sum

# On a CPU, a few sums beat a thin matrix product for the covariance of up to this many states.
_FEW_STATES = 4


class Particles(NamedTuple):
    """The mixture Σ_r exp(log_weights[r]) N(means[:, r], root root').

    The particle axis is last, so small matrix products run along long vectors.
    """

    means: Array  # (p, R)
    root: Array  # (p, p)
    log_weights: Array  # (R,)
    family: Array  # (R,) The index of each particle's ancestor. See collapse.py.
    log_boost: Array | None = None  # (R,) The log of its oversampling. See oversampling.py.


class Summary(NamedTuple):
    """The moments and the weights of a mixture."""

    mean: Array  # (p,)
    cov: Array  # (p, p)
    ess: Array  # The effective sample size, 1 / Σ weights².
    weights: Array  # (R,) They sum to one.


class Lag(NamedTuple):
    """What a lookahead filter holds back at time t."""

    particles: Particles  # The paper's delayed particles: θ_{t−k} given each path of z up to then.
    steps: Steps  # The k steps since.
    sites: Sites  # (k, m) Gaussian guesses at their factors.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SavedFactor:
    """The factor of a `Likelihood` without its code, which the model supplies on resuming."""

    arrays: list[Array]
    kind: str = dataclasses.field(metadata={"static": True})  # Its classes and their options.

    @classmethod
    def of(cls, factor: object) -> "SavedFactor":
        """The saved form of any factor. One that is saved already is returned as it is."""
        if isinstance(factor, cls):
            return factor
        arrays, structure = jax.tree.flatten(factor)
        return cls(arrays=arrays, kind=_describe(structure))


def _describe(structure: jax.tree_util.PyTreeDef) -> str:
    """A pytree's classes and static options, as a text that is the same in every process."""
    node = structure.node_data()
    if node is None:
        return "ndarray[]"
    kind, options = node
    shown_options = f"{options}" if options else ""
    children = " ".join(_describe(child) for child in structure.children())
    return f"{kind.__name__}{shown_options}[{children}]"


class FilterState(NamedTuple):
    """A filter between two steps: all that it needs in order to go on.

    Get one from `run_filter`, `start_filter`, `warm_start` or `load_state`, and pass it to
    `run_filter`, `filter_step` or `save_state`. It is a pytree of arrays, so it can be the carry of
    a scan. Its `ok` says whether a later call can go on from it. Treat the rest as opaque.
    """

    particles: Particles  # The filtering distribution. Its weights sum to one.
    summary: Summary  # Of those particles.
    time: Array  # The number of steps so far.
    gaussian_start: Array  # Whether the filter began at the prior, and not at draws.
    root_given_z: Array  # Of cov(θ | z, what the particles drew at the start). See collapse.py.
    ok: Array
    lag: Lag | None = None  # Only a lookahead has one.


class Normalised(NamedTuple):
    """Weights that were scaled to sum to one."""

    weights: Array  # (R,)
    log_total: Array  # The log of their sum before that.
    ess: Array


def normalise(log_weights: Array) -> Normalised:
    """The weights whose logs (R,) are known up to a constant."""
    largest = log_weights.max()
    weights = jnp.exp(log_weights - largest)
    total, sum_of_squares = sum_each([weights, weights * weights])
    return Normalised(
        weights=weights / total,
        log_total=largest + jnp.log(total),
        ess=total * total / sum_of_squares,
    )


class Summarised(NamedTuple):
    """A mixture whose weights were scaled to sum to one."""

    particles: Particles
    summary: Summary
    log_total: Array  # The log of their sum before that.


def summarise(particles: Particles) -> Summarised:
    """Normalise a mixture, and find its mean and covariance."""
    means = particles.means
    weights, log_total, ess = normalise(particles.log_weights)
    # Measured from one particle, a large common value does not round in the long sum.
    mean = means[:, 0] + weighted_sum(means - means[:, :1], weights)
    between = _weighted_outer_products(means - mean[:, None], weights)
    cov = gram(particles.root) + symmetric(between)
    return Summarised(
        particles=particles._replace(log_weights=particles.log_weights - log_total),
        summary=Summary(mean=mean, cov=cov, ess=ess, weights=weights),
        log_total=log_total,
    )


def _weighted_outer_products(centred: Array, weights: Array) -> Array:
    """Σ_r weights[r] x_r x_r', for the columns x_r of `centred` (p, R)."""
    p = len(centred)
    if p > _FEW_STATES:
        return dot(centred * weights, centred.T)
    rows, columns = np.tril_indices(p)
    products = [centred[i] * centred[j] * weights for i, j in zip(rows, columns, strict=True)]
    lower_triangle = jnp.stack(sum_each(products))
    place_in_triangle = np.zeros((p, p), int)
    place_in_triangle[rows, columns] = np.arange(len(rows))
    place_in_triangle[columns, rows] = np.arange(len(rows))
    return lower_triangle[place_in_triangle]


def initial_state(means: Array, root: Array, *, gaussian: bool) -> FilterState:
    """The state at time 0, for an equally weighted mixture with these means (p, R).

    `gaussian` says whether it is the model's prior, so that all its means are the same.
    """
    own_ancestor = jnp.arange(means.shape[1], dtype=jnp.int32)
    particles, summary, _ = summarise(
        Particles(means=means, root=root, log_weights=jnp.zeros_like(means[0]), family=own_ancestor)
    )
    return FilterState(
        particles=particles,
        summary=summary,
        time=jnp.zeros((), jnp.int32),
        gaussian_start=jnp.array(gaussian),
        root_given_z=jnp.zeros_like(root),
        ok=jnp.array(True),
    )
