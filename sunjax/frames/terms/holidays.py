"""`holidays("US")` and `holidays("DE", subdiv="BY", before=1, after=1)`."""

import dataclasses
from typing import Any, Self

import numpy as np

from sunjax.frames.clock import Clock
from sunjax.frames.priors import Unknown, unknown_sd
from sunjax.frames.terms.base import Reading, Scales, Term
from sunjax.frames.times import are_dates
from sunjax.inputs import extras
from sunjax.inputs.warning import warn


@dataclasses.dataclass(frozen=True)
class Holidays(Term):
    """A coefficient for each public holiday, and for each day beside it. They share a learnt sd.

    A column counts the days of that kind in a row's period.
    """

    country: str = ""
    subdiv: str | None = None
    shifts: tuple[int, ...] = (0,)  # Days after the holiday.
    known: tuple[str, ...] = ()  # The holidays' names.

    @classmethod
    def of(
        cls, name: str, country: str, subdiv: str | None = None, before: int = 0, after: int = 0
    ) -> Self:
        if not isinstance(country, str) or not all(
            isinstance(x, int) and x >= 0 for x in (before, after)
        ):
            raise TypeError('it takes a country such as "US", and whole days before and after')
        return cls(name, False, country, subdiv, tuple(range(-before, after + 1)))

    def _calendar(self, first: np.ndarray, last: np.ndarray, beyond: int) -> list[tuple[Any, str]]:
        """The day and name of each holiday. One may be observed in the year before or after."""
        years = [int(x.astype("M8[Y]").astype(int)) + 1970 for x in (first.min(), last.max())]
        try:
            found = extras.holidays.country_holidays(
                self.country,
                self.subdiv,
                range(years[0] - 1, years[1] + beyond + 1),
                language="en_US",
            )
        except NotImplementedError as error:
            raise ValueError(f"{self.name} is not known to the holidays package: {error}") from None
        if years[0] < found.start_year or years[1] > found.end_year:
            warn(
                f"{self.name} knows only the years {found.start_year} to {found.end_year}, so "
                "others count as having no holidays. Give those as a column of your own."
            )
        return [(np.datetime64(day), name) for day in sorted(found) for name in found.get_list(day)]

    def learnt(self, frame: Any, clock: Clock) -> Self:
        if not are_dates(clock.times):
            raise ValueError(f"{self.name} needs dates as the time.")
        if self.country in ("GB", "GBR", "UK") and not self.subdiv:
            warn(f"{self.name} lacks two of England's bank holidays. For those, pass subdiv='ENG'.")
        # One that comes only in the next years gets the law of the others.
        names = sorted({name for _, name in self._calendar(*clock.days_of(clock.times), 5)})
        if not names:
            raise ValueError(f"{self.name} has no holiday in the years of the data.")
        return dataclasses.replace(self, known=tuple(names))

    def columns(self, at: Reading) -> np.ndarray:
        (first, last), counts = at.clock.days_of(at.times), []
        calendar = self._calendar(first, last, 1)
        for holiday in self.known:
            days = np.array([day for day, name in calendar if name == holiday], "M8[D]")
            for own in (days + np.timedelta64(k, "D") for k in self.shifts):
                counts.append(own.searchsorted(last, "right") - own.searchsorted(first))
        return np.stack(counts, 1).astype(float)

    @property
    def names(self) -> list[str]:
        # The country tells two such terms apart.
        place = "-".join(filter(None, [self.country, self.subdiv]))
        return [f"{x} ({place})" + f" {k:+d}" * bool(k) for x in self.known for k in self.shifts]

    @property
    def prior(self) -> str:
        return f"Normal(0, {self.sd_names[0]})"

    @property
    def sd_names(self) -> list[str]:
        return [f"sd({self.name})"] * len(self.names)

    @property
    def spreads(self) -> list[str | None]:
        return [None] * len(self.names)

    def first_law(self, sizes: np.ndarray, data: Scales) -> tuple[Any, Any]:
        return 0.0, 1.0

    def first_sd(self, params: dict[str, Any]) -> list[Any]:
        return [params[name] for name in self.sd_names]

    def directions(self, X: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, list[str]]:
        return X[:, :0], []

    def parameters(self, sizes: np.ndarray, units: np.ndarray, data: Scales) -> list[Unknown]:
        return [unknown_sd(self.sd_names[0], data.spread, data.scale)]
