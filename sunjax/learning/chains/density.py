"""The posterior density of a hierarchy, in the coordinates of whitening.py and shared.py.

A position is coloured in stages: φ, then x given φ, then w, and then u given x and w. Its log
density is

    log likelihood(x, u, w) + Σ over the stages of (log prior + log Jacobian).

The likelihood brings its own gradient in x, u and w, and JAX carries that back through the stages.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from sunjax.inputs.types import Numbers
from sunjax.kalman.sites import Sites
from sunjax.learning.chains.hierarchy import UnitBatch, UnitModel
from sunjax.learning.chains.likelihood import Variables, log_likelihood
from sunjax.learning.chains.shared import SharedWhitening
from sunjax.learning.chains.whitening import (
    Conditional,
    Population,
    Whitening,
    log_density_of_deviations,
    log_prior_of_spread,
)


class Position(NamedTuple):
    """The whitened form of each variable, which is nearly standard normal under the posterior.

    A momentum and a gradient have the same shapes, and are held in the same record.
    """

    phi: Numbers  # (d,) The hyperparameters.
    x: Numbers  # (k, S), or (0, S) if x is tied.
    u: Numbers  # (j, S)
    w: Numbers  # One entry for each of the shocks of shared.py.


class Point(NamedTuple):
    """A position, and what is known of it."""

    position: Position
    log_density: Numbers
    gradient: Position
    variables: Variables  # x, u and w themselves, not whitened.
    slope_in_x: Numbers  # (k, S) Of all that follows from x in the log density: u and y.
    sites: tuple[Sites, ...]  # EP's, for each stack of batches.


class Density(NamedTuple):
    """The arrays on which the density depends. The model is apart, since it is not traced."""

    batches: tuple[UnitBatch, ...]
    log_prior: Partial  # As in `Hierarchy`.
    whitening: Whitening
    shared: SharedWhitening

    def at(
        self, model: UnitModel, position: Position, sites: tuple[Sites, ...], is_strict: Array
    ) -> Point:
        """The point at this position. EP starts from `sites`, as `log_likelihood` describes.

        The log density lacks a term that depends only on the shared parameters.
        """

        def coloured(position: Position, nudge: Array) -> tuple[Variables, Array]:
            x, log_term_of_x = self._parameters(position)
            w, log_term_of_w = self._shared_coefficients(position)
            u, log_term_of_u = self._unit_coefficients(model, position, nudge + x, w)
            variables = Variables(x=nudge + x, u=u, w=w)
            return variables, log_term_of_x + log_term_of_w + log_term_of_u

        # The nudge is a zero that is added to x, so the gradient in it is the slope in x itself.
        # It also gives each unit its own copy of a tied x.
        k = len(position.phi) if self.whitening.units is None else len(position.x)
        nudge = jnp.zeros((k, position.x.shape[1]))
        (variables, log_terms), pull_back = jax.vjp(coloured, position, nudge)
        likelihood = log_likelihood(model, self.batches, variables, sites, is_strict)
        gradient, slope_in_x = pull_back((likelihood.gradient, jnp.ones(())))
        return Point(
            position=position,
            log_density=likelihood.value + log_terms,
            gradient=gradient,
            variables=variables,
            slope_in_x=slope_in_x,
            sites=likelihood.sites,
        )

    def _parameters(self, position: Position) -> tuple[Numbers, Numbers]:
        """x (k, 1 or S), and the log of the prior of φ and x times their Jacobian."""
        whitening = self.whitening
        phi = whitening.centre + (whitening.root * position.phi).sum(1)
        if whitening.units is None:
            return phi[:, None], self.log_prior(phi)

        k = len(position.x)
        population = Population.at(phi, k)
        law = population.given(whitening.units)
        deviations = law.coloured(position.x)
        log_hyperprior = self.log_prior(population.median) + log_prior_of_spread(phi, k)
        log_term_of_units = log_density_of_deviations(deviations) + law.log_jacobian()
        return population.x(deviations), log_hyperprior + log_term_of_units

    def _shared_coefficients(self, position: Position) -> tuple[Array, Array]:
        """w (Q,), and the log of its prior times its Jacobian.

        The prior times the site makes the whitened w standard normal. So the term that is wanted is
        the standard normal's log density, less the log of the site.
        """
        mean, root, site = self.shared
        e = jnp.asarray(position.w)
        w = jnp.asarray(mean + root @ e)
        site_squares = jnp.sum((site.U @ w - site.c) ** 2)
        return w, (site_squares - (e**2).sum()) / 2

    def _unit_coefficients(
        self, model: UnitModel, position: Position, x: Array, w: Array
    ) -> tuple[Array, Numbers | float]:
        """u (j, S), and the log of its prior times its Jacobian. It is root ε, for a normal ε."""
        if len(position.u) == 0:
            return jnp.asarray(position.u), 0.0
        precision, slopes = self.whitening.coefficient_sites
        slope_at_w = (slopes[:, :-1] * w[:, None]).sum(1) + slopes[:, -1]
        root = model.coefficient_root(x)
        law = Conditional.of(precision, slope_at_w, root, weight=1.0)
        deviations = law.coloured(position.u)
        u = jnp.sum(root * deviations, 1)
        return u, law.log_jacobian() - (deviations**2).sum() / 2
