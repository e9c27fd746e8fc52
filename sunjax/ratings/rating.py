"""`rate`, and the ratings that it returns."""

from typing import Any

import jax
import numpy as np

from sunjax.inputs import checks
from sunjax.inputs.columns import categories_of
from sunjax.inputs.extras import pd
from sunjax.inputs.warning import warn
from sunjax.models.series import read_outcomes
from sunjax.numerics.special import central_width
from sunjax.outcomes.binary import Binary
from sunjax.outcomes.continuous import Continuous
from sunjax.outcomes.ordinal import Ordinal
from sunjax.ratings import doubts
from sunjax.ratings.filtering import predictive_prob
from sunjax.ratings.games import predictions
from sunjax.ratings.learning import learn
from sunjax.ratings.propagation import Parameters, fit_sites
from sunjax.ratings.records import Record, read_record
from sunjax.ratings.skills import (
    TOLERANCE,
    arrange,
    check_games,
    check_outcome,
    check_variances,
    conclude,
    outcome_in_order,
)
from sunjax.ratings.timelines import Timelines
from sunjax.runtime.compiling import compiled, own_rules
from sunjax.runtime.failures import report
from sunjax.runtime.padding import extend, rounded_up
from sunjax.runtime.placement import in_float64
from sunjax.runtime.waiting import one_call

_predictions = compiled()(predictions)


def rate(
    first: Any,
    second: Any,
    y: Any,
    *,
    times: Any,
    unit: str = "day",
    X: Any = None,
    outcome: Any = None,
    W: float | None = None,
    P0: float | None = None,
    coefficients: Any = None,
    progress: bool = False,
    V: float | None = None,
    a0: float | None = None,
) -> "Ratings":
    """Skills that change over time, from games between named competitors.

        z = skill of first − skill of second + X β + N(0, V)

    A skill is N(a0, P0) at its owner's first game, and then a random walk. What is not given is
    learnt, if the games can tell it. This is an approximation that takes competitors as
    independent. It computes in float64.

    Args:
        first: (n,) names, which are any hashable values. A tuple is a team, whose skills add.
        second: the same, for the other side.
        y: (n,), in any order of time. A missing value is a game that has not been played.
        times: (n,) numbers or dates.
        unit: what dates count in, as in `level`.
        X: (n,) or (n, k), such as 1 where `first` is at home.
        outcome: `Binary()`, `Ordinal`, `Continuous()` or a `Likelihood`. By default y is 1 if
            `first` won and 0 if not, or else 0, 1 and 2 are a loss, a draw and a win.
        W: the variance of a skill's drift in a unit of time.
        P0: the variance of a skill at its owner's first game.
        coefficients: (k,) β.
        progress: whether to show the learning on standard error.
        V: the variance of the noise. It is learnt for margins, and is otherwise 1.
        a0: the mean of a first skill. It is learnt if sides differ in size, and is otherwise 0.
            With both W and P0 given, V and a0 stay at 1 and 0 unless the games contradict that.

    Returns:
        `Ratings`.

    Example:
        >>> games = ["Ada", "Bo", "Ada"], ["Bo", "Cy", "Cy"], [1, 1, 1]
        >>> sunjax.rate(*games, times=[0, 1, 2], W=0.01, P0=1).table().index.tolist()
        ['Ada', 'Bo', 'Cy']
    """
    record = read_record(first, second, times, unit, X)
    check_variances(W=W, P0=P0, V=V)
    checks.check_finite(a0=0.0 if a0 is None else a0)
    if coefficients is not None or X is None:
        coefficients = np.ravel(checks.as_exact("coefficients", [] if X is None else coefficients))
        checks.check_finite(coefficients=coefficients)
        if len(coefficients) != record.X.shape[1]:
            raise ValueError(
                f"X has {record.X.shape[1]} columns, but there are {len(coefficients)} coefficients"
            )
    if outcome is None:
        found = categories_of(y)
        has_draws = len(found.names) > 2 if found else (checks.as_array("y", y) >= 2).any()
        outcome = None if has_draws else Binary()
    y = _read_y(record, y, outcome)
    notes = _doubts(record, played := ~np.isnan(y), 0)
    if outcome is None and not (y == 0).any():
        notes.append(
            "y is read as 0 for a loss of first, 1 for a draw and 2 for a win, and no game was "
            "lost. If 1 and 2 name the side that won, pass 2 - y."
        )
    if W is None and not doubts.can_show_drift(record, played):
        W = 0.0
        notes.append("Nobody plays at two times, so skills are taken not to drift. Else give W.")
    if V is None and not (isinstance(outcome, Continuous) and played.any()):
        V = 1.0
    if a0 is None and not np.ptp(record.sizes[played], axis=1).any():
        a0 = 0.0
    numbers: Any = (x if x is None else np.float64(x) for x in (W, P0, V, a0))
    given = Parameters._make([*numbers, coefficients, outcome])
    return Ratings(record, y, given, None, progress, notes=notes)


def _doubts(record: Record, played: np.ndarray, known: int) -> list[str]:
    found = doubts.about_names(record.names, known) + doubts.about_leagues(record, played)
    return found + doubts.about_line_ups(record)


def _read_y(record: Record, y: Any, outcome: Any) -> np.ndarray:
    outcome = Ordinal([-1, 1]) if outcome is None else outcome
    checks.check_shape("y", np.broadcast_to(0, np.shape(y)), (len(record.X),))
    y = read_outcomes(check_outcome(outcome), 1, y).astype(float)
    check_games(record.appearances(), y, record.when(), record.X, outcome)
    return y


class Ratings:
    """What `rate` found. Its arrays are NumPy's, in the order of the rows. Its tables need pandas.

    Attributes:
        mean: (n, 2) of each side's skill at each game, given all games.
        sd: (n, 2).
        predictive_prob: (n, …) each game's probabilities, or its expected margin, given only the
            games at earlier times and the parameters.
        W: given or learnt, like the next five.
        P0: the variance of a first skill.
        V: that of the noise.
        a0: the mean of a first skill.
        outcome: with the margin for a draw as its cutpoints.
        coefficients: (k,) of X.
        log_likelihood: EP's value.
        ok: whether the skills and the learning converged.
    """

    V, a0, _notes = 1.0, 0.0, ()  # For pickles from before these.

    @one_call(silent=True)
    @own_rules()
    def __init__(
        self,
        record: Record,
        y: np.ndarray,
        given: Parameters,
        before: Any,
        progress: bool,
        *,
        notes: Any = (),
    ) -> None:
        for note in notes:
            warn(note)
        n, times, who = len(y), record.when(), record.appearances()
        sizes = rounded_up(n, 1.1), rounded_up(len(who.game), 1.1)
        games, order, own = arrange(who, y, times, record.X, *sizes)
        params = given._replace(
            outcome=given.outcome and outcome_in_order(given.outcome, order, y.dtype)
        )
        real, learnt = games.sign != 0, True
        sites: Any = np.zeros((2, len(own)))
        if before is not None:
            sites = extend(before.T, len(who.game), 0).T[:, own] * real
        with in_float64():
            if any(x is None for x in params):
                params, sites, learnt = learn(games, params, progress)
            on_device = jax.device_put(games)
            found = fit_sites(on_device, params, sites, TOLERANCE)
            prob = predictive_prob(on_device, params)
            skills, failures, both = jax.device_get(
                conclude(on_device, params, found, prob, TOLERANCE, order)
            )
            params, sites = jax.device_get((params, found.sites))
        if report((skills, failures)).ok and not learnt:
            warn("Learning did not converge, so W, P0 and the coefficients may be off. Give some.")

        self.mean, self.sd, self.predictive_prob = (
            np.where(record.sizes.any(1), x[:n].T, np.nan).T for x in skills[:3]
        )
        self.W, self.P0, self.V, self.a0 = map(float, params[:4])
        self.coefficients, self.outcome = params.coefficients, given.outcome or params.outcome
        self.log_likelihood, self.ok = float(skills.log_likelihood), bool(skills.ok) and learnt
        self._record, self._y, self._notes = record, y, notes
        self._sites, rows = sites[:, real][:, np.argsort(own[real])], who.game[own]
        arrays = who.players[own], rows, times[rows], both[0] + sites, both[1] + sites
        self._timelines = Timelines(*(x[..., real] for x in arrays), self.W, self.P0)  # type: ignore[call-arg]

    def __repr__(self) -> str:
        sizes = f"{len(self._record.names):,} competitors and {len(self._y):,} games"
        values = f"W={self.W:.3g}, P0={self.P0:.3g}, V={self.V:.3g}, a0={self.a0:.3g}"
        values += f", coefficients={self.coefficients.round(3)}, outcome={self.outcome}"
        return "\n".join([f"Ratings of {sizes}: {values}, ok={self.ok}", *self._notes])

    def _skills(self, players: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = self._timelines.at(players, times)
        return self.a0 + mean, variance

    def table(self, time: Any = None) -> Any:
        """The ranking at a time, given all games: the `mean` and `sd`, and the `games` until then.

        Args:
            time: by default that of the last game that was played. Later competitors are left out.
        """
        record, lines, played = self._record, self._timelines, ~np.isnan(self._y)
        if time is None:
            at = record.when()[played | ~played.any()].max()
        else:
            (at,) = record.when(record.read_times("time", [time]))
        everyone, so_far = np.arange(len(record.names)), (lines.times <= at) & played[lines.rows]
        mean, variance = self._skills(everyone, np.full(len(everyone), at))
        games = np.bincount(lines.players[so_far], minlength=len(everyone))
        names = pd.Index(list(record.names), name="name", tupleize_cols=False)
        table = pd.DataFrame({"mean": mean, "sd": np.sqrt(variance), "games": games}, names)
        return table[games > 0].sort_values("mean", ascending=False)

    def history(self, name: Any, level: float = 0.9) -> Any:
        """A skill at the times of its games: its `mean`, `sd`, `lower` and `upper`.

        Args:
            name: the competitor.
            level: the probability between `lower` and `upper`.
        """
        if name not in self._record.names:
            raise ValueError(f"{name!r} has played no game")
        lines = self._timelines
        (own,) = np.nonzero(lines.players == self._record.names[name])
        own = own[np.unique(lines.times[own], return_index=True)[1]]
        mean, variance = self._skills(lines.players[own], lines.times[own])
        sd, index = (
            np.sqrt(variance),
            pd.Index(self._record.times.wall[lines.rows[own]], name="time"),
        )
        half = central_width(level) * sd
        return pd.DataFrame(
            {"mean": mean, "sd": sd, "lower": mean - half, "upper": mean + half}, index
        )

    def plot(self, names: Any = None, *, level: float = 0.9, ax: Any = None) -> Any:
        """Skills over time with their bands. Returns the axes.

        Args:
            names: a name or a list of them. By default the five highest in `table`.
            level: the probability inside each band.
            ax: the axes to draw on. By default a new figure is made.
        """
        from sunjax.plot import reports  # Which needs matplotlib.

        names = self.table().index[:5] if names is None else names
        names = [names] if isinstance(names, str) or not hasattr(names, "__iter__") else names
        return reports.skills({name: self.history(name, level) for name in names}, ax)

    def _read(self, first: Any, second: Any, times: Any, X: Any) -> Record:
        if self.outcome._map_steps(lambda x: x[:0]) != self.outcome:
            raise ValueError("The outcome has a value for each game, so rate all games together.")
        return read_record(first, second, times, self._record.unit, X, self._record)

    def predict(self, first: Any, second: Any, *, times: Any, X: Any = None) -> np.ndarray:
        """The outcome's probabilities (n, …) for other games, or their expected margins.

        An unknown name has the prior.

        Args:
            first: (n,), as in `rate`.
            second: (n,).
            times: (n,), or one for all.
            X: if the ratings have coefficients.
        """
        new = self._read(first, second, times, X)
        _read_y(new, np.full(len(new.X), np.nan), self.outcome)
        for note in doubts.about_names(new.names, len(self._record.names)):
            warn(note)
        players, sign, game = new.appearances()
        mean, variance = self._skills(players, self._record.when(new.times)[game])
        mean = new.X @ self.coefficients + np.bincount(game, sign * mean, len(new.X))
        size = rounded_up(len(mean))
        moments = extend(mean, size), extend(np.bincount(game, variance, len(mean)), size)
        with in_float64():
            prob = _predictions(self.outcome._over_time(size), *moments, np.float64(self.V))
        return np.asarray(prob)[: len(mean)]

    def update(self, first: Any, second: Any, y: Any, *, times: Any, X: Any = None) -> "Ratings":
        """The ratings with these games added, and the same parameters. It starts from the old.

        Args:
            first: (n,), as in `rate`.
            second: (n,).
            y: (n,).
            times: (n,), or one for all.
            X: if the ratings have coefficients.
        """
        new, old = self._read(first, second, times, X), self._record
        record, y = old.followed_by(new), np.append(self._y, _read_y(new, y, self.outcome))
        numbers = np.array([self.W, self.P0, self.V, self.a0])
        given = Parameters(*numbers, self.coefficients, self.outcome)  # type: ignore[call-arg]
        notes = _doubts(record, ~np.isnan(y), len(old.names))
        # Pickles of version 1 have their sites in another shape, and start afresh.
        return Ratings(
            record, y, given, self._sites if self._sites.ndim == 2 else None, False, notes=notes
        )
