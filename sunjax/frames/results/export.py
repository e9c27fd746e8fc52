"""A fit's draws as ArviZ takes them."""

from __future__ import annotations

import importlib.metadata

import numpy as np

from sunjax.frames.fits import Fit
from sunjax.frames.results.components import drifting_coefficients, shares
from sunjax.inputs.calendar import read_times
from sunjax.inputs.extras import arviz, pd
from sunjax.inputs.labels import unused_name

_DIMENSIONS = ["chain", "draw", "time"]


def to_arviz(fit: Fit) -> object:
    """The result of `Analysis.to_arviz`, whose class depends on the version of ArviZ."""
    named_draws = [(name, draws) for name, (draws, _) in fit.scalars().items()]
    if not fit.design.reader.series:  # The paths of many series would not fit in memory.
        shown = fit.rows.shown
        named_draws += [(f"share of {name}", paths[:, shown]) for name, paths in shares(fit)]
        named_draws += [(name, paths[:, shown]) for name, paths in drifting_coefficients(fit)]

    posterior: dict[str, np.ndarray] = {}
    for name, draws in named_draws:
        # To xarray a slash separates groups, and a dimension's name is its coordinate.
        key = unused_name(name.replace("/", "∕"), [*_DIMENSIONS, *posterior])
        posterior[key] = fit.in_order(draws)

    coords = {"time": _time_labels(fit)}
    dims = {name: ["time"] for name, draws in posterior.items() if draws.ndim == 3}
    from_dict = arviz.from_dict  # This comes first, since it says how to install a missing ArviZ.
    if importlib.metadata.version("arviz").startswith("0."):
        return from_dict(posterior, coords=coords, dims=dims)
    return from_dict({"posterior": posterior}, coords=coords, dims=dims)


def _time_labels(fit: Fit) -> np.ndarray:
    """The rows' times as ArviZ needs them: plain, and with a number after any that repeat."""
    times = pd.Series(read_times("time", fit.rows.times).wall)
    if not times.is_unique:
        numbers = times.groupby(times).cumcount() + 1
        times = times.astype(str) + " #" + numbers.astype(str)
    return times.to_numpy()
