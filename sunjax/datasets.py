"""Data that ships with the library."""

from importlib import resources
from typing import NamedTuple

import numpy as np

__all__ = ["Dataset", "seattle_rain"]


class Dataset(NamedTuple):
    """A binary series and its covariates, as NumPy arrays.

    Attributes:
        y: (n,)
        X: (n, p)
        dates: (n,) of datetime64
    """

    y: np.ndarray
    X: np.ndarray
    dates: np.ndarray


def seattle_rain() -> Dataset:
    """Did it rain in Seattle, on each of the 1,460 days from 2 January 2012 to 31 December 2015?

    X is [1, rain the day before]. The records are NOAA's and in the public domain. They are taken
    from `seattle-weather` in the vega_datasets package, with any precipitation counted as rain.

    Example:
        >>> sunjax.datasets.seattle_rain().X.shape
        (1460, 2)
    """
    text = resources.files("sunjax").joinpath("data/seattle_rain.csv").read_text()
    dates, outcomes = zip(*(line.split(",") for line in text.splitlines()[1:]), strict=True)
    rain = np.array(outcomes, float)
    X = np.column_stack([np.ones(len(rain) - 1), rain[:-1]])
    return Dataset(rain[1:], X, np.array(dates[1:], "datetime64[D]"))
