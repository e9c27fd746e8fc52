"""The columns that describe a forecast."""

import numpy as np

from sunjax.frames.fits import Paths
from sunjax.frames.responses import Response
from sunjax.frames.tables import summarise
from sunjax.inputs.checks import check_level


def forecast_columns(response: Response, paths: Paths, level: float) -> dict[str, np.ndarray]:
    """The mean and interval of y, or for yes or no of its probability. Classes count from 0."""
    if response.kind in ("binary", "logit"):
        return summarise(paths.mean, level)
    lower, upper = np.quantile(paths.y, check_level(level), axis=0, method="nearest")
    mean = paths.mean.mean(0)
    mean = mean @ np.arange(mean.shape[-1]) if response.has_many_classes else mean
    return {"mean": mean, "lower": lower, "upper": upper}
