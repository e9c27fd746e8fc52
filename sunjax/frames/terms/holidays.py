"""`holidays("US")` and `holidays("DE", subdiv="BY", before=1, after=1)`."""

import dataclasses
import datetime
from collections.abc import Collection, Iterable
from typing import Any, Self

import numpy as np

from sunjax.frames.priors import Unknown, unknown_sd
from sunjax.frames.reading.clock import Clock
from sunjax.frames.reading.holiday_dates import Calendar, KnownHolidays
from sunjax.frames.reading.periods import Dated, Periods, periods_of
from sunjax.frames.reading.times import are_dates
from sunjax.frames.terms.base import Reading, Scales, Term
from sunjax.inputs.warning import warn

# A holiday that first comes within so many years of the data has a coefficient for `update` to
# learn. Any later ones share one.
YEARS_AHEAD = 5

# The prior sd of the holidays' mean, as a share of a covariate's. That is 5 sds of a measured y,
# since a shop that closes on ten days a year then falls by 6, and 2.5 on the scale of a link.
_WIDTH_OF_THE_MEAN = 0.5

_NONE_YET = KnownHolidays((), range(0), datetime.date.min)  # Until the term has seen the data.


@dataclasses.dataclass(frozen=True)
class Holidays(Term):
    """An effect for each holiday, and for each day beside it, with a learnt mean and sd.

        effect of a holiday      = mean + N(0, sd²)
        effect of a day in lieu  = effect of its holiday + N(0, sd²)

    The coefficients are the mean and these normal terms, and `effects` adds them up. Each of the
    `shifts` has a set of its own. A column counts the days of its kind in a row's period.
    """

    calendar: Calendar = dataclasses.field(kw_only=True)
    shifts: tuple[int, ...] = (0,)  # Days after the holiday.
    dated: Dated | None = None
    known: KnownHolidays = _NONE_YET

    @classmethod
    def of(
        cls,
        name: str,
        country: str,
        subdiv: str | None = None,
        before: int = 0,
        after: int = 0,
        *,
        categories: str | Iterable[str] | None = None,
        observed: bool = True,
        dated: Dated | None = None,
    ) -> Self:
        if not isinstance(country, str) or not all(
            isinstance(x, int) and x >= 0 for x in (before, after)
        ):
            raise TypeError('it takes a country such as "US", and whole days before and after')
        if dated not in (None, "start", "end"):
            raise TypeError('dated is "start" or "end"')
        if not isinstance(observed, bool):
            raise TypeError("observed is True or False")
        if isinstance(categories, str):
            categories = [categories]
        if categories is not None:
            categories = tuple(map(str, categories))
        calendar = Calendar(country, subdiv, categories, observed)
        return cls(name, calendar=calendar, shifts=tuple(range(-before, after + 1)), dated=dated)

    # Reading rows.

    def _check_calendar(self) -> None:
        try:
            supported = self.calendar._replace(categories=None).opened().supported_categories
        except NotImplementedError as error:
            raise ValueError(f"{self.name} is not known to the holidays package: {error}") from None
        if not set(self.calendar.categories or ()) <= set(supported):
            raise ValueError(f"The categories of {self.name} must be among {list(supported)}.")
        if self.calendar.country in ("GB", "GBR", "UK") and not self.calendar.subdiv:
            warn(f"{self.name} lacks two of England's bank holidays. For those, pass subdiv='ENG'.")

    def _warn_of_unknown_years(self, periods: Periods) -> None:
        opened = self.calendar.opened()
        if periods.first_day.year < opened.start_year or periods.last_day.year > opened.end_year:
            warn(
                f"{self.name} knows only the years {opened.start_year} to {opened.end_year}, so "
                "others count as having no holidays. Give those as a column of your own."
            )

    def learnt(self, frame: Any, clock: Clock) -> Self:
        if not are_dates(clock.times):
            raise ValueError(f"{self.name} needs dates as the time.")
        self._check_calendar()
        periods = periods_of(clock.times, clock, self.dated, self.name)
        years = periods.years(ahead=YEARS_AHEAD)
        holidays = self.calendar.holidays(years)
        if not holidays:
            raise ValueError(f"{self.name} has no holiday in the years of the data.")
        if not periods.are_days:  # A week has its holiday's effect once, and not again in lieu.
            holidays = [x._replace(stands_for=None) for x in holidays]
        known = KnownHolidays(tuple(holidays), years, periods.last_day)
        return dataclasses.replace(self, known=known)

    def _days_of_each_kind(self, years: range) -> list[set[datetime.date]]:
        """In today's calendar, in the order of `_kinds`. A day that has two holidays is one day."""
        every_day: set[datetime.date] = set()
        new_days: set[datetime.date] = set()
        days: dict[str, set[datetime.date]] = {x.name: set() for x in self.known.holidays}
        for holiday in self.calendar.holidays({*years, *self.known.years}):
            every_day |= holiday.days
            names = self.known.names_of(holiday)
            for name in names:
                days[name] |= holiday.days
            if not names:
                new_days |= holiday.days
        had_past_days = [x.name for x in self.known.holidays if self.known.past(x.days)]
        self._warn_of_lost([name for name in had_past_days if not days[name]])
        for holiday in self.known.holidays:
            if holiday.stands_for:
                days[holiday.stands_for] |= days[holiday.name]
        return [*days.values(), new_days, every_day]

    def _warn_of_lost(self, names: list[str]) -> None:
        if names:
            warn(
                f"{self.name} was fitted with {names}, which the installed version of the holidays "
                "package does not have, so what was learnt of them goes unused. Call infer again, "
                "or install the version that the fit had."
            )

    def _counts(self, kinds: Iterable[Collection[datetime.date]], periods: Periods) -> np.ndarray:
        """The columns for these kinds of day."""
        self._warn_of_unknown_years(periods)
        counts = [periods.how_many(days, shift) for days in kinds for shift in self.shifts]
        return np.stack(counts, axis=1).astype(float)

    def columns(self, at: Reading) -> np.ndarray:
        periods = periods_of(at.times, at.clock, self.dated, self.name)
        return self._counts(self._days_of_each_kind(periods.years()), periods)

    # Names.

    def _with_place(self, holiday: str) -> str:
        """The country tells two such terms apart."""
        place = "-".join(filter(None, [self.calendar.country, self.calendar.subdiv]))
        return f"{holiday} ({place})"

    def _with_shifts(self, kinds: list[str]) -> list[str]:
        return [f"{kind} {k:+d}" if k else kind for kind in kinds for k in self.shifts]

    @property
    def _mean(self) -> str:
        return f"mean({self.name})"

    @property
    def _sd(self) -> str:
        return f"sd({self.name})"

    @property
    def _kinds(self) -> list[str]:
        """Each known holiday, any other, and their mean."""
        known = [self._with_place(x.name) for x in self.known.holidays]
        return [*known, f"other({self.name})", self._mean]

    @property
    def names(self) -> list[str]:
        return self._with_shifts(self._kinds)

    # The prior.

    @property
    def _is_mean(self) -> list[bool]:
        """For each coefficient."""
        return [kind == self._mean for kind in self._kinds for _ in self.shifts]

    def effects(self, coefficients: np.ndarray) -> np.ndarray:
        by_kind = coefficients.reshape(*coefficients.shape[:-1], -1, len(self.shifts))
        effects = by_kind.copy()
        effects[..., :-1, :] += by_kind[..., -1:, :]
        names = [x.name for x in self.known.holidays]
        for i, holiday in enumerate(self.known.holidays):
            if holiday.stands_for:
                effects[..., i, :] += by_kind[..., names.index(holiday.stands_for), :]
        return effects.reshape(coefficients.shape)

    def shared_prior(self, name: str) -> str | None:
        if name in self._with_shifts([self._mean]):
            return None
        in_lieu = [self._with_place(x.name) for x in self.known.holidays if x.stands_for]
        centre = "its holiday" if name in self._with_shifts(in_lieu) else "the mean"
        return f"Normal({centre}, {self._sd})"

    @property
    def sd_names(self) -> list[str]:
        return [self._sd] * len(self.names)

    @property
    def spreads(self) -> list[str | None]:
        return [self._mean if is_mean else None for is_mean in self._is_mean]

    def first_law(self, sizes: np.ndarray, data: Scales) -> tuple[float, np.ndarray]:
        return 0.0, np.where(self._is_mean, _WIDTH_OF_THE_MEAN * data.wide, 1.0)

    def first_sd(self, params: dict[str, Any]) -> list[Any]:
        return [1.0 if is_mean else params[self._sd] for is_mean in self._is_mean]

    def directions(self, X: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, list[str]]:
        return X[:, :0], []

    def parameters(self, sizes: np.ndarray, units: np.ndarray, data: Scales) -> list[Unknown]:
        return [unknown_sd(self._sd, data.spread, data.scale)]
