"""The factors of series with different outcomes, as one factor."""

import dataclasses
from collections.abc import Callable
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from sunjax.kalman.sites import Cavities, Sites
from sunjax.outcomes.factors import Drawn, Factor, Tilted
from sunjax.outcomes.intervals import Intervals, Points
from sunjax.runtime.compiling import select

_Answer = TypeVar("_Answer")


def side_by_side(factors: list[Factor], like: Array) -> Factor:
    """One factor of the shape and type of `like` (m,), from a factor (1,) for each series."""
    intervals = [factor for factor in factors if isinstance(factor, Intervals)]
    if len(intervals) == len(factors):
        return _joined_intervals(intervals, like)
    # Each part is spread over all the series, and is flat for all but its own.
    series = jnp.arange(len(factors), dtype=like.dtype)
    spread = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, like.shape), factors)
    parts = tuple(factor.where(series == i) for i, factor in enumerate(spread))
    return Choice(parts=parts, own=series)


def _joined_intervals(factors: list[Intervals], like: Array) -> Intervals:
    """Intervals side by side, in the simplest form that holds them all. They stay exact."""
    if all(factor.width is None for factor in factors):
        return Intervals()
    width = jnp.concatenate([factor.widths(like[:1]) for factor in factors])
    if all(isinstance(factor, Points) for factor in factors):
        return Points(width)
    return Intervals(width)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Choice(Factor):
    """Factors of different classes. Each z has one of these *parts* as its own.

    This is the factor of `Mixed`, and has nothing to do with a `Categorical` choice. Pickles fix
    its name.

    Every part answers for every z, and each z takes the answer of its own part. That repeats work,
    but it keeps every method elementwise, so the algorithms may slice and stack this factor like
    any other.
    """

    parts: tuple[Factor, ...]
    own: Array  # For each z, the position of its part. It is a float, like every array of a step.
    is_exact = False

    def _ask(self, question: Callable[[Factor], _Answer]) -> _Answer:
        """Each z's answer to a question, from its own part."""
        answers = [question(part) for part in self.parts]
        chosen = answers[0]
        for position in range(1, len(answers)):
            chosen = select(self.own == position, answers[position], chosen)
        return chosen

    def _map(self, change: Callable[[Factor], Factor]) -> Self:
        """The factor with a change made to each part."""
        return type(self)(parts=tuple(change(part) for part in self.parts), own=self.own)

    def tilted(self, cavity: Cavities, site: Sites) -> Tilted:
        return self._ask(lambda part: part.tilted(cavity, site))

    def draw(self, cavity: Cavities, site: Sites, u: Array) -> Drawn:
        return self._ask(lambda part: part.draw(cavity, site, u))

    def weigh(self, cavity: Cavities, site: Sites, z: Array) -> Drawn:
        return self._ask(lambda part: part.weigh(cavity, site, z))

    def first_site(self, noise_sd: Array) -> Sites:
        return self._ask(lambda part: part.first_site(noise_sd))

    def where(self, keep: Array) -> Self:
        return self._map(lambda part: part.where(keep))

    @property
    def is_log_concave(self) -> bool:
        return all(part.is_log_concave for part in self.parts)

    def has_one_mode(self) -> Array:
        return jnp.array([part.has_one_mode() for part in self.parts]).all()

    @property
    def may_spike(self) -> bool:
        return any(part.may_spike for part in self.parts)

    @property
    def needs_site(self) -> bool:
        return any(part.needs_site for part in self.parts)

    @property
    def variance(self) -> Array | float:
        return self._ask(lambda part: part.variance)

    def for_filters(self) -> Self:
        return self._map(lambda part: part.for_filters())

    def for_paths(self, cavity: Cavities, site: Sites) -> Self:
        return self._map(lambda part: part.for_paths(cavity, site))

    def unvisited_mass(self, cavity: Cavities, site: Sites) -> Array:
        return self._ask(lambda part: part.unvisited_mass(cavity, site))

    def is_unresolved(self, cavity: Cavities) -> Array:
        return jnp.stack([part.is_unresolved(cavity) for part in self.parts]).any()
