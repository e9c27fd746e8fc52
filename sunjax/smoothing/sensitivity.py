"""Derivatives of expectation propagation's fixed point.

The log likelihood is stationary in the sites, so its gradient is the smoother's closed form with
the sites held fixed. The moments are not. Let the *mismatch* d be the difference between each site
and the one that its cavity asks for. It stays zero, so by the implicit function theorem

    ∂sites/∂system = −(∂d/∂sites)⁻¹ ∂d/∂system.

An iterative solver applies that inverse, at the cost of one smoother for each product. The same
rule gives the log likelihood its higher derivatives. Nothing here needs a root of W or P0.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.kalman.marginals import Marginals, Wanted, marginals
from sunjax.kalman.posterior import Start
from sunjax.kalman.sites import Cavities, Sites
from sunjax.kalman.state_space import Moments, StateSpace
from sunjax.models.observations import Problem
from sunjax.numerics.linalg import einsum, matmul, matvec, symmetric
from sunjax.outcomes.factors import Factor
from sunjax.runtime.compiling import batched_with, compiled, own_rules
from sunjax.runtime.iterating import Tolerances, iterate

_MEMORY = 20  # The solver's stored directions. More save turns, and make each turn dearer.
_MOST_TURNS = 300
# The residual that the solver aims for, relative to the first. It accepts the square root of that.
_FLOAT32_AIM = 1e-5
_FLOAT64_AIM = 1e-10
_LEAST_UNIT = 1e-6  # A flat site's precision is measured in this share of its cavity's.


class FixedPoint(NamedTuple):
    """EP's sites, and the model's smoothing moments and log likelihood that they give."""

    sites: Sites  # (N, d)
    mean: Array  # (N, p)
    cov: Array  # (N, p, p)
    log_likelihood: Array


def in_models_basis(mean: Array, cov: Array, basis: Array | None) -> Moments:
    """The moments of the model's state, from those of the system's."""
    if basis is None:
        return Moments(mean=mean, cov=cov)
    return Moments(mean=matvec(basis, mean), cov=symmetric(matmul(matmul(basis, cov), basis.T)))


def without_roots(system: StateSpace) -> StateSpace:
    """A gradient or a tangent of a system, with None for the roots, which have no derivatives."""
    steps = system.steps._replace(W_root=None, V_root=None)
    return system._replace(P0_root=None, steps=steps)  # type: ignore[arg-type]


def likelihood_gradient(smoothed: Marginals, start: Start, in_factor: Factor | None) -> StateSpace:
    """The gradient of EP's log likelihood in the system, `without_roots`.

    It comes from a pass that read the gradient, and from the factor's `mass_gradient`.
    """
    assert smoothed.gradient is not None
    in_a0, in_P0 = start.gradient()
    in_steps = smoothed.gradient._replace(factor=in_factor)
    return without_roots(StateSpace(a0=in_a0, P0=in_P0, P0_root=in_P0, steps=in_steps))


class _Search(NamedTuple):
    """The state of `_solve`."""

    estimate: Array  # (2, …) x, and its residual b − matrix(x).
    stored: Array  # (_MEMORY, 2, …) Earlier directions, each with its image. Those are orthonormal.


def _solve(matrix: Callable[[Array], Array], b: Array) -> Array:
    """The x with matrix(x) = b by generalised conjugate residuals, or NaN if it is not found.

    JAX's GMRES would compile the matrix, which is a whole smoother, four times.
    """
    aim = _FLOAT32_AIM if b.dtype == jnp.float32 else _FLOAT64_AIM
    scale = jnp.where((b == 0).all(), 1, jnp.abs(b).max())

    def improve(search: _Search, turn: Array) -> tuple[_Search, Array]:
        x, residual = search.estimate
        # A pair is a direction and its image. The new image is made orthonormal to the stored ones.
        pair = jnp.stack([residual, matrix(residual)])
        overlaps = (search.stored[:, 1] * pair[1]).reshape(_MEMORY, -1).sum(1)
        pair -= einsum("k,k...->...", overlaps, search.stored)
        length = jnp.linalg.norm(pair[1].ravel())
        pair /= jnp.maximum(length, jnp.finfo(b.dtype).tiny)

        # Go along the direction as far as makes the residual least.
        move = (pair[1] * residual).sum() * pair
        estimate = jnp.stack([x + move[0], residual - move[1]])
        stored = search.stored.at[turn % _MEMORY].set(pair)
        return _Search(estimate=estimate, stored=stored), jnp.abs(estimate[1]).max()

    first = _Search(
        estimate=jnp.stack([0 * b, b / scale]), stored=jnp.zeros((_MEMORY, 2, *b.shape), b.dtype)
    )
    tolerances = Tolerances(aim=aim, accept=aim**0.5)
    last, converged = iterate(improve, first, tolerances, _MOST_TURNS, b.dtype, _MEMORY)
    return jnp.where(converged, scale * last.estimate[0], jnp.nan)


def _site_tangent(
    sites: Sites, system: StateSpace, change: StateSpace, cavities: Cavities
) -> Sites:
    """How the fitted sites move, to first order, under this change of the system."""
    # The solver sees a nudge (2, N, d) of the precisions and locations, each on its own scale.
    location_unit = system.steps.factor.tilted(cavities, sites).sd
    precision_unit = jnp.abs(sites.precision) + _LEAST_UNIT / cavities.sd**2
    units = lax.stop_gradient(jnp.stack([precision_unit, location_unit]))

    def mismatch(system: StateSpace, nudge: Array) -> Array:
        # A cavity does not depend on its own site, so the Jacobian's diagonal is −1.
        nudged = _unstacked(jnp.stack(sites) + nudge * units)
        smoothed, _ = marginals(system, nudged, Wanted())
        target = system.steps.factor.tilted(smoothed.cavities, lax.stop_gradient(sites)).site
        return (jnp.stack(target) - jnp.stack(nudged)) / units

    no_nudge = jnp.zeros_like(units)
    if system.steps.factor.is_gaussian:  # The sites of measurements do not depend on the system.
        return _unstacked(no_nudge * units)
    _, by_change = jax.jvp(lambda system: mismatch(system, no_nudge), (system,), (change,))
    to_undo = -by_change
    _, by_nudge = jax.linearize(lambda nudge: mismatch(system, nudge), no_nudge)
    nudge = lax.custom_linear_solve(by_nudge, to_undo, solve=_solve, transpose_solve=_solve)
    return _unstacked(nudge * units)


def _unstacked(stacked: Array) -> Sites:
    """The sites whose precisions and locations are stacked in this array (2, N, d)."""
    precision, location = stacked
    return Sites(precision=precision, location=location)


@jax.custom_jvp
def following_sites(system: StateSpace, sites: Sites) -> Sites:
    """Sites that were fitted to the system, with the derivative that keeps them fitted."""
    return batched_with(system, sites)


@following_sites.defjvp
@own_rules()
def _following_sites_jvp(
    primals: tuple[StateSpace, Sites], tangents: tuple[StateSpace, Sites]
) -> tuple[Sites, Sites]:
    system, sites = primals
    change, _ = tangents
    sites = following_sites(system, sites)  # So that a higher derivative moves them too.
    smoothed, _ = marginals(system, sites, Wanted())
    return sites, _site_tangent(sites, system, change, smoothed.cavities)


@compiled(size=lambda _, problem, change: problem.system.work)
def fixed_point_tangent(sites: Sites, problem: Problem, change: StateSpace) -> FixedPoint:
    """How the fixed point moves, to first order, under this change of the system."""
    system = problem.system
    factor = system.steps.factor
    smoothed, start = marginals(system, sites, Wanted(gradient=True))
    all_arrays = jax.tree.map(lambda _: True, factor)
    # This is the base class's rule, which JAX can differentiate again.
    in_factor = Factor.mass_gradient(factor, smoothed.cavities, sites, all_arrays)
    gradient = likelihood_gradient(smoothed, start, in_factor)
    terms = jax.tree.map(lambda slope, step: (slope * step).sum(), gradient, without_roots(change))

    def moments(system: StateSpace, sites: Sites) -> Moments:
        with_states, _ = marginals(system, sites, Wanted(states=True))
        assert with_states.states is not None
        return in_models_basis(with_states.states.mean, with_states.states.cov, problem.basis)

    site_change = _site_tangent(sites, system, change, smoothed.cavities)
    _, moments_change = jax.jvp(moments, (system, sites), (change, site_change))
    return FixedPoint(
        sites=site_change,
        mean=moments_change.mean,
        cov=moments_change.cov,
        log_likelihood=jnp.stack(jax.tree.leaves(terms)).sum(),
    )
