"""From a fit's draws to draws of y, over the data's rows or over future ones.

A forecast is a simulation from the posterior predictive law. Each of the R draws takes its own
parameters and its last state, and then for each future row

    θ_t = G θ_{t−1} + N(0, W),    signal_t = offset_t + F_t θ_t,    y_t is drawn given the signal.

`Fit.futures` moves the states, and this file does the rest.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.frames.design import Design
from sunjax.frames.fits import Fit
from sunjax.frames.options import Stream
from sunjax.frames.reading.left_side import Transform
from sunjax.frames.reading.rows import FrameRows
from sunjax.frames.responses.base import Emitter, Fields, Paths, Response, emission_model
from sunjax.frames.results.lags import lags_ahead
from sunjax.frames.results.summaries import firm_mean, summarise
from sunjax.inputs.checks import check_level
from sunjax.inputs.types import Numbers
from sunjax.inputs.warning import warn
from sunjax.models.emission import Emission, emission_of
from sunjax.numerics.linalg import diagonal
from sunjax.runtime.compiling import compiled, repeated
from sunjax.runtime.placement import in_float64

_CHUNK = 32  # Rows at a time, so that one program serves any length.
_CHOICES_AT_ONCE = 1024  # Each takes a lattice of integrals. More at once take more memory.
_EXPLOSION = 1e4  # A count that is so many times the data's largest has exploded.


class OutcomeDraws(NamedTuple):
    """R draws for each of n rows, in the model's units."""

    y: np.ndarray  # (R, n)
    prob: np.ndarray  # (R, n, m, …) The outcome's probabilities or its mean, given the signal.
    signal: np.ndarray  # (R, n, m)

    def in_users_units(self, design: Design, values: Mapping[str, np.ndarray]) -> Paths:
        """The draws of y and of its mean. `values` are the outcome's arguments in these rows."""
        response = design.reader.response
        return response.paths(self.y, self.prob, self.signal, values, design.centre, design.scale)


# From the signal to y.


class Chunk(NamedTuple):
    """A few rows as one batch, with a member for each of a fit's parameter sets and each row."""

    places: np.ndarray  # (rows,) Among those that were asked for. The last repeats to fill it.
    num_sets: int
    fields: Fields  # (sets × rows, …) What the parameters give the outcome.
    values: dict[str, np.ndarray]  # (sets × rows,) The outcome's other arguments.

    def of_rows(self, column: np.ndarray) -> np.ndarray:
        """Each member's entry (sets × rows,) of a column (n,)."""
        return np.tile(column[self.places], self.num_sets)

    def of_draws(self, draws: np.ndarray) -> np.ndarray:
        """Each member's draws (sets × rows, …, paths), from draws (R, n, …).

        Draw r belongs to the set r mod sets. The first draws repeat, to give all sets as many.
        """
        count = len(draws)
        filled = np.arange(count + -count % self.num_sets) % count
        own = draws[:, self.places][filled]
        by_member = own.reshape(-1, self.num_sets * len(self.places), *draws.shape[2:])
        return np.moveaxis(by_member, 0, -1)

    def to_draws(self, by_member: Numbers) -> np.ndarray:
        """The inverse of `of_draws`: (R or more, rows, …), from (sets × rows, …, paths)."""
        paths_first = np.moveaxis(np.asarray(by_member), -1, 0)
        return paths_first.reshape(-1, len(self.places), *paths_first.shape[2:])


def chunks(fit: Fit, positions: np.ndarray, size: int) -> Iterator[Chunk]:
    """The fit's rows at these positions, in chunks of exactly this size."""
    values = fit.design.values(fit.rows)
    num_sets = fit.num_parameter_sets
    for first in range(0, len(positions), size):
        places = np.minimum(first + np.arange(size), len(positions) - 1)
        rows = positions[places]
        params = {name: value.ravel() for name, value in fit.params_at(rows).items()}
        yield Chunk(
            places=places,
            num_sets=num_sets,
            fields=fit.design.reader.response.fields(params),
            values={name: np.tile(column[rows], num_sets) for name, column in values.items()},
        )


def emission_at(
    emitter: Emitter, m: int, fields: Fields, values: Mapping[str, Numbers]
) -> Emission:
    """The way from m signals to y in one row, for one value of the parameters."""
    over_one_step = emission_of(emission_model(emitter, m, fields, values), 1)
    return jax.tree.map(lambda array: array[0], over_one_step)


@compiled("emitter", size=repeated)
def _outcomes(
    emitter: Emitter, fields: Fields, values: dict[str, Array], signal: Array, seed: Array | None
) -> tuple[Array, Array | None]:
    """The probabilities given signals (members, m, paths), and with a seed a draw of y for each."""
    members, m, paths = signal.shape

    def of_member(
        fields: Fields, values: dict[str, Array], signal: Array, key: Array | None
    ) -> tuple[Array, Array | None]:
        emission = emission_at(emitter, m, fields, values)
        prob = jnp.asarray(emission.probabilities(signal))  # A formula has one outcome.
        if key is None:
            return prob, None
        noise_key, outcome_key = jax.random.split(key)
        sd = jnp.sqrt(diagonal(emission.V))[:, None]
        noise = sd * jax.random.normal(noise_key, signal.shape)
        return prob, emission.sample(outcome_key, signal, noise)[0]

    keys = None
    if seed is not None:
        keys = jax.random.split(jax.random.key(seed, impl="threefry2x32"), members)
    inputs = fields, values, signal, keys
    if m == 1:
        return jax.vmap(of_member)(*inputs)
    batch_size = max(_CHOICES_AT_ONCE // paths, 1)
    return lax.map(lambda member: of_member(*member), inputs, batch_size=batch_size)


@in_float64()
def _outcomes_in_chunks(
    fit: Fit, signal: np.ndarray, positions: np.ndarray, random: np.random.Generator | None
) -> list[np.ndarray]:
    """The results of `_outcomes` as (R, n, …). Without a generator there is no y among them."""
    emitter = fit.design.reader.response.emitter
    count, n, _ = signal.shape
    by_chunk = []
    for chunk in chunks(fit, positions, _CHUNK if n > 1 else 1):
        seed = None if random is None else random.integers(2**63)
        results = _outcomes(emitter, chunk.fields, chunk.values, chunk.of_draws(signal), seed)
        by_chunk.append([chunk.to_draws(result) for result in results if result is not None])
    return [np.concatenate(parts, 1)[:count, :n] for parts in zip(*by_chunk, strict=True)]


def probabilities(fit: Fit) -> np.ndarray:
    """The outcome's probabilities or its mean (R, n, m, …) in the fit's rows."""
    (prob,) = _outcomes_in_chunks(fit, fit.signal(), np.arange(fit.rows.size), None)
    return prob


def draw_outcomes(fit: Fit, random: np.random.Generator) -> OutcomeDraws:
    """A new y in each of the fit's rows for each draw, with the loadings that those rows have."""
    signal = fit.signal()
    prob, y = _outcomes_in_chunks(fit, signal, np.arange(fit.rows.size), random)
    return OutcomeDraws(y=y, prob=prob, signal=signal)


def replicates(fit: Fit) -> Paths:
    """Draws of what y might have been in the data's rows, in the user's units."""
    draws = draw_outcomes(fit, fit.options.random(Stream.REPLICATES))
    return draws.in_users_units(fit.design, fit.rows.values)


# Future rows.


def simulate(
    fit: Fit, future: FrameRows, groups: bool = True
) -> Iterator[tuple[np.ndarray, Paths]]:
    """Forecasts for some of the future's rows at a time: their positions, and their paths."""
    _check_covariates_are_known(fit.design, future)
    random = fit.options.random(Stream.FORECAST)
    for positions, ahead, past in fit.futures(future, random, groups):
        draws = draw_future(ahead, past, random)
        yield positions, draws.in_users_units(fit.design, ahead.rows.values)


def _check_covariates_are_known(design: Design, future: FrameRows) -> None:
    is_unknown = np.isnan(future.X)
    is_unknown[:, list(design.lags())] = False  # Those are simulated.
    if is_unknown.any():
        row, column = np.argwhere(is_unknown)[0]
        names = [name for term in design.terms for name in term.names]
        raise ValueError(
            f"For {future.times[row]}, {names[column]} needs an earlier row that is missing, or "
            "has no value itself. The forecast cannot do without it."
        )


def draw_future(
    ahead: Fit, past: FrameRows, random: np.random.Generator, strict: bool = True
) -> OutcomeDraws:
    """Draws of y over the rows of `ahead`, which has their states. They follow the `past`.

    Lags feed y back. One that is unknown is refused if this is `strict`, and else gives NaN.
    """
    design = ahead.design
    future = ahead.rows
    if not design.lags():
        return draw_outcomes(ahead, random)

    lags = lags_ahead(design, past, future, strict)
    lag_columns = list(design.lags())
    X = design.X(future)
    offset = design.offset(future)
    count = ahead.num_draws
    drawn = np.zeros((future.size, count))
    by_time = []
    new_times = np.flatnonzero(np.diff(future.steps)) + 1
    for rows in np.split(np.arange(future.size), new_times):
        loadings = np.tile(X[rows], (count, 1, 1))
        fed_back = lags.take(rows).loadings(drawn, past.size)
        loadings[..., lag_columns] = np.moveaxis(fed_back, -1, 0)
        signal = (ahead.states(rows) * loadings).sum(-1, keepdims=True)
        signal += offset[rows, None]
        prob, y = _outcomes_in_chunks(ahead, signal, rows, random)
        drawn[rows] = y.T
        by_time.append(OutcomeDraws(y=y, prob=prob, signal=signal))

    is_count = "exposure" in future.values
    if is_count and (drawn > _EXPLOSION * (np.nanmax(past.y, initial=0) + 1)).any():
        warn(
            "Some paths explode, because lag() feeds a count into the log of the next mean. Use "
            "the median, or ar1() for the memory of counts."
        )
    return jax.tree.map(lambda *parts: np.concatenate(parts, 1), *by_time)


def forecast_columns(
    response: Response, paths: Paths, level: float, units: Transform
) -> dict[str, np.ndarray]:
    """The mean, interval and median (n,) of y, or for yes or no of its probability.

    Classes count from 0.
    """
    if response.is_yes_or_no:
        return summarise(paths.mean, level) | {"median": np.median(paths.mean, 0)}
    y = units.back(paths.y)
    # The nearest draw, so that the interval of a count ends in whole numbers.
    lower, upper, median = np.quantile(y, [*check_level(level), 0.5], axis=0, method="nearest")
    if response.has_many_classes:
        mean = paths.mean.mean(0) @ np.arange(paths.mean.shape[-1])
    else:
        # A path's mean of y is less noisy than its draw, but does not pass through a transform.
        averaged = paths.mean if units.is_linear else y
        mean = firm_mean(averaged, response.negligible(units.is_linear))
    return {"mean": mean, "lower": lower, "upper": upper, "median": median}
