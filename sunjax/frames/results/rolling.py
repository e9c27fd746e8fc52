"""Forecasts of one series from many origins, for a few values of the parameters.

1. For each value, a Gaussian filter carries the states from origin to origin.
2. At each origin, states are drawn from the filter's law.
3. One compiled scan runs all these on, draws y, feeds it back through any lags, and scores it.

The origins are taken in blocks, so the memory does not grow with their number. `rolling_series.py`
does the same for many series. It takes one origin at a time, which would be far too slow for the
thousands of origins that one series may have.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr

from sunjax.filters.driver import FilterResult, run_filter, warm_start
from sunjax.filters.ekf import EKF
from sunjax.filters.state import FilterState
from sunjax.frames.coefficients import covariance_root
from sunjax.frames.fits import Fit
from sunjax.frames.options import Stream
from sunjax.frames.reading.rows import lengthened
from sunjax.frames.responses.base import Emitter, Fields, emission_model
from sunjax.frames.results.forecasts import OutcomeDraws
from sunjax.frames.results.lags import Lags
from sunjax.frames.results.origins import PARAMETER_SETS, Forecasts, Origins, log_score_of
from sunjax.inputs.types import Numbers
from sunjax.inputs.warning import held_back, warn
from sunjax.models.emission import Emission, each_emission, emission_of
from sunjax.numerics.linalg import apply, diagonal
from sunjax.outcomes.likelihood import Likelihood
from sunjax.runtime.compiling import compiled

_PATHS = 48  # From each origin, for each value of the parameters. More are smoother and slower.
# These three bound the memory. Smaller values take more calls.
_FILTERED_AT_ONCE = 256  # Origins.
_SIMULATED_AT_ONCE = 64  # Origins, at most.
_ROOM = 2**20  # Numbers in an array of paths.


class _Stretch(NamedTuple):
    """The n rows that follow some origins, in the model's units."""

    F: Numbers  # (n, m, q) With the coefficients that drift first, and zero for the lags.
    offset: Numbers  # (n,)
    values: dict[str, np.ndarray]  # (n,) The outcome's arguments.
    y: Numbers  # (n,)
    at_floor: Numbers | None  # As in `Origins`.
    lags: Lags  # Their sources count from the first of these rows.
    lag_selection: Numbers  # (n, L, q) It picks each lag's coefficient out of the state.

    @classmethod
    def of(cls, fit: Fit, origins: Origins) -> "_Stretch":
        """The stretch of all rows."""
        design = fit.design
        rows = origins.rows
        order = design.shared_coefficients.order
        lag_columns = np.array(list(design.lags()), int)
        F = design.F(rows)
        F[..., lag_columns] = 0
        selection = (lag_columns[:, None] == order).astype(float)
        return cls(
            F=F[..., order],
            offset=design.offset(rows),
            values=design.values(rows),
            y=design.standardised(rows.y),
            at_floor=origins.at_floor,
            lags=Lags.of(design, rows),
            lag_selection=np.broadcast_to(selection, (rows.size, *selection.shape)),
        )

    def take(self, positions: np.ndarray) -> "_Stretch":
        """The shorter stretch of the rows at these positions."""
        shorter = jax.tree.map(lambda array: array[positions], self)
        lags = shorter.lags._replace(sources=shorter.lags.sources - positions[0])
        return shorter._replace(lags=lags)


class _Model(NamedTuple):
    """What depends on the parameters. Outside `_paths`, each array has their values first."""

    fields: Fields
    G: Numbers  # (n, p, p)
    W_root: Numbers  # (n, p, p)
    states: Numbers  # (origins, q, paths) Draws at each origin.
    seed: Numbers  # (2,)


class _Simulated(NamedTuple):
    """Each array begins with (values of the parameters, origins, targets)."""

    y: Array  # (…, paths)
    prob: Array  # (…, m, …, paths)
    signal: Array  # (…, m, paths)
    log_prob: Array  # Of the y that was observed.


def rolling_forecasts(fit: Fit, origins: Origins) -> Iterator[Forecasts]:
    """The forecasts of one series, from some origins at a time."""
    design = fit.design
    response = design.reader.response
    coefficients = design.shared_coefficients
    random = fit.options.random(Stream.BACKTEST)
    x = fit.coordinates[np.arange(PARAMETER_SETS) % fit.num_draws].astype(float)
    params = design.params(x)
    fields = response.fields(params)
    all_rows = _Stretch.of(fit, origins)
    gap_before = np.diff(origins.rows.steps, prepend=np.nan)
    num_targets = origins.targets.shape[1]
    size, reach, length = _shapes_of(origins)

    for first, states in _states_at_origins(fit, origins, x, random):
        for start in range(0, states.shape[1], size):
            # Every call has the same shapes, so the last origin and the last row may repeat.
            in_block = np.minimum(start + np.arange(size), states.shape[1] - 1)
            which = first + in_block
            first_row = origins.positions[which[0]] + 1
            rows = np.minimum(first_row + np.arange(length), origins.rows.size - 1)

            gaps, gap_of_row = np.unique(gap_before[rows], return_inverse=True)
            moves = coefficients.moves(params, gaps, PARAMETER_SETS)
            models = _Model(
                fields=fields,
                G=moves.G[:, gap_of_row],
                W_root=moves.W_root[:, gap_of_row],
                states=states[:, in_block][:, :, coefficients.order],
                seed=random.integers(2**32, size=(PARAMETER_SETS, 2)),
            )
            firsts = origins.positions[which] + 1 - first_row
            targets = origins.targets[which] - first_row
            simulated = _paths(
                response.emitter, reach, models, all_rows.take(rows), firsts, targets
            )
            places = np.arange(which[0] * num_targets, (which[-1] + 1) * num_targets)
            yield _as_forecasts(jax.device_get(simulated), places)


class _Shapes(NamedTuple):
    """Those of a call of `_paths`."""

    size: int  # Its number of origins.
    reach: int  # The most rows from an origin to its last target.
    length: int  # The most rows from its first origin to its last target.


def _shapes_of(origins: Origins) -> _Shapes:
    count, num_targets = origins.targets.shape
    positions = origins.positions
    reach = int((origins.targets.max(1) - positions).max())
    numbers_for_an_origin = _PATHS * max(reach, PARAMETER_SETS * num_targets)
    size = max(min(_ROOM // numbers_for_an_origin, _SIMULATED_AT_ONCE, count), 1)
    first_to_last = positions[size - 1 :] - positions[: count - size + 1]
    return _Shapes(size=size, reach=reach, length=int(first_to_last.max()) + reach)


def _as_forecasts(simulated: _Simulated, places: np.ndarray) -> Forecasts:
    """The forecasts of the first targets, which have these places. The others only filled up."""

    def as_draws(array: Array) -> np.ndarray:
        paths_second = np.moveaxis(np.asarray(array), -1, 1)
        draws = paths_second.reshape(PARAMETER_SETS * _PATHS, -1, *paths_second.shape[4:])
        return draws[:, : len(places)]

    draws = OutcomeDraws(
        y=as_draws(simulated.y), prob=as_draws(simulated.prob), signal=as_draws(simulated.signal)
    )
    log_score = log_score_of(np.asarray(simulated.log_prob)).ravel()
    return Forecasts(places=places, draws=draws, log_score=log_score[: len(places)])


def _states_at_origins(
    fit: Fit, origins: Origins, x: np.ndarray, random: np.random.Generator
) -> Iterator[tuple[int, np.ndarray]]:
    """For each block of origins: the number of its first, and draws of the states at each.

    The draws are (values of the parameters, origins, q, paths), for the values x (…, k).
    """
    design = fit.design
    method = EKF()
    key = fit.options.key(Stream.BACKTEST)
    filter_states = [warm_start(method, fit.last_states().astype(float))] * len(x)
    has_failed = False
    for first in range(0, len(origins.positions), _FILTERED_AT_ONCE):
        block = origins.positions[first : first + _FILTERED_AT_ONCE]
        # The filter runs on to the next block's first origin, and over at least one row.
        last_row = origins.positions[: first + _FILTERED_AT_ONCE + 1][-1]
        last_row = max(last_row, block[0] + 1)
        rows = lengthened(origins.rows.take(slice(block[0] + 1, last_row + 1)))
        draws = []
        for i, state in enumerate(filter_states):
            with held_back():  # Its remedies are for those who call it themselves.
                model = design.build(rows, origins.rows.steps[block[0]], x[i])
                filtered = run_filter(key, model, design.y(rows), method, state=state)
            draws.append(_draw_states(state, filtered, block - block[0], random))
            filter_states[i] = filtered.state
            has_failed = has_failed or not filtered.ok
        yield first, np.stack(draws)
    if has_failed:
        warn(
            "The filter overflowed between two fits, so these forecasts cannot be trusted. Pass "
            "a later start, or refit_every."
        )


def _draw_states(
    start: FilterState, filtered: FilterResult, steps: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Draws (steps, q, paths) from a filter's law after these numbers of steps, which may be 0."""
    mean = np.concatenate([np.asarray(start.summary.mean)[None], filtered.mean])[steps]
    cov = np.concatenate([np.asarray(start.summary.cov)[None], filtered.cov])[steps]
    normals = random.normal(size=(*mean.shape, _PATHS // 2))
    antithetic = np.concatenate([normals, -normals], -1)  # So that the draws' mean is exact.
    return mean[..., None] + covariance_root(cov) @ antithetic


@compiled("emitter", "reach", optimised=True)
def _paths(
    emitter: Emitter, reach: int, models: _Model, rows: _Stretch, firsts: Array, targets: Array
) -> _Simulated:
    """Simulate `reach` rows from each origin under each model, and keep the targets.

    `firsts` (origins,) are the rows after the origins. They and `targets` count within the stretch.
    """
    n, m, _ = rows.F.shape

    def under_model(model: _Model) -> _Simulated:
        emission = emission_of(emission_model(emitter, m, model.fields, rows.values), n)
        p = model.G.shape[-1]
        key = jax.random.wrap_key_data(
            jnp.asarray(model.seed).astype(np.uint32), impl="threefry2x32"
        )
        shock_key, noise_key, outcome_key = jax.random.split(key, 3)
        # All origins share a row's shocks, which would otherwise take most of the time.
        shocks = jax.vmap(apply)(model.W_root, jax.random.normal(shock_key, (n, p, _PATHS)))
        noise_sd = jnp.sqrt(diagonal(emission.V))[..., None]
        noise = noise_sd * jax.random.normal(noise_key, (n, m, _PATHS))

        def from_origin(first: Array, state: Array, targets: Array) -> _Simulated:
            def step(carry: tuple[Array, Array], ahead: Array) -> tuple[tuple[Array, Array], Array]:
                state, drawn = carry
                t = first + ahead
                moved = apply(model.G[t], state[:p]) + shocks[t]
                state = jnp.concatenate([moved, state[p:]])
                lag_loadings = rows.lags.take(t).loadings(drawn, first)
                signal = apply(rows.F[t], state) + rows.offset[t]
                signal += (lag_loadings * apply(rows.lag_selection[t], state)).sum(0)
                of_row = jax.tree.map(lambda array: array[t], emission)
                y = of_row.sample(jax.random.fold_in(outcome_key, t), signal, noise[t])
                return (state, lax.dynamic_update_slice_in_dim(drawn, y, ahead, 0)), signal

            nothing_drawn = jnp.zeros((reach, _PATHS))
            (_, y), signals = lax.scan(step, (state, nothing_drawn), jnp.arange(reach))
            return _scored(emission, rows, targets, y[targets - first], signals[targets - first])

        return jax.vmap(from_origin)(firsts, jnp.asarray(model.states), targets)

    return lax.map(under_model, models)


def _scored(
    emission: Emission, rows: _Stretch, targets: Array, y: Array, signal: Array
) -> _Simulated:
    """The draws at one origin's targets, with their probabilities and that of the observed y."""
    of_targets = jax.tree.map(lambda array: array[targets], emission)
    prob = jnp.asarray(each_emission(Emission.probabilities, of_targets, signal))
    observed = rows.y[targets]
    at_floor = None if rows.at_floor is None else rows.at_floor[targets]
    log_prob = jax.vmap(log_probability)(of_targets, signal, prob, observed, at_floor)
    return _Simulated(y=y, prob=prob, signal=signal, log_prob=log_prob)


def log_probability(
    emission: Emission, signal: Array, prob: Array, y: Array, at_floor: Array | None
) -> Array:
    """The log predictive probability or density of one y, for one value of the parameters.

    It takes draws (m, paths) of the signal, and the probabilities given each. It is NaN if y is
    missing. If y is `at_floor`, this is the probability of all values up to y.
    """
    log_prob = _log_probability_of_seen(emission, signal, prob, jnp.nan_to_num(y), at_floor)
    return jnp.where(jnp.isnan(y), jnp.nan, log_prob)


def _log_probability_of_seen(
    emission: Emission, signal: Array, prob: Array, y: Array, at_floor: Array | None
) -> Array:
    outcome = emission.outcome
    if outcome._classes(len(signal)):
        mean_prob = prob.mean(-1)[None] if outcome._joint else prob.mean(-1)
        of_each_class, is_observed_class = outcome._tally(mean_prob, y[None])
        return jnp.log((of_each_class * is_observed_class).sum())

    # Given the parameters the signal is normal, or nearly so. Its draws alone would be too few.
    cov = signal.var(1, ddof=1) + emission.V
    log_prob = outcome._log_probability(y[None], signal.mean(1), cov, emission.V)[0]
    if at_floor is None:
        return log_prob
    if isinstance(outcome, Likelihood):
        log_below = jnp.log(outcome.cdf(y, signal[0]).mean())
    else:
        log_below = log_ndtr((y - signal.mean()) / jnp.sqrt(cov[0, 0]))
    return jnp.where(at_floor, log_below, log_prob)
