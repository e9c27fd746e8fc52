"""Fitting many series, or many groups, by Hamiltonian Monte Carlo."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sunjax.frames.design import Design
from sunjax.frames.fits import Fit, Options
from sunjax.frames.mixing import Order, draws_to_keep, effective_draws_asked, judged
from sunjax.frames.reading.rows import FrameRows
from sunjax.frames.series.constants import Constants
from sunjax.frames.series.coupling import common_factors
from sunjax.frames.series.draws import SeriesFit
from sunjax.frames.series.hierarchy import Panel
from sunjax.learning.chains.chain import Draw
from sunjax.learning.chains.diagnostics import USUAL_EFFECTIVE_DRAWS, Wanted
from sunjax.learning.chains.sampler import sample_hierarchy
from sunjax.learning.chains.whitening import DF
from sunjax.runtime.devices import check_memory
from sunjax.runtime.progress import Status
from sunjax.runtime.results import JointDraws
from sunjax.runtime.waiting import expect

_REMEDY = "Look for extreme rows, drop a term that drifts, or give narrower priors."
_GRADIENTS_FOR_A_DRAW = 12  # For an effective one, with the warm-up, on each of two cores.
# Each series' paths are drawn for so many values of its parameters, and more if the data is small.
_FEWEST_MEMBERS, _MOST_MEMBERS, _ROWS_OF_ALL_MEMBERS = 16, 128, 2**21


class Sampled(NamedTuple):
    """The chains' draws, as a fit keeps them."""

    fit: Fit  # Of what is shared, with zeros for the rest, and a step for each of the shared ones.
    draws: Draw  # (R, …)
    members: int  # So many of the first draws are evenly spaced.


def sample_panel(panel: Panel, options: Options, progress: bool, keeps_u: bool = False) -> Sampled:
    """Run the chains."""
    design, count = panel.design, draws_to_keep(options)
    size = panel.shared.size + panel.shared.channels[:, :1].size + len(design.drifts)
    check_memory(32 * count * size, "The draws of what the series share", "Ask for fewer.")
    hierarchy, asked = panel.hierarchy(), effective_draws_asked(options)
    if not progress:
        seconds = hierarchy.seconds * _GRADIENTS_FOR_A_DRAW * (asked or USUAL_EFFECTIVE_DRAWS)
        expect(
            seconds,
            "A shared term that drifts costs the most, and progress=True shows how far it is.",
        )

    def watched(draws: Draw) -> Iterator[np.ndarray]:
        last = _shared_fit(panel, options, draws._replace(states=draws.states[:, -1:]))
        return (values for values, _ in last.scalars().values())

    status, random = Status(progress), options.random(0)
    draws, mixing = sample_hierarchy(
        hierarchy, Wanted(count, asked, watched), keeps_u, random, status
    )
    status.end()

    shape = draws.median.shape[:2]
    members = int(np.clip(_ROWS_OF_ALL_MEMBERS // panel.rows.size, _FEWEST_MEMBERS, _MOST_MEMBERS))
    members = 2 ** (min(members, shape[0] * shape[1]).bit_length() - 1)
    order = Order.of(shape, count, members, random)
    chain, turn = np.unravel_index(order.draws, shape)
    counts = {"x": members}  # Each unit's parameters take the most room.
    draws = Draw._make(
        x[chain[: counts.get(name)], turn[: counts.get(name)]]
        for name, x in draws._asdict().items()
    )
    fit = _shared_fit(panel, options, draws)
    joint, failure = judged(fit.draws.params, fit.draws.samples, mixing, options, _REMEDY)
    fit = dataclasses.replace(fit, draws=joint, failure=failure, chains=order.chains)
    return Sampled(fit, draws, members)


def _shared_fit(panel: Panel, options: Options, draws: Draw) -> Fit:
    design = panel.design
    names = [*design.own_parameters, *panel.shared.names]
    params = np.c_[draws.median, draws.shared_params][
        :, [names.index(x) for x in design.parameters]
    ]

    def with_zeros(x: np.ndarray, among: np.ndarray) -> np.ndarray:
        whole = np.zeros((*x.shape[:-1], among.sum()))
        whole[..., ~design.own[among]] = x
        return whole

    joint = JointDraws._make([params, with_zeros(draws.states, design.drifts), *[None] * 4])
    return Fit(design, panel.rows, options, joint, with_zeros(draws.fixed, ~design.drifts))


def fit_series(design: Design, rows: FrameRows, options: Options, progress: bool) -> SeriesFit:
    """For a design in which each series or group has terms of its own."""
    constants = Constants.of(design, rows)
    panel = Panel(
        design, rows._replace(y=np.where(constants.is_constant[rows.series], np.nan, rows.y))
    )
    shared, draws, members = sample_panel(panel, options, progress)
    fit = SeriesFit(
        design=design,
        rows=rows,
        options=options,
        draws=shared.draws,
        fixed=shared.fixed,
        failure=shared.failure,
        chains=shared.chains,
        steps=panel.shared.steps,
        own_params=draws.x.mT,
        roots=draws.root[:members],
        sites=tuple(panel.sites),
        df=DF,
    ).with_others(panel.units)
    if not design.reader.has_series:
        return fit
    flat = np.flatnonzero(constants.is_flat)
    fit.own_params[:, flat] = constants.flat_parameters(design, draws.median[:members])
    factors = None if design.reader.response.is_choice else common_factors(panel)
    return dataclasses.replace(fit, flat=flat, factors=factors)
