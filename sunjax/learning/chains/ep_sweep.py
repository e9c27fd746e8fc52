"""One sweep of EP for a batch of units, which also gives the log likelihood and its gradient.

As in learning/conditionals.py, EP's log likelihood is

    log E Π_k site_k(z_k) + Σ_k log(E factor_k(z_k) / E site_k(z_k)),

with the last two means under the cavity of z_k. At a fixed point it is stationary in the sites and
the cavities. So its gradient in the system's matrices is that of the first term, which the smoother
has in closed form (Koopman and Shephard, 1992). Its gradient in a factor's own parameters is that
of log E factor_k(z_k).

Here *first* names the first state followed by any fixed coefficients, which kalman/ calls x. It has
q entries. There are n steps with d sites each, and the batch of B units is the last axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sunjax.inputs.types import Numbers
from sunjax.kalman.posterior import Posterior
from sunjax.kalman.sites import Cavities, Sites, log_site_integral
from sunjax.kalman.smoother import Forward, run_backward, run_forward
from sunjax.kalman.state_space import Moments
from sunjax.learning.conditionals import Systems, without_negative_sites
from sunjax.numerics.banded import Banded
from sunjax.numerics.batched import T, diagonal, identity, matvec, mul, root_and_inverse
from sunjax.outcomes.factors import Factor, Tilted


class VaryingArrays(NamedTuple):
    """The arrays of `Systems` that depend on a hierarchy's variables, or the gradient in them.

    H and the columns are not among them, since they come from the data alone.
    """

    a0: Numbers
    root: Numbers
    G: Array | Banded
    W: Array | Banded
    V: Array
    offset: Array
    factor: Factor
    log_constant: Array

    @classmethod
    def of(cls, systems: Systems) -> "VaryingArrays":
        """Those arrays of these systems."""
        steps = systems.steps
        return cls(
            a0=systems.a0,
            root=systems.root,
            G=steps.G,
            W=steps.W,
            V=steps.V,
            offset=steps.offset,
            factor=steps.factor,
            log_constant=systems.log_constant,
        )


class SweepWithGradient(NamedTuple):
    """What one pass of the filter and the smoother finds, under some sites."""

    tilted: Tilted  # (n, d, B) Each cavity times its factor.
    log_likelihoods: Array  # (B,)
    slopes: VaryingArrays  # Their gradients, with an entry for each step and each unit.


class _StepReading(NamedTuple):
    """What is read from each step of the smoother."""

    cavities: Cavities
    log_evidence: Array  # The step's term of log E Π sites.
    slope_in_G: Array | Banded
    slope_in_W: Array | Banded
    slope_in_V: Array
    slope_in_offset: Array

    @classmethod
    def of(cls, posterior: Posterior) -> "_StepReading":
        cavities = posterior.cavities()
        log_evidence = posterior.log_evidence()
        gradient = posterior.gradient_without_H()
        return cls(
            cavities=cavities,
            log_evidence=log_evidence,
            slope_in_G=gradient.G,
            slope_in_W=gradient.W,
            slope_in_V=gradient.V,
            slope_in_offset=gradient.offset,
        )


def sweep_with_gradient(systems: Systems, sites: Sites) -> SweepWithGradient:
    """Filter and smooth the systems under these sites (n, d, B)."""
    size = sites.precision.shape[-1]

    def for_each_unit(array: Array) -> Array:
        return jnp.broadcast_to(array, (*array.shape[:-1], size))

    def keep(step: Forward) -> Forward:
        return step._replace(term_size=None)

    steps = jax.tree.map(for_each_unit, systems.steps._replace(factor=None, V_root=None))
    _, filtered, message = run_forward(steps, sites, systems.X, keep)
    first = _condition_first(systems, jnp.moveaxis(message, 0, -1), filtered)
    readings = run_backward(steps, sites, first.filtered, _StepReading.of, first.correction, None)
    cavities = readings.cavities

    def total_log_mass(factor: Factor) -> tuple[Array, Tilted]:
        tilted = factor.tilted(cavities, sites)
        return tilted.log_mass.sum(), tilted

    factor = systems.steps.factor
    log_terms = readings.log_evidence
    if factor.is_gaussian:  # Then it is its site times a constant, which is in `log_constant`.
        tilted = factor.tilted(cavities)
        slope_in_factor = jax.tree.map(jnp.zeros_like, factor)
    else:
        slope_in_factor, tilted = jax.grad(total_log_mass, has_aux=True)(factor)
        log_terms += (tilted.log_mass - log_site_integral(cavities, sites)).sum(1)

    log_likelihoods = first.log_overlap + (log_terms + systems.log_constant).sum(0)
    slopes = VaryingArrays(
        a0=first.slope_in_a0,
        root=first.slope_in_root,
        G=readings.slope_in_G,
        W=readings.slope_in_W,
        V=readings.slope_in_V,
        offset=readings.slope_in_offset,
        factor=slope_in_factor,
        log_constant=jnp.ones_like(systems.log_constant),
    )
    return SweepWithGradient(
        tilted=without_negative_sites(factor, tilted),
        log_likelihoods=log_likelihoods,
        slopes=slopes,
    )


class _First(NamedTuple):
    """The posterior of the first state and the fixed coefficients.

    They are mean + root e, where e is normal about `correction` with the identity for covariance.
    """

    filtered: Forward  # What the filter left of each step, with means that act on (e, 1).
    correction: Array  # (q, B) It makes up for what rounding took from that mean.
    log_overlap: Array  # (B,) The part of log E Π sites that belongs to no step.
    slope_in_a0: Array  # (q, B) The gradient of log E Π sites in the prior's mean,
    slope_in_root: Array  # (q, q, B) and that in the prior's root.


def _condition_first(systems: Systems, message: Array, filtered: Forward) -> _First:
    """The posterior of `first`, from its prior and the filter's message (q, q + 1, B).

    Under the prior it is a0 + R ε, for a standard normal ε. The message has the precision J and the
    slope h. So ε has the posterior precision L L' = I + R' J R, and `first` has

        root = R L'⁻¹,    mean = a0 + root root' (h − J a0).
    """
    a0 = jnp.asarray(systems.a0)
    R = jnp.asarray(systems.root)
    J = message[:, :-1]
    precision = identity(J) + mul(T(R), mul(J, R))
    # The precision is at least I, so no pivot is to be taken for rounding.
    _, L_inverse = root_and_inverse(precision, scale=0 * diagonal(precision))
    root = mul(R, T(L_inverse))
    whitened = matvec(T(root), -message[:, -1] - matvec(J, a0))
    mean = a0 + matvec(root, whitened)

    # If the data is far sharper than the prior, the message's slope at that mean is mostly
    # rounding. One more step of Newton's method, from the innovations themselves, takes that off.
    v = jax.vmap(matvec, (0, None))(filtered.v[:, :, :-1], mean) + filtered.v[:, :, -1]
    weighted = jax.vmap(matvec)(filtered.update.F_inverse, v)
    slope = -(filtered.v[:, :, :-1] * weighted[:, :, None]).sum((0, 1))
    pull_of_data = matvec(T(root), slope)
    pull_of_prior = matvec(L_inverse, matvec(T(L_inverse), whitened))
    correction = pull_of_data - pull_of_prior
    slope -= matvec(J, matvec(root, correction))
    mean_of_epsilon = matvec(T(L_inverse), whitened + correction)

    @jax.vmap  # Over the steps.
    def acting_on_e(A: Array) -> Array:
        """A mean that acts on (first, 1), as one that acts on (e, 1)."""
        at_the_mean = matvec(A[:, :-1], mean) + A[:, -1]
        return jnp.concatenate([mul(A[:, :-1], root), at_the_mean[:, None]], 1)

    def state_in_e(state: Moments) -> Moments:
        state_mean, state_cov = state
        return Moments(mean=acting_on_e(state_mean), cov=state_cov)

    filtered_in_e = filtered._replace(
        # The innovations must keep the very rounding from which the correction was found.
        v=acting_on_e(filtered.v).at[:, :, -1].set(v),
        before=state_in_e(filtered.before),
        after=state_in_e(filtered.after),
    )
    return _First(
        filtered=filtered_in_e,
        correction=correction,
        log_overlap=jnp.log(diagonal(L_inverse)).sum(0) - (mean_of_epsilon**2).sum(0) / 2,
        slope_in_a0=slope,
        slope_in_root=slope[:, None] * mean_of_epsilon - mul(J, mul(root, L_inverse)),
    )
