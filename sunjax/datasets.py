"""Data that ships with the library."""

from importlib import resources
from typing import NamedTuple

import numpy as np

__all__ = ["Dataset", "seattle_rain"]


class Dataset(NamedTuple):
    """A binary series and its covariates, as NumPy arrays.

    Attributes:
        y: (n,) the series, as 0 and 1.
        X: (n, p) the p covariates of each step.
        dates: (n,) the date of each step, as `datetime64`.
    """

    y: np.ndarray
    X: np.ndarray
    dates: np.ndarray


def seattle_rain() -> Dataset:
    """Did it rain in Seattle, on each of the 1,460 days from 2 January 2012 to 31 December 2015?

    The records are NOAA's and in the public domain. They are taken from `seattle-weather` in the
    vega_datasets package, with any precipitation counted as rain.

    Returns:
        A `Dataset` whose y (1460,) is 1 on a day with rain. Its X (1460, 2) has a column of ones,
        and a column that is 1 if it rained the day before.

    Example:
        >>> sunjax.datasets.seattle_rain().X.shape
        (1460, 2)
    """
    text = resources.files("sunjax").joinpath("data/seattle_rain.csv").read_text()
    rows = [line.split(",") for line in text.splitlines()[1:]]  # The first line is the header.
    dates = np.array([date for date, _ in rows], "datetime64[D]")
    rain = np.array([value for _, value in rows], float)
    # The first day serves only as the second day's covariate.
    day_before = rain[:-1]
    X = np.column_stack([np.ones(len(day_before)), day_before])
    return Dataset(y=rain[1:], X=X, dates=dates[1:])
