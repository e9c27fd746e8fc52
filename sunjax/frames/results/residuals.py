"""One-step residuals of a report, at the medians of its parameters.

Each series becomes a `DynamicProbit`, which `sunjax.residuals` filters. The three cases differ only
in that model and in its filter:

    one series, its data   from the prior, by particles where those work
    one series, new rows   from the fit's last state, by a Gaussian filter
    many series            from the prior, by a batch of Gaussian filters, given the posterior mean
                           of what they share
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.analysis.residuals import Residuals, residuals
from sunjax.filters.driver import warm_start
from sunjax.filters.ekf import EKF
from sunjax.frames.coefficients import Dynamics
from sunjax.frames.fits import Fit
from sunjax.frames.options import Stream
from sunjax.frames.reading.rows import FrameRows, lengthened
from sunjax.frames.reading.tables import as_pandas
from sunjax.frames.reading.updates import appended
from sunjax.frames.responses.base import Emitter, Fields, emission_model
from sunjax.frames.results.future_tables import in_callers_order
from sunjax.frames.series.batches import Layout
from sunjax.frames.series.draws import SeriesFit
from sunjax.frames.series.labels import series_of
from sunjax.inputs.extras import pd
from sunjax.inputs.types import Numbers
from sunjax.inputs.warning import held_back, warn
from sunjax.kalman.state_space import widened
from sunjax.models.model import DynamicProbit
from sunjax.numerics import banded
from sunjax.numerics.linalg import gram
from sunjax.numerics.special import central_width
from sunjax.runtime.compiling import compiled, repeated
from sunjax.runtime.padding import rounded_up
from sunjax.runtime.placement import in_float64

# Particles can collapse on fixed coefficients with wide priors, so they are tried for few at most.
_MOST_FIXED_FOR_PARTICLES = 2
_SHORTEST = 512  # New rows are padded to at least so many, so that most calls share a program.


class _ByRow(NamedTuple):
    """`Residuals` on the host, in the model's units."""

    log_prob: np.ndarray  # (n,)
    value: np.ndarray  # (n,)
    ok: bool

    @classmethod
    def of(cls, padded: Residuals, n: int, skipped: int = 0) -> _ByRow:
        """From those of a padded stretch that began after the `skipped` rows, which get NaN."""

        def by_row(array: Array) -> np.ndarray:
            return np.concatenate([np.full(skipped, np.nan), np.asarray(array, float)])[:n]

        return cls(log_prob=by_row(padded.log_prob), value=by_row(padded.value), ok=bool(padded.ok))


def residual_table(fit: Fit, level: float, data: object = None) -> pd.DataFrame:
    """The table of `Analysis.residuals`: for the fit's own rows, or for this later data."""
    rows = fit.rows
    num_old = 0
    if data is not None:
        fit = fit.widened(as_pandas(data))
        _, rows, num_old = appended(fit.design.reader, fit.rows, data)
    # The fit's own order at one time goes by y, which would bias each residual.
    rows = rows.take(rows.shown)
    by_row = _filtered(fit, rows, num_old)

    reader = fit.design.reader
    columns = {
        "residual": by_row.value,
        "log_prob": by_row.log_prob - fit.design.log_scale(rows),
        "outside": abs(by_row.value) > central_width(level),
    }
    table = pd.DataFrame(columns, reader.index(rows))
    if not by_row.ok:
        warn("The filter overflowed, so these residuals cannot be trusted. Look for extreme rows.")
    if data is None:
        return table.iloc[reader.listed(rows)]
    return table.iloc[in_callers_order(rows)[num_old:]]


@in_float64()
@held_back()  # The filters' remedies are for those who call them themselves.
def _filtered(fit: Fit, rows: FrameRows, num_old: int) -> _ByRow:
    """The residuals of these rows. If some are old, only those of the new ones are needed."""
    if isinstance(fit, SeriesFit):
        return _of_many_series(dataclasses.replace(fit, rows=rows), num_old)
    if num_old:
        return _from_the_last_state(fit, rows, num_old)
    return _from_the_prior(fit, rows)


def _from_the_prior(fit: Fit, rows: FrameRows) -> _ByRow:
    padded = lengthened(rows)
    model = fit.plain_design.build(padded, None, np.median(fit.coordinates, 0))
    key = fit.options.key(Stream.RESIDUALS)
    y = fit.design.y(padded)
    if fit.fixed.shape[1] <= _MOST_FIXED_FOR_PARTICLES:
        by_default_filter = residuals(key, model, y)
        if by_default_filter.ok:
            return _ByRow.of(by_default_filter, rows.size)
    return _ByRow.of(residuals(key, model, y, EKF()), rows.size)


def _from_the_last_state(fit: Fit, rows: FrameRows, num_old: int) -> _ByRow:
    new = rows.take(slice(num_old, None))
    padded = lengthened(new, max(rounded_up(new.size, 2), _SHORTEST))
    model = fit.design.build(padded, rows.steps[num_old - 1], np.median(fit.coordinates, 0))
    method = EKF()
    state = warm_start(method, fit.states([num_old - 1])[:, 0].astype(float))
    # Each stretch needs its own random numbers, or a daily check would use one forever.
    key = fit.options.key(Stream.LATER_RESIDUALS + int(new.steps[0]) % 2**30)
    of_new_rows = residuals(key, model, fit.design.y(padded), method, state=state)
    return _ByRow.of(of_new_rows, rows.size, skipped=num_old)


class _Series(NamedTuple):
    """A series at the medians of its parameters. In a batch, each array has one more axis, last."""

    values: Mapping[str, Numbers]  # (n,) The outcome's arguments.
    F: Numbers  # (n, m, q)
    offset: Numbers  # (n, m) With the part of the signal that is shared.
    dynamics: Dynamics  # Of the first p of the q coefficients.
    root: Numbers  # (q, q) Of the first values' covariance.
    y: Numbers  # (n,)


@np.errstate(all="ignore")
def _of_many_series(fit: SeriesFit, num_old: int) -> _ByRow:
    design = fit.design
    if num_old and design.shared_coefficients.num_states:
        raise ValueError("What the series share has drifted on. Use update(rows).residuals().")
    response = design.reader.response
    key = fit.options.key(Stream.RESIDUALS + num_old)
    layout = Layout(design, fit.rows)
    (shared_signal,) = fit.at_mean().shared_signal(np.arange(fit.rows.size))
    all_sets = np.arange(fit.num_parameter_sets)
    covariance_size = design.own.sum() ** 2

    log_prob = np.zeros(fit.rows.size)
    value = np.zeros(fit.rows.size)
    ok = True
    batches = layout.batches(
        np.unique(series_of(fit.rows)),
        extra_columns=covariance_size,
        most_members=layout.num_series,
    )
    for number, batch in enumerate(batches):
        x = np.median(fit.parameters_of(batch.series[:, None], all_sets), 1)
        data = layout.laid_out(batch)
        series = _Series(
            values=data.values,
            F=data.F,
            offset=data.offset + batch.laid_out(shared_signal),
            dynamics=layout.model.dynamics(data, x.T),
            root=layout.model.first_root(x.T),
            y=data.y[:, 0],
        )
        fields = response.fields(design.params(x, design.own_parameters))
        batch_key = jax.random.fold_in(key, number)
        of_batch = jax.device_get(_residuals(response.emitter, batch_key, fields, series))
        batch.store(log_prob, of_batch.log_prob.T)
        batch.store(value, of_batch.value.T)
        ok &= bool(of_batch.ok[batch.is_wanted].all())
    return _ByRow(log_prob=log_prob, value=value, ok=ok)


@compiled("emitter", size=repeated)
def _residuals(emitter: Emitter, key: Array, fields: Fields, batch: _Series) -> Residuals:
    """The residuals (B, n) of a batch of series."""

    def of_series(key: Array, fields: Fields, series: _Series) -> Residuals:
        n, m, q = series.F.shape
        seen = emission_model(emitter, m, fields, series.values)
        # To this filter a fixed coefficient is a state, with 1 in G and 0 in W.
        is_fixed = np.arange(q) >= series.dynamics.G.shape[-1]

        def for_all_coefficients(matrix: Numbers | banded.Banded) -> Array:
            dense = jnp.asarray(banded.dense(matrix))
            return jnp.broadcast_to(widened(dense, q), (n, q, q))

        G = for_all_coefficients(series.dynamics.G)
        W = for_all_coefficients(series.dynamics.W)
        model = DynamicProbit(
            F=series.F,
            G=G + np.diag(is_fixed),
            W=W,
            V=seen.V,
            a0=0 * series.root[0],
            P0=gram(jnp.asarray(series.root)),
            offset=series.offset,
            outcome=seen.outcome,
        )
        return residuals(key, model, series.y, EKF())

    width = batch.y.shape[-1]
    batch = jax.tree.map(lambda array: jnp.broadcast_to(array, (*array.shape[:-1], width)), batch)
    return jax.vmap(of_series, in_axes=(0, 0, -1))(jax.random.split(key, width), fields, batch)
