"""Running the sampler that suits a design, and saying why it failed.

many series                      Hamiltonian Monte Carlo       series/fitting.py
sparse() in one series           chains for a spike and slab   `_by_selection`
many groups, if that is quicker  Hamiltonian Monte Carlo       series/groups.py
many parameters                  Hamiltonian Monte Carlo       series/single.py
all else                         independent draws             `independent_fit`
"""

import dataclasses
import sys
from collections.abc import Iterator

import jax
import numpy as np

from sunjax.frames.design import Design
from sunjax.frames.fits import Fit, as_field, draws_of_chains
from sunjax.frames.mixing import Order, draws_to_keep, effective_draws_asked, judged
from sunjax.frames.options import AIM, Options, Stream
from sunjax.frames.reading.rows import FrameRows
from sunjax.frames.series.fitting import fit_series
from sunjax.frames.series.groups import chains_are_quicker, fit_groups
from sunjax.frames.series.single import fit_single, needs_single_chains
from sunjax.frames.systems import coordinates, target_of
from sunjax.inputs import checks
from sunjax.inputs.warning import warn
from sunjax.learning.chains.diagnostics import Wanted
from sunjax.learning.chains.selection import Selection, select
from sunjax.learning.joint.sampler import USABLE_DISTANCE, sample
from sunjax.runtime.failures import Cause
from sunjax.runtime.placement import in_float64
from sunjax.runtime.progress import Status
from sunjax.runtime.waiting import keep_silent, one_call
from sunjax.smoothing.rejection_control import FEWEST_PROPOSALS, Limits, check_limits

# The failures that say only that the draws fell short of the tolerance.
_SHORT_OF_TOLERANCE = {Cause.BUDGET, Cause.UNEVEN_WEIGHTS}
_ROUGH_DISTANCE = 0.5  # Enough for draws that only start some chains.
_IF_SELECTION_FAILS = (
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
def fit_of(
    design: Design, rows: FrameRows, options: Options, earlier: np.ndarray | None = None
) -> Fit:
    """Draws from the posterior. Independent ones start from any `earlier` coordinates (R, k)."""
    progress = _is_interactive() if options.progress is None else options.progress
    if progress:
        keep_silent()  # The display of progress takes the place of a warning about the wait.
    if design.reader.series:
        return fit_series(design, rows, options, progress)
    numbers_in_a_draw = rows.size * max(design.shared_coefficients.num_states, 1)
    checks.check_num_samples(options.num_samples, numbers_in_a_draw)
    if design.selected.any():
        return _by_selection(design, rows, options, progress)
    if options.tolerance is None and chains_are_quicker(design, rows):
        return fit_groups(design, rows, options, progress)
    if options.tolerance is None and needs_single_chains(design, rows):
        return fit_single(design, rows, options, progress)
    return independent_fit(design, rows, options, progress, earlier)


def _is_interactive() -> bool:
    """Whether this is a notebook or a terminal."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def _seed_from(random: np.random.Generator) -> np.ndarray:
    """A seed as the joint sampler takes it."""
    return random.integers(2**32, size=2, dtype=np.uint32)


@in_float64()
@np.errstate(all="ignore")
def independent_fit(
    design: Design,
    rows: FrameRows,
    options: Options,
    progress: bool,
    earlier: np.ndarray | None = None,
) -> Fit:
    """A fit by the joint sampler, whose draws have a distance and give the evidence."""
    count = checks.check_count("num_samples", options.num_samples)
    is_bounded = options.tolerance is None
    limits = check_limits(AIM if options.tolerance is None else options.tolerance, None, count)
    seed = _seed_from(options.random(Stream.SAMPLER))
    target = target_of(design, rows, earlier)
    draws, first_values, failures = sample(seed, target, count, limits, is_bounded, progress)

    causes = {cause for (cause, _), happened in failures.items() if happened}
    if is_bounded and draws.distance <= USABLE_DISTANCE:
        causes -= _SHORT_OF_TOLERANCE
    failure = ""
    if causes:
        failure = _failure_of(causes, float(draws.distance), options.tolerance)
        warn(failure)

    ok = as_field(np.bool_(not causes))
    x, _ = coordinates(design, draws.params)
    # The sampler has an axis for the units of a panel, and here there is one unit.
    draws = draws._replace(
        params=x,
        samples=draws.samples[:, 0],
        log_evidence=draws.log_evidence._replace(ok=ok),
        ok=ok,
    )
    fixed = np.asarray(first_values)[:, 0, design.shared_coefficients.num_states :]
    return Fit(design=design, rows=rows, options=options, draws=draws, fixed=fixed, failure=failure)


def _failure_of(causes: set[Cause], distance: float, tolerance: float | None) -> str:
    """A failure of independent draws in words, with remedies that the caller of a formula has."""
    simpler = "drop a term that drifts, or give narrower priors"
    if causes - _SHORT_OF_TOLERANCE:
        return f"The likelihood overflows at likely values. Look for extreme rows, {simpler}."
    how_far = f"The draws' distance from the posterior is {distance:.2g}"
    if tolerance is None:
        return f"{how_far}. Pass tolerance=0.05 to compute for longer, {simpler}."
    if Cause.BUDGET not in causes:
        how_far += ", but a few weights are so large that it may be more"
    return f"{how_far}, and the budget for tolerance={tolerance:g} is spent. Raise that, {simpler}."


def _by_selection(design: Design, rows: FrameRows, options: Options, progress: bool) -> Fit:
    """A fit of one series with sparse(), by Markov chains."""
    random = options.random(Stream.SAMPLER)
    p = design.shared_coefficients.num_states
    target = target_of(design, rows)
    start = _rough_draws(design, rows, target.width, random)

    def as_fit(selection: Selection) -> Fit:
        x, _ = coordinates(design, selection.params)
        draws = draws_of_chains(x, selection.states)
        return Fit(design=design, rows=rows, options=options, draws=draws, fixed=selection.x[:, p:])

    def summary_rows(selection: Selection) -> Iterator[np.ndarray]:
        return (draws for draws, _ in as_fit(selection).scalars().values())

    sparse_columns = p + np.flatnonzero(design.selected[~design.drifts])
    count = draws_to_keep(options)
    wanted = Wanted(
        most_draws=count, effective_draws=effective_draws_asked(options), watched=summary_rows
    )
    by_chain, mixing = select(random, target, sparse_columns, start, wanted, Status(progress))
    order = Order.of(by_chain.params.shape[:2], count, 0, random)
    kept = jax.tree.map(lambda chains: np.concatenate(chains)[order.draws], by_chain)
    return judged(as_fit(kept), order, mixing, _IF_SELECTION_FAILS)


def _rough_draws(
    design: Design, rows: FrameRows, count: int, random: np.random.Generator
) -> np.ndarray:
    """Starts (count, k) for the chains: draws of u if the sparse coefficients are small normals.

    Together these have the prior variance that one has in the slab.
    """
    is_sparse = design.selected[: len(design.a0)]
    shrinkage = np.where(is_sparse, is_sparse.sum() ** 0.5, 1)
    small = dataclasses.replace(design, sd0=design.sd0 / shrinkage)
    limits = Limits(tolerance=_ROUGH_DISTANCE, budget=FEWEST_PROPOSALS)
    draws, _, _ = sample(_seed_from(random), target_of(small, rows), count, limits, False, False)
    return draws.params
