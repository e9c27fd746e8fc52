"""Paths of y from many origins of one series, for a few values of the parameters.

A Gaussian filter carries the states from origin to origin. The origins are taken in blocks, so the
memory does not grow with their number.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr

from sunjax.filters.driver import run_filter, warm_start
from sunjax.filters.ekf import EKF
from sunjax.frames.fits import Fit
from sunjax.frames.reading.rows import FrameRows, lengthened
from sunjax.frames.responses.base import Emitter, emission_model
from sunjax.frames.results.lags import Lags
from sunjax.inputs.warning import held_back, warn
from sunjax.models.emission import Emission, each_emission, emission_of
from sunjax.numerics.linalg import apply, diagonal
from sunjax.outcomes.likelihood import Likelihood
from sunjax.runtime.compiling import compiled

_MODELS, _PATHS = 32, 48  # Values of the parameters, and paths from each origin for each.
_BLOCK, _ROOM = 256, 2**20  # Origins that are filtered at a time, and numbers in an array.


class _Stretch(NamedTuple):
    """The rows that follow some origins, in the model's units."""

    F: Any  # (n, m, q) With the coefficients that drift first, and zero for the lags.
    offset: Any
    values: Any
    y: Any
    at_floor: np.ndarray | None  # As `log_probability` takes it.
    lags: Lags  # Their sources count from the first of these rows.
    places: Any  # (n, lags, q) 1 at its coefficient.


def rolling_forecasts(
    fit: Fit, rows: FrameRows, origins: np.ndarray, targets: np.ndarray, at_floor: np.ndarray
) -> Iterator[tuple]:
    """For some origins at a time: the positions in `targets`, which has a row for each origin,
    draws (R, positions) of y, its probabilities and the signal, and the log scores. The fit ends at
    the first origin. `at_floor` marks the rows that are scored by the probability up to their y.
    """
    design, response, random = fit.design, fit.design.reader.response, fit.options.random(3)
    x = fit.draws.params[np.arange(_MODELS) % len(fit.draws.params)].astype(float)
    params, order = design.params(x), design.shared_coefficients.order
    width, fields = int((targets.max(1) - origins).max()), response.fields(params)
    size = _ROOM // (_PATHS * max(width, _MODELS * targets.shape[1]))
    size = int(np.clip(size, 1, min(64, len(origins))))
    length = int((origins[size - 1 :] - origins[: len(origins) - size + 1]).max()) + width
    whole = _stretch(fit, rows, order, at_floor)
    for first, starts in _first_states(fit, rows, origins, x, random):
        for i in range(0, starts.shape[1], size):
            own = np.minimum(i + np.arange(size), starts.shape[1] - 1)
            begin, count = origins[first + i] + 1, len(np.unique(own)) * targets.shape[1]
            at = np.minimum(begin + np.arange(length), rows.size - 1)
            stretch = jax.tree.map(lambda a, at=at: a[at], whole)
            stretch = stretch._replace(
                lags=stretch.lags._replace(sources=stretch.lags.sources - begin)
            )
            gaps, which = np.unique(rows.steps[at] - rows.steps[at - 1], return_inverse=True)
            each = (
                fields,
                *(a[:, which] for a in design.shared_coefficients.moves(params, gaps, _MODELS)),
            )
            each += (starts[:, own][:, :, order], random.integers(2**32, size=(_MODELS, 2)))
            places = origins[first + own] + 1 - begin, targets[first + own] - begin
            *drawn, log_prob = jax.device_get(
                _paths(response.emitter, width, each, stretch, *places)
            )
            drawn = [np.moveaxis(a, -1, 1) for a in drawn]
            drawn = [a.reshape(_MODELS * _PATHS, -1, *a.shape[4:])[:, :count] for a in drawn]
            with np.errstate(invalid="ignore"):
                log_score = np.logaddexp.reduce(log_prob, 0).ravel()[:count] - np.log(_MODELS)
            yield (first + i) * targets.shape[1] + np.arange(count), *drawn, log_score


def _stretch(fit: Fit, rows: FrameRows, order: np.ndarray, at_floor: np.ndarray) -> _Stretch:
    design = fit.design
    F, columns = design.F(rows), np.array(list(design.lags()), int)
    F[..., columns] = 0
    y = (rows.y - design.centre) / design.scale
    given = F[..., order], design.offset(rows), design.values(rows), y
    places = 1.0 * (columns[:, None] == order)
    places = np.broadcast_to(places, (rows.size, *places.shape))
    return _Stretch(*given, at_floor if at_floor.any() else None, Lags.of(design, rows), places)


def _first_states(
    fit: Fit, rows: FrameRows, origins: np.ndarray, params: np.ndarray, random: Any
) -> Iterator[tuple[int, np.ndarray]]:
    """For each block: its first origin, and draws (models, origins, q, paths) of the states."""
    design, method, failed = fit.design, EKF(), False
    states = [warm_start(method, fit.states([-1])[:, 0].astype(float))] * _MODELS
    for first in range(0, len(origins), _BLOCK):
        own, until = origins[first : first + _BLOCK], origins[first : first + _BLOCK + 1][-1]
        later = lengthened(rows.take(slice(own[0] + 1, max(until, own[0] + 1) + 1)))
        starts = []
        for i, x in enumerate(params):
            with held_back():  # Its remedies are for those who call it themselves.
                model = design.build(later, rows.steps[own[0]], x)
                found = run_filter(
                    fit.options.key(3), model, design.y(later), method, state=states[i]
                )
            both = zip(states[i].summary[:2], found[:2], strict=True)
            mean, cov = (np.concatenate([np.asarray(a)[None], b])[own - own[0]] for a, b in both)
            variances, axes = np.linalg.eigh(np.nan_to_num(cov))
            normals = (
                random.normal(size=(*mean.shape, _PATHS // 2)) * variances.clip(0)[..., None] ** 0.5
            )
            starts.append(mean[..., None] + axes @ np.concatenate([normals, -normals], -1))
            states[i], failed = found.state, failed or not found.ok
        yield first, np.stack(starts)
    if failed:
        warn(
            "The filter overflowed between two fits, so these forecasts cannot be trusted. Pass "
            "a later start, or refit_every."
        )


@compiled("emitter", "width", optimised=True)
def _paths(
    emitter: Emitter, width: int, each: tuple, rows: _Stretch, firsts: Array, targets: Array
) -> tuple:
    """Arrays (models, origins, targets, …, paths). `firsts` are the rows after the origins."""
    n, m, _ = rows.F.shape

    def one_model(fields: Any, G: Array, root: Array, starts: Array, seed: Array) -> tuple:
        emission, p = emission_of(emission_model(emitter, m, fields, rows.values), n), G.shape[-1]
        keys = jax.random.split(
            jax.random.wrap_key_data(seed.astype(np.uint32), impl="threefry2x32"), 3
        )
        # All origins share a row's shocks, which would otherwise take most of the time.
        shocks = jax.vmap(apply)(root, jax.random.normal(keys[0], (n, p, _PATHS)))
        noise = jnp.sqrt(diagonal(emission.V))[..., None] * jax.random.normal(
            keys[1], (n, m, _PATHS)
        )

        def from_origin(first: Array, start: Array, targets: Array) -> tuple:
            def one_step(carry: tuple[Array, Array], ahead: Array) -> tuple:
                (state, drawn), t = carry, first + ahead
                state = jnp.concatenate([apply(G[t], state[:p]) + shocks[t], state[p:]])
                fed = rows.lags.take(t).loadings(drawn, first)
                signal = apply(rows.F[t], state) + rows.offset[t]
                signal += (fed * apply(rows.places[t], state)).sum(0)
                at = jax.tree.map(lambda x: x[t], emission)
                y = at.sample(jax.random.fold_in(keys[2], t), signal, noise[t])
                return (state, lax.dynamic_update_slice_in_dim(drawn, y, ahead, 0)), signal

            empty = start, jnp.zeros((width, _PATHS))
            signals: Array
            (_, y), signals = lax.scan(one_step, empty, jnp.arange(width))
            signals, at = signals[targets - first], jax.tree.map(lambda x: x[targets], emission)
            prob, seen = each_emission(Emission.probabilities, at, signals), rows.y[targets]
            at_floor = None if rows.at_floor is None else rows.at_floor[targets]
            log_prob = jax.vmap(log_probability)(at, signals, prob, jnp.nan_to_num(seen), at_floor)
            return y[targets - first], prob, signals, log_prob + 0 * seen

        return jax.vmap(from_origin)(firsts, starts, targets)

    return lax.map(lambda own: one_model(*own), each)


def log_probability(
    at: Emission, signal: Array, prob: Array, y: Array, at_floor: Array | None
) -> Array:
    """Of one y, from draws (m, paths) of its signal for one value of the parameters.

    If it is `at_floor`, this is the probability of all values up to y. None compiles no such case.
    """
    if at.outcome._classes(len(signal)):
        prob = prob.mean(-1)[None] if at.outcome._joint else prob.mean(-1)
        both, counts = at.outcome._tally(prob, y[None])
        return jnp.log((both * counts).sum())
    # Given the parameters the signal is normal, or nearly so. Its draws alone would be too few.
    cov = signal.var(1, ddof=1) + at.V
    log_prob = at.outcome._log_probability(y[None], signal.mean(1), cov, at.V)[0]
    if at_floor is None:
        return log_prob
    if isinstance(at.outcome, Likelihood):
        log_below = jnp.log(at.outcome.cdf(y, signal[0]).mean())
    else:
        log_below = log_ndtr((y - signal.mean()) / jnp.sqrt(cov[0, 0]))
    return jnp.where(at_floor, log_below, log_prob)
