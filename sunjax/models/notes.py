"""What a model knows on the host beside its arrays. It does not pass through `jit`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sunjax.inputs import checks
from sunjax.inputs.labels import check_order
from sunjax.outcomes.mixed import as_given, as_one


class Notes(NamedTuple):
    """Names for checks, and concrete input in the float64 in which it came."""

    labels: Any = None  # A pandas index.
    gaps: Any = None  # The time before each step.
    start_is_known: bool = True  # Whether the first gap is, or was taken to be one unit.
    rotations: Any = None  # (p, p) The blocks of G that turn a season, and zero elsewhere.
    offset: Any = None
    outcome: Any = None
    V_is_diagonal: bool = False  # Whether it was built so, which traced values would hide.
    fixed: Any = False  # (p,) The states that were built as fixed coefficients, likewise.
    driftless: Any = False  # (p,) Those that were built with a W of zero, whatever their G.
    angles: Any = None  # (n, p) By which a season with `times` turns. See seasons.py.

    def window(self, start: int, stop: int, map_steps: Any) -> "Notes":
        """For some of the steps. `map_steps(function, outcome)` cuts an outcome."""
        labels, gaps, angles = (x if x is None else x[start:stop] for x in (*self[:2], self.angles))
        offset = self.offset[start:stop] if np.ndim(self.offset) == 2 else self.offset
        outcome = self.outcome and map_steps(lambda x: x[start:stop], self.outcome)
        known = self.start_is_known or start > 0
        return self._replace(
            labels=labels,
            gaps=gaps,
            start_is_known=known,
            offset=offset,
            outcome=outcome,
            angles=angles,
        )


def common_steps(notes: Sequence[Notes]) -> dict[str, Any]:
    """What models over the same steps know of those, as fields of `Notes`."""
    labels = [x.labels for x in notes if x.labels is not None]
    gaps = [x.gaps for x in notes if x.gaps is not None]
    for other in labels[1:]:
        check_order("One model's rows", labels[0], "the other's", other)
    for other in gaps[1:]:
        differ = np.abs(other - gaps[0]) > 1e-6 * other
        if differ.any():
            step = np.argmax(differ)
            raise ValueError(
                f"the models must have the same times and unit, but differ at times[{step}]"
            )
    known = all(x.start_is_known for x in notes)
    return {
        "labels": next(iter(labels), None),
        "gaps": next(iter(gaps), None),
        "start_is_known": known,
    }


def dithered(steps: Any, dtype: np.dtype) -> Any:
    """float64 arrays with time first, rounded up at some steps and down at others.

    Rounded the same way at each of thousands of steps, a rotation would drift in size and phase.
    """

    def one(x: np.ndarray) -> np.ndarray:
        share = (np.arange(len(x)) * 0.618033988749895 + 0.5) % 1  # Evenly spread over any stretch.
        near = x.astype(dtype)
        other = np.nextafter(near, np.where(x > near, np.inf, -np.inf).astype(dtype))
        with np.errstate(under="ignore"):
            return np.where(share[:, None, None] * abs(other - near) < abs(x - near), other, near)

    return jax.tree.map(one, steps)


def with_notes(model: Any, **notes: Any) -> Any:
    """A model that was just made, with these fields of its `Notes` set."""
    model.__dict__["_rows"] = model._rows._replace(**notes)
    return model


def as_it_came(model: Any, name: str) -> Any:
    """The offset or the outcome, in float64 if it came so and JAX is about to round it anyway."""
    exact = getattr(model._rows, name)
    if exact is None or jnp.result_type(float) == np.float64:
        return getattr(model, name)
    return as_given(exact) if name == "outcome" else exact


def known_noise(V: Any) -> Any:
    """V, with the identity's entries in each row and column whose variance is NaN."""
    xp = checks.numpy_for(V)
    V, unit = xp.asarray(V), np.eye(V.shape[-1], dtype=V.dtype)
    unknown = xp.isnan(xp.where(unit > 0, V, 0).sum(-1))
    return xp.where(unknown[..., None] | unknown[..., None, :], unit, V)


def is_independent(model: Any) -> bool:
    """Whether the series are known to have independent noise."""
    if as_one(model.outcome)._joint or model.num_series == 1:
        return not as_one(model.outcome)._joint or model.num_series < 3
    if model._rows.V_is_diagonal or checks.is_traced(model.V):
        return model._rows.V_is_diagonal
    return not np.any(known_noise(model.V) * (1 - np.eye(model.num_series)))
