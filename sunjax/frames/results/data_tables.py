"""Tables over the data's own rows: the components, and the fitted values."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from sunjax.frames.fits import Fit
from sunjax.frames.reading.left_side import Transform
from sunjax.frames.results.components import NamedPaths
from sunjax.frames.results.forecasts import probabilities, replicates
from sunjax.frames.results.summaries import firm_mean, summarise, summarise_each, with_warning
from sunjax.inputs.extras import pd
from sunjax.inputs.warning import warn


def by_row(fit: Fit, columns_of: Callable[[Fit], object], groups: bool = True) -> pd.DataFrame:
    """A table over the data. A function gives the columns of each piece, as pandas takes them."""
    reader = fit.design.reader
    parts = [pd.DataFrame(columns_of(piece), positions) for positions, piece in fit.pieces(groups)]
    table = pd.concat(parts).reindex(range(fit.rows.size))
    return table.set_axis(reader.index(fit.rows)).iloc[reader.listed(fit.rows)]


def paths_table(fit: Fit, paths_of: Callable[[Fit], NamedPaths], level: float) -> pd.DataFrame:
    """The mean and the interval of some paths, as the columns (name, statistic)."""
    return by_row(fit, lambda piece: summarise_each(paths_of(piece), level))


def fitted_table(fit: Fit, level: float, units: Transform, groups: bool = True) -> pd.DataFrame:
    """The table of `Analysis.fitted`, in these units."""
    response = fit.design.reader.response
    if response.has_many_classes:
        return by_row(fit, _class_probabilities, groups).set_axis(response.classes, axis=1)
    if not units.is_linear:
        return with_warning(by_row(fit, lambda piece: _in_units(piece, level, units), groups))

    table = by_row(fit, lambda piece: _mean_of_y(piece, level), groups)
    # A row whose loadings are unknown has no interval either.
    if (table["mean"].isna() & table["upper"].notna()).any():
        warn("Some fitted means are NaN, since a few huge draws make most of them.")
    return table


def _class_probabilities(fit: Fit) -> np.ndarray:
    """The posterior mean (n, classes) of each class's probability."""
    return probabilities(fit).reshape(fit.num_draws, fit.rows.size, -1).mean(0)


def _measured_signal(fit: Fit) -> np.ndarray:
    """The draws (R, n) of the signal of a measured y, in that y's units."""
    return fit.design.centre + fit.design.scale * fit.signal()[..., 0]


def _mean_of_y(fit: Fit, level: float) -> dict[str, np.ndarray]:
    """The posterior mean and interval (n,) of the outcome's mean or probability."""
    response = fit.design.reader.response
    if response.is_measured:
        return summarise(_measured_signal(fit), level)
    means = probabilities(fit).reshape(fit.num_draws, fit.rows.size)
    return summarise(means, level) | {"mean": firm_mean(means, response.negligible(True))}


def _in_units(fit: Fit, level: float, units: Transform) -> dict[str, np.ndarray]:
    """The mean of y with its interval, and the median, for `units` that undo a transform.

    Undoing it on the signal alone would leave out the noise, and give the median.
    """
    if fit.design.reader.response.has_normal_noise:
        signal = _measured_signal(fit)
        sds = fit.design.scale * fit.params_at(np.arange(fit.rows.size))["sd(noise)"]
        set_of_draw = np.arange(len(signal)) % fit.num_parameter_sets
        means = units.normal_mean(signal, sds[set_of_draw])
        median = np.median(units.back(signal), 0)
        return summarise(means, level) | {"mean": firm_mean(means), "median": median}

    # Other noise has no closed form, so y is drawn as in a forecast. The interval is that without
    # the noise, moved by what the noise adds to the mean.
    paths = replicates(fit)
    drawn = units.back(paths.y)
    without_noise = summarise(units.back(paths.mean), level)
    added = firm_mean(drawn) - without_noise["mean"]
    columns = {name: column + added for name, column in without_noise.items()}
    return columns | {"median": np.median(drawn, 0)}
