"""`season(12)` and `season("year", harmonics=3, drift=True)`: a regression on waves.

At a time that lies c periods after the data's first, harmonic j has the columns cos(2π j c) and
sin(2π j c). If the season drifts, all coefficients follow random walks with one sd.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

import numpy as np

from sunjax.frames.reading.clock import Clock
from sunjax.frames.terms.base import RawRows, Term

if TYPE_CHECKING:
    import pandas as pd

# By default a period of up to twelve steps has all its harmonics, so that each month is free. A
# longer one has a few. More would follow sharper peaks, at two more coefficients for each.
_SHORTEST_LONG_PERIOD = 13
_HARMONICS_OF_A_LONG_PERIOD = 4

_COSINE_AND_SINE = (0, 0.25)  # Their phases, in cycles.


@dataclasses.dataclass(frozen=True)
class Season(Term):
    """A coefficient for the cosine and for the sine of each harmonic."""

    period: float | str = "year"  # A number of steps, or a name from the calendar.
    harmonics: int | None = None  # As the user gave it.
    waves: Sequence[tuple[int, float]] = ()  # Each column's harmonic, and its phase in cycles.

    is_listed = False

    @classmethod
    def of(
        cls, name: str, period: float | str, harmonics: int | None = None, drift: bool = False
    ) -> Self:
        if not isinstance(period, str | int | float):
            raise TypeError('its period is a number of steps, or a name such as "year"')
        return cls(name, drifts=drift, period=period, harmonics=harmonics)

    def drifting(self) -> Self:
        return dataclasses.replace(self, drifts=True)

    @property
    def counts(self) -> float:
        return 0 if isinstance(self.period, str) else self.period

    def learnt(self, frame: pd.DataFrame, clock: Clock) -> Self:
        length = clock.steps_in(self.period)
        count = self._count_harmonics(length, clock)
        first_cycle = float(clock.cycles(clock.times[:1], self.period)[0])
        waves = [
            (harmonic, (harmonic * first_cycle + phase) % 1)
            for harmonic in range(1, count + 1)
            for phase in _COSINE_AND_SINE
        ]
        if 2 * count == length:  # The last harmonic's sine is then zero at every step.
            waves.pop()
        return dataclasses.replace(self, waves=waves)

    def _count_harmonics(self, length: float, clock: Clock) -> int:
        """How many harmonics the season has, if its period is `length` steps."""
        if self.harmonics:
            count = self.harmonics
        else:
            count = int(length / 2)
            if length >= _SHORTEST_LONG_PERIOD:
                count = _HARMONICS_OF_A_LONG_PERIOD
        if clock.hours:  # The user may have counted the closed hours too, which need none.
            count = min(count, int(length / 2))
        if not (isinstance(count, int) and 1 <= count <= length / 2):
            raise ValueError(
                f"{self.name} has a period of {length:g} steps, but needs two for each harmonic"
            )
        return count

    def columns(self, rows: RawRows) -> np.ndarray:
        cycles = rows.clock.cycles(rows.times, self.period)[:, None] % 1
        harmonics, phases = np.transpose(self.waves)
        return np.cos(2 * np.pi * (harmonics * cycles - phases))

    @property
    def names(self) -> list[str]:
        return [f"{self.name}[{i}]" for i in range(len(self.waves))]

    @property
    def sd_names(self) -> list[str]:
        return [f"sd({self.name})"] * len(self.waves)

    @property
    def spread_labels(self) -> list[str | None]:
        label = f"first {self.name}" if self.drifts else self.name
        return [label] * len(self.waves)
