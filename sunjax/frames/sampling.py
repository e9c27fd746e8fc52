"""Running the sampler that suits a design, and saying why it failed."""

import dataclasses
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from sunjax.frames.design import Design
from sunjax.frames.fits import AIM, Fit, Options
from sunjax.frames.mixing import Order, draws_to_keep, effective_draws_asked, judged
from sunjax.frames.reading.rows import FrameRows
from sunjax.frames.series.fitting import fit_series
from sunjax.frames.series.groups import chains_are_quicker, fit_groups
from sunjax.frames.systems import coordinates, target_of
from sunjax.inputs import checks
from sunjax.inputs.warning import warn
from sunjax.learning.chains.diagnostics import Wanted
from sunjax.learning.chains.selection import Selection, select
from sunjax.learning.joint.sampler import USABLE, sample
from sunjax.runtime.failures import Cause
from sunjax.runtime.placement import in_float64
from sunjax.runtime.progress import Status
from sunjax.runtime.results import JointDraws
from sunjax.runtime.waiting import keep_silent, one_call
from sunjax.smoothing.rejection_control import FEWEST, Limits, check_limits

_DISAGREE = (
    "Leave out sparse covariates that nearly repeat others, or name the ones that surely matter "
    "outside sparse()."
)

# Each public call that fits, and each that makes a table from a fit, warns of a long wait.
fitting_call = one_call(
    "A lower num_samples, fewer terms or fewer refits shorten it, and progress=True in infer or "
    "impact shows how far it is."
)
table_call = one_call("Fewer rows, or a lower num_samples in infer, shorten it.")


@in_float64()
@np.errstate(all="ignore")
def fit_of(design: Design, rows: FrameRows, options: Options, earlier: Any = None) -> Fit:
    """Independent draws start from the parameters of any `earlier` ones."""
    progress = options.progress
    if progress is None:
        progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    if progress:
        keep_silent()
    if design.reader.series:
        return fit_series(design, rows, options, progress)
    checks.check_num_samples(options.num_samples, rows.size * max(int(design.drifts.sum()), 1))
    if design.selected.any():
        return _by_selection(design, rows, options, progress)
    if options.tolerance is None and chains_are_quicker(design, rows):
        return fit_groups(design, rows, options, progress)
    return independent_fit(design, rows, options, progress, earlier)


@in_float64()
@np.errstate(all="ignore")
def independent_fit(
    design: Design,
    rows: FrameRows,
    options: Options,
    progress: bool,
    earlier: np.ndarray | None = None,
) -> Fit:
    """By the joint sampler, whose draws have a distance and give the evidence."""
    count, bounded = (
        checks.check_count("num_samples", options.num_samples),
        options.tolerance is None,
    )
    limits = check_limits(AIM if bounded else options.tolerance, None, count)
    seed = options.random(0).integers(2**32, size=2, dtype=np.uint32)
    target = target_of(design, rows, earlier)
    draws, x, failures = sample(seed, target, count, limits, bounded, progress)
    causes = {cause for (cause, _), happened in failures.items() if happened}
    if bounded and draws.distance <= USABLE:
        causes -= {Cause.BUDGET, Cause.UNEVEN_WEIGHTS}
    ok: Any = np.bool_(not causes)
    draws = draws._replace(
        params=coordinates(design, draws.params)[0],
        samples=draws.samples[:, 0],
        log_evidence=draws.log_evidence._replace(ok=ok),
        ok=ok,
    )
    if failure := "" if ok else _why(causes, draws.distance, options.tolerance):
        warn(failure)
    return Fit(design, rows, options, draws, x[:, 0, design.drifts.sum() :], failure)


def _by_selection(design: Design, rows: FrameRows, options: Options, progress: bool) -> Fit:
    """The chains start from a rough posterior in which all the coefficients are small."""
    random, p = options.random(0), int(design.drifts.sum())
    target = target_of(design, rows)
    is_selected = design.selected[: len(design.a0)]
    small = dataclasses.replace(
        design, sd0=design.sd0 / np.where(is_selected, is_selected.sum() ** 0.5, 1)
    )
    seed, rough = random.integers(2**32, size=2, dtype=np.uint32), Limits(0.5, FEWEST)
    start = sample(seed, target_of(small, rows), target.width, rough, False, False)[0].params

    def as_fit(found: Selection) -> Fit:
        params = coordinates(design, found.params)[0]
        draws = JointDraws._make([params, found.states, *[None] * 4])
        return Fit(design, rows, options, draws, found.x[:, p:])

    def watched(found: Selection) -> Iterator[np.ndarray]:
        return (values for values, _ in as_fit(found).scalars().values())

    columns, count = p + np.flatnonzero(design.selected[~design.drifts]), draws_to_keep(options)
    wanted = Wanted(count, effective_draws_asked(options), watched)
    found, mixing = select(random, target, columns, start, wanted, Status(progress))
    order = Order.of(found.params.shape[:2], count, 0, random)
    fit = as_fit(Selection(*(np.concatenate(x)[order.draws] for x in found)))
    draws, failure = judged(fit.draws.params, fit.draws.samples, mixing, options, _DISAGREE)
    return dataclasses.replace(fit, draws=draws, failure=failure, chains=order.chains)


def _why(causes: set[Cause], distance: Any, tolerance: float | None) -> str:
    """A failure, with remedies that the caller of a formula has."""
    simpler = "drop a term that drifts, or give narrower priors"
    if causes - {Cause.BUDGET, Cause.UNEVEN_WEIGHTS}:
        return f"The likelihood overflows at likely values. Look for extreme rows, {simpler}."
    off = f"The draws' distance from the posterior is {distance:.2g}"
    if tolerance is None:
        return f"{off}. Pass tolerance=0.05 to compute for longer, {simpler}."
    if Cause.BUDGET not in causes:
        off += ", but a few weights are so large that it may be more"
    return f"{off}, and the budget for tolerance={tolerance:g} is spent. Raise that, {simpler}."
