"""Forecasts of many series from origin after origin, with a Gaussian filter between them."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from sunjax.frames.reading.rows import FrameRows
from sunjax.frames.responses.base import Emitter
from sunjax.frames.results.forecasts import chunks, draw_future, emission_at
from sunjax.frames.results.rolling import log_probability
from sunjax.frames.series.draws import SeriesFit
from sunjax.frames.series.filtering import JointFilter
from sunjax.runtime.compiling import compiled, repeated

_MEMBERS, _PATHS, _CHUNK = 32, 32, 64


def series_forecasts(
    fit: SeriesFit, rows: FrameRows, origins: np.ndarray, targets: np.ndarray, at_floor: np.ndarray
) -> Iterator[tuple]:
    """As `rolling_forecasts`, with the positions in `targets` first, for some series at a time."""
    members, random = min(len(fit.own_params), _MEMBERS), fit.options.random(3)
    joint = JointFilter(dataclasses.replace(fit, own_params=fit.own_params[:members]))
    for i, (origin, wanted) in enumerate(zip(origins, targets, strict=True)):
        if i:
            joint.update(rows.take(slice(origins[i - 1] + 1, origin + 1)))
        fit, start = joint.draw(random, members * _PATHS, number=i)
        future = rows.take(slice(origin + 1, wanted.max() + 1))
        hidden = future._replace(y=np.full(future.size, np.nan))
        lag = max(fit.design.lags().values(), default=0)
        past = rows.take(slice(np.searchsorted(rows.steps, rows.steps[origin] - lag), origin + 1))
        ahead = fit.continued(hidden, rows.steps[origin], random)
        for at, piece in ahead.drawn(0, True, start):
            y, prob, signal = draw_future(piece, past, random, strict=False)
            floored = at_floor[origin + 1 + at] if at_floor.any() else None
            score = _log_scores(piece, members, signal, prob, future.y[at], floored)
            (places,) = np.nonzero(np.isin(wanted, origin + 1 + at))
            own = np.searchsorted(at, wanted[places] - origin - 1)
            yield i * targets.shape[1] + places, y[:, own], prob[:, own], signal[:, own], score[own]


def _log_scores(
    piece: Any, members: int, signal: Any, prob: Any, y: np.ndarray, at_floor: np.ndarray | None
) -> np.ndarray:
    design, found = piece.design, []
    response, y = design.reader.response, (y - design.centre) / design.scale
    for chunk in chunks(piece, np.arange(len(y)), _CHUNK):
        drawn = chunk.of_draws(signal), chunk.of_draws(prob), chunk.of_rows(y)
        floored = None if at_floor is None else chunk.of_rows(at_floor)
        each = _log_probabilities(response.emitter, chunk.fields, chunk.values, *drawn, floored)
        found.append(np.asarray(each).reshape(members, -1))
    with np.errstate(invalid="ignore"):
        return np.logaddexp.reduce(np.hstack(found))[: len(y)] - np.log(members) + 0 * y


@compiled("emitter", size=repeated)
def _log_probabilities(
    emitter: Emitter,
    fields: Any,
    values: Any,
    signal: Any,
    prob: Any,
    y: Any,
    at_floor: jax.Array | None,
) -> Any:
    def one(fields: Any, values: Any, signal: Any, *rest: Any) -> Any:
        return log_probability(emission_at(emitter, len(signal), fields, values), signal, *rest)

    return jax.vmap(one)(fields, values, signal, prob, jax.numpy.nan_to_num(y), at_floor)
