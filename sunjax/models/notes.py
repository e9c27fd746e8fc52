"""What a model knows on the host, beside its arrays.

Some things cannot be read from the arrays. Rounding to float32 loses the digits of a large offset,
a traced matrix hides its zeros, and no array holds the rows' labels. So whatever builds a model
notes those down. The notes are no part of the pytree: a model that passes through `jit` has none,
and every function must be right without them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeAlias, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.inputs import checks
from sunjax.inputs.calendar import Gaps
from sunjax.inputs.labels import check_order
from sunjax.inputs.types import Numbers, SameKind
from sunjax.models.pieces import Pieces, exact_rotations
from sunjax.numerics import banded
from sunjax.outcomes.base import Outcome
from sunjax.outcomes.mixed import as_given, as_one

if TYPE_CHECKING:
    import pandas as pd

# A model's outcome: one for all its series, or one for each.
Outcomes: TypeAlias = Outcome | tuple[Outcome, ...]

_SAME_GAP = 1e-6  # Gaps that differ by less than this share are the same but for rounding.


class Notes(NamedTuple):
    """What was known when a model was built. Its numbers are in float64."""

    labels: pd.Index | None = None  # (n,) The labels of the rows of X or of the offset.
    gaps: np.ndarray | None = None  # (n,) The time before each step.
    start_is_known: bool = True  # If not, the first gap was taken to be one unit.
    offset: np.ndarray | None = None  # The offset before it was rounded to the model's dtype.
    outcome: Outcome | None = None  # The outcome, likewise, if it has any arrays.
    V_is_diagonal: bool = False  # Whether V was built as a diagonal.
    pieces: Pieces = ()  # What kind each of the states is. See pieces.py.

    @property
    def rotations(self) -> np.ndarray | None:
        """The blocks of G (p, p) that turn the seasons without times, if there are any."""
        return exact_rotations(self.pieces)

    def window(self, start: int, stop: int) -> Notes:
        """The notes for steps start, …, stop − 1."""
        steps = slice(start, stop)
        offset = self.offset
        if offset is not None and offset.ndim == 2:
            offset = offset[steps]
        return self._replace(
            labels=None if self.labels is None else self.labels[steps],
            gaps=None if self.gaps is None else self.gaps[steps],
            start_is_known=self.start_is_known or start > 0,
            offset=offset,
            outcome=None if self.outcome is None else self.outcome._map_steps(lambda x: x[steps]),
            pieces=tuple(piece.window(start, stop) for piece in self.pieces),
        )


class Model(Protocol):
    """A `DynamicProbit`, for the files that its own methods call, which cannot import it."""

    @property
    def F(self) -> Array: ...
    @property
    def V(self) -> Array: ...
    @property
    def a0(self) -> Array: ...
    @property
    def P0(self) -> Array: ...
    @property
    def offset(self) -> Array | None: ...
    @property
    def state_offset(self) -> Array | None: ...
    @property
    def outcome(self) -> Outcomes: ...
    @property
    def state_names(self) -> tuple[str, ...] | None: ...
    @property
    def labels(self) -> tuple[str, ...]: ...
    @property
    def num_series(self) -> int: ...
    @property
    def num_states(self) -> int: ...
    @property
    def num_steps(self) -> int | None: ...
    @property
    def _stored_G(self) -> banded.Matrix: ...
    @property
    def _stored_W(self) -> banded.Matrix: ...
    @property
    def _rows(self) -> Notes: ...


SomeModel = TypeVar("SomeModel", bound=Model)


def attach_notes(model: SomeModel, notes: Notes) -> SomeModel:
    """The model with these notes. It is changed in place, so it must be one that was just made."""
    vars(model)["_rows"] = notes
    return model


def with_notes(model: SomeModel, **changes: object) -> SomeModel:
    """`attach_notes` for some of the fields of `Notes`. The others stay as they are."""
    fields = model._rows._asdict()
    fields.update(changes)
    return attach_notes(model, Notes(**fields))


def with_gaps(model: SomeModel, gaps: Gaps | None) -> SomeModel:
    """A model that was just made over these gaps, with a note of them unless they are traced."""
    if gaps is None or checks.is_traced(gaps.elapsed):
        return model
    return with_notes(model, gaps=gaps.elapsed, start_is_known=gaps.start_is_known)


def with_steps_of(model: SomeModel, sources: Sequence[Model]) -> SomeModel:
    """A model that was just made, with the labels and gaps of models over the same steps.

    Labels in different orders give a warning, and different gaps are refused.
    """
    notes = [source._rows for source in sources]
    labels = [note.labels for note in notes if note.labels is not None]
    gaps = [note.gaps for note in notes if note.gaps is not None]
    for other_labels in labels[1:]:
        check_order("One model's rows", labels[0], "the other's", other_labels)
    for other_gaps in gaps[1:]:
        differs = np.abs(other_gaps - gaps[0]) > _SAME_GAP * other_gaps
        if differs.any():
            step = np.argmax(differs)
            raise ValueError(
                f"the models must have the same times and unit, but differ at times[{step}]"
            )
    return with_notes(
        model,
        labels=labels[0] if labels else None,
        gaps=gaps[0] if gaps else None,
        start_is_known=all(note.start_is_known for note in notes),
    )


def exact_offset(model: Model) -> Numbers | None:
    """The offset, with the digits that it was given with, if JAX computes in float32."""
    if model._rows.offset is None or _computes_in_float64():
        return model.offset
    return model._rows.offset


def exact_outcome(model: Model) -> Outcomes:
    """The outcome, with the digits that it was given with, if JAX computes in float32."""
    if model._rows.outcome is None or _computes_in_float64():
        return model.outcome
    return as_given(model._rows.outcome)


def _computes_in_float64() -> bool:
    """If JAX does, an array in float64 would no longer be rounded, and would widen its model."""
    return jnp.result_type(float) == np.float64


def known_noise(V: SameKind) -> SameKind:
    """V (…, m, m), with the identity's entries in each row and column whose variance is NaN."""
    xp = checks.numpy_for(V)
    V = xp.asarray(V)
    identity = np.eye(V.shape[-1], dtype=V.dtype)
    variances = xp.where(identity > 0, V, 0).sum(-1)
    is_unknown = xp.isnan(variances)
    return xp.where(is_unknown[..., None] | is_unknown[..., None, :], identity, V)


def is_independent(model: Model) -> bool:
    """Whether the model's factors are known to have independent noise at each step."""
    m = model.num_series
    if as_one(model.outcome)._joint:
        # A choice compares one z with each of the others, and the differences share its noise.
        return m < 3
    return has_diagonal_V(model)


def has_diagonal_V(model: Model) -> bool:
    """Whether V is known to be diagonal: by its values, or by how it was built."""
    m = model.num_series
    if m == 1 or model._rows.V_is_diagonal:
        return True
    if checks.is_traced(model.V):
        return False
    off_diagonal = known_noise(model.V) * (1 - np.eye(m))
    return not np.any(off_diagonal)
