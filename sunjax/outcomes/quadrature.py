"""The factor of a `Likelihood`, l(z) = p(y | signal = origin + z). Both answers are approximate.

This file chooses the method, by what is known of the likelihood's shape:

    likelihood        `tilted`                        `draw` in a filter    `draw` on a path
    log-concave       nodes on cavity × site          Gaussian              Gaussian
    not concave       nodes on cavity × site          `Mixture`             Gaussian
    may have a spike  nodes on a stretched axis       `Mixture`             `Inverted`

A likelihood that knows its own `moments` needs no nodes for `tilted`. The rules of quadrature are
in `tilted_moments.py`, and the draws are in `proposals.py`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.kalman.sites import Cavities, Sites
from sunjax.outcomes import proposals, spikes, tilted_moments
from sunjax.outcomes.factors import Drawn, Factor, Tilted
from sunjax.outcomes.tilted_moments import TiltedMoments
from sunjax.runtime.branching import if_rare, patched
from sunjax.runtime.compiling import partial_gradient, select

_SIMULATED = 64  # Values of y, on which a user's likelihood is tried for a hidden peak.
_HIDDEN = 1.0  # A rise of log l between two nodes. A peak that they resolve gives under 0.3.

# The least precision of a site, in units of its slope squared. More would bias the variance, and
# less would put the location so far away that the filter loses its digits.
_LEAST_BEND_FLOAT32 = 1e-3
_LEAST_BEND_FLOAT64 = 1e-7


class LikelihoodMethods(Protocol):
    """What the factor uses of a `Likelihood`. That class explains each, and imports this file."""

    is_log_concave: ClassVar[bool]

    @property
    def _may_spike(self) -> bool: ...

    @property
    def _is_foreign(self) -> bool: ...

    def log_prob(self, y: Array, signal: Array) -> Array: ...

    def sample(self, key: Array, signal: Array) -> Array: ...

    def moments(self, y: Array, mean: Array, variance: Array) -> tuple[Array, Array, Array]: ...

    def _is_concave_now(self) -> Array | bool: ...

    def _replaces(self, method: str) -> bool: ...

    def _factor(self, y: Array) -> "Quadrature": ...


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Quadrature(Factor):
    """l(z) is p(y | signal = origin + z). All arrays, the likelihood's too, are shaped as y."""

    likelihood: LikelihoodMethods
    y: Array
    origin: Array  # About the signal that suits y best. Measured from there, z keeps its digits.
    precision: Array  # Of the first site. It is zero where y is missing.
    is_exact = False

    def _log_factor(self, z: Array) -> Array:
        """log l(z), which is zero where y is missing."""
        is_seen = self.precision > 0
        log_prob = self.likelihood.log_prob(self.y, self.origin + jnp.where(is_seen, z, 0))
        return jnp.where(is_seen, log_prob, 0)

    def first_site(self, noise_sd: Array) -> Sites:
        return Sites(precision=self.precision, location=jnp.zeros_like(self.precision))

    def where(self, keep: Array) -> Self:
        # A missing y may give NaN, which must not reach the gradient of a field.
        data = self.likelihood, self.y, self.origin
        likelihood, y, origin = select(keep, data, lax.stop_gradient(data))
        return type(self)(likelihood, y, origin, precision=jnp.where(keep, self.precision, 0))

    # What the factor's shape is like.

    @property
    def is_log_concave(self) -> bool:
        return self.likelihood.is_log_concave

    def has_one_mode(self) -> Array | bool:
        return self.likelihood._is_concave_now()

    @property
    def may_spike(self) -> bool:
        return self.likelihood._may_spike

    @property
    def needs_site(self) -> bool:
        return not self.may_spike

    @property
    def variance(self) -> Array:
        return jnp.where(self.precision > 0, 1 / self.precision, 0)

    @property
    def _knows_moments(self) -> bool:
        """Whether the likelihood has a method `moments` of its own."""
        return self.likelihood._replaces("moments")

    @property
    def _tries_few_nodes(self) -> bool:
        """Whether the factor needs quadrature, and is so smooth that a few nodes may be enough."""
        return not (self.may_spike or self._knows_moments)

    def _located(self, cavity: Cavities) -> spikes.Product:
        """Where the product of the cavity and a spiked factor lies. That has no derivatives."""
        fixed, fixed_cavity = lax.stop_gradient((self, cavity))
        return spikes.Product.of(fixed._log_factor, fixed_cavity, jnp.sqrt(fixed.variance))

    # The first question: the tilted moments.

    def tilted(self, cavity: Cavities, site: Sites) -> Tilted:
        if self._knows_moments:
            return self._from_known_moments(cavity)
        if self.may_spike:
            moments = tilted_moments.around_spike(self._log_factor, cavity, self._located(cavity))
            return self._with_site(moments)
        return self._around_site(cavity, site)

    def quickly_tilted(self, cavity: Cavities, site: Sites) -> Tilted:
        """`tilted` by a few nodes, and by many only for the cavities where those were too few."""
        if not self._tries_few_nodes:
            return self.tilted(cavity, site)
        tilted, is_accurate = self._by_few_nodes(cavity, site)
        return patched(tilted, ~is_accurate, Quadrature._around_site, self, cavity, site)

    def mass_gradient(self, cavity: Cavities, site: Sites, wanted: Self) -> Self:
        """The gradient by a few nodes, and by many only where those were too few."""
        is_any_wanted = any(jax.tree.leaves(wanted))
        if not (self._tries_few_nodes and is_any_wanted):
            return super().mass_gradient(cavity, site, wanted)

        def log_mass_by_few_nodes(factor: Self) -> tuple[Array, Array]:
            tilted, is_accurate = factor._by_few_nodes(cavity, site)
            return tilted.log_mass.sum(), is_accurate

        def gradient_by_many_nodes(factor: Self, cavity: Cavities, site: Sites) -> Self:
            return Factor.mass_gradient(factor, cavity, site, wanted)

        gradient, is_accurate = partial_gradient(log_mass_by_few_nodes, self, wanted)
        return patched(gradient, ~is_accurate, gradient_by_many_nodes, self, cavity, site)

    def rough(self) -> Factor:
        if self.is_log_concave and not self._knows_moments:
            return Rough(self.likelihood, self.y, self.origin, self.precision)
        return self

    def _around_site(self, cavity: Cavities, site: Sites) -> Tilted:
        return self._with_site(tilted_moments.around_site(self._log_factor, cavity, site))

    def _by_few_nodes(self, cavity: Cavities, site: Sites) -> tuple[Tilted, Array]:
        moments, is_accurate = tilted_moments.by_few_nodes(self._log_factor, cavity, site)
        return self._with_site(moments), is_accurate

    def _from_known_moments(self, cavity: Cavities) -> Tilted:
        """`tilted` by the likelihood's own `moments`, which are those of the signal."""
        cavity_mean = self.origin - cavity.t * cavity.sd
        cavity_variance = cavity.sd**2
        if_seen = tuple(self.likelihood.moments(self.y, cavity_mean, cavity_variance))
        if_missing = 0.0, cavity_mean, cavity_variance
        log_mass, signal_mean, variance = select(self.precision > 0, if_seen, if_missing)
        slope = (signal_mean - cavity_mean) / cavity_variance
        precision = 1 / variance - 1 / cavity_variance
        mean = signal_mean - self.origin
        sd = jnp.sqrt(variance)
        return Tilted(
            log_mass=jnp.asarray(log_mass),
            mean=mean,
            sd=sd,
            site=self._site(mean, sd, slope, precision),
            slope=slope,
            tail_share=0 * sd,  # Nothing is known of the tails, so they count as flat.
        )

    def _with_site(self, moments: TiltedMoments) -> Tilted:
        """What a rule of quadrature found, with the site that it describes."""
        return Tilted(
            log_mass=moments.log_mass,
            mean=moments.mean,
            sd=moments.sd,
            site=self._site(moments.mean, moments.scale, moments.slope, moments.precision),
            slope=moments.slope,
            tail_share=moments.tail_share,
        )

    def _site(self, mean: Array, scale: Array, slope: Array, precision: Array) -> Sites:
        """The site of this precision whose log has this slope at the mean.

        Its location is mean + slope / precision, so a straight line has none. A precision near zero
        is therefore raised a little, by no more than a small share of 1 / scale².
        """
        bend = _LEAST_BEND_FLOAT32 if scale.dtype == np.float32 else _LEAST_BEND_FLOAT64
        least = bend * slope**2 / (1 + (slope * scale) ** 2)
        # For a log-concave factor, any negative precision is an error, and is raised too.
        lowest = -jnp.inf if self.is_log_concave else -least
        is_too_straight = (lowest < precision) & (precision < least)
        precision = jnp.where(is_too_straight, least, precision)
        precision = jnp.where(self.precision > 0, precision, 0)  # Flat where y is missing.
        location = mean + slope / jnp.where(precision == 0, 1, precision)
        return Sites(precision=precision, location=location)

    # The second question: weighted draws.

    def draw(self, cavity: Cavities, site: Sites, u: Array) -> Drawn:
        z = proposals.draw_gaussian(cavity, site, u)
        return proposals.weigh_gaussian(self._log_factor, cavity, site, z)

    def weigh(self, cavity: Cavities, site: Sites, z: Array) -> Drawn:
        return proposals.weigh_gaussian(self._log_factor, cavity, site, z)

    def for_filters(self) -> Factor:
        if self.is_log_concave:
            return self
        return Mixture(self.likelihood, self.y, self.origin, self.precision)

    def for_paths(self, cavity: Cavities, site: Sites) -> Factor:
        if not self.may_spike:
            return self
        is_tabulated = proposals.GaussianFit.of(self._located(cavity), cavity, site).needs_table()
        return Inverted(self.likelihood, self.y, self.origin, self.precision, is_tabulated)

    # Checks of the answers.

    def unvisited_mass(self, cavity: Cavities, site: Sites) -> Array:
        if not self.may_spike:
            return super().unvisited_mass(cavity, site)
        return proposals.GaussianFit.of(self._located(cavity), cavity, site).unvisited_mass()

    def is_unresolved(self, cavity: Cavities) -> Array:
        """Simulate y from a signal in the cavity, and see if the nodes for that y show the signal.

        A likelihood is high at the signal that gave y. If it is far lower at the nodes on both
        sides, then it has a peak of which the nodes know nothing. Only a user's class is tried.
        """
        if not (self.may_spike and self.likelihood._is_foreign):
            return super().is_unresolved(cavity)
        picked, (t, sd) = self._spread_over_observed(cavity)

        signal_key, y_key = jax.random.split(jax.random.key(0))
        cavity_mean = picked.origin - t * sd
        signal = cavity_mean + sd * jax.random.normal(signal_key, sd.shape, sd.dtype)
        y = picked.likelihood.sample(y_key, signal).astype(sd.dtype)

        simulated = picked.likelihood._factor(y)
        same_cavity = Cavities(t=(simulated.origin - cavity_mean) / sd, sd=sd)
        rise = simulated._rise_over_nodes(same_cavity, signal)
        return ((rise > _HIDDEN) & (picked.precision > 0)).any()

    def _spread_over_observed(self, cavity: Cavities) -> tuple[Self, Cavities]:
        """The factors and cavities (_SIMULATED,) of observed values at even intervals."""
        observed_first = jnp.argsort(self.precision.ravel() == 0, stable=True)
        num_observed = (self.precision > 0).sum()
        positions = observed_first[np.arange(_SIMULATED) * num_observed // _SIMULATED]
        return jax.tree.map(lambda x: x.ravel()[positions], lax.stop_gradient((self, cavity)))

    def _rise_over_nodes(self, cavity: Cavities, signal: Array) -> Array:
        """How far log l at this signal exceeds its value at the higher of the two nearest nodes."""
        product = spikes.narrowed(self._located(cavity))
        offsets, _ = spikes.quadrature_rule(product)
        nodes = product.z(offsets)
        z = signal - self.origin
        after = jnp.clip((nodes < z).sum(0), 1, len(nodes) - 1)
        neighbours = jnp.take_along_axis(nodes, jnp.stack([after - 1, after]), 0)
        return self._log_factor(z) - self._log_factor(neighbours).max(0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rough(Quadrature):
    """The factor that `rough` gives, whose `tilted` takes only five nodes. It needs float64."""

    def tilted(self, cavity: Cavities, site: Sites) -> Tilted:
        log_factor = functools.partial(_log_factor_at_a_node, self)
        return self._with_site(tilted_moments.roughly(log_factor, cavity, site))


@jax.custom_jvp
def _log_factor_at_a_node(factor: Quadrature, z: Array) -> Array:
    """log l(z), for a z that is shaped as y, with a derivative that stores little.

    JAX would keep every step of log l at every node until the nodes' weights are known. This keeps
    only the slopes, and those parts of them that all nodes have in common are computed once.
    """
    return factor._log_factor(z)


@_log_factor_at_a_node.defjvp
def _log_factor_and_change(
    primals: tuple[Quadrature, Array], tangents: tuple[Quadrature, Array]
) -> tuple[Array, Array]:
    value, pull_back = jax.vjp(Quadrature._log_factor, *primals)
    slopes = pull_back(jnp.ones_like(value))
    changes = jax.tree.map(jnp.multiply, slopes, tangents)
    return value, functools.reduce(jnp.add, jax.tree.leaves(changes))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mixture(Quadrature):
    """The factor for a filter, when the tilted law may have two modes, and a site covers only one.

    Some draws come from the cavity itself, which ignores y, and some from the first site, which
    follows it.
    """

    def _proposal(self, cavity: Cavities, site: Sites) -> proposals.DefensiveMixture:
        return proposals.DefensiveMixture(
            cavity=cavity,
            site=site,
            first_site=self.first_site(cavity.sd),
            spike_variance=self.variance if self.may_spike else None,
        )

    def draw(self, cavity: Cavities, site: Sites, u: Array) -> Drawn:
        z = self._proposal(cavity, site).draw(u)
        return self.weigh(cavity, site, z)

    def weigh(self, cavity: Cavities, site: Sites, z: Array) -> Drawn:
        return self._proposal(cavity, site).weigh(self._log_factor, z)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Inverted(Quadrature):
    """The factor for paths. Their weights multiply over the steps, so a draw must be nearly exact.

    Where no Gaussian resembles the tilted law, a draw inverts a table of that law.
    """

    is_tabulated: Array

    def draw(self, cavity: Cavities, site: Sites, u: Array) -> Drawn:
        def from_table() -> Drawn:
            return proposals.Table.of(self._located(cavity), cavity).draw(self._log_factor, u)

        return self._where_tabulated(from_table, super().draw(cavity, site, u))

    def weigh(self, cavity: Cavities, site: Sites, z: Array) -> Drawn:
        def from_table() -> Drawn:
            return proposals.Table.of(self._located(cavity), cavity).weigh(self._log_factor, z)

        return self._where_tabulated(from_table, super().weigh(cavity, site, z))

    def _where_tabulated(self, from_table: Callable[[], Drawn], from_gaussian: Drawn) -> Drawn:
        """Each z's own kind of draw. The tables are made only if some z needs one."""

        def from_both() -> Drawn:
            return select(self.is_tabulated, from_table(), from_gaussian)

        return if_rare(self.is_tabulated.any(), from_both, from_gaussian)
