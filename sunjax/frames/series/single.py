"""Drawing by chains a formula of one series, if it has too many parameters for independent draws.

To the chains it is a hierarchy of one unit, which has all the parameters and shares nothing. Each
of their draws then gets its own paths of the states. So the result is an ordinary `Fit`, which
still has `draws` and `build`.
"""

import math
from collections.abc import Iterator
from typing import cast

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from sunjax.frames.design import Design
from sunjax.frames.fits import Fit, draws_of_chains
from sunjax.frames.mixing import Order, draws_to_keep, effective_draws_asked, judged
from sunjax.frames.options import Options, Stream
from sunjax.frames.priors import look_up
from sunjax.frames.reading.rows import FrameRows, lengthened
from sunjax.frames.series.batches import coded_gaps
from sunjax.frames.series.groups import chains_are_quicker
from sunjax.frames.series.hierarchy import seconds_of_a_gradient
from sunjax.frames.series.model import SeriesData, SeriesModel
from sunjax.frames.systems import SystemRows, target_of
from sunjax.learning.chains.chain import Draw
from sunjax.learning.chains.diagnostics import Wanted
from sunjax.learning.chains.hierarchy import CoefficientSites, Hierarchy, UnitBatch, UnitSites
from sunjax.learning.chains.sampler import expected_seconds, sample_hierarchy
from sunjax.learning.chains.shared import NO_SITE, NOTHING_SHARED
from sunjax.learning.conditionals import filter_all, fit_all
from sunjax.learning.joint.particles import draw_paths
from sunjax.runtime.placement import devices_for_batches
from sunjax.runtime.progress import Status
from sunjax.runtime.waiting import at_hand, expect

# Both samplers cost in proportion to a pass over the series, so the number of parameters decides.
# With 10, independent draws take twice as long, but are worth more. With 18 they are far slower.
_MANY_PARAMETERS = 13
_PARTICLES = 16  # For each draw of the parameters. Their weights correct the paths for EP's error.
_REMEDY = "Look for extreme rows, let fewer terms drift, or give narrower priors."


def needs_single_chains(design: Design, rows: FrameRows) -> bool:
    """Whether the parameters are many, and the chains for groups would not serve."""
    return len(design.parameters) >= _MANY_PARAMETERS and not chains_are_quicker(design, rows)


def fit_single(design: Design, rows: FrameRows, options: Options, progress: bool) -> Fit:
    """The same kind of fit as independent draws give."""
    hierarchy = _hierarchy_of(design, rows)
    count = draws_to_keep(options)
    asked = effective_draws_asked(options)
    if not progress:
        expect(expected_seconds(hierarchy, asked), "Fewer terms that drift shorten it.")

    def parameters(draws: Draw) -> Iterator[np.ndarray]:
        return iter(draws.median.T)

    status = Status(progress)
    random = options.random(Stream.SAMPLER)
    wanted = Wanted(most_draws=count, effective_draws=asked, watched=parameters)
    by_chain, mixing = sample_hierarchy(hierarchy, wanted, False, random, status)
    status.end()

    order = Order.of(by_chain.median.shape[:2], count, 0, random)
    distinct = np.concatenate(by_chain.median)
    repeats = len(order.draws) // len(distinct)
    first_values, states = _paths(design, rows, distinct, repeats, random)
    path = np.arange(len(order.draws)) // len(distinct)
    fit = Fit(
        design=design,
        rows=rows,
        options=options,
        draws=draws_of_chains(distinct[order.draws], states[order.draws, path]),
        fixed=first_values[order.draws, path, design.shared_coefficients.num_states :],
    )
    return judged(fit, order, mixing, _REMEDY)


def _hierarchy_of(design: Design, rows: FrameRows) -> Hierarchy:
    """The posterior of the parameters, as the sampler takes it."""
    padded = lengthened(rows)
    by_row = SystemRows.of(design, padded)
    gaps = np.diff(padded.steps, prepend=padded.steps[0] - 1)
    gaps[rows.size :] = 1  # Rows that only pad have no y, so any gap serves them.
    distinct_gaps, gaps_by_row = coded_gaps(gaps)
    model = SeriesModel(design, distinct_gaps)
    n, m, _ = by_row.F.shape
    data = SeriesData(
        values=by_row.values,
        offset=by_row.offset,
        y=by_row.y,
        F=by_row.F[..., model.coefficients.order],
        gaps=gaps_by_row,
    )
    unit = UnitBatch(
        units=np.array(0),
        is_real=np.array(True),
        data=data,
        columns=np.zeros((n, m, 0)),
        loadings=np.zeros((n, m, 0)),
        places=np.zeros((n, 0), int),
    )
    stack_of_one_batch = jax.tree.map(lambda array: array[None, ..., None], unit)
    none_sampled = UnitSites(precision=np.zeros((0, 0, 1)), slope=np.zeros((0, 1, 1)))
    return Hierarchy(
        model=model,
        batches=(stack_of_one_batch,),
        log_prior=Partial(look_up, design.tables(list(design.parameters))),
        median=design.starts,
        starts=design.starts[:, None],
        is_tied=True,
        shared=NOTHING_SHARED,
        coefficient_sites=lambda _x, _w: CoefficientSites(shared=NO_SITE, own=none_sampled),
        devices=devices_for_batches(is_large=False),
        seconds=seconds_of_a_gradient(model, num_signals=n * m),
    )


def _paths(
    design: Design, rows: FrameRows, x: np.ndarray, count: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """For each of N values x of the parameters, so many first values and paths of the states.

    Their shapes are (N, count, q) and (N, count, n, p).
    """
    target = target_of(design, rows, earlier=x)
    in_its_coordinates = np.asarray(target.earlier)
    seed = cast(Array, random.integers(2**32, size=2, dtype=np.uint32))
    num_batches = math.ceil(len(x) / target.width)
    first_values = []
    states = []
    fitted = None  # EP for the batch before, whose sites are a good start.
    for ids in np.arange(num_batches * target.width, dtype=np.uint32).reshape(num_batches, -1):
        systems = target.systems_at(in_its_coordinates[ids % len(x)])
        sites = at_hand(systems.guess)
        num_particles = count
        if not systems.steps.factor.is_gaussian:
            start = sites if fitted is None else fitted.sweep.sites
            fitted = fit_all(systems, start, cold=fitted is None)
            sites = fitted.flattened()
            num_particles = max(count, _PARTICLES)
        filtered = filter_all(systems, sites)
        drawn = draw_paths(seed, ids, systems, sites, filtered, num_particles, count)
        first_values.append(np.transpose(drawn.x))
        states.append(np.transpose(drawn.states[: rows.size], (3, 2, 0, 1)))
    return np.concatenate(first_values)[: len(x)], np.concatenate(states)[: len(x)]
