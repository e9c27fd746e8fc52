"""From a fit's draws to the outcome: its fitted values, and paths over future rows."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sunjax.frames.design import Design
from sunjax.frames.fits import Fit
from sunjax.frames.reading.left_side import Transform
from sunjax.frames.reading.rows import FrameRows
from sunjax.frames.responses.base import Emitter, Paths, Response, emission_model
from sunjax.frames.results.summaries import firm_mean, summarise
from sunjax.frames.terms.lag import has_repeats, rows_before
from sunjax.inputs.checks import check_level
from sunjax.inputs.warning import warn
from sunjax.models.emission import Emission, emission_of
from sunjax.numerics.linalg import diagonal
from sunjax.runtime.compiling import compiled, repeated
from sunjax.runtime.placement import in_float64

_CHUNK = 32  # Rows at a time, so that one program serves any length.


@compiled("emitter", size=repeated)
def _outcomes(emitter: Emitter, fields: Any, values: Any, signal: Any, seed: Any) -> tuple:
    """The probabilities given signals (N, m, paths), and with a seed a draw of y."""

    def one(fields: Any, values: Any, signal: Any, key: Any) -> tuple:
        at = emission_at(emitter, len(signal), fields, values)
        prob = at.probabilities(signal)
        if key is None:
            return (prob,)
        first, second = jax.random.split(key)
        noise = jnp.sqrt(diagonal(at.V))[:, None] * jax.random.normal(first, signal.shape)
        return prob, at.sample(second, signal, noise)[0]

    keys = (
        None
        if seed is None
        else jax.random.split(jax.random.key(seed, impl="threefry2x32"), len(signal))
    )
    inputs = fields, values, signal, keys
    if signal.shape[1] > 1:  # Of a choice, each is a lattice of integrals.
        return lax.map(lambda x: one(*x), inputs, batch_size=max(1024 // signal.shape[2], 1))
    return jax.vmap(one)(*inputs)


def emission_at(emitter: Emitter, m: int, fields: Any, values: Any) -> Emission:
    """That of one row, for one value of the parameters."""
    return jax.tree.map(lambda x: x[0], emission_of(emission_model(emitter, m, fields, values), 1))


@in_float64()
def outcomes(fit: Fit, signal: np.ndarray, random: Any = None, at: Any = None) -> list[np.ndarray]:
    """The outcome's probabilities (R, n, m, …) given signals, and with a generator its y.

    The signals are those of the fit's rows, or of those `at` these positions.
    """
    response, (count, n, _), parts = fit.design.reader.response, signal.shape, []
    at, values = np.arange(n) if at is None else at, fit.design.values(fit.rows)
    for first in range(0, n, _CHUNK):
        own = np.minimum(first + np.arange(_CHUNK if n > 1 else 1), n - 1)
        members, fields = fit.members, {k: x.ravel() for k, x in fit.params_at(at[own]).items()}
        known = {name: np.tile(x[at[own]], members) for name, x in values.items()}
        seed, each = random and random.integers(2**63), by_member(signal[:, own], members)
        found = map(
            np.asarray, _outcomes(response.emitter, response.fields(fields), known, each, seed)
        )
        parts.append([np.moveaxis(x, -1, 0).reshape(-1, len(own), *x.shape[1:-1]) for x in found])
    return [np.concatenate(x, 1)[:count, :n] for x in zip(*parts, strict=True)]


def by_member(draws: np.ndarray, members: int) -> np.ndarray:
    """Draws (R, n, …) as (members × n, …, paths). Draw r belongs to member r mod members."""
    whole = draws[np.arange(len(draws) + -len(draws) % members) % len(draws)]
    return np.moveaxis(whole.reshape(-1, members * draws.shape[1], *draws.shape[2:]), 0, -1)


def _sources(design: Design, past: FrameRows, future: FrameRows, strict: bool) -> dict[int, Any]:
    """For each lag, the rows that it looks back to, counted from the past's first."""
    reader, both, found = design.reader, past.followed_by(future), {}
    if has_repeats(both.steps, both.series):
        raise ValueError("With lag(), a forecast needs one row for each time, after the data.")
    is_known = np.r_[~np.isnan(past.y), np.ones(future.size, bool), False]
    for i, lag in design.lags().items():
        found[i] = rows_before(reader.counted(both.steps), lag, both.series)[past.size :]
        for t in np.flatnonzero(~is_known[found[i]])[:strict]:
            ahead = future.steps[t] - lag - reader.clock.steps(reader.clock.times[-1:])
            (time,) = reader.clock.later(ahead.round().astype(int))
            is_inside = future.steps[t] - lag < past.steps.max(initial=-np.inf)
            raise ValueError(
                f"For {reader.index(future)[t]}, lag({lag}) needs the value at {time}, which is "
                f"missing. {'Fill it in' if is_inside else 'Add a row for it'}, or use ar1(), "
                "which needs no values."
            )
    return found


def simulate(fit: Fit, future: FrameRows, groups: bool = True) -> Iterator[tuple[Any, Paths]]:
    """Forecasts with the parameters' uncertainty, for the rows at some positions at a time."""
    design, random = fit.design, fit.options.random(1)
    names, unknown = [x for term in design.terms for x in term.names], np.isnan(future.X)
    unknown[:, list(design.lags())] = False
    for t, i in np.argwhere(unknown)[:1]:
        raise ValueError(f"For {future.times[t]}, {names[i]} needs an earlier row that is missing.")
    for at, ahead, past in fit.futures(future, random, groups):
        y, prob, signal = draw_outcomes(ahead, past, random)
        yield at, in_users_units(design, y, prob, signal, ahead.rows.values)


def draw_outcomes(ahead: Fit, past: FrameRows, random: Any, strict: bool = True) -> tuple:
    """Draws (R, h, …) of y, its probabilities and the signal.

    Lags feed y back. One that is unknown is refused if this is `strict`, and else gives NaN.
    """
    design, future = ahead.design, ahead.rows
    if not design.lags():
        prob, y = outcomes(ahead, signal := ahead.signal(), random)
        return y, prob, signal
    sources, X, steps = _sources(design, past, future, strict), design.X(future), []
    drawn = np.zeros((len(ahead.fixed), future.size))
    for at in np.split(np.arange(future.size), np.flatnonzero(np.diff(future.steps)) + 1):
        loadings = np.tile(X[at], (len(drawn), 1, 1))
        for i, source in sources.items():
            known = np.append(past.y, np.nan)[np.minimum(source[at], past.size)]
            own = source[at] - past.size
            earlier = np.where(own < 0, known, drawn[:, own.clip(0)])
            loadings[..., i] = (earlier - design.centres[i]) / design.scales[i]
        signal = (ahead.states(at) * loadings).sum(-1, keepdims=True)
        signal += future.offset[at, None] / design.scale
        steps.append((*outcomes(ahead, signal, random, at), signal))
        drawn[:, at] = design.centre + design.scale * steps[-1][1]
    if "exposure" in future.values and (drawn > 1e4 * (np.nanmax([0, *past.y]) + 1)).any():
        warn(
            "Some paths explode, because lag() feeds a count into the log of the next mean. Use "
            "the median, or ar1() for the memory of counts."
        )
    prob, y, signal = (np.concatenate(x, 1) for x in zip(*steps, strict=True))
    return y, prob, signal


def in_users_units(design: Design, y: Any, prob: Any, signal: Any, values: Any) -> Paths:
    """From draws of y (R, h), its probabilities and signal (R, h, m, …), and the rows' values."""
    y = y.reshape(y.shape[:2])
    return design.reader.response.paths(y, prob, signal, values, design.centre, design.scale)


def forecast_columns(
    response: Response, paths: Paths, level: float, units: Transform
) -> dict[str, np.ndarray]:
    """The mean, interval and median of y, or for yes or no of its probability.

    Classes count from 0.
    """
    if response.is_yes_or_no:
        return summarise(paths.mean, level) | {"median": np.median(paths.mean, 0)}
    y, levels = units.back(paths.y), [*check_level(level), 0.5]
    lower, upper, median = np.quantile(y, levels, axis=0, method="nearest")
    if response.has_many_classes:
        mean = paths.mean.mean(0) @ np.arange(paths.mean.shape[-1])
    else:
        mean = firm_mean(paths.mean if units.is_linear else y, response.negligible(units.is_linear))
    return {"mean": mean, "lower": lower, "upper": upper, "median": median}


def fitted_in_units(fit: Fit, level: float, units: Transform) -> dict[str, np.ndarray]:
    """The mean of y with its interval, and the median, for `units` that undo a transform.

    Undoing it on the signal alone would leave out the noise, and give the median.
    """
    design = fit.design
    signal = fit.signal()
    if design.reader.response.has_normal_noise:
        centres = design.centre + design.scale * signal[..., 0]
        sds = design.scale * fit.params_at(np.arange(fit.rows.size))["sd(noise)"]
        means = units.normal_mean(centres, sds[np.arange(len(centres)) % fit.members])
        median = np.median(units.back(centres), 0)
        return summarise(means, level) | {"mean": firm_mean(means), "median": median}
    # Other noise has no closed form, so y is drawn as in a forecast. The interval is that without
    # the noise, moved by what the noise adds to the mean.
    prob, y = outcomes(fit, signal, fit.options.random(4))
    paths = in_users_units(design, y, prob, signal, fit.rows.values)
    drawn = units.back(paths.y)
    without_noise = summarise(units.back(paths.mean), level)
    added = firm_mean(drawn) - without_noise["mean"]
    return {name: x + added for name, x in without_noise.items()} | {"median": np.median(drawn, 0)}
