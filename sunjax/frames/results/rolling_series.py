"""Forecasts of many series from origin after origin, with a Gaussian filter between them.

`JointFilter` takes in one time after another. At each origin, its law of the states takes the place
of the prior, and the series are then simulated just as in a forecast.
"""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

from sunjax.frames.fits import Fit
from sunjax.frames.options import Stream
from sunjax.frames.reading.rows import FrameRows
from sunjax.frames.responses.base import Emitter, Fields
from sunjax.frames.results.forecasts import OutcomeDraws, chunks, draw_future, emission_at
from sunjax.frames.results.origins import PARAMETER_SETS, Forecasts, Origins, log_score_of
from sunjax.frames.results.rolling import log_probability
from sunjax.frames.series.draws import SeriesFit
from sunjax.frames.series.filtering import JointFilter
from sunjax.runtime.compiling import compiled, repeated

_PATHS = 32  # From each origin, for each value of the parameters. More are smoother and slower.
_CHUNK = 64  # Rows that are scored at a time, so that one program serves any number.


def series_forecasts(fit: SeriesFit, origins: Origins) -> Iterator[Forecasts]:
    """The forecasts from one origin after another, for some series at a time."""
    rows = origins.rows
    random = fit.options.random(Stream.BACKTEST)
    own_params = fit.own_params[:PARAMETER_SETS]
    joint = JointFilter(dataclasses.replace(fit, own_params=own_params))
    longest_lag = max(fit.design.lags().values(), default=0)

    for number, origin in enumerate(origins.positions):
        if number > 0:
            joint.update(rows.take(slice(origins.positions[number - 1] + 1, origin + 1)))
        at_origin, start = joint.draw(random, len(own_params) * _PATHS, number)

        targets = origins.targets[number]
        past = _rows_for_lags(rows, origin, longest_lag)
        future = rows.take(slice(origin + 1, targets.max() + 1))
        hidden = future._replace(y=np.full(future.size, np.nan))
        ahead = at_origin.continued(hidden, rows.steps[origin], random)
        for in_future, piece in ahead.drawn(start=start):
            positions = origin + 1 + in_future
            draws = draw_future(piece, past, random, strict=False)
            log_score = _log_scores(piece, draws, origins, positions)
            yield _of_targets(draws, log_score, positions, targets, number * len(targets))


def _rows_for_lags(rows: FrameRows, origin: int, longest_lag: int) -> FrameRows:
    """The rows up to the origin that a lag of a later row can reach."""
    first = np.searchsorted(rows.steps, rows.steps[origin] - longest_lag)
    return rows.take(slice(first, origin + 1))


def _of_targets(
    draws: OutcomeDraws,
    log_score: np.ndarray,
    positions: np.ndarray,
    targets: np.ndarray,
    first_place: int,
) -> Forecasts:
    """Of the forecasts for the rows at some positions, those that are an origin's targets."""
    places = np.flatnonzero(np.isin(targets, positions))
    columns = np.searchsorted(positions, targets[places])
    return Forecasts(
        places=first_place + places,
        draws=jax.tree.map(lambda array: array[:, columns], draws),
        log_score=log_score[columns],
    )


def _log_scores(
    piece: Fit, draws: OutcomeDraws, origins: Origins, positions: np.ndarray
) -> np.ndarray:
    """The log scores of the piece's rows, which have these positions in the data."""
    emitter = piece.design.reader.response.emitter
    y = piece.design.standardised(origins.rows.y[positions])
    at_floor = None if origins.at_floor is None else origins.at_floor[positions]
    by_chunk = []
    for chunk in chunks(piece, np.arange(len(y)), _CHUNK):
        signal = chunk.of_draws(draws.signal)
        prob = chunk.of_draws(draws.prob)
        is_at_floor = None if at_floor is None else chunk.of_rows(at_floor)
        log_prob = _log_probabilities(
            emitter, chunk.fields, chunk.values, signal, prob, chunk.of_rows(y), is_at_floor
        )
        by_chunk.append(np.asarray(log_prob).reshape(chunk.num_sets, -1))
    return log_score_of(np.hstack(by_chunk))[: len(y)]


@compiled("emitter", size=repeated)
def _log_probabilities(
    emitter: Emitter,
    fields: Fields,
    values: dict[str, Array],
    signal: Array,
    prob: Array,
    y: Array,
    at_floor: Array | None,
) -> Array:
    """`log_probability` for each member of a chunk."""

    def of_member(
        fields: Fields,
        values: dict[str, Array],
        signal: Array,
        prob: Array,
        y: Array,
        at_floor: Array | None,
    ) -> Array:
        emission = emission_at(emitter, len(signal), fields, values)
        return log_probability(emission, signal, prob, y, at_floor)

    return jax.vmap(of_member)(fields, values, signal, prob, y, at_floor)
