"""The pieces that a model was built from, and what they tell of its states.

A *piece* is a run of consecutive states of one kind. A model keeps its pieces, because its matrices
may not show them: one traced variance hides every zero of W, and float32 blurs a season's angle.

    kind               G              W
    "general"          anything       anything
    "fixed"            the identity   zero
    "harmonic"         a rotation     anything
    "fixed harmonic"   a rotation     zero

A kind is a promise that lets a method take a short cut, so "general" is never wrong. A season has a
piece for each harmonic, and a regression's fixed coefficients get pieces if tracing hides them.
Joining models joins their tuples of pieces.
"""

import itertools
from collections.abc import Iterator
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

Kind: TypeAlias = Literal["general", "fixed", "harmonic", "fixed harmonic"]


class Piece(NamedTuple):
    """Consecutive states of one kind. A harmonic has either a `rotation` or `angles`."""

    kind: Kind
    num_states: int  # k. A harmonic has two, or one if it turns by multiples of π.
    rotation: np.ndarray | None = None  # (k, k) Its G in float64, if it has no times.
    angles: np.ndarray | None = None  # (n,) How far it turns before each step, if it has times.

    @property
    def is_harmonic(self) -> bool:
        return self.kind in ("harmonic", "fixed harmonic")

    def window(self, start: int, stop: int) -> "Piece":
        """The piece over steps start, …, stop − 1."""
        if self.angles is None:
            return self
        return self._replace(angles=self.angles[start:stop])

    def with_any_W(self) -> "Piece":
        """What is still known of the piece once its W has been replaced."""
        return self._replace(kind="harmonic" if self.is_harmonic else "general")


# A model's pieces, in the order of its states. With none, nothing is known of any state.
Pieces: TypeAlias = tuple[Piece, ...]


def located(pieces: Pieces) -> Iterator[tuple[Piece, slice]]:
    """Each piece, with its place among the model's states."""
    start = 0
    for piece in pieces:
        yield piece, slice(start, start + piece.num_states)
        start += piece.num_states


def runs_of(is_fixed: np.ndarray) -> Pieces:
    """A piece for each run of fixed states among those marked (p,), and for each run between."""
    return tuple(
        Piece(kind="fixed" if fixed else "general", num_states=len(list(run)))
        for fixed, run in itertools.groupby(is_fixed)
    )


def refined(pieces: Pieces, is_fixed: np.ndarray, is_driftless: np.ndarray) -> Pieces:
    """The pieces, once it is known that some states (p,) are fixed, and some have a W of zero."""
    if not pieces:
        return runs_of(is_fixed)
    better: list[Piece] = []
    for piece, states in located(pieces):
        if piece.kind != "fixed" and is_fixed[states].any():
            better.extend(runs_of(is_fixed[states]))
        elif piece.kind == "harmonic" and is_driftless[states].all():
            better.append(piece._replace(kind="fixed harmonic"))
        else:
            better.append(piece)
    return tuple(better)


def states_of_kind(pieces: Pieces, kind: Kind, p: int) -> np.ndarray:
    """Marks (p,) the states of the pieces of this kind."""
    is_of_kind = np.zeros(p, bool)
    for piece, states in located(pieces):
        is_of_kind[states] = piece.kind == kind
    return is_of_kind


def partners(pieces: Pieces, p: int) -> np.ndarray:
    """For each state (p,), the other state of its harmonic. Any other state is its own partner."""
    partner = np.arange(p)
    for piece, states in located(pieces):
        if piece.is_harmonic:
            partner[states] = partner[states][::-1]
    return partner


def exact_rotations(pieces: Pieces) -> np.ndarray | None:
    """G (p, p) in float64 on the harmonics without times, and zero elsewhere. None if none is."""
    if all(piece.rotation is None for piece in pieces):
        return None
    p = sum(piece.num_states for piece in pieces)
    rotations = np.zeros((p, p))
    for piece, states in located(pieces):
        if piece.rotation is not None:
            rotations[states, states] = piece.rotation
    return rotations


def total_angles(pieces: Pieces, n: int, p: int) -> np.ndarray:
    """How far (n, p) each state has turned by each step. A harmonic's second has the negative."""
    total = np.zeros((n, p))
    for piece, states in located(pieces):
        if piece.angles is not None:
            so_far = piece.angles.cumsum()
        elif piece.rotation is not None:
            cos = piece.rotation[0, 0]
            sin = piece.rotation[0, 1] if piece.num_states == 2 else 0.0
            so_far = np.arange(1, n + 1) * np.arctan2(sin, cos)
        else:
            continue
        signs = np.array([1, -1])[: piece.num_states]
        total[:, states] = so_far[:, None] * signs
    return total


def harmonics_in(rotations: np.ndarray, angles: np.ndarray | None = None) -> Pieces:
    """The pieces that arrays over all states show, in which the states that do not turn have zeros.

    `rotations` (p, p) is as `exact_rotations` gives it. `angles` (n, p) has the angles of the
    harmonics with times, with the negative for each one's second state.
    """
    p = len(rotations)
    pieces: list[Piece] = []
    first = 0
    while first < p:
        second = first + 1
        if rotations[first].any():
            is_pair = second < p and rotations[first, second] != 0
            size = 2 if is_pair else 1
            block = rotations[first : first + size, first : first + size]
            pieces.append(Piece(kind="harmonic", num_states=size, rotation=block))
        elif angles is not None and angles[:, first].any():
            is_pair = second < p and (angles[:, second] < 0).any()
            size = 2 if is_pair else 1
            pieces.append(Piece(kind="harmonic", num_states=size, angles=angles[:, first]))
        else:
            pieces.append(Piece(kind="general", num_states=1))
        first += pieces[-1].num_states
    return tuple(pieces)
