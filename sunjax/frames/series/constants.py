"""Measured series that never change, such as a shop that is closed.

Their likelihood grows without bound as their sds shrink, so they stay out of the fit.
"""

from typing import NamedTuple

import numpy as np

from sunjax.frames.design import Design
from sunjax.frames.reading.rows import FrameRows

_FEWEST = 4  # Fewer equal values may be chance, and such a series gets the law of the others.
_FLAT = 12.0  # The logs of a flat series' sds are so far below their medians.
_NAMED = 5


class Constants(NamedTuple):
    """For each series."""

    is_constant: np.ndarray  # Whether it has several values, and all are equal.
    is_flat: np.ndarray  # Whether it has so many that it is forecast to stay at its value.
    value: np.ndarray  # In the model's units.

    @classmethod
    def of(cls, design: Design, rows: FrameRows) -> "Constants":
        """They count only if each series has a level of its own, to take up their value."""
        reader, rows = design.reader, rows.take(rows.usable)
        count = len(reader.series.labels)
        y = design.y(rows) - rows.offset / design.scale
        lowest, highest = np.full(count, np.inf), np.full(count, -np.inf)
        np.minimum.at(lowest, rows.series, y)
        np.maximum.at(highest, rows.series, y)
        sizes = np.bincount(rows.series, minlength=count)
        has_level = any(term.is_own_level for term in reader.terms)
        can_be = has_level and reader.has_series and reader.response.is_measured
        is_censored = np.bincount(rows.series, ~design.has_density(rows), count) > 0
        is_constant = can_be & (lowest == highest) & (sizes > 1) & ~is_censored
        if is_constant[sizes > 1].all() and is_constant.any():
            raise ValueError(
                f"{reader.response.name!r} is constant within each {reader.series.name}, so it "
                "says nothing about its noise or its drift."
            )
        return cls(is_constant, is_constant & (sizes >= _FEWEST), lowest)

    def flat_parameters(self, design: Design, median: np.ndarray) -> np.ndarray:
        """(…, flat series, k) from the medians (…, k): no noise or drift, and a wide level."""
        x = np.repeat(median[..., None, :], self.is_flat.sum(), -2)
        for i, name in enumerate(design.own_parameters):
            if name.startswith("sd(1|"):
                x[..., i] = np.logaddexp(np.log(abs(self.value[self.is_flat])), x[..., i])
            elif design.parameters[name].is_sd:
                x[..., i] -= _FLAT
        return x


def about_flat_series(design: Design, rows: FrameRows) -> list[str]:
    """In words, those that are forecast as flat."""
    if not design.reader.has_series:
        return []
    labels = design.reader.series.labels[Constants.of(design, rows).is_flat]
    if not len(labels):
        return []
    names = ", ".join(map(repr, labels[:_NAMED].tolist()))
    names += f" and {len(labels) - _NAMED} more" * (len(labels) > _NAMED)
    return [
        f"{design.reader.response.name} is constant for the {design.reader.series.name} {names}. "
        "Such a series is forecast as flat, and plays no part in what is learnt of the others."
    ]
