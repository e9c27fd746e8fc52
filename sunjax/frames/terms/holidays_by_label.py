"""`holidays()` as pickles of version 2 hold it. No formula makes this term."""

import dataclasses

import numpy as np

from sunjax.frames.reading.periods import dates_of, periods_at
from sunjax.frames.terms.base import Reading
from sunjax.frames.terms.holidays import YEARS_AHEAD, Holidays


@dataclasses.dataclass(frozen=True)
class HolidaysByLabel(Holidays):
    """Each whole label has an effect, which is normal about zero. Any date starts its week."""

    labels: tuple[str, ...] = ()

    def columns(self, at: Reading) -> np.ndarray:
        periods = periods_at(dates_of(at.times), at.clock, None)
        of_the_data = periods_at(dates_of(at.clock.times), at.clock, None)
        years = {*periods.years(), *of_the_data.years(ahead=YEARS_AHEAD)}
        labelled_days = self.calendar.labelled_days(years)
        days = {x: [day for day, label in labelled_days if label == x] for x in self.labels}
        self._warn_of_lost([label for label in self.labels if not days[label]])
        return self._counts(days.values(), periods)

    @property
    def _kinds(self) -> list[str]:
        return [self._with_place(label) for label in self.labels]

    def effects(self, coefficients: np.ndarray) -> np.ndarray:
        return coefficients

    def shared_prior(self, name: str) -> str:
        return f"Normal(0, {self._sd})"
