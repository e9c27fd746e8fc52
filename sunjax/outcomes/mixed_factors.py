"""The factors of series with different outcomes, as one factor."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from sunjax.kalman.sites import Cavities, Sites
from sunjax.outcomes.factors import Drawn, Factor, Tilted
from sunjax.outcomes.intervals import Intervals, Points
from sunjax.runtime.compiling import select


def side_by_side(factors: list[Any], like: Array) -> Factor:
    """One factor (m,) from one of shape (1,) for each series."""
    kinds = {type(x) for x in factors}
    if kinds <= {Intervals, Points}:
        if all(x.width is None for x in factors):
            return Intervals()
        width = jnp.concatenate([x.with_width(like[:1]).width for x in factors])
        return Points(width) if kinds == {Points} else Intervals(width)
    series = jnp.arange(len(factors), dtype=like.dtype)
    wide = jax.tree.map(lambda x: jnp.broadcast_to(x, like.shape), factors)
    return Choice(tuple(x.where(series == i) for i, x in enumerate(wide)), series)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Choice(Factor):
    """Every part answers for every z, and each z takes the answer of its own part."""

    parts: tuple[Factor, ...]
    own: Array  # The position of that part.
    is_exact = False

    @property
    def is_log_concave(self) -> bool:
        return all(part.is_log_concave for part in self.parts)

    @property
    def needs_site(self) -> bool:
        return any(part.needs_site for part in self.parts)

    @property
    def may_spike(self) -> bool:
        return any(part.may_spike for part in self.parts)

    def has_one_mode(self) -> Array:
        return jnp.array([part.has_one_mode() for part in self.parts]).all()

    def _ask(self, question: Callable[[Factor], Any]) -> Any:
        first, *answers = map(question, self.parts)
        pairs = enumerate(answers, 1)
        return functools.reduce(lambda old, x: select(self.own == x[0], x[1], old), pairs, first)

    @property
    def variance(self) -> Array:
        return self._ask(lambda part: part.variance)

    def tilted(self, cavity: Cavities, site: Sites) -> Tilted:
        return self._ask(lambda part: part.tilted(cavity, site))

    def draw(self, cavity: Cavities, site: Sites, u: Array) -> Drawn:
        return self._ask(lambda part: part.draw(cavity, site, u))

    def weigh(self, cavity: Cavities, site: Sites, z: Array) -> Drawn:
        return self._ask(lambda part: part.weigh(cavity, site, z))

    def for_filters(self) -> Self:
        return type(self)(tuple(part.for_filters() for part in self.parts), self.own)

    def for_paths(self, cavity: Cavities, site: Sites) -> Self:
        return type(self)(tuple(part.for_paths(cavity, site) for part in self.parts), self.own)

    def unvisited_mass(self, cavity: Cavities, site: Sites) -> Array:
        return self._ask(lambda part: part.unvisited_mass(cavity, site))

    def is_unresolved(self, cavity: Cavities) -> Array:
        return jnp.stack([part.is_unresolved(cavity) for part in self.parts]).any()

    def first_site(self, noise_sd: Array) -> Sites:
        return self._ask(lambda part: part.first_site(noise_sd))

    def where(self, keep: Array) -> Self:
        return type(self)(tuple(part.where(keep) for part in self.parts), self.own)
