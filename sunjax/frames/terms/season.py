"""`season(12)` and `season("year", harmonics=3, drift=True)`."""

import dataclasses
from typing import Any, Self

import numpy as np

from sunjax.frames.reading.clock import Clock
from sunjax.frames.terms.base import Reading, Term


@dataclasses.dataclass(frozen=True)
class Season(Term):
    """A regression on a cosine and a sine of each harmonic, whose coefficients share one sd."""

    period: Any = None
    harmonics: int | None = None
    waves: Any = ()  # Each column's harmonic and phase.

    is_listed = False

    @classmethod
    def of(cls, name: str, period: Any, harmonics: int | None = None, drift: bool = False) -> Self:
        if not isinstance(period, str | int | float):
            raise TypeError('its period is a number of steps, or a name such as "year"')
        return cls(name, drift, period, harmonics)

    @property
    def counts(self) -> float:
        return 0 if isinstance(self.period, str) else self.period

    def drifting(self) -> Self:
        return dataclasses.replace(self, drifts=True)

    def learnt(self, frame: Any, clock: Clock) -> Self:
        length = clock.steps_in(self.period)
        count = self.harmonics or min(int(length / 2), 6 if length < 13 else 4)
        count = min(count, int(length / 2)) if clock.hours else count  # Closed hours need none.
        if not (isinstance(count, int) and 1 <= count <= length / 2):
            raise ValueError(
                f"{self.name} has a period of {length:g} steps, but needs two for each harmonic"
            )
        first = float(clock.cycles(clock.times[:1], self.period)[0])
        waves = [(j, (j * first + x) % 1) for j in range(1, count + 1) for x in (0, 0.25)]
        # At half the rate of the steps, the sine is zero.
        return dataclasses.replace(self, waves=waves[: -1 if 2 * count == length else None])

    def columns(self, at: Reading) -> np.ndarray:
        cycles = at.clock.cycles(at.times, self.period)[:, None] % 1
        harmonics, phases = np.transpose(self.waves)
        return np.cos(2 * np.pi * (harmonics * cycles - phases))

    @property
    def names(self) -> list[str]:
        return [f"{self.name}[{j}]" for j in range(len(self.waves))]

    @property
    def spreads(self) -> list[str | None]:
        return ["first " * self.drifts + self.name] * len(self.waves)

    @property
    def sd_names(self) -> list[str]:
        return [f"sd({self.name})"] * len(self.waves)
