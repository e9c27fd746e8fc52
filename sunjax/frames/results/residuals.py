"""One-step residuals of a report, at the medians of its parameters."""

import dataclasses
from typing import Any

import numpy as np

from sunjax.analysis.residuals import Residuals, residuals
from sunjax.filters.driver import warm_start
from sunjax.filters.ekf import EKF
from sunjax.frames.fits import Fit
from sunjax.frames.reading.rows import FrameRows, lengthened
from sunjax.frames.reading.updates import appended
from sunjax.frames.results.summaries import with_warning
from sunjax.frames.series.draws import SeriesFit
from sunjax.frames.series.residuals import series_residuals
from sunjax.inputs.extras import pd
from sunjax.inputs.warning import held_back
from sunjax.numerics.special import central_width
from sunjax.runtime.padding import rounded_up
from sunjax.runtime.placement import in_float64


@in_float64()
def of_the_data(fit: Fit, level: float) -> Any:
    """From the prior on."""
    if isinstance(fit, SeriesFit):
        return _of_series(fit, fit.rows.shown, 0, level)
    # The fit's own order at one time goes by y, which would bias each residual.
    longer = lengthened(rows := fit.rows.take(fit.rows.shown))
    with held_back():  # Their remedies are for those who call them themselves.
        model = fit.plain_design.build(longer, None, np.median(fit.draws.params, 0))
        given = fit.options.key(2), model, fit.design.y(longer)
        # Particles can collapse on fixed coefficients with wide priors.
        if fit.fixed.shape[1] > 2 or not (found := residuals(*given)).ok:
            found = residuals(*given, EKF())
    return _table(fit, rows, found, level)


@in_float64()
def of_new_rows(fit: Fit, data: Any, level: float) -> Any:
    """By a Gaussian filter from the fit's last state. Up to 512 rows share its programs."""
    _, both, n = appended(fit.design.reader, fit.rows, data)
    if isinstance(fit, SeriesFit):
        if fit.design.drifts[~fit.design.own].any():
            raise ValueError("What the series share has drifted on. Use update(rows).residuals().")
        return _of_series(dataclasses.replace(fit, rows=both), both.shown, n, level)
    rows = both.take(np.arange(n, both.size))
    longer = lengthened(rows, max(rounded_up(rows.size, 2), 512))
    # Each stretch needs its own random numbers, or a daily check would use one forever.
    key, method = fit.options.key(5 + int(rows.steps[0]) % 2**30), EKF()
    with held_back():
        model = fit.design.build(longer, both.steps[n - 1], np.median(fit.draws.params, 0))
        state = warm_start(method, fit.states([n - 1])[:, 0].astype(float))
        found = residuals(key, model, fit.design.y(longer), method, state=state)
    return _table(fit, rows, found, level).iloc[np.argsort(rows.order)]


def _of_series(fit: SeriesFit, order: np.ndarray, first: int, level: float) -> Any:
    """For the rows from the `first` on. New ones keep the caller's order."""
    fit = dataclasses.replace(fit, rows=(rows := fit.rows.take(order)))
    with held_back(), np.errstate(all="ignore"):
        found = Residuals(*series_residuals(fit, fit.options.key(2 + first)))  # type: ignore[arg-type]
    listed = np.argsort(rows.order)[first:] if first else fit.design.reader.listed(rows)
    return _table(fit, rows, found, level).iloc[listed]


def _table(fit: Fit, rows: FrameRows, found: Any, level: float) -> Any:
    log_prob, value = (np.array(x, float)[: rows.size] for x in found[:2])
    columns = {"residual": value, "log_prob": log_prob - fit.design.log_scale(rows)}
    table = pd.DataFrame(columns | {"outside": abs(value) > central_width(level)})
    table.index = fit.design.reader.index(rows)
    failed = "The filter overflowed, so these residuals cannot be trusted. Look for extreme rows."
    return with_warning(table, [failed] * (not found.ok))
