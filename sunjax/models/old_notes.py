"""The notes in the pickled models of earlier releases, which had no pieces."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sunjax.models.notes import Notes
from sunjax.models.pieces import harmonics_in, refined
from sunjax.outcomes.base import Outcome

if TYPE_CHECKING:
    import pandas as pd


class OldNotes(NamedTuple):
    """What pickles hold as `sunjax._Notes` or `sunjax._Rows`. The older, the fewer its fields.

    The fields without a comment are those of `Notes`.
    """

    labels: pd.Index | None = None
    gaps: np.ndarray | None = None
    start_is_known: bool = True
    rotations: np.ndarray | None = None  # (p, p) The blocks of G that turn a season, or else zero.
    offset: np.ndarray | None = None
    outcome: Outcome | None = None
    V_is_diagonal: bool = False
    fixed: np.ndarray | bool = False  # (p,) The states that were built as fixed coefficients.
    driftless: np.ndarray | bool = False  # (p,) Those that were built with a W of zero.
    angles: np.ndarray | None = None  # (n, p) The angles by which a season with times turns.


def migrated(old: OldNotes, p: int) -> Notes:
    """Today's notes for a pickled model with p states."""
    old = OldNotes(*old)  # Pickle's protocols 0 and 1 do not fill in the missing fields.
    rotations = np.zeros((p, p)) if old.rotations is None else old.rotations
    pieces = refined(
        harmonics_in(rotations, old.angles),
        is_fixed=np.broadcast_to(old.fixed, p),
        is_driftless=np.broadcast_to(old.driftless, p),
    )
    return Notes(
        labels=old.labels,
        gaps=old.gaps,
        start_is_known=old.start_is_known,
        offset=old.offset,
        outcome=old.outcome,
        V_is_diagonal=old.V_is_diagonal,
        pieces=pieces,
    )
