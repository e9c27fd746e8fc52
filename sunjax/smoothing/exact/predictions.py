"""What EP predicts of the sampler, so that boundaries can be chosen with no pilot run.

If EP's Gaussian sites were the true constraints, both acceptance rates would have closed forms.
Each compares a variance given the sites with the smaller one given z itself. A *loss* is minus the
log of an acceptance rate, so losses add up.

In a block, a site of precision τ meets the whole variance s̄ of its z given the earlier sites. But
the proposal can allow only for the variance s that is left once the earlier z are known. That loses

    log(1 + τ s̄)/2 − log(1 + τ s)/2.

A merge loses log(det M̄ / det M)/2, where M is the sum of the two sides' covariances at the boundary
given z, and M̄ is the same given the sites. That is small where the sites say nearly as much as z
would, such as at a switch between runs of zeros and ones.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.kalman.messages import Kernel, Message, backward_pass
from sunjax.kalman.simulation_smoother import FilterGivenZ, filter_given_z
from sunjax.kalman.sites import Sites
from sunjax.kalman.square_root import with_added_noise
from sunjax.kalman.state_space import StateSpace
from sunjax.numerics.linalg import diagonal, gram, identity, invert, matmul, matvec

# A site with this many times the precision of z's noise all but reveals z. Backward messages take
# only sites, so such a one stands in for a known z.
_REVEALING = 1e2


class Predictions(NamedTuple):
    """What EP predicts for each step, before there are any blocks."""

    mean: Array  # (n, p) The state's posterior mean.
    later_slope: Array  # (n, p) The slope at that mean of the log likelihood of the later steps.
    step_loss: Array  # (n,) What the step takes off a block's log acceptance.
    boundary_loss: Array  # (n,) What a boundary after it takes off a merge's.


def predict(system: StateSpace, sites: Sites) -> tuple[Predictions, FilterGivenZ]:
    """The predictions for a whitened system with EP's sites, and its Kalman filter given z."""
    steps = system.steps
    precision = sites.precision

    # Each pass runs for a pair: first given the sites, and then given z.
    revealing = jnp.maximum(_REVEALING / diagonal(steps.V), precision)
    pair_of_sites = Sites(
        precision=jnp.stack([precision, revealing]),
        location=jnp.stack([sites.location, sites.location]),
    )
    no_slope = jnp.zeros_like(revealing)
    messages, twisted = jax.vmap(backward_pass, (None, 0, None))(system, pair_of_sites, no_slope)

    def filter_of(weight: Array, noise_sd: Array) -> FilterGivenZ:
        """The filter that observes weight · z, with further noise of this size."""
        return filter_given_z(system._replace(steps=with_added_noise(steps, weight, noise_sd)))

    weights = jnp.stack([jnp.sqrt(precision), jnp.ones_like(precision)])
    filters = jax.vmap(filter_of)(weights, jnp.array([1, 0], revealing.dtype))
    log_root_det_M_bar, log_root_det_M = jax.vmap(jax.vmap(_log_root_det))(
        filters.root, twisted.later
    )
    given_z = jax.tree.map(lambda pair: pair[1], filters)

    message, twisted = jax.tree.map(lambda pair: pair[0], (messages, twisted))
    mean = _posterior_means(message, twisted.transition)
    predictions = Predictions(
        mean=mean,
        later_slope=twisted.later.slope - matvec(twisted.later.precision, mean),
        step_loss=_step_loss(system, precision, filters.root[0, :-1], given_z),
        boundary_loss=log_root_det_M_bar - log_root_det_M,
    )
    return predictions, given_z


def _log_root_det(root: Array, later: Message) -> Array:
    """log det(P + B⁻¹)/2, where P = root root' is filtered and B is the later steps' precision."""
    # The boundary function adds a precision c near ½. So B always has an inverse.
    unit = identity(root)
    B = later.precision + unit / 2
    _, log_det_product = invert(unit + matmul(root.T, matmul(B, root)))
    _, log_det_B = invert(B)
    return (log_det_product - log_det_B) / 2


def _posterior_means(message: Message, transitions: Kernel) -> Array:
    """The means (n, p) of a chain whose first state is standard normal times this message."""

    def one_step(mean: Array, transition: Kernel) -> tuple[Array, Array]:
        mean = transition.mean(mean)
        return mean, mean

    first_cov, _ = invert(identity(message.precision) + message.precision)
    return lax.scan(one_step, matvec(first_cov, message.slope), transitions)[1]


def _step_loss(system: StateSpace, precision: Array, roots: Array, given_z: FilterGivenZ) -> Array:
    """Each step's loss (n,), from the first n − 1 filtered `roots` given the sites."""
    steps = system.steps
    earlier_root = jnp.concatenate([system.P0_root[None], roots])
    predicted_root = jnp.concatenate([matmul(steps.G, earlier_root), steps.W_root], 2)
    variance_given_sites = diagonal(gram(matmul(steps.H, predicted_root)) + steps.V)
    variance_given_z = diagonal(given_z.L) ** 2
    each = jnp.log1p(precision * variance_given_sites) - jnp.log1p(precision * variance_given_z)
    return each.sum(1) / 2
