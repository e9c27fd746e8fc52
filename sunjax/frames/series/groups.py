"""Drawing by chains a formula whose groups are columns, if independent draws would cost more.

The largest grouping is taken group by group, and its draws then go back to their columns. So the
result is an ordinary `Fit`, which still has `draws` and `build`.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from sunjax.frames.design import Design
from sunjax.frames.fits import Fit
from sunjax.frames.options import Options, Stream
from sunjax.frames.reading.rows import FrameRows
from sunjax.frames.series.choice import largest_grouping
from sunjax.frames.series.fitting import sample_panel
from sunjax.frames.series.hierarchy import Panel
from sunjax.frames.terms import Grouped, Term

# Seconds on two cores, as they were timed. Only their ratios matter.
_FOR_EACH_PRODUCT = 3.5e-7  # Of two columns in one row, over all independent proposals.
_TO_START_CHAINS = 12
_FOR_EACH_CUBE = 4e-7  # Of the number of shared columns, for each of their parameters.


def chains_are_quicker(design: Design, rows: FrameRows) -> bool:
    """Whether chains would be quicker than independent draws, which each eliminate all columns."""
    if not design.reader.groupings or not all(term.has_memory for term in design.terms):
        return False
    columns = len(design.drifts)
    num_parameters = len(design.parameters)
    # Each further parameter about doubles the proposals, and EP's sweeps double their cost.
    doublings = num_parameters - (2 if design.reader.response.is_gaussian else 1)
    proposals = 2.0 ** max(doublings, 0)
    by_independent_draws = _FOR_EACH_PRODUCT * (rows.size + columns) * columns**2 * proposals

    drifting = [term for term in design.terms if term.drifts]
    channels = sum(len(term.names) if term.is_covariate else 1 for term in drifting)
    _, own_columns = largest_grouping(design.terms)
    shared_columns = columns - own_columns + channels * len(np.unique(rows.steps))
    by_chains = _TO_START_CHAINS + _FOR_EACH_CUBE * shared_columns**3 * num_parameters
    return by_independent_draws > by_chains


class _GroupByGroup(NamedTuple):
    """The same model, with one copy of the largest grouping's terms, which each group owns."""

    design: Design
    rows: FrameRows
    # (j, groups) The positions among the first design's coefficients that the copy stands for.
    places: np.ndarray


def _group_by_group(design: Design, rows: FrameRows) -> _GroupByGroup:
    name, _ = largest_grouping(design.terms)
    num_groups = len(design.reader.groupings[name].labels)
    terms: list[Term] = []
    kept_by_term = []
    places_by_term = []
    X = rows.X.copy()
    is_in_group = np.zeros((rows.size, num_groups), bool)
    for term, place in design.reader.places():
        positions = np.arange(place.start, place.stop)
        if isinstance(term, Grouped) and term.grouping.name == name:
            term = dataclasses.replace(term, is_own=True)
            by_group = positions.reshape(num_groups, -1).T
            places_by_term.append(by_group)
            # A row is zero outside its group's columns. The first group's columns take all rows.
            columns = rows.X[:, by_group]
            is_in_group |= (np.nan_to_num(columns) != 0).any(1)
            positions = by_group[:, 0]
            X[:, positions] = columns.sum(2)
        terms.append(term)
        kept_by_term.append(positions)

    kept = np.concatenate(kept_by_term)
    smaller = design.with_terms(terms, kept)
    of_one_class = np.concatenate(places_by_term)
    by_class = [of_one_class + i * len(design.a0) for i in range(len(design.classes))]
    return _GroupByGroup(
        design=dataclasses.replace(smaller, own_parameters=_own_parameters(smaller)),
        # X leaves out the last loadings, which never change.
        rows=rows._replace(X=X[:, kept[kept < X.shape[1]]], series=is_in_group.argmax(1)),
        places=np.concatenate(by_class),
    )


def _own_parameters(design: Design) -> tuple[str, ...]:
    """The names of those that the model of one group needs: its grouping's and the outcome's."""
    owned = next(term for term in design.terms if isinstance(term, Grouped) and term.is_own)
    of_the_outcome = [unknown.name for unknown in design.reader.response.parameters(1, 1)]
    return tuple(name for name in design.parameters if owned.takes(name) or name in of_the_outcome)


def fit_groups(design: Design, rows: FrameRows, options: Options, progress: bool) -> Fit:
    """The same kind of fit as independent draws give."""
    smaller, rows_by_group, places = _group_by_group(design, rows)
    panel = Panel(smaller, rows_by_group, samples_groups=True)
    shared, draws, _ = sample_panel(panel, options, progress, keeps_u=True)

    # A group without rows has its prior.
    normals = options.random(Stream.NEW_GROUPS).normal(size=(*places.shape, shared.num_draws))
    of_groups = np.array(smaller.own_coefficients.first_values(shared.params(), normals))
    of_groups[:, panel.units] = np.moveaxis(draws.u, 0, -1)

    coefficients = np.zeros((len(design.drifts), shared.num_draws))
    coefficients[places] = of_groups
    is_shared = ~np.isin(np.arange(len(coefficients)), places)
    coefficients[is_shared & ~design.drifts] = draws.fixed.T

    time_of_row = np.zeros(rows.size, int)  # If nothing drifts, the chains know only one time.
    if design.drifts.any():
        time_of_row = np.searchsorted(panel.shared.steps, rows.steps)
    by_row = shared.with_draws(
        drifting=shared.drifting[:, time_of_row], fixed=coefficients[~design.drifts].T
    )
    return dataclasses.replace(by_row, design=design, rows=rows)
