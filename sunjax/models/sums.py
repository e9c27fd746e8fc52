"""Models side by side: the states of several in one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from sunjax.inputs import checks
from sunjax.inputs.warning import warn
from sunjax.models.columns import driftless_states, fixed_states
from sunjax.models.notes import as_it_came, common_steps, is_independent, with_notes
from sunjax.numerics import banded
from sunjax.numerics.banded import Banded
from sunjax.outcomes.binary import Binary
from sunjax.runtime.compiling import own_rules

Model = Any  # A `DynamicProbit`. Its `+` calls this file, so it passes its class as `kind`.


@own_rules()
def add(kind: type[Model], first: Model, second: Model) -> Model:
    """`first + second`."""
    both, m = [first, second], first.num_series
    checks.check_shape("the second model's V", second.V, (m, m), ("n", m, m))
    (A, B), unit = _concrete([first.V, second.V]), np.eye(m, dtype=first.V.dtype)
    if not checks.is_traced((A, B)) and (unit != A).any() and (unit != B).any():
        raise ValueError("both models set V. Set it on one, or on the sum with replace(V=...)")
    special = [x for x in both if x.outcome != Binary()] or [first]
    if special[0].outcome != special[-1].outcome:
        raise ValueError(
            f"the models have different outcomes: {first.outcome} and {second.outcome}"
        )
    check_same_steps(both)
    loadings = _common_steps([first.F, second.F])
    offsets = _concrete([as_it_came(x, "offset") for x in both if x.offset is not None])
    joined = join_states(
        kind,
        both,
        F=checks.numpy_for(loadings).concatenate(loadings, -1),
        # Whichever V is the identity is taken from itself, so that the other keeps its digits.
        V=checks.numpy_for((A, B)).where(unit == A, B + (A - unit), A + (B - unit)),
        state_names=first.labels + second.labels
        if first.state_names or second.state_names
        else None,
        offset=sum(offsets) if offsets else None,
        outcome=as_it_came(special[0], "outcome"),
    )
    return with_notes(joined, V_is_diagonal=is_independent(first) and is_independent(second))


def _concrete(arrays: Sequence[Any]) -> list[Any]:
    return [x if checks.is_traced(x) else np.asarray(x) for x in arrays]


def check_same_steps(models: Sequence[Model]) -> int | None:
    """The number of steps of those models that vary with time."""
    lengths = {x.num_steps for x in models if x.num_steps}
    if len(lengths) > 1:
        raise ValueError(f"the models must cover the same steps, but cover {sorted(lengths)}")
    return next(iter(lengths), None)


def _common_steps(matrices: Sequence[Array]) -> list[Any]:
    """The matrices, all with a time axis if any has one."""
    xp, lead = checks.numpy_for(matrices), max(x.shape[:-2] for x in matrices)
    return [xp.broadcast_to(x, lead + x.shape[-2:]) for x in _concrete(matrices)]


def block_diagonal(matrices: Sequence[Any]) -> Any:
    """Model matrices along a diagonal."""
    matrices, xp = _common_steps(matrices), checks.numpy_for(matrices)
    ends = np.cumsum([x.shape[-1] for x in matrices])
    rows = [
        xp.pad(x, [(0, 0)] * (x.ndim - 1) + [(end - x.shape[-1], ends[-1] - end)])
        for x, end in zip(matrices, ends, strict=True)
    ]
    return xp.concatenate(rows, -2)


def _join_bands(matrices: Sequence[Any]) -> Any:
    """`block_diagonal`, as `Banded` if all the matrices can be."""
    parts = [banded.if_banded(x) for x in matrices]
    if not all(isinstance(x, Banded) for x in parts):
        return block_diagonal([banded.dense(x) for x in matrices])
    count = max(len(x.offsets) for x in parts)
    bands = _common_steps([banded.bands_of(x, count).bands for x in parts])
    return Banded(checks.numpy_for(bands).concatenate(bands, -1))


def join_states(kind: type[Model], models: Sequence[Model], **rest: Any) -> Model:
    """A model whose states are those of independent models, one after another."""
    G, W = (_join_bands([vars(x)[name] for x in models]) for name in ("G", "W"))
    P0 = block_diagonal([x.P0 for x in models])
    a0 = _concrete([x.a0 for x in models])
    if any(x.state_offset is not None for x in models):
        each = [
            0 * a if x.state_offset is None else x.state_offset
            for x, a in zip(models, a0, strict=True)
        ]
        rows = _common_steps([x[..., None, :] for x in each])
        rest["state_offset"] = checks.numpy_for(rows).concatenate(rows, -1)[..., 0, :]
    joined = kind(G=G, W=W, a0=checks.numpy_for(a0).concatenate(a0), P0=P0, **rest)
    notes = common_steps([x._rows for x in models])
    if checks.is_traced((G, W)):
        notes["fixed"] = np.concatenate([fixed_states(x) for x in models])
        notes["driftless"] = np.concatenate([driftless_states(x) for x in models])
    if any(x._rows.rotations is not None for x in models):
        blocks = [
            np.zeros(x.P0.shape) if x._rows.rotations is None else x._rows.rotations for x in models
        ]
        notes["rotations"] = block_diagonal(blocks)
    if timed := [len(x._rows.angles) for x in models if x._rows.angles is not None]:
        angles = [
            np.zeros((timed[0], x.num_states)) + (0 if x._rows.angles is None else x._rows.angles)
            for x in models
        ]
        notes["angles"] = np.concatenate(angles, 1)
    _check_all_timed(models, notes["gaps"])
    return with_notes(joined, **notes)


def _check_all_timed(models: Sequence[Model], gaps: Any) -> None:
    """Warn if the times are uneven, and a part that moves does not know them."""
    if gaps is None or len(gaps) < 3 or gaps[1:].max() <= 1.15 * gaps[1:].min():  # As months are.
        return
    for model in models:
        G, W = vars(model)["G"], vars(model)["W"]
        if model._rows.gaps is not None or G.ndim == 3 or W.ndim == 3:
            continue
        if checks.is_traced((G, W)) or np.any(W) or np.any(np.asarray(G) != np.eye(G.shape[0])):
            warn(
                f"The times are uneven, but the part with {model.labels[0]!r} has none, so it "
                "moves by rows. Give it the same times=."
            )
