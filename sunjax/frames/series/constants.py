"""Measured series that never change, such as a shop that is closed.

Their likelihood grows without bound as their sds shrink, so they stay out of the fit.
"""

from typing import NamedTuple

import numpy as np

from sunjax.frames.design import Design
from sunjax.frames.reading.rows import FrameRows
from sunjax.frames.series.labels import grouping_of_series, series_of
from sunjax.frames.series.starts import is_sd_of_first_level

_FEWEST = 4  # Fewer equal values may be chance, and such a series gets the law of the others.
_FLAT = 12.0  # The logs of a flat series' sds are so far below their medians.
_MOST_NAMED = 5  # In the warning.


class Constants(NamedTuple):
    """Each array has an entry for each series."""

    is_constant: np.ndarray  # Whether it has several values, and all are equal.
    is_flat: np.ndarray  # Whether it has so many that it is forecast to stay at its value.
    value: np.ndarray  # Of a constant series, in the model's units.

    @classmethod
    def of(cls, design: Design, rows: FrameRows) -> "Constants":
        """Series count as constant only if each has a level of its own, to take up its value."""
        reader = design.reader
        rows = rows.take(rows.usable)
        grouping = grouping_of_series(reader)
        num_series = len(grouping.labels)
        series = series_of(rows)
        y = design.y(rows) - design.offset(rows)
        lowest = np.full(num_series, np.inf)
        highest = np.full(num_series, -np.inf)
        np.minimum.at(lowest, series, y)
        np.maximum.at(highest, series, y)
        sizes = np.bincount(series, minlength=num_series)
        num_censored = np.bincount(series, ~design.has_density(rows), num_series)

        has_own_level = any(term.is_own_level for term in reader.terms)
        can_be_constant = has_own_level and reader.has_series and reader.response.is_measured
        is_constant = (lowest == highest) & (sizes > 1) & (num_censored == 0) & can_be_constant
        if is_constant.any() and is_constant[sizes > 1].all():
            raise ValueError(
                f"{reader.response.name!r} is constant within each {grouping.name}, so it "
                "says nothing about its noise or its drift."
            )
        return cls(is_constant=is_constant, is_flat=is_constant & (sizes >= _FEWEST), value=lowest)

    def flat_parameters(self, design: Design, median: np.ndarray) -> np.ndarray:
        """The coordinates (…, flat series, k) of the flat series, from the medians (…, k) of all.

        They have next to no noise or drift, and a first level whose prior reaches their value.
        """
        sizes = np.abs(self.value[self.is_flat])
        log_sizes = np.log(sizes)
        x = np.repeat(median[..., None, :], len(sizes), -2)
        for i, name in enumerate(design.own_parameters):
            if is_sd_of_first_level(name):
                x[..., i] = np.logaddexp(log_sizes, x[..., i])
            elif design.parameters[name].is_sd:
                x[..., i] -= _FLAT
        return x


def about_flat_series(design: Design, rows: FrameRows) -> list[str]:
    """In words, the series that are forecast as flat."""
    reader = design.reader
    if not reader.has_series:
        return []
    grouping = grouping_of_series(reader)
    labels = grouping.labels[Constants.of(design, rows).is_flat]
    if not len(labels):
        return []
    names = ", ".join(repr(label) for label in labels[:_MOST_NAMED].tolist())
    if len(labels) > _MOST_NAMED:
        names += f" and {len(labels) - _MOST_NAMED} more"
    return [
        f"{reader.response.name} is constant for the {grouping.name} {names}. "
        "Such a series is forecast as flat, and plays no part in what is learnt of the others."
    ]
