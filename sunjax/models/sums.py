"""Joining models: the states of several, one after another, as the states of one.

The states of different models are independent, so G, W and P0 are block diagonal. In a sum the
models explain the same series, and F = [F₁ F₂]. In a stack each has series of its own, and F is
block diagonal too.

`DynamicProbit` calls this file for its `+`, and so passes its constructor in.
"""

from collections.abc import Callable, Sequence

import numpy as np

from sunjax.inputs import checks
from sunjax.inputs.types import Numbers, NumbersLike
from sunjax.inputs.warning import warn
from sunjax.models.arguments import on_host
from sunjax.models.columns import fixed_states, known_pieces
from sunjax.models.notes import (
    Model,
    Outcomes,
    SomeModel,
    exact_offset,
    exact_outcome,
    has_diagonal_V,
    with_notes,
    with_steps_of,
)
from sunjax.models.pieces import Piece, Pieces
from sunjax.numerics import banded
from sunjax.numerics.banded import Banded
from sunjax.outcomes.binary import Binary
from sunjax.outcomes.mixed import as_one
from sunjax.runtime.compiling import own_rules

# Times count as even if no gap is longer than this times the shortest. Months are, at 31 / 28.
_EVEN_GAPS = 1.15


@own_rules()
def add(constructor: Callable[..., SomeModel], first: Model, second: Model) -> SomeModel:
    """The model `first + second`."""
    both = [first, second]
    _common_length(both)  # It refuses models over different steps.
    V = _noise_of_sum(first, second)
    outcome = _outcome_of_sum(first, second)
    offsets = [on_host(offset) for offset in map(exact_offset, both) if offset is not None]
    has_names = first.state_names or second.state_names
    total = _join_states(
        constructor,
        both,
        F=_side_by_side([first.F, second.F]),
        V=V,
        state_names=first.labels + second.labels if has_names else None,
        offset=sum(offsets) if offsets else None,
        outcome=outcome,
    )
    return with_notes(total, V_is_diagonal=has_diagonal_V(first) and has_diagonal_V(second))


def _noise_of_sum(first: Model, second: Model) -> Numbers:
    """The V of whichever model sets one. The other's must be the identity."""
    m = first.num_series
    checks.check_shape("the second model's V", second.V, (m, m), ("n", m, m))
    first_V = on_host(first.V)
    second_V = on_host(second.V)
    identity = np.eye(m, dtype=first.V.dtype)
    xp = checks.numpy_for((first_V, second_V))
    is_set = [(identity != V).any() for V in (first_V, second_V)]
    if xp is np and all(is_set):
        raise ValueError("both models set V. Set it on one, or on the sum with replace(V=...)")
    # Both branches are V₁ + V₂ − I. Whichever V is the identity is taken from itself first, so that
    # the other keeps its digits.
    V = xp.where(
        identity == first_V, second_V + (first_V - identity), first_V + (second_V - identity)
    )
    if any(not checks.is_traced(flag) and not flag for flag in is_set):
        return V
    # Traced values cannot raise an error. A V that is no covariance makes every result fail.
    return xp.where(is_set[0] & is_set[1], -identity, V)


def _outcome_of_sum(first: Model, second: Model) -> Outcomes:
    """The outcome of whichever model has one other than the default."""
    if second.outcome == Binary():
        return exact_outcome(first)
    if first.outcome == Binary():
        return exact_outcome(second)
    if first.outcome != second.outcome:
        raise ValueError(
            f"the models have different outcomes: {first.outcome} and {second.outcome}"
        )
    return exact_outcome(first)


def stack(
    constructor: Callable[..., SomeModel], models: Sequence[Model], V: NumbersLike | None
) -> SomeModel:
    """The model with the series of all these. Without a V, each keeps its own noise."""
    names = [f"{name} [{i}]" for i, model in enumerate(models) for name in model.labels]
    offset = _offset_of_stack(models, _common_length(models))
    return _join_states(
        constructor,
        models,
        F=_block_diagonal([model.F for model in models]),
        V=_block_diagonal([model.V for model in models]) if V is None else V,
        state_names=names,
        offset=offset,
        outcome=_outcome_of_stack(models),
    )


def _offset_of_stack(models: Sequence[Model], n: int | None) -> Numbers | None:
    """The models' offsets side by side, with zeros for those that have none."""
    if all(model.offset is None for model in models):
        return None
    offsets = []
    for model in models:
        offset = exact_offset(model)
        offsets.append(np.zeros(model.num_series, model.F.dtype) if offset is None else offset)
    xp = checks.numpy_for(offsets)
    steps = (n,) if any(offset.ndim == 2 for offset in offsets) else ()
    offsets = [xp.broadcast_to(offset, (*steps, offset.shape[-1])) for offset in offsets]
    return xp.concatenate(offsets, -1)


def _outcome_of_stack(models: Sequence[Model]) -> Outcomes:
    """One outcome for each series, unless there is only one model or all are binary."""
    if len(models) == 1 or all(model.outcome == Binary() for model in models):
        return exact_outcome(models[0])
    outcomes = []
    for model in models:
        outcomes.extend(as_one(exact_outcome(model))._split(model.num_series))
    return tuple(outcomes)


def _join_states(
    constructor: Callable[..., SomeModel],
    models: Sequence[Model],
    *,
    F: Numbers,
    V: NumbersLike,
    state_names: Sequence[str] | None,
    offset: NumbersLike | None,
    outcome: Outcomes,
) -> SomeModel:
    """The model with the states of these models, which are seen as the other arguments say."""
    G = _banded_block_diagonal([model._stored_G for model in models])
    W = _banded_block_diagonal([model._stored_W for model in models])
    P0 = _block_diagonal([model.P0 for model in models])
    means = [on_host(model.a0) for model in models]
    joined = constructor(
        F=F,
        G=G,
        W=W,
        V=V,
        a0=checks.numpy_for(means).concatenate(means),
        P0=P0,
        state_names=state_names,
        offset=offset,
        outcome=outcome,
        state_offset=_joined_state_offset(models),
    )
    joined = with_steps_of(joined, models)
    joined = with_notes(joined, pieces=_joined_pieces(models, checks.is_traced((G, W))))
    _check_all_timed(models, joined._rows.gaps)
    return joined


def _joined_pieces(models: Sequence[Model], is_traced: bool) -> Pieces:
    """The models' pieces one after another. `is_traced` says whether the joined G or W is."""
    pieces: list[Piece] = []
    for model in models:
        if is_traced:  # This is the last chance to see the zeros of a model that is concrete.
            pieces.extend(known_pieces(model))
        else:
            pieces.extend(model._rows.pieces or [Piece("general", model.num_states)])
    return tuple(pieces)


def _joined_state_offset(models: Sequence[Model]) -> Numbers | None:
    """The models' state offsets one after another, with zeros for those that have none."""
    if all(model.state_offset is None for model in models):
        return None
    rows = []
    for model in models:
        offset = 0 * on_host(model.a0) if model.state_offset is None else model.state_offset
        rows.append(offset[..., None, :])
    return _side_by_side(rows)[..., 0, :]


def _common_length(models: Sequence[Model]) -> int | None:
    """The number of steps of those models that vary with time. Different numbers are refused."""
    lengths = sorted({model.num_steps for model in models if model.num_steps})
    if len(lengths) > 1:
        raise ValueError(f"the models must cover the same steps, but cover {lengths}")
    return lengths[0] if lengths else None


def _check_all_timed(models: Sequence[Model], gaps: np.ndarray | None) -> None:
    """Warn if the times are uneven, and a model whose states move does not know them."""
    if gaps is None or len(gaps) < 3:
        return
    between_steps = gaps[1:]
    if between_steps.max() <= _EVEN_GAPS * between_steps.min():
        return
    for model in models:
        if model._rows.gaps is None and _moves_by_rows(model):
            warn(
                f"The times are uneven, but the part with {model.labels[0]!r} has none, so it "
                "moves by rows. Give it the same times=."
            )


def _moves_by_rows(model: Model) -> bool:
    """Whether the states may move, and do so with the same G and W at every step."""
    if model._stored_G.ndim == 3 or model._stored_W.ndim == 3:
        return False
    if checks.is_traced((model._stored_G, model._stored_W)):
        return True
    return not fixed_states(model).all()


def _with_common_steps(matrices: Sequence[Numbers]) -> list[Numbers]:
    """The matrices, all with an axis of steps if any has one."""
    xp = checks.numpy_for(matrices)
    steps = max(matrix.shape[:-2] for matrix in matrices)
    return [xp.broadcast_to(on_host(matrix), steps + matrix.shape[-2:]) for matrix in matrices]


def _side_by_side(matrices: Sequence[Numbers]) -> Numbers:
    """The matrix [A B …], with an axis of steps if any has one."""
    return checks.numpy_for(matrices).concatenate(_with_common_steps(matrices), -1)


def _block_diagonal(matrices: Sequence[Numbers]) -> Numbers:
    """The matrix with these along its diagonal, with an axis of steps if any has one."""
    xp = checks.numpy_for(matrices)
    num_columns = sum(matrix.shape[-1] for matrix in matrices)
    rows = []
    left = 0
    for block in _with_common_steps(matrices):
        right = num_columns - left - block.shape[-1]
        other_axes = [(0, 0)] * (block.ndim - 1)
        rows.append(xp.pad(block, [*other_axes, (left, right)]))
        left += block.shape[-1]
    return xp.concatenate(rows, -2)


def _banded_block_diagonal(matrices: Sequence[banded.Matrix]) -> banded.Matrix:
    """`_block_diagonal`, as `Banded` if all the matrices can be."""
    blocks = [block for block in map(banded.if_banded, matrices) if isinstance(block, Banded)]
    if len(blocks) < len(matrices):
        return _block_diagonal([banded.dense(matrix) for matrix in matrices])
    num_bands = max(len(block.offsets) for block in blocks)
    return Banded(_side_by_side([banded.bands_of(block, num_bands).bands for block in blocks]))
