"""The checks of their input that `rate` and `smooth_skills` share. Traced values pass them."""

import numpy as np

from sunjax.inputs import checks
from sunjax.inputs.types import Numbers, NumbersLike
from sunjax.models.series import check_values
from sunjax.outcomes.base import Outcome
from sunjax.outcomes.binary import Binary
from sunjax.outcomes.mixed import Mixed, as_one
from sunjax.ratings.arranging import Appearances

_LEAST_POSITIVE = 1e-30  # A variance whose inverse float32 still holds, with room to spare.


def check_variance(name: str, value: NumbersLike | None, *, may_be_zero: bool = False) -> None:
    """Refuse a variance that is not a finite and positive scalar. None passes."""
    if value is None:
        return
    variance = checks.as_parameter(name, value)
    checks.check_shape(name, variance, ())
    least = 0 if may_be_zero else _LEAST_POSITIVE
    if not checks.is_traced(variance) and not least <= variance < np.inf:
        wanted = "variance" if may_be_zero else "positive variance"
        raise ValueError(f"{name} must be a {wanted}, but is {variance}")


def check_outcome(outcome: Outcome | None) -> Outcome:
    """The checked outcome of a game, which by default is a win or a loss."""
    outcome = as_one(Binary() if outcome is None else outcome)
    if outcome._joint or isinstance(outcome, Mixed):
        raise ValueError("a game has one z, so its outcome cannot be Categorical or a tuple")
    return outcome


def check_games(
    appearances: Appearances, y: Numbers, times: Numbers, X: Numbers, outcome: Outcome
) -> None:
    """Refuse a game whose time, covariates, result or players cannot be."""
    checks.check_shape("times", times, y.shape)
    checks.check_finite(times=times, X=X)
    outcome._check_steps(len(y))
    check_values(outcome, 1, y)
    if checks.is_traced(appearances):
        return
    is_taken = np.asarray(appearances.players) >= 0
    players, sign, game = (np.asarray(field)[is_taken] for field in appearances)
    _check_nobody_twice(players, game)
    _check_both_sides(sign, game, y)


def _check_nobody_twice(players: np.ndarray, game: np.ndarray) -> None:
    order = np.lexsort([players, game])
    same_player = np.diff(players[order]) == 0
    same_game = np.diff(game[order]) == 0
    bad_rows = game[order][1:][same_player & same_game]
    if len(bad_rows):
        raise ValueError(f"In row {bad_rows[0]} a competitor appears twice.")


def _check_both_sides(sign: np.ndarray, game: np.ndarray, y: Numbers) -> None:
    """Refuse a side without players, unless the whole row is empty."""
    n = len(y)
    on_first = np.bincount(game[sign > 0], minlength=n)
    on_second = np.bincount(game[sign < 0], minlength=n)
    is_empty_row = (on_first == 0) & (on_second == 0)
    if not checks.is_traced(y):
        is_empty_row &= np.isnan(np.asarray(y))
    lacks_a_side = (on_first == 0) | (on_second == 0)
    bad_rows = np.flatnonzero(lacks_a_side & ~is_empty_row)
    if len(bad_rows):
        raise ValueError(f"In row {bad_rows[0]} a side has no competitor.")
