"""`rate`, and the ratings that it returns."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from sunjax.inputs import checks
from sunjax.inputs.columns import categories_of
from sunjax.inputs.extras import pd
from sunjax.inputs.types import Numbers, NumbersLike
from sunjax.inputs.warning import warn
from sunjax.models.series import read_outcomes
from sunjax.models.times import TimesLike
from sunjax.numerics.special import central_width
from sunjax.outcomes.base import Outcome
from sunjax.outcomes.binary import Binary
from sunjax.outcomes.continuous import Continuous
from sunjax.outcomes.ordinal import Ordinal
from sunjax.ratings import doubts
from sunjax.ratings.fitting import fit_record
from sunjax.ratings.games import predictions
from sunjax.ratings.learning import Given
from sunjax.ratings.names import SideLike
from sunjax.ratings.records import Record, read_record
from sunjax.ratings.validation import check_games, check_outcome, check_variance
from sunjax.runtime.compiling import compiled, own_rules
from sunjax.runtime.padding import extend, rounded_up
from sunjax.runtime.placement import in_float64
from sunjax.runtime.waiting import one_call

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NUM_PLOTTED = 5  # The competitors in a plot, by default.

_predictions = compiled()(predictions)


def rate(
    first: SideLike,
    second: SideLike,
    y: NumbersLike,
    *,
    times: TimesLike,
    unit: str = "day",
    X: NumbersLike | None = None,
    outcome: Outcome | None = None,
    W: float | None = None,
    P0: float | None = None,
    coefficients: NumbersLike | None = None,
    progress: bool = False,
    V: float | None = None,
    a0: float | None = None,
) -> Ratings:
    """Rate competitors whose skills change over time, from the results of n games between them.

    A skill is N(a0, P0) at its owner's first game, and then follows a random walk. The result of a
    game follows by the outcome from::

        z = skill of first − skill of second + X β + N(0, V)

    Parameters that are not given are learnt, if the games can tell them. The posterior is an
    approximation by expectation propagation, which takes competitors as independent. It is computed
    in float64, and outside `jit`.

    Args:
        first: (n,) the first side of each game. A name is any hashable value. A tuple of names is a
            team, whose skills add.
        second: the same, for the other side.
        y: (n,) the results, in any order of time. A missing value is a game that has not been
            played.
        times: (n,) the time of each game, as numbers or dates.
        unit: what dates count in: "second", "minute", "hour", "day", "week", "month", "quarter" or
            "year".
        X: (n,) or (n, k) covariates of the games, such as 1 where `first` is at home.
        outcome: how y follows from z: `Binary()`, an `Ordinal`, `Continuous()` for a margin, or a
            `Likelihood`. By default y is 1 if `first` won and 0 if not. But if y holds a 2, or
            has three categories, then 0, 1 and 2 are a loss, a draw and a win of `first`.
        W: the variance of a skill's drift in a unit of time.
        P0: the variance of a skill at its owner's first game.
        coefficients: (k,) the coefficients β of X.
        progress: whether to show the progress of the learning on standard error.
        V: the variance of the noise. It is learnt for margins, and is otherwise 1.
        a0: the mean of a first skill. It is learnt if sides differ in size, and is otherwise 0.
            With both W and P0 given, V and a0 stay at 1 and 0 unless the games contradict that.

    Returns:
        `Ratings`, which give rankings, each skill's history, and predictions of other games.

    Example:
        >>> games = ["Ada", "Bo", "Ada"], ["Bo", "Cy", "Cy"], [1, 1, 1]
        >>> sunjax.rate(*games, times=[0, 1, 2], W=0.01, P0=1).table().index.tolist()
        ['Ada', 'Bo', 'Cy']
    """
    record = read_record(first, second, times, unit, X)
    check_variance("W", W, may_be_zero=True)
    check_variance("P0", P0)
    check_variance("V", V)
    if a0 is not None:
        checks.check_finite(a0=np.asarray(a0))
    # Without covariates there are no coefficients to learn.
    beta = np.zeros(0) if X is None else _read_coefficients(coefficients, record)
    if outcome is None and not _has_draws(y):
        outcome = Binary()
    results = _read_results(record, y, outcome)
    played = ~np.isnan(results)

    notes = doubts.about_record(record, played)
    if X is None and coefficients is not None and np.size(coefficients) > 0:
        notes.append("coefficients were given without X, so they play no part.")
    if outcome is None and not (results == 0).any():
        notes.append(
            "y is read as 0 for a loss of first, 1 for a draw and 2 for a win, and no game was "
            "lost. If 1 and 2 name the side that won, pass 2 - y."
        )

    # What the games cannot tell is fixed.
    if W is None and not doubts.can_show_drift(record, played):
        W = 0.0
        notes.append("Nobody plays at two times, so skills are taken not to drift. Else give W.")
    has_margins = isinstance(outcome, Continuous) and played.any()
    if V is None and not has_margins:
        V = 1.0
    first_size, second_size = record.sizes[played].T
    if a0 is None and (first_size == second_size).all():
        a0 = 0.0

    given = _given(W=W, P0=P0, V=V, a0=a0, coefficients=beta, outcome=outcome)
    return Ratings(record, results, given, None, progress, notes=notes)


def _read_coefficients(coefficients: NumbersLike | None, record: Record) -> np.ndarray | None:
    """The checked coefficients (k,) of the covariates, or None if they are to be learnt."""
    if coefficients is None:
        return None
    beta = np.ravel(checks.as_float64("coefficients", coefficients))
    checks.check_finite(coefficients=beta)
    k = record.X.shape[1]
    if len(beta) != k:
        raise ValueError(f"X has {k} columns, but there are {len(beta)} coefficients")
    return beta


def _has_draws(y: NumbersLike) -> bool:
    """Whether the results have a third value, beside a loss and a win."""
    categories = categories_of(y)
    if categories is not None:
        return len(categories.names) > 2
    return bool((checks.as_array("y", y) >= 2).any())


def _read_results(record: Record, y: NumbersLike, outcome: Outcome | None) -> np.ndarray:
    """The results (n,) as floats, once they and their games are checked.

    An outcome of None has a loss, a draw and a win.
    """
    checks.check_shape("y", np.broadcast_to(0, np.shape(y)), (record.num_games,))
    outcome = Ordinal([-1, 1]) if outcome is None else check_outcome(outcome)
    results = np.array(read_outcomes(outcome, 1, y), float)
    check_games(record.appearances(), results, record.when(), record.X, outcome)
    return results


def _given(
    coefficients: np.ndarray | None, outcome: Outcome | None, **numbers: float | None
) -> Given:
    """The parameters with each number as a float64, so that all calls share their programs."""
    typed = {name: None if x is None else np.float64(x) for name, x in numbers.items()}
    return Given(**typed, coefficients=coefficients, outcome=outcome)


class Ratings:
    """The skills and the parameters that `rate` found from n games. Users do not construct it.

    Its arrays are NumPy's, in the order of the games' rows. Its tables need pandas. The skills are
    an approximation that takes competitors as independent, so their sds are too small. The
    parameters are as they were given to `rate`, or else as it learnt them.

    Attributes:
        mean: (n, 2) the posterior mean of the first side's skill and of the second's at each game,
            given all games. A team's skill is the sum of its players'. An empty row has NaN.
        sd: (n, 2) the posterior standard deviations of those.
        predictive_prob: (n, …) each game's probabilities, or its expected margin, given only the
            games at earlier times and the parameters. `scores` can judge them.
        W: the variance of a skill's drift in a unit of time.
        P0: the variance of a skill at its owner's first game.
        V: the variance of the noise in a game.
        a0: the mean of a skill at its owner's first game.
        outcome: how a result follows from z. If a margin for draws was learnt, this is an `Ordinal`
            whose cutpoints are minus and plus that margin.
        coefficients: (k,) the coefficients of the covariates X.
        log_likelihood: the log probability of all results, as expectation propagation approximates
            it.
        ok: whether both the skills and the learning converged.
    """

    # Early pickles lack these three.
    V: float = 1.0
    a0: float = 0.0
    _notes: Sequence[str] = ()

    @one_call(silent=True)
    @own_rules()
    def __init__(
        self,
        record: Record,
        y: np.ndarray,
        given: Given,
        before: np.ndarray | None,
        progress: bool,
        *,
        notes: Sequence[str] = (),
    ) -> None:
        # `before` holds the sites of the record's first games, if those have been rated already.
        for note in notes:
            warn(note)
        fitted = fit_record(record, y, given, before, progress)

        self.mean = _by_row(fitted.skills.mean, record)
        self.sd = _by_row(fitted.skills.sd, record)
        self.predictive_prob = _by_row(fitted.skills.predictive_prob, record)
        self.W = float(fitted.params.W)
        self.P0 = float(fitted.params.P0)
        self.V = float(fitted.params.V)
        self.a0 = float(fitted.params.a0)
        self.coefficients = np.asarray(fitted.params.coefficients)
        # The fit's copy of a given outcome is in the order of time, and not of the rows.
        self.outcome = fitted.params.outcome if given.outcome is None else given.outcome
        self.log_likelihood = float(fitted.skills.log_likelihood)
        self.ok = fitted.ok
        self._record = record
        self._y = y
        self._notes = notes
        self._sites = fitted.sites
        self._timelines = fitted.timelines

    def __repr__(self) -> str:
        headline = (
            f"Ratings of {len(self._record.names):,} competitors and {len(self._y):,} games: "
            f"W={self.W:.3g}, P0={self.P0:.3g}, V={self.V:.3g}, a0={self.a0:.3g}, "
            f"coefficients={self.coefficients.round(3)}, outcome={self.outcome}, ok={self.ok}"
        )
        return "\n".join([headline, *self._notes])

    def table(self, time: TimesLike | None = None) -> pd.DataFrame:
        """The ranking of the competitors at one time, given all games, both earlier and later.

        Competitors who have not played by that time are left out.

        Args:
            time: a time of the kind that was rated. By default it is that of the last game that was
                played.

        Returns:
            A data frame with a row for each name, the strongest first. Its columns are the `mean`
            and `sd` of the skill, and the number of `games` played until then.

        Example:
            >>> games = ["Ada", "Bo", "Ada"], ["Bo", "Cy", "Cy"], [1, 1, 1]
            >>> ratings = sunjax.rate(*games, times=[0, 1, 2], W=0.01, P0=1)
            >>> ratings.table(time=0)["games"].to_dict()
            {'Ada': 1, 'Bo': 1}
        """
        record = self._record
        played = ~np.isnan(self._y)
        if time is not None:
            (moment,) = record.when(record.read_times("time", [time]))
        elif played.any():
            moment = record.when()[played].max()
        else:
            moment = record.when().max()

        count = len(record.names)
        mean, variance = self._skills(np.arange(count), np.full(count, moment))
        timelines = self._timelines
        played_by_then = (timelines.times <= moment) & played[timelines.rows]
        games = np.bincount(timelines.players[played_by_then], minlength=count)
        names = pd.Index(list(record.names), name="name", tupleize_cols=False)
        table = pd.DataFrame({"mean": mean, "sd": np.sqrt(variance), "games": games}, names)
        return table[games > 0].sort_values("mean", ascending=False)

    def history(self, name: Hashable, level: float = 0.9) -> pd.DataFrame:
        """One competitor's skill at the times of its games, given all games.

        Args:
            name: the competitor.
            level: the probability between `lower` and `upper`.

        Returns:
            A data frame with a row for each time. Its columns are the `mean` and `sd` of the skill,
            and the `lower` and `upper` ends of its central credible interval.

        Example:
            >>> games = ["Ada", "Bo", "Ada"], ["Bo", "Cy", "Cy"], [1, 1, 1]
            >>> ratings = sunjax.rate(*games, times=[0, 1, 2], W=0.01, P0=1)
            >>> ratings.history("Ada").index.tolist()
            [0, 2]
        """
        if name not in self._record.names:
            raise ValueError(f"{name!r} has played no game")
        timelines = self._timelines
        appearances = np.flatnonzero(timelines.players == self._record.names[name])
        _, first_at_each_time = np.unique(timelines.times[appearances], return_index=True)
        shown = appearances[first_at_each_time]

        mean, variance = self._skills(timelines.players[shown], timelines.times[shown])
        sd = np.sqrt(variance)
        half_width = central_width(level) * sd
        columns = {"mean": mean, "sd": sd, "lower": mean - half_width, "upper": mean + half_width}
        times = self._record.times.wall[timelines.rows[shown]]
        return pd.DataFrame(columns, pd.Index(times, name="time"))

    def plot(
        self,
        names: Hashable | Iterable[Hashable] | None = None,
        *,
        level: float = 0.9,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot some competitors' skills over time, with their credible bands. It needs matplotlib.

        Args:
            names: a name or a list of them. By default they are the five highest in `table`.
            level: the probability inside each band.
            ax: the matplotlib axes to draw on. By default a new figure is made.

        Returns:
            The axes.

        Example:
            >>> games = ["Ada", "Bo", "Ada"], ["Bo", "Cy", "Cy"], [1, 1, 1]
            >>> ratings = sunjax.rate(*games, times=[0, 1, 2], W=0.01, P0=1)
            >>> ax = ratings.plot(["Ada", "Cy"])
        """
        from sunjax.plot import reports  # Here, so that `import sunjax` needs no matplotlib.

        if names is None:
            shown = list(self.table().index[:_NUM_PLOTTED])
        elif isinstance(names, Iterable) and not isinstance(names, str):
            shown = list(names)
        else:
            shown = [names]
        return reports.skills({name: self.history(name, level) for name in shown}, ax)

    def predict(
        self, first: SideLike, second: SideLike, *, times: TimesLike, X: NumbersLike | None = None
    ) -> np.ndarray:
        """Predict the results of n other games, from the skills at their times.

        A name that was not rated has the prior's skill.

        Args:
            first: (n,) the first side of each game, as names or as tuples of them for teams.
            second: the same, for the other side.
            times: (n,) the time of each game, or one time for all.
            X: (n,) or (n, k) the games' covariates, if the ratings have coefficients.

        Returns:
            The outcome's probabilities. For wins and losses they are (n,), the probability that
            `first` wins. With draws they are (n, 3), for a loss, a draw and a win. For margins they
            are the expected margins (n,).

        Example:
            >>> games = ["Ada", "Bo", "Ada"], ["Bo", "Cy", "Cy"], [1, 1, 1]
            >>> ratings = sunjax.rate(*games, times=[0, 1, 2], W=0.01, P0=1)
            >>> print(ratings.predict(["Ada"], ["Cy"], times=3).round(1))
            [0.8]
        """
        new = self._read_more(first, second, times, X)
        n = new.num_games
        check_games(new.appearances(), np.full(n, np.nan), new.when(), new.X, self.outcome)
        for note in doubts.about_names(new.names, len(self._record.names)):
            warn(note)

        game_times = self._record.when(new.times)
        mean, variance = self._skills(new.players, game_times[new.rows])
        difference = np.bincount(new.rows, new.appearances().sign * mean, minlength=n)
        signal_mean = new.X @ self.coefficients + difference
        signal_variance = np.bincount(new.rows, variance, minlength=n)

        size = rounded_up(n)
        with in_float64():
            prob = _predictions(
                self.outcome._over_time(size),
                extend(signal_mean, size),
                extend(signal_variance, size),
                np.float64(self.V),
            )
        return np.asarray(prob)[:n]

    def update(
        self,
        first: SideLike,
        second: SideLike,
        y: NumbersLike,
        *,
        times: TimesLike,
        X: NumbersLike | None = None,
    ) -> Ratings:
        """New ratings, with n more games added to these, which stay as they are.

        The computation starts from the old skills. It keeps the parameters, so call `rate` afresh
        now and then to learn those again.

        Args:
            first: (n,) the first side of each new game, as names or as tuples of them for teams.
            second: the same, for the other side.
            y: (n,) the results, coded as those that were rated.
            times: (n,) the time of each game, or one time for all.
            X: (n,) or (n, k) the games' covariates, if the ratings have coefficients.

        Returns:
            `Ratings` whose rows are the old games, and then the new.

        Example:
            >>> games = ["Ada", "Bo", "Ada"], ["Bo", "Cy", "Cy"], [1, 1, 1]
            >>> ratings = sunjax.rate(*games, times=[0, 1, 2], W=0.01, P0=1)
            >>> ratings.update(["Cy"], ["Di"], [1], times=3).mean.shape
            (4, 2)
        """
        new = self._read_more(first, second, times, X)
        record = self._record.followed_by(new)
        results = np.append(self._y, _read_results(new, y, self.outcome))
        notes = doubts.about_record(record, ~np.isnan(results), known=len(self._record.names))
        given = _given(
            W=self.W,
            P0=self.P0,
            V=self.V,
            a0=self.a0,
            coefficients=self.coefficients,
            outcome=self.outcome,
        )
        # Pickles of version 1 have their sites in another shape, and start afresh.
        sites = self._sites if self._sites.ndim == 2 else None
        return Ratings(record, results, given, sites, progress=False, notes=notes)

    def _skills(self, players: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of each of these players' skills at its time."""
        mean, variance = self._timelines.at(players, times)
        return self.a0 + mean, variance

    def _read_more(
        self, first: SideLike, second: SideLike, times: TimesLike, X: NumbersLike | None
    ) -> Record:
        """The record of further games, which goes on from that of these ratings."""
        without_games = self.outcome._map_steps(lambda values: values[:0])
        if without_games != self.outcome:
            raise ValueError("The outcome has a value for each game, so rate all games together.")
        return read_record(first, second, times, self._record.unit, X, after=self._record)


def _by_row(padded: Numbers, record: Record) -> np.ndarray:
    """An array (n, …) of the record's games, without the padding, and with NaN in empty rows."""
    values = np.array(padded[: record.num_games])
    is_empty = ~record.sizes.any(1)
    values[is_empty] = np.nan
    return values
