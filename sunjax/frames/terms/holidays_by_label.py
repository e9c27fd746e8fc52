"""`holidays()` as pickles of version 2 hold it. No formula makes this term."""

import dataclasses

import numpy as np

from sunjax.frames.reading.periods import dates_of, periods_at
from sunjax.frames.terms.base import RawRows
from sunjax.frames.terms.holidays import YEARS_AHEAD, Holidays


@dataclasses.dataclass(frozen=True)
class HolidaysByLabel(Holidays):
    """An effect for each label of the holidays package, which is normal about zero.

    There is no learnt mean, and a weekly date starts its week, whatever its weekday.
    """

    labels: tuple[str, ...] = ()

    def columns(self, rows: RawRows) -> np.ndarray:
        periods = periods_at(dates_of(rows.times), rows.clock, dated=None)
        data_periods = periods_at(dates_of(rows.clock.times), rows.clock, dated=None)
        years = {*periods.years(), *data_periods.years(ahead=YEARS_AHEAD)}
        labelled_days = self.calendar.labelled_days(years)
        days = {
            known: [day for day, label in labelled_days if label == known] for known in self.labels
        }
        self._warn_of_lost([label for label in self.labels if not days[label]])
        return self._counts(days.values(), periods)

    @property
    def _kinds(self) -> list[str]:
        return [self._with_place(label) for label in self.labels]

    def effects(self, coefficients: np.ndarray) -> np.ndarray:
        return coefficients

    def shared_prior(self, name: str) -> str:
        return f"Normal(0, {self._sd_name})"
