"""Which holiday falls on which day, whatever the holidays package calls it there.

Its labels change with the year, as "Eid al-Fitr (estimated)" does, and with its version, as "Whit
Monday" did. So a fit remembers each holiday's dates, and finds it in a later calendar by them.
"""

import datetime
import re
from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING, NamedTuple

from sunjax.inputs import extras

if TYPE_CHECKING:
    from holidays import HolidayBase

Days = frozenset[datetime.date]

# What a label says of one year only: that its date is a guess, or which day is worked instead.
_OF_ONE_YEAR = re.compile(r" \(estimated\)|, estimated(?=\))|(?<=\(substituted) from [^)]*")


class Holiday(NamedTuple):
    """One kind of day, with its dates in some years."""

    name: str
    days: Days
    stands_for: str | None = None  # If it is a day off in lieu of another holiday, that one's name.


class Calendar(NamedTuple):
    """Which holidays count. The fields are arguments of `holidays.country_holidays`."""

    country: str
    subdiv: str | None = None
    categories: tuple[str, ...] | None = None
    observed: bool = True

    def opened(self, years: Iterable[int] = ()) -> "HolidayBase":
        """The package's own calendar. Without a language it would take that of the locale."""
        return extras.holidays.country_holidays(
            self.country,
            self.subdiv,
            years,
            observed=self.observed,
            language="en_US",
            categories=self.categories,
        )

    def labelled_days(self, years: Collection[int]) -> list[tuple[datetime.date, str]]:
        """Each day with each of its labels."""
        opened = self.opened(years)
        return [(day, label) for day in sorted(opened) for label in opened.get_list(day)]

    def _named_days(self, years: Collection[int]) -> list[tuple[datetime.date, str]]:
        """Each day with each of its names, which are its labels less what holds for one year."""
        return [(day, _OF_ONE_YEAR.sub("", label)) for day, label in self.labelled_days(years)]

    def holidays(self, years: Collection[int]) -> list[Holiday]:
        """The holidays of these years, in the order of their names.

        Countries word a day in lieu in many ways, such as "… (observed)" and "Alternative holiday
        for …". All have a name that `observed=False` lacks, with the holiday's own inside it.
        """
        named_days = self._named_days(years)
        without_days_in_lieu = self._replace(observed=False)
        proper_names = sorted({name for _, name in without_days_in_lieu._named_days(years)})
        celebrated = {(day.year, name) for day, name in named_days}
        days: dict[str, set[datetime.date]] = {}
        stands_for: dict[str, str] = {}
        for day, name in named_days:
            contained = [proper for proper in proper_names if proper in name]
            original = max(contained, key=len, default=name)
            if original != name and (day.year, original) in celebrated:
                stands_for[name] = original
                days.setdefault(name, set()).add(day)
            else:  # It is the holiday itself, though it may have moved, as Colombia's do to Monday.
                days.setdefault(original, set()).add(day)
        return [
            Holiday(name=name, days=frozenset(days[name]), stands_for=stands_for.get(name))
            for name in sorted(days)
        ]


class _Likeness(NamedTuple):
    """How well a known holiday matches another. Comparisons go by these fields in turn."""

    shared_days: int  # Among those that count as evidence.
    overlap: float  # Over all years, the share of the days of either that both have.
    has_same_name: bool


class KnownHolidays(NamedTuple):
    """The holidays as a fit saw them."""

    holidays: tuple[Holiday, ...]
    years: range  # The years for which their days were listed.
    last_day: datetime.date  # Of the data.

    def past(self, days: Days) -> Days:
        """Those of these days that the fit's calendar had, up to the end of the data."""
        return frozenset(day for day in days if day.year in self.years and day <= self.last_day)

    def names_of(self, holiday: Holiday) -> list[str]:
        """The names under which the fit knew a holiday of today's calendar. A new one has none.

        It is the one that had most of its past days, since later ones may have been guesses. Of
        several that did, it is the one most like it over all years. Only if the dates cannot tell
        does the name count, and if that cannot either it is all of those that always coincided.
        """
        days = frozenset(day for day in holiday.days if day.year in self.years)
        evidence = self.past(days) or days
        likeness = {}
        for known in self.holidays:
            shared = len(evidence & known.days)
            if shared > len(evidence) / 2:
                likeness[known.name] = _Likeness(
                    shared_days=shared,
                    overlap=len(days & known.days) / len(days | known.days),
                    has_same_name=known.name == holiday.name,
                )
        if not likeness:  # The package may have corrected its dates.
            return [known.name for known in self.holidays if known.name == holiday.name]
        best = max(likeness.values())
        return [name for name in likeness if likeness[name] == best]
