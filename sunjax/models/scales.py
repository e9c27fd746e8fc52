"""Measurements in real units: taking a large offset off in float64, and judging a default prior."""

from typing import Any

import numpy as np

from sunjax.inputs import checks
from sunjax.inputs.warning import warn
from sunjax.models.model import DynamicProbit
from sunjax.models.notes import as_it_came
from sunjax.outcomes.mixed import as_given, as_one

DEFAULT_P0 = 3.0


def large_offset(model: DynamicProbit, y: Any) -> np.ndarray | None:
    """The offset (n, m) of the series that lie so near it that float32 would lose their digits."""
    offset, outcome = as_it_came(model, "offset"), as_one(as_it_came(model, "outcome"))
    if offset is None or checks.is_traced((offset, y, outcome)) or outcome._joint:
        return None
    columns = y.reshape(len(y), -1)
    offset = np.nan_to_num(np.broadcast_to(np.asarray(offset, float), columns.shape))
    values = outcome._typical_z(columns)
    seen = np.isfinite(values)
    large = np.where(seen, offset**2 - 100 * (values - offset) ** 2, 0).sum(0) > 0
    return offset * large if large.any() else None


def less(model: DynamicProbit, reference: np.ndarray | None) -> DynamicProbit:
    """The same model for z − reference."""
    if reference is None:
        return model
    offset, outcome = as_it_came(model, "offset"), as_one(as_it_came(model, "outcome"))
    offset = offset if checks.is_traced(offset) else np.asarray(offset, float)
    outcome, offset = outcome._less(reference), (offset - reference).astype(model.F.dtype)
    return model.replace(offset=offset, outcome=as_given(outcome))


def check_prior(model: DynamicProbit, y: Any) -> None:
    """Warn if the default prior, which suits a probit, is far from a measured y."""
    outcome, parts = as_one(model.outcome), (model.F, model.a0, model.P0, model.offset, y)
    measured = outcome._measured(model.num_series)
    if not measured.any() or checks.is_traced(parts):
        return
    F, a0, P0 = (np.asarray(x, float) for x in parts[:3])
    if a0.any() or DEFAULT_P0 not in np.diag(P0):
        return
    columns = y.reshape(len(y), -1) - (0 if model.offset is None else np.asarray(model.offset))
    for i in np.flatnonzero(measured):
        (seen,) = np.nonzero(np.isfinite(columns[:, i]))
        if len(seen) < 5:
            continue
        values, row = columns[seen, i], F[seen[0], i] if F.ndim == 3 else F[i]
        rows = F[seen, i] if F.ndim == 3 else row[None]
        prior, step = ((rows @ P0) * rows).sum(1).mean(), (np.diff(values) ** 2).mean()
        far = values[0] ** 2 > 25 * (max(prior, row @ P0 @ row) + (seen[0] + 1) * step)
        if prior > 0 and (far or step > 200 * prior):
            warn(
                f"The default prior, a0 = 0 and P0 = 3, is not on the scale of y, which starts at "
                f"{values[0]:.4g} and moves by {step**0.5:.2g} a step. For a level, use about "
                f"a0={values[0]:.4g} and P0={100 * max(values.var(), step):.1g}, or standardise y."
            )
            return
