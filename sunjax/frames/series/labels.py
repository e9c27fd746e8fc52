"""Which series there are, and which one a row belongs to, in a model that is known to have some."""

import numpy as np

from sunjax.frames.reading.groupings import Grouping
from sunjax.frames.reading.rows import FrameRows, Reader


def grouping_of_series(reader: Reader) -> Grouping:
    """The grouping whose groups are the series. It has their labels."""
    grouping = reader.series
    assert grouping is not None
    return grouping


def series_of(rows: FrameRows) -> np.ndarray:
    """The position (n,) of each row's series among those labels."""
    assert rows.series is not None
    return rows.series
