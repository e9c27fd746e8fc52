"""Derivatives of expectation propagation's fixed point.

The log likelihood is stationary in the sites, so its gradient is the smoother's closed form with
the sites held fixed. The moments are not. Let d be the difference between each site and the one
that its cavity asks for. It stays zero, so the sites move by −(∂d/∂sites)⁻¹ ∂d/∂system, which takes
one smoother for each product. The same rule gives the log likelihood its higher derivatives.
Nothing here needs a root of W or P0.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.kalman.marginals import Marginals, Wanted, marginals
from sunjax.kalman.sites import Cavities, Sites
from sunjax.kalman.smoother import Start
from sunjax.kalman.state_space import StateSpace
from sunjax.models.observations import Problem
from sunjax.numerics.linalg import einsum, matmul, matvec, symmetric
from sunjax.outcomes.factors import Factor
from sunjax.runtime.compiling import batched_with, compiled, own_rules
from sunjax.runtime.iterating import Tolerances, iterate

_MEMORY = 20  # Directions.


class FixedPoint(NamedTuple):
    """The sites (N, d), and the model's smoothing moments and log likelihood that they give."""

    sites: Sites
    mean: Array
    cov: Array
    log_likelihood: Array


def in_models_basis(mean: Array, cov: Array, basis: Array | None) -> tuple[Array, Array]:
    """The moments of the model's state, from those of the system's."""
    if basis is None:
        return mean, cov
    return matvec(basis, mean), symmetric(matmul(matmul(basis, cov), basis.T))


def without_roots(system: StateSpace) -> StateSpace:
    """The part of a system on which EP's answer depends."""
    none: Any = None
    return system._replace(P0_root=none, steps=system.steps._replace(W_root=none, V_root=none))


def likelihood_gradient(found: Marginals, start: Start, factor: Factor | None) -> StateSpace:
    """Of EP's log likelihood, `without_roots`, from a pass and the factor's `mass_gradient`."""
    assert found.gradient is not None
    a0, P0 = start.gradient()
    return without_roots(StateSpace(a0, P0, P0, found.gradient._replace(factor=factor)))


def _solve(matrix: Callable[[Array], Array], b: Array) -> Array:
    """The x with matrix(x) = b by generalised conjugate residuals, or NaN if it is not found.

    JAX's GMRES would compile the matrix, which is a whole smoother, four times.
    """
    aim = 1e-5 if b.dtype == jnp.float32 else 1e-10
    size = jnp.where((b == 0).all(), 1, jnp.abs(b).max())

    def improve(at: tuple[Array, Array], turn: Array) -> tuple[tuple[Array, Array], Array]:
        # Each pair is a vector and its image. The stored images are orthonormal.
        (x, residual), stored = at
        pair = jnp.stack([residual, matrix(residual)])
        pair -= einsum("k,k...->...", (stored[:, 1] * pair[1]).reshape(_MEMORY, -1).sum(1), stored)
        pair /= jnp.maximum(jnp.linalg.norm(pair[1].ravel()), jnp.finfo(b.dtype).tiny)
        move = (pair[1] * residual).sum() * pair
        after = jnp.stack([x + move[0], residual - move[1]])
        return (after, stored.at[turn % _MEMORY].set(pair)), jnp.abs(after[1]).max()

    start = jnp.stack([0 * b, b / size]), jnp.zeros((_MEMORY, 2, *b.shape), b.dtype)
    (end, _), found = iterate(improve, start, Tolerances(aim, aim**0.5), 300, b.dtype, _MEMORY)
    return jnp.where(found, size * end[0], jnp.nan)


def _site_tangent(
    sites: Sites, system: StateSpace, change: StateSpace, cavities: Cavities
) -> Sites:
    """How the fitted sites move, to first order, under this change of the system."""
    sd = system.steps.factor.tilted(cavities, sites).sd
    units = lax.stop_gradient(jnp.stack([jnp.abs(sites.precision) + 1e-6 / cavities.sd**2, sd]))

    def mismatch(system: StateSpace, nudge: Array) -> Array:
        # A cavity does not depend on its own site, so the Jacobian's diagonal is −1.
        moved = Sites(*(jnp.stack(sites) + nudge * units))
        cavities = marginals(system, moved, Wanted())[0].cavities
        target = system.steps.factor.tilted(cavities, lax.stop_gradient(sites)).site
        return (jnp.stack(target) - jnp.stack(moved)) / units

    nudge = still = jnp.zeros_like(units)
    if not system.steps.factor.is_gaussian:
        target = -jax.jvp(lambda system: mismatch(system, still), (system,), (change,))[1]
        by_nudge = jax.linearize(lambda nudge: mismatch(system, nudge), still)[1]
        nudge = lax.custom_linear_solve(by_nudge, target, _solve, _solve)
    return Sites(*(nudge * units))


@jax.custom_jvp
def following_sites(system: StateSpace, sites: Sites) -> Sites:
    """Sites that were fitted to the system, with the derivative that keeps them fitted."""
    return batched_with(system, sites)


@following_sites.defjvp
@own_rules()
def _following_sites_jvp(
    primals: tuple[StateSpace, Sites], tangents: tuple[StateSpace, Sites]
) -> tuple[Sites, Sites]:
    system, sites = primals[0], following_sites(*primals)
    cavities = marginals(system, sites, Wanted())[0].cavities
    return sites, _site_tangent(sites, system, tangents[0], cavities)


@compiled(size=lambda _, problem, change: problem.system.work)
def fixed_point_tangent(sites: Sites, problem: Problem, change: StateSpace) -> FixedPoint:
    """How the fixed point moves, to first order, under this change of the system."""
    system = problem.system
    found, start = marginals(system, sites, Wanted(gradient=True))
    everything = jax.tree.map(lambda _: True, system.steps.factor)
    factor = Factor.mass_gradient(system.steps.factor, found.cavities, sites, everything)
    gradient = likelihood_gradient(found, start, factor)
    terms = jax.tree.map(lambda a, b: (a * b).sum(), gradient, without_roots(change))

    def moments(system: StateSpace, sites: Sites) -> tuple[Array, Array]:
        states = marginals(system, sites, Wanted(states=True))[0].states
        assert states is not None
        return in_models_basis(states.mean, states.cov, problem.basis)

    moved = _site_tangent(sites, system, change, found.cavities)
    mean, cov = jax.jvp(moments, (system, sites), (change, moved))[1]
    return FixedPoint(moved, mean, cov, jnp.stack(jax.tree.leaves(terms)).sum())
