"""The G and W of a season, which is a sum of harmonics (Durbin and Koopman, 2012, section 3.2).

Harmonic j has two states, of which the signal sees the first. In a time h they turn by the angle
λ = 2π j h / period:

    G = [[ cos λ, sin λ],
         [−sin λ, cos λ]].

A season has p states. If p is odd, its last harmonic has only the first, and its G is cos λ = ±1.
"""

import numpy as np

from sunjax.inputs import checks
from sunjax.inputs.calendar import SECONDS, Gaps
from sunjax.inputs.types import Numbers
from sunjax.inputs.warning import warn
from sunjax.models.pieces import Piece, Pieces
from sunjax.models.times import repeated
from sunjax.numerics import banded
from sunjax.numerics.banded import Banded

_ROUNDING = 1e-9  # An allowance, so that a ratio that rounds to just under a whole number counts.
_NEARLY_WHOLE = 1e-6


def check_visible(period: float, gaps: Gaps) -> None:
    """Warn of a period that is too short for the times to show, as if its unit were mistaken."""
    if checks.is_traced(gaps.elapsed):
        return
    between_steps = np.asarray(gaps.elapsed)[1:]
    shortest = np.min(between_steps, where=between_steps > 0, initial=np.inf)
    if shortest < np.inf and period < 2 * shortest * (1 - _ROUNDING):
        warn(
            f"The period, {period:g}, is under two of the shortest gaps, {shortest:g}, so the "
            "season cannot be seen. Both count in days for dates, unless you pass a unit, such "
            'as unit="month".'
        )


def turning_times(period: float, gaps: Gaps, unit: str) -> Numbers:
    """The time (n,) for which a season turns before each step.

    A season of whole days, or one that divides a day, follows the wall clock when the clocks
    change. So does one that counts by the calendar. Any other follows the time that has passed.
    """
    if unit not in SECONDS:
        return gaps.wall
    days = period * SECONDS[unit] / SECONDS["day"]
    is_whole_days = days % 1 < _NEARLY_WHOLE
    divides_a_day = (1 / days + _ROUNDING) % 1 < _NEARLY_WHOLE
    return gaps.wall if is_whole_days or divides_a_day else gaps.elapsed


def _angles(period: float, p: int, times: Numbers) -> Numbers:
    """The angle λ (…, p) by which each state's harmonic turns in each of these times (…)."""
    harmonic = np.arange(p) // 2 + 1
    share_of_period = times[..., None] % period / period
    return 2 * np.pi * share_of_period * harmonic


def rotations(period: float, p: int, times: Numbers) -> Banded:
    """The season's G (…, p, p) over each of these times (…)."""
    xp = checks.numpy_for(times)
    angle = _angles(period, p, times)
    state = np.arange(p)
    is_first_of_two = (state % 2 == 0) & (state + 1 < p)
    is_second = state % 2 == 1
    left = xp.where(is_second, -xp.sin(angle), 0)
    right = xp.where(is_first_of_two, xp.sin(angle), 0)
    return Banded(xp.stack([left, xp.cos(angle), right], -2))


def harmonic_pieces(period: float, p: int, times: Numbers) -> Pieces:
    """A piece for each harmonic, which turns for these times (n,), or for one time at all steps."""
    if checks.is_traced(times):
        return (Piece(kind="general", num_states=p),)
    harmonics = [slice(first, first + 2) for first in range(0, p, 2)]
    if times.ndim == 0:
        G = np.asarray(banded.dense(rotations(period, p, times)))
        blocks = [G[states, states].copy() for states in harmonics]
        return tuple(Piece("harmonic", len(block), rotation=block) for block in blocks)
    all_angles = np.asarray(_angles(period, p, times))
    pairs = [all_angles[:, states] for states in harmonics]
    return tuple(Piece("harmonic", pair.shape[1], angles=pair[:, 0]) for pair in pairs)


def drift_over_gaps(
    G: Numbers, W: banded.Matrix, gaps: Numbers, is_isotropic: bool
) -> banded.Matrix:
    """The season's W (n, p, p) over the gaps (n,), from its G and W for one unit of time.

    A W that `is_isotropic` is a multiple of the identity, which turning does not change. Any other
    turns with the states over the whole units of a gap, and is added unturned for the rest.
    """
    if is_isotropic:
        return Banded(gaps[:, None, None] * banded.bands_of(W, 1).bands)
    dense_W = banded.dense(W)
    over_fractions = (gaps % 1)[:, None, None] * dense_W
    _, over_whole_units = repeated(G, dense_W, gaps // 1)
    total = over_fractions + over_whole_units
    return banded.bands_of(total, 3) if isinstance(W, Banded) else total
