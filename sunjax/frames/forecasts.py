"""From a fit's draws to the outcome: its fitted values, and paths over future rows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sunjax.frames.design import Design, transition
from sunjax.frames.fits import Fit, in_float64
from sunjax.frames.left_side import Transform
from sunjax.frames.responses import Response, emission_model
from sunjax.frames.rows import FrameRows
from sunjax.frames.summaries import firm_mean, summarise
from sunjax.frames.terms.lag import rows_before
from sunjax.inputs.checks import check_level
from sunjax.inputs.warning import warn
from sunjax.models.emission import Emission, each_emission, emission_of
from sunjax.numerics import banded
from sunjax.numerics.linalg import diagonal
from sunjax.runtime.compiling import compiled, repeated

_CHUNK = 32  # Rows at a time, so that one program serves any length.


class Paths(NamedTuple):
    """Draws (R, h) over future rows."""

    y: np.ndarray
    mean: np.ndarray  # Of y given the path. With many classes, their probabilities (R, h, K).


@compiled("kind", size=repeated)
def _outcomes(kind: str, fields: Any, values: Any, signal: Any, seeds: Any) -> tuple:
    """The probabilities given signals (R, h, m), and with seeds (R, 2) a draw of y."""
    _, h, m = signal.shape

    def one(fields: Any, signal: Any, seed: Any) -> tuple:
        emission = emission_of(emission_model(kind, m, fields, values), h)
        prob = each_emission(Emission.probabilities, emission, signal)[..., 0]
        if seed is None:
            return (prob,)
        keys = jax.random.split(jax.random.wrap_key_data(seed, impl="threefry2x32"), h + 1)
        noise = jnp.sqrt(diagonal(emission.V))[..., None] * jax.random.normal(keys[0], signal.shape)
        return prob, jax.vmap(Emission.sample)(emission, keys[1:], signal, noise)[:, 0, 0]

    return jax.vmap(one)(fields, signal[..., None], seeds)


@in_float64()
def outcomes(fit: Fit, rows: FrameRows, signal: np.ndarray, random: Any = None) -> list[np.ndarray]:
    """The outcome's probabilities (R, n, m, …) given these signals, and with a generator its y."""
    design, response, (count, n, _) = fit.design, fit.design.reader.response, signal.shape
    fields, parts = response.fields(design.params(fit.draws.params.astype(float))), []
    for first in range(0, n, _CHUNK):
        at = np.minimum(first + np.arange(_CHUNK if n > 1 else 1), n - 1)
        values = {name: x[at] for name, x in design.values(rows).items()}
        seeds = random and random.integers(2**32, size=(count, 2), dtype=np.uint32)
        parts.append(_outcomes(response.kind, fields, values, signal[:, at], seeds))
    return [np.concatenate(x, 1)[:, :n] for x in zip(*parts, strict=True)]


def moves(design: Design, params: dict[str, Any], gaps: np.ndarray, count: int) -> list[np.ndarray]:
    """G and a root of W (count, gaps, p, p), for the coefficients that drift."""
    both = transition([x for x in design.terms if x.drifts], params, gaps)
    G, W = map(banded.dense, jax.tree.map(lambda x: np.moveaxis(x, -1, 0), both))
    variances, axes = np.linalg.eigh(np.nan_to_num(W))
    both = G, axes * np.sqrt(variances.clip(0))[..., None, :]
    return [np.broadcast_to(x, (count, len(gaps), *G.shape[2:])) for x in both]


def _future_states(fit: Fit, last: int, gaps: np.ndarray, random: Any) -> Any:
    """The coefficients (R, h, p) that drift, from this row on."""
    design, state, path, gap = fit.design, fit.draws.samples[:, last, :, None], [], None
    params = design.params(fit.draws.params.astype(float))
    for own in gaps:
        if own != gap:
            G, root = moves(design, params, np.array([gap := own]), len(state))
        path.append(state := G[:, 0] @ state + root[:, 0] @ random.normal(size=state.shape))
    return np.stack(path, 1)[..., 0]


def _sources(fit: Fit, last: int, future: FrameRows) -> dict[int, np.ndarray]:
    """For each lag, the rows that it looks back to, counted from the data's first."""
    reader, rows, found = fit.design.reader, fit.rows.take(slice(last + 1)), {}
    if (np.diff(steps := np.r_[rows.steps, future.steps]) == 0).any():
        raise ValueError("With lag(), a forecast needs one row for each time, after the data.")
    is_known = np.r_[~np.isnan(rows.y), np.ones(future.size, bool), False]
    for i, lag in fit.design.lags().items():
        found[i] = rows_before(reader.counted(steps), lag)[rows.size :]
        for t in np.flatnonzero(~is_known[found[i]])[:1]:
            ahead = future.steps[t] - lag - reader.clock.steps(reader.clock.times[-1:])
            (time,) = reader.clock.later(ahead.round().astype(int))
            remedy = "Fill it in" if future.steps[t] - lag < steps[last] else "Add a row for it"
            raise ValueError(
                f"For {future.times[t]}, lag({lag}) needs the value at {time}, which is missing. "
                f"{remedy}, or use ar1(), which needs no values."
            )
    return found


def simulate(fit: Fit, future: FrameRows) -> Paths:
    """Forecasts from the last observed row, with the parameters' uncertainty."""
    design, rows, random = fit.design, fit.rows, fit.options.random(1)
    last = int(np.flatnonzero(~np.isnan(rows.y))[-1])
    if future.steps[0] < rows.steps[last]:
        raise ValueError(
            f"A forecast must come after the data, which ends at {rows.times[last]}, but "
            f"begins at {future.times[0]}."
        )
    names, unknown = [x for term in design.terms for x in term.names], np.isnan(future.X)
    unknown[:, list(design.lags())] = False
    for t, i in np.argwhere(unknown)[:1]:
        raise ValueError(f"For {future.times[t]}, {names[i]} needs an earlier row that is missing.")
    states = _future_states(fit, last, np.diff(future.steps, prepend=rows.steps[last]), random)
    ahead = Fit(design, future, fit.options, fit.draws._replace(samples=states), fit.fixed)
    if not design.lags():
        prob, y = outcomes(fit, future, signal := ahead.signal(), random)
        return in_users_units(design, y, prob, signal, future.values.get("trials", 1))

    sources, values, X, steps = (
        _sources(fit, last, future),
        [*rows.y[: last + 1]],
        design.X(future),
        [],
    )
    for t in range(future.size):
        loadings = np.tile(X[t], (len(states), 1))
        for i, source in sources.items():
            loadings[:, i] = (values[source[t]] - design.centres[i]) / design.scales[i]
        signal = (ahead.states([t]) * loadings[:, None]).sum(-1, keepdims=True)
        signal += future.offset[t] / design.scale
        steps.append((*outcomes(fit, future.take([t]), signal, random), signal))
        values.append(design.centre + design.scale * steps[-1][1][:, 0])
    prob, y, signal = (np.concatenate(x, 1) for x in zip(*steps, strict=True))
    if "exposure" in future.values and not y.max() < 1e4 * (np.nanmax(rows.y) + 1):
        warn(
            "Some paths explode, because lag() feeds a count into the log of the next mean. Use "
            "the median, or ar1() for the memory of counts."
        )
    return in_users_units(design, y, prob, signal, future.values.get("trials", 1))


def in_users_units(design: Design, y: Any, prob: Any, signal: Any, trials: Any) -> Paths:
    """From draws of y (R, h), and of its probabilities and signal (R, h, m, …)."""
    kind, y = design.reader.response.kind, y.reshape(y.shape[:2])
    if kind == "categorical":
        return Paths(y, prob)
    mean = {"continuous": signal, "censored": y[..., None]}.get(kind, prob)[:, :, 0] * trials
    return Paths(*(design.centre + design.scale * x for x in (y, mean)))


def forecast_columns(
    response: Response, paths: Paths, level: float, units: Transform
) -> dict[str, np.ndarray]:
    """The mean, interval and median of y, or for yes or no of its probability.

    Classes count from 0.
    """
    if response.kind in ("binary", "logit"):
        return summarise(paths.mean, level) | {"median": np.median(paths.mean, 0)}
    y, levels = units.back(paths.y), [*check_level(level), 0.5]
    lower, upper, median = np.quantile(y, levels, axis=0, method="nearest")
    if response.has_many_classes:
        mean = paths.mean.mean(0) @ np.arange(paths.mean.shape[-1])
    else:
        mean = firm_mean(paths.mean if units.is_linear else y, response.negligible)
    return {"mean": mean, "lower": lower, "upper": upper, "median": median}
