"""Fitting many series, or many groups, by Hamiltonian Monte Carlo."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sunjax.frames.design import Design
from sunjax.frames.fits import Fit, draws_of_chains
from sunjax.frames.mixing import Order, draws_to_keep, effective_draws_asked, judged
from sunjax.frames.options import Options, Stream
from sunjax.frames.reading.rows import FrameRows
from sunjax.frames.series.constants import Constants
from sunjax.frames.series.coupling import common_factors
from sunjax.frames.series.draws import SeriesFit
from sunjax.frames.series.hierarchy import Panel
from sunjax.frames.series.labels import series_of
from sunjax.learning.chains.chain import Draw
from sunjax.learning.chains.diagnostics import Wanted
from sunjax.learning.chains.sampler import expected_seconds, sample_hierarchy
from sunjax.learning.chains.whitening import POPULATION_DF
from sunjax.runtime.devices import check_memory
from sunjax.runtime.progress import Status
from sunjax.runtime.waiting import expect

_REMEDY = "Look for extreme rows, drop a term that drifts, or give narrower priors."
_BYTES_FOR_A_NUMBER = 32  # Of the kept draws, which are copied a few times in float64.

# Each series' paths are drawn for so many parameter sets, and for more if the data is small. Each
# set costs a pass over all rows, for every table.
_FEWEST_SETS = 16
_MOST_SETS = 128
_MOST_GAUSSIAN_SETS = 512  # Those need neither EP nor spare particles, and so cost far less.
_ROWS_OF_ALL_SETS = 2**21


class Sampled(NamedTuple):
    """The chains' draws, as a fit keeps them."""

    fit: Fit  # Of what is shared, with zeros for the rest, and a step for each of the shared ones.
    draws: Draw  # (R, …), but its x is kept only for the parameter sets.
    num_sets: int  # So many of the first draws are the parameter sets, and are evenly spaced.


def sample_panel(panel: Panel, options: Options, progress: bool, keeps_u: bool = False) -> Sampled:
    """Run the chains, and judge their draws. They hold sampled coefficients if it `keeps_u`."""
    count = draws_to_keep(options)
    shared_states = panel.shared.channels[:, :1].size  # Of all times.
    numbers = panel.shared.size + shared_states + len(panel.design.drifts)
    size = _BYTES_FOR_A_NUMBER * count * numbers
    check_memory(size, "The draws of what the series share", "Ask for fewer.")

    hierarchy = panel.hierarchy()
    asked = effective_draws_asked(options)
    if not progress:
        expect(
            expected_seconds(hierarchy, asked),
            "A shared term that drifts costs the most, and progress=True shows how far it is.",
        )

    def summary_rows(draws: Draw) -> Iterator[np.ndarray]:
        at_last_time = _shared_fit(panel, options, draws._replace(states=draws.states[:, -1:]))
        return (values for values, _ in at_last_time.scalars().values())

    status = Status(progress)
    random = options.random(Stream.SAMPLER)
    wanted = Wanted(most_draws=count, effective_draws=asked, watched=summary_rows)
    by_chain, mixing = sample_hierarchy(hierarchy, wanted, keeps_u, random, status)
    status.end()

    num_chains, length = by_chain.median.shape[:2]
    num_sets = _num_parameter_sets(panel, num_chains * length)
    order = Order.of((num_chains, length), count, num_sets, random)
    draws = _in_order(by_chain, order, num_sets)
    fit = judged(_shared_fit(panel, options, draws), order, mixing, _REMEDY)
    return Sampled(fit=fit, draws=draws, num_sets=num_sets)


def _num_parameter_sets(panel: Panel, num_draws: int) -> int:
    """A power of two, so that few shapes of batch occur."""
    most = _MOST_GAUSSIAN_SETS if panel.model.is_gaussian else _MOST_SETS
    affordable = min(max(_ROWS_OF_ALL_SETS // panel.rows.size, _FEWEST_SETS), most)
    return 2 ** (min(affordable, num_draws).bit_length() - 1)


def _in_order(by_chain: Draw, order: Order, num_sets: int) -> Draw:
    """Draws (chains, length, …) as (R, …). The units' x takes the most room, so few are kept."""
    chain, turn = np.unravel_index(order.draws, order.chains.shape)
    kept = {name: array[chain, turn] for name, array in by_chain._asdict().items() if name != "x"}
    return Draw(x=by_chain.x[chain[:num_sets], turn[:num_sets]], **kept)


def _shared_fit(panel: Panel, options: Options, draws: Draw) -> Fit:
    """The draws of what is shared. A parameter that each series has is its median across them."""
    design = panel.design
    names = [*design.own_parameters, *panel.shared.names]
    in_the_designs_order = [names.index(name) for name in design.parameters]
    coordinates = np.hstack([draws.median, draws.shared_params])[:, in_the_designs_order]

    def with_zeros_for_own(shared: np.ndarray, among: np.ndarray) -> np.ndarray:
        values = np.zeros((*shared.shape[:-1], among.sum()))
        values[..., ~design.own[among]] = shared
        return values

    return Fit(
        design=design,
        rows=panel.rows,
        options=options,
        draws=draws_of_chains(coordinates, with_zeros_for_own(draws.states, design.drifts)),
        fixed=with_zeros_for_own(draws.fixed, ~design.drifts),
    )


def fit_series(design: Design, rows: FrameRows, options: Options, progress: bool) -> SeriesFit:
    """The fit of a design in which each series or group has terms of its own."""
    constants = Constants.of(design, rows)
    without_constants = np.where(constants.is_constant[series_of(rows)], np.nan, rows.y)
    panel = Panel(design, rows._replace(y=without_constants))
    shared, draws, num_sets = sample_panel(panel, options, progress)
    of_the_units = SeriesFit(
        design=design,
        rows=rows,
        options=options,
        draws=shared.draws,
        fixed=shared.fixed,
        failure=shared.failure,
        chains=shared.chains,
        steps=panel.shared.steps,
        own_params=draws.x.mT,
        roots=draws.root[:num_sets],
        sites=(panel.sites.ratio, panel.sites.shift),
        df=POPULATION_DF,
    )
    if not design.reader.has_series:  # Groups, which all have the same parameters.
        return of_the_units

    fit = of_the_units.with_other_series(panel.units)
    flat = np.flatnonzero(constants.is_flat)
    fit.own_params[:, flat] = constants.flat_parameters(design, draws.median[:num_sets])
    factors = None if design.reader.response.is_choice else common_factors(panel)
    return dataclasses.replace(fit, flat=flat, factors=factors)
