"""For terms in discrete time, which cross a gap by repeating one step."""

import numpy as np

from sunjax.frames.reading.clock import Clock
from sunjax.frames.terms.base import Entries, Transition
from sunjax.inputs.types import Numbers
from sunjax.models.times import repeated


def check_clock(name: str, clock: Clock) -> None:
    """Refuse data whose times are not whole steps apart, for the term of this name.

    Staggered series are whole steps apart only within each series, so their gaps are checked
    later, by `over_whole_steps`.
    """
    if not clock.is_staggered:
        _check_gaps(name, np.diff(clock.steps(clock.times)))


def over_whole_steps(name: str, G: Numbers, W: Numbers, gaps: np.ndarray) -> Transition:
    """A term's transition over gaps (n, 1 or B), from the G and W (B, s, s) of one step."""
    _check_gaps(name, gaps)
    distinct_gaps, which_gap = np.unique(gaps, return_inverse=True)
    G, W = repeated(G[:, None], W[:, None], distinct_gaps)  # (B, distinct gaps, s, s)
    G = G + 0 * W  # If every gap is zero, G has no batch axis yet.

    members = np.arange(len(G))
    which_gap = which_gap.reshape(gaps.shape)

    def entries(matrices: Numbers) -> Entries:
        return {(i, j): matrices[members, which_gap, i, j] for i, j in np.ndindex(G.shape[-2:])}

    return Transition(G=entries(G), W=entries(W))


def _check_gaps(name: str, gaps: np.ndarray) -> None:
    fractional = gaps[gaps % 1 != 0]
    if fractional.size:
        raise ValueError(
            f"{name} needs times that are whole steps apart, but two are {fractional[0]:g} apart. "
            "Round them, or use ar1() or trend(), which take any times."
        )
