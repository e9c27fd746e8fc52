"""Forecasts of many series from origin after origin, with a Gaussian filter between them.

Each member keeps its draw of the parameters and of the shared coefficients. At each new time it
draws the shared states given the new rows, and then updates each series' Gaussian law given those.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from sunjax.frames.forecasts import by_member, draw_outcomes, emission_at
from sunjax.frames.responses.base import Emitter
from sunjax.frames.rolling import log_probability
from sunjax.frames.rows import FrameRows
from sunjax.frames.series.batches import Batch, Layout
from sunjax.frames.series.draws import SeriesFit
from sunjax.kalman.sites import Sites
from sunjax.learning.conditionals import Systems, fit_near
from sunjax.learning.elimination import eliminate
from sunjax.runtime.compiling import compiled, repeated

_MEMBERS, _PATHS, _CHUNK = 32, 32, 64


class Start(NamedTuple):
    """The Gaussian law of each series' x at its last row, for each member."""

    steps: np.ndarray  # (series,) NaN for one that has had no row.
    mean: np.ndarray  # (series, M, q)
    root: np.ndarray
    number: int  # Of the origin.

    def given_to(self, systems: Systems, batch: Batch) -> Systems:
        """The systems with this law in place of the prior."""
        at = batch.series, np.arange(len(batch.series)) % self.mean.shape[1]
        new, root = np.isnan(self.steps[batch.series]), np.moveaxis(self.root[at], 0, -1)
        return systems._replace(a0=self.mean[at].T, root=np.where(new, systems.root, root))


def series_forecasts(
    fit: SeriesFit, rows: FrameRows, origins: np.ndarray, targets: np.ndarray, at_floor: np.ndarray
) -> Iterator[tuple]:
    """As `rolling_forecasts`, with the positions in `targets` first, for some series at a time."""
    members, random = min(len(fit.own_params), _MEMBERS), fit.options.random(3)
    fit = dataclasses.replace(fit, own_params=fit.own_params[:members]).by_member(members * _PATHS)
    shape = len(fit.design.reader.series.labels), members, int(fit.design.own.sum())
    start = Start(np.full(shape[0], np.nan), np.zeros(shape), np.zeros((*shape, shape[2])), 0)
    fit, start = _filtered(fit, start, None)
    for i, (origin, wanted) in enumerate(zip(origins, targets, strict=True)):
        if i:
            new = rows.take(slice(origins[i - 1] + 1, origin + 1))
            fit, start = _filtered(dataclasses.replace(fit, rows=new), start, random)
        future = rows.take(slice(origin + 1, wanted.max() + 1))
        hidden = future._replace(y=np.full(future.size, np.nan))
        lag = max(fit.design.lags().values(), default=0)
        past = rows.take(slice(np.searchsorted(rows.steps, rows.steps[origin] - lag), origin + 1))
        ahead = fit.continued(hidden, rows.steps[origin], random)
        for at, piece in ahead.drawn(0, True, start._replace(number=i)):
            y, prob, signal = draw_outcomes(piece, past, random, strict=False)
            floored = at_floor[origin + 1 + at] if at_floor.any() else None
            score = _log_scores(piece, members, signal, prob, future.y[at], floored)
            (places,) = np.nonzero(np.isin(wanted, origin + 1 + at))
            own = np.searchsorted(at, wanted[places] - origin - 1)
            yield i * targets.shape[1] + places, y[:, own], prob[:, own], signal[:, own], score[own]


@np.errstate(all="ignore")
def _filtered(fit: SeriesFit, start: Start, random: Any) -> tuple[SeriesFit, Start]:
    """After the fit's rows. With a generator they are new ones at one time, and else the data."""
    design, rows, count = fit.design, fit.rows, len(fit.own_params)
    layout, series = Layout(design, rows, start.steps), np.unique(rows.series)
    shared, states = ~design.own[design.drifts], fit.draws.samples[:count, -1:].copy()
    root, sites = np.zeros((count, shared.sum(), 0)), Sites(*fit.sites)
    if random is not None:
        sites = layout.guessed_sites()
        if shared.any():
            params = design.params(fit.draws.params[:count])
            G, root = (x[:, 0] for x in design.moves(params, rows.steps[:1] - fit.steps[-1], count))
            states[..., shared] = states[..., shared] @ G.mT
        fit = dataclasses.replace(
            fit, steps=rows.steps[:1], draws=fit.draws._replace(samples=states)
        )
    loadings, e = layout.F[..., design.drifts[~design.own]], np.zeros((count, root.shape[2]))

    def eliminated() -> Iterator[tuple]:
        """With the shared states' shocks as columns, and sites that suit the shocks e."""
        for batch in layout.batches(np.repeat(series, count), 0, layout.count * count, count):
            own = np.arange(len(batch.series)) % count
            columns = np.einsum("tmpb,bpk->tmkb", batch.laid_out(loadings), root[own])
            shift = fit.shift(batch) + (columns * e[own].T).sum(2)
            members = layout.members(batch, fit.parameters_of(batch.series, own), shift)
            systems = start.given_to(members.systems, batch)
            found = members.sites(batch, sites)
            if not systems.steps.factor.is_gaussian:
                found = fit_near(systems, found).sweep.sites
                members.store(batch, sites, found, own == 0)
            yield batch, own, eliminate(systems, found, members.H, columns)

    for turn in range(3 * bool(e.size)):  # Newton's method, and at last a draw.
        gram = np.zeros((count, e.shape[1] + 1, e.shape[1] + 1))
        for batch, own, found in eliminated():
            residuals = np.nan_to_num(found.residuals[: len(batch.wanted)])
            np.add.at(gram, own[: len(residuals)], residuals.mT @ residuals)
        spread = np.linalg.inv(np.linalg.cholesky(gram[:, :-1, :-1] + np.eye(e.shape[1])))
        noise = random.normal(size=(*e.shape, 1)) * (turn == 2)
        e += (spread.mT @ (noise - spread @ (gram[:, :-1, -1:] + e[..., None])))[..., 0]
    for batch, own, found in eliminated():
        at, (mean, own_root) = (batch.series, own), found.carried(0 * e[own])
        real = slice(len(batch.wanted))
        start.mean[at[0][real], at[1][real]], start.root[at[0][real], at[1][real]] = (
            mean[real],
            own_root[real],
        )
    start.steps[rows.series] = rows.steps
    states[:, 0, shared] += (root @ e[..., None])[..., 0]
    draws = fit.draws._replace(samples=states[np.arange(len(fit.fixed)) % count])
    return dataclasses.replace(fit, steps=rows.steps[-1:], draws=draws), start


def _log_scores(
    piece: Any, members: int, signal: Any, prob: Any, y: np.ndarray, at_floor: np.ndarray | None
) -> np.ndarray:
    design, values, found = piece.design, piece.design.values(piece.rows), []
    response, y = design.reader.response, (y - design.centre) / design.scale
    for first in range(0, len(y), _CHUNK):
        at = np.minimum(first + np.arange(_CHUNK), len(y) - 1)
        fields = response.fields({name: x.ravel() for name, x in piece.params_at(at).items()})
        given = {name: np.tile(x[at], members) for name, x in values.items()}
        drawn = (by_member(x[:, at], members) for x in (signal, prob))
        seen = np.tile(y[at], members)
        floored = None if at_floor is None else np.tile(at_floor[at], members)
        each = _log_probabilities(response.emitter, fields, given, *drawn, seen, floored)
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
