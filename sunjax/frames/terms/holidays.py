"""`holidays("US")` and `holidays("DE", subdiv="BY", before=1, after=1)`.

Each holiday has an effect, and so has each day beside it, with a learnt mean and sd:

    effect of a holiday      = mean + N(0, sd²)
    effect of a day in lieu  = effect of its holiday + N(0, sd²)

The coefficients are the mean and these normal terms, and `effects` adds them up. So there is a
coefficient for each *kind* of day: each known holiday, any other holiday, and every holiday, whose
coefficient is the mean. Its column counts the days of that kind in a row's period. Each *shift*,
such as the day before, has a set of such coefficients of its own.
"""

from __future__ import annotations

import dataclasses
import datetime
from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING, Self

import numpy as np

from sunjax.frames.priors import Unknown, unknown_sd
from sunjax.frames.reading.clock import Clock
from sunjax.frames.reading.holiday_dates import Calendar, KnownHolidays
from sunjax.frames.reading.periods import Dated, Periods, periods_of
from sunjax.frames.reading.times import are_dates
from sunjax.frames.terms.base import Directions, FirstLaw, Params, RawRows, Scales, Term
from sunjax.inputs.types import Numbers
from sunjax.inputs.warning import warn

if TYPE_CHECKING:
    import pandas as pd

# A holiday that first comes within so many years of the data has a coefficient for `update` to
# learn. Any later ones share one.
YEARS_AHEAD = 5

# The prior sd of the holidays' mean, as a share of a covariate's. That is 5 sds of a measured y,
# since a shop that closes on ten days a year then falls by 6, and 2.5 on the scale of a link.
_WIDTH_OF_THE_MEAN = 0.5

# What the term knows until it has seen the data.
_NONE_YET = KnownHolidays(holidays=(), years=range(0), last_day=datetime.date.min)


@dataclasses.dataclass(frozen=True)
class Holidays(Term):
    """A coefficient for each kind of day and, within a kind, for each shift."""

    calendar: Calendar = dataclasses.field(kw_only=True)
    shifts: tuple[int, ...] = (0,)  # In days after the holiday, so −1 is the day before.
    dated: Dated | None = None  # Whether a row's date starts or ends its period, if the user said.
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
        are_whole_days = all(isinstance(days, int) and days >= 0 for days in (before, after))
        if not isinstance(country, str) or not are_whole_days:
            raise TypeError('it takes a country such as "US", and whole days before and after')
        if dated not in (None, "start", "end"):
            raise TypeError('dated is "start" or "end"')
        if not isinstance(observed, bool):
            raise TypeError("observed is True or False")
        if isinstance(categories, str):
            categories = [categories]
        if categories is not None:
            categories = tuple(map(str, categories))
        calendar = Calendar(
            country=country, subdiv=subdiv, categories=categories, observed=observed
        )
        shifts = tuple(range(-before, after + 1))
        return cls(name, calendar=calendar, shifts=shifts, dated=dated)

    # Reading rows.

    def _check_calendar(self) -> None:
        """Refuse a place or a category that the holidays package does not know."""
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

    def learnt(self, frame: pd.DataFrame, clock: Clock) -> Self:
        if not are_dates(clock.times):
            raise ValueError(f"{self.name} needs dates as the time.")
        self._check_calendar()
        periods = periods_of(clock.times, clock, self.dated, self.name)
        years = periods.years(ahead=YEARS_AHEAD)
        holidays = self.calendar.holidays(years)
        if not holidays:
            raise ValueError(f"{self.name} has no holiday in the years of the data.")
        if not periods.are_days:
            # A week's day in lieu counts as a holiday of its own. It adds the holidays' mean again,
            # but not its holiday's departure from that mean.
            holidays = [holiday._replace(stands_for=None) for holiday in holidays]
        known = KnownHolidays(holidays=tuple(holidays), years=years, last_day=periods.last_day)
        return dataclasses.replace(self, known=known)

    def _days_of_each_kind(self, years: range) -> list[set[datetime.date]]:
        """The days of each of `_kinds`, in the installed package's calendar for these years.

        They are sets, so a day that has two holidays gets the mean once.
        """
        every_day: set[datetime.date] = set()
        new_days: set[datetime.date] = set()
        days: dict[str, set[datetime.date]] = {known.name: set() for known in self.known.holidays}
        for holiday in self.calendar.holidays({*years, *self.known.years}):
            every_day |= holiday.days
            names = self.known.names_of(holiday)
            for name in names:
                days[name] |= holiday.days
            if not names:
                new_days |= holiday.days

        had_past_days = [known.name for known in self.known.holidays if self.known.past(known.days)]
        self._warn_of_lost([name for name in had_past_days if not days[name]])

        # A day in lieu gets its holiday's coefficient, and its own on top.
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
        """The columns (n, kinds × shifts): how many days of each kind each period holds."""
        self._warn_of_unknown_years(periods)
        counts = [periods.how_many(days, shift) for days in kinds for shift in self.shifts]
        return np.stack(counts, axis=1).astype(float)

    def columns(self, rows: RawRows) -> np.ndarray:
        periods = periods_of(rows.times, rows.clock, self.dated, self.name)
        return self._counts(self._days_of_each_kind(periods.years()), periods)

    # Names.

    def _with_place(self, holiday: str) -> str:
        """A holiday's name with its country, which tells two such terms apart."""
        place = "-".join(filter(None, [self.calendar.country, self.calendar.subdiv]))
        return f"{holiday} ({place})"

    def _with_shifts(self, kinds: list[str]) -> list[str]:
        """The names of the coefficients of these kinds of day."""
        return [f"{kind} {shift:+d}" if shift else kind for kind in kinds for shift in self.shifts]

    @property
    def _mean_name(self) -> str:
        return f"mean({self.name})"

    @property
    def _sd_name(self) -> str:
        return f"sd({self.name})"

    @property
    def _kinds(self) -> list[str]:
        """The name of each kind of day: each known holiday, any other, and last their mean."""
        known = [self._with_place(holiday.name) for holiday in self.known.holidays]
        return [*known, f"other({self.name})", self._mean_name]

    @property
    def names(self) -> list[str]:
        return self._with_shifts(self._kinds)

    # The prior.

    @property
    def _is_mean(self) -> list[bool]:
        """For each coefficient, whether it is the mean of the holidays at its shift."""
        return [kind == self._mean_name for kind in self._kinds for _ in self.shifts]

    def effects(self, coefficients: np.ndarray) -> np.ndarray:
        """Each coefficient plus the mean, and for a day in lieu plus that of its holiday."""
        by_kind = coefficients.reshape(*coefficients.shape[:-1], -1, len(self.shifts))
        effects = by_kind.copy()
        effects[..., :-1, :] += by_kind[..., -1:, :]
        names = [holiday.name for holiday in self.known.holidays]
        for i, holiday in enumerate(self.known.holidays):
            if holiday.stands_for:
                effects[..., i, :] += by_kind[..., names.index(holiday.stands_for), :]
        return effects.reshape(coefficients.shape)

    def shared_prior(self, name: str) -> str | None:
        if name in self._with_shifts([self._mean_name]):
            return None
        in_lieu = [self._with_place(day.name) for day in self.known.holidays if day.stands_for]
        centre = "its holiday" if name in self._with_shifts(in_lieu) else "the mean"
        return f"Normal({centre}, {self._sd_name})"

    @property
    def sd_names(self) -> list[str]:
        return [self._sd_name] * len(self.names)

    @property
    def spread_labels(self) -> list[str | None]:
        return [self._mean_name if is_mean else None for is_mean in self._is_mean]

    def first_law(self, sizes: np.ndarray, data: Scales) -> FirstLaw:
        sds = np.where(self._is_mean, _WIDTH_OF_THE_MEAN * data.wide, 1.0)
        return FirstLaw(mean=0.0, sd=sds)

    def first_sd_factors(self, params: Params) -> list[Numbers | float]:
        return [1.0 if is_mean else params[self._sd_name] for is_mean in self._is_mean]

    def directions(self, X: np.ndarray, steps: np.ndarray) -> Directions:
        return Directions.none(X)

    def parameters(self, sizes: np.ndarray, units: np.ndarray, data: Scales) -> list[Unknown]:
        return [unknown_sd(self._sd_name, data.spread, data.scale)]
