"""What every filter must provide."""

import abc
from typing import NamedTuple

from jax import Array

from sunjax.filters.state import FilterState
from sunjax.kalman.state_space import Steps


class Seeds(NamedTuple):
    """One step's independent sources of randomness."""

    resample: Array
    theta: Array
    z: Array
    pick: Array
    output: Array


class StepInfo(NamedTuple):
    """What a step reports but does not carry."""

    log_likelihood: Array
    ess: Array  # The lowest in the step.
    healthy: Array | bool = True


class FilterMethod(abc.ABC):
    """A static description of a filter. Its methods are for `run_filter` alone."""

    @property
    @abc.abstractmethod
    def _size(self) -> int:
        """The number of components in the filtering mixture."""

    @abc.abstractmethod
    def _step(self, seeds: Seeds, state: FilterState, step: Steps) -> tuple[FilterState, StepInfo]:
        """Take in one observation."""

    @abc.abstractmethod
    def _from_draws(self, draws: Array) -> FilterState:
        """The state that stands for draws (p, R) of the current θ."""

    @abc.abstractmethod
    def _draw(self, seeds: Seeds, state: FilterState, count: int) -> Array:
        """Equally weighted draws (p, count) from the filtering mixture."""

    @property
    def _lag(self) -> int:
        """The number of steps held back."""
        return 0

    @property
    def _takes_items(self) -> bool:
        """Whether a step's V may be a `Banded` diagonal."""
        return False

    def _opening(self, d: int) -> int:
        """The number of first steps, of d constraints each, that `_open` may improve."""
        return 0

    def _open(
        self, seeds: Seeds, before: FilterState, step: Steps, after: FilterState, info: StepInfo
    ) -> tuple[FilterState, StepInfo]:
        """The result of `_step`, improved."""
        return after, info

    @property
    def _oversamples(self) -> bool:
        """Whether the particles carry their oversampling."""
        return False
