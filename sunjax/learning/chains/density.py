"""The posterior density of a hierarchy, in the coordinates of `whitening.py`."""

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
    """Each is nearly standard normal under the posterior."""

    theta: Numbers
    x: Numbers  # (k, S), or empty if x is tied.
    u: Numbers  # (j, S)
    w: Numbers


class Point(NamedTuple):
    """A position, and what is known of it."""

    position: Position
    log_density: Numbers
    gradient: Position
    variables: Variables
    slope_in_x: Numbers  # (k, S) Of each unit's log likelihood.
    sites: tuple[Sites, ...]  # EP's.


class Density(NamedTuple):
    """All that the density depends on, but for the model."""

    batches: tuple[UnitBatch, ...]
    log_prior: Partial
    whitening: Whitening
    shared: SharedWhitening

    def at(
        self, model: UnitModel, position: Position, sites: tuple[Sites, ...], is_strict: Array
    ) -> Point:
        """The log density is up to a term that depends only on the shared parameters."""

        def coloured(position: Position, nudge: Array) -> tuple[Variables, Array]:
            x, of_x = self._parameters(position)
            w, of_w = self._shared(position)
            u, of_u = self._coefficients(model, position, nudge + x, w)
            return Variables._make([nudge + x, u, w]), jnp.add(of_x, of_w) + of_u

        k = len(position.x) or len(position.theta)
        no_nudge = jnp.zeros((k, position.x.shape[1]))
        (variables, log_prior), pull_back = jax.vjp(coloured, position, no_nudge)
        value, slopes, sites = log_likelihood(model, self.batches, variables, sites, is_strict)
        gradient, slope_in_x = pull_back((slopes, jnp.ones(())))
        return Point(position, value + log_prior, gradient, variables, slope_in_x, sites)

    # Each of these gives some variables, and the log of their prior times their Jacobian.

    def _parameters(self, position: Position) -> tuple[Numbers, Numbers]:
        whitening, k = self.whitening, len(position.x)
        theta = whitening.centre + (whitening.root * position.theta).sum(1)
        if whitening.parameter_sites is None or whitening.weights is None:
            return theta[:, None], self.log_prior(theta)
        population = Population.at(theta, k)
        law = population.given(whitening.parameter_sites, whitening.weights)
        deviations = law.coloured(position.x)
        of_population = self.log_prior(population.median) + log_prior_of_spread(theta, k)
        of_units = log_density_of_deviations(deviations) + law.log_jacobian()
        return population.x(deviations), of_population + of_units

    def _shared(self, position: Position) -> tuple[Numbers, Numbers]:
        """The prior is the law under the site, over the site."""
        mean, root, (U, c) = self.shared
        w = mean + root @ position.w
        return w, (((U @ w - c) ** 2).sum() - (position.w**2).sum()) / 2

    def _coefficients(
        self, model: UnitModel, position: Position, x: Array, w: Numbers
    ) -> tuple[Numbers, Numbers | float]:
        if not len(position.u):
            return position.u, 0.0
        precision, slope = self.whitening.coefficient_sites
        slope = (slope[:, :-1] * w[:, None]).sum(1) + slope[:, -1]
        root = model.coefficient_root(x)
        law = Conditional.of(precision, slope, root, 1.0)
        normals = law.coloured(position.u)
        return (root * normals).sum(1), law.log_jacobian() - (normals**2).sum() / 2
