"""What every filter must provide, so that one scan can run them all."""

import abc
from typing import NamedTuple

from jax import Array

from sunjax.filters.state import FilterState
from sunjax.kalman.state_space import Steps


class Seeds(NamedTuple):
    """One step's independent sources of randomness."""

    resample: Array
    theta: Array  # For draws of the state, and whatever else a method draws beside z.
    z: Array
    pick: Array  # For choosing the particles that the user's draws come from.
    output: Array  # For those draws, and for the `key` of a `Prediction`.


class StepInfo(NamedTuple):
    """What a step reports, but does not carry to the next."""

    log_likelihood: Array  # log p(y_t | earlier y).
    ess: Array  # The lowest effective sample size in the step.
    healthy: Array | bool = True  # False if the particles have collapsed.


class FilterMethod(abc.ABC):
    """A filter's algorithm and options. It holds no arrays, and is static under `jit`.

    Its methods have underscores because users hold such objects, but only this folder calls them.
    """

    @property
    @abc.abstractmethod
    def _num_components(self) -> int:
        """The number of normals in the filtering mixture."""

    @abc.abstractmethod
    def _step(self, seeds: Seeds, state: FilterState, step: Steps) -> tuple[FilterState, StepInfo]:
        """Go from t − 1 to t. `step` has the matrices of time t, and y_t as its factor."""

    @abc.abstractmethod
    def _from_draws(self, draws: Array) -> FilterState:
        """The state that stands for draws (p, R) of the current θ."""

    @abc.abstractmethod
    def _draw(self, seeds: Seeds, state: FilterState, count: int) -> Array:
        """Equally weighted draws (p, count) from the filtering mixture."""

    @property
    def _lag(self) -> int:
        """The number of steps that the state holds back: the paper's k."""
        return 0

    @property
    def _takes_banded_noise(self) -> bool:
        """Whether a step's V may be a `Banded` diagonal, as it is for many independent series."""
        return False

    @property
    def _oversamples(self) -> bool:
        """Whether the particles carry their oversampling. See oversampling.py."""
        return False

    def _num_opening_steps(self, d: int) -> int:
        """How many of a series' first steps, of d constraints each, `_redo_opening` may improve."""
        return 0

    def _redo_opening(
        self, seeds: Seeds, before: FilterState, step: Steps, after: FilterState, info: StepInfo
    ) -> tuple[FilterState, StepInfo]:
        """A better result than `after` and `info`, which `_step` gave for an opening step."""
        return after, info
