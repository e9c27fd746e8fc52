"""Measurements in real units: taking a large offset off in float64, and judging a default prior."""

import numpy as np

from sunjax.inputs import checks
from sunjax.inputs.types import Numbers
from sunjax.inputs.warning import warn
from sunjax.models.model import DynamicProbit
from sunjax.models.notes import exact_offset, exact_outcome
from sunjax.outcomes.mixed import as_given, as_one

# An offset is large if it is this many times y's distance from it, in root mean square. Then y
# gains a digit or more if it is taken off.
_LARGE = 10

_DEFAULT_P0 = 3.0  # That of `level`, `local_trend` and `regression`.
# These three set when the default prior is called wrong. Lower ones would warn of more mistakes,
# but also of more priors that do no harm.
_FEWEST_VALUES = 5  # With fewer, the scale of y is not known.
_FAR_SDS = 5  # The first value is too far from zero beyond this many sds.
_WIDE_STEPS = 200  # y moves too fast if its mean squared step is this many prior variances.


def large_offset(model: DynamicProbit, y: Numbers) -> np.ndarray | None:
    """The *reference* (n, m) to take off z, where y is so near the offset as to lose digits.

    It is the offset in float64 for those series, and zero for the others. It is None if there are
    no such series, or if the values are traced.
    """
    given_offset = exact_offset(model)
    outcome = as_one(exact_outcome(model))
    if given_offset is None or checks.is_traced((given_offset, y, outcome)) or outcome._joint:
        return None
    columns = np.asarray(y).reshape(len(y), -1)
    offset = np.broadcast_to(np.asarray(given_offset, float), columns.shape)
    offset = np.nan_to_num(offset)
    z = outcome._typical_z(columns)
    excess = offset**2 - _LARGE**2 * (z - offset) ** 2
    is_large = np.where(np.isfinite(z), excess, 0).sum(0) > 0
    return np.where(is_large, offset, 0) if is_large.any() else None


def less(model: DynamicProbit, reference: np.ndarray | None) -> DynamicProbit:
    """The same model for z − reference, where the reference is from `large_offset`."""
    offset = exact_offset(model)
    if reference is None or offset is None:
        return model
    if not checks.is_traced(offset):
        offset = np.asarray(offset, float)
    outcome = as_one(exact_outcome(model))._less(reference)
    rest = (offset - reference).astype(model.F.dtype)
    return model.replace(offset=rest, outcome=as_given(outcome))


def check_prior(model: DynamicProbit, y: Numbers) -> None:
    """Warn if the default prior, which suits a probit, is far from a measured y."""
    is_measured = as_one(model.outcome)._measured(model.num_series)
    if not is_measured.any() or checks.is_traced((model.F, model.a0, model.P0, model.offset, y)):
        return
    F = np.asarray(model.F, float)
    P0 = np.asarray(model.P0, float)
    is_default = not np.asarray(model.a0).any() and _DEFAULT_P0 in np.diag(P0)
    if not is_default:
        return

    columns = np.asarray(y).reshape(len(y), -1)
    if model.offset is not None:
        columns = columns - np.asarray(model.offset)
    for series in np.flatnonzero(is_measured):
        steps = np.flatnonzero(np.isfinite(columns[:, series]))
        if len(steps) < _FEWEST_VALUES:
            continue
        values = columns[steps, series]
        loadings = F[steps, series] if F.ndim == 3 else F[series][None]
        step_variance = (np.diff(values) ** 2).mean()
        if _is_off_scale(P0, loadings, values[0], int(steps[0]), step_variance):
            vague_P0 = 100 * max(values.var(), step_variance)
            warn(
                f"The default prior, a0 = 0 and P0 = 3, is not on the scale of y, which starts at "
                f"{values[0]:.4g} and moves by {step_variance**0.5:.2g} a step. For a level, use "
                f"about a0={values[0]:.4g} and P0={vague_P0:.1g}, or standardise y."
            )
            return


def _is_off_scale(
    P0: np.ndarray, loadings: np.ndarray, first_value: float, first_step: int, step_variance: float
) -> bool:
    """Whether a series starts too far from zero, or moves too fast, for the prior N(0, P0).

    `loadings` (k, p) are its rows of F at the steps where it is observed, or the one row for all.
    """
    signal_variance = ((loadings @ P0) * loadings).sum(1).mean()
    first_signal_variance = loadings[0] @ P0 @ loadings[0]
    drift_variance = (first_step + 1) * step_variance
    first_variance = max(signal_variance, first_signal_variance) + drift_variance
    starts_far = first_value**2 > _FAR_SDS**2 * first_variance
    moves_fast = step_variance > _WIDE_STEPS * signal_variance
    return signal_variance > 0 and (starts_far or moves_fast)
