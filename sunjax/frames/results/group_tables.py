"""Each group's coefficients and parameters."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sunjax.frames.design import Design
from sunjax.frames.fits import Fit
from sunjax.frames.results.summaries import summarise_each
from sunjax.frames.series.draws import SeriesFit
from sunjax.frames.series.labels import grouping_of_series
from sunjax.frames.terms import Grouped
from sunjax.inputs.extras import pd


def group_table(fit: Fit, name: str, level: float) -> pd.DataFrame:
    """The table of `Analysis.groups`, for the grouping with this name."""
    design = fit.design
    reader = design.reader
    if name not in reader.groupings:
        raise ValueError(f"The formula has no bar with {name!r}. It has {[*reader.groupings]}.")
    grouping = reader.groupings[name]

    # A coefficient either has a column for each group, or one whose value differs from row to row,
    # as a series' own does. Each part of the table has the groups' positions as its index.
    differs_by_row = design.own | design.drifts
    all_places = list(_places(design, name))
    columns = {label: places for label, places in all_places if not differs_by_row[places[0]]}
    by_row = {label: places for label, places in all_places if differs_by_row[places[0]]}
    parts = []
    if columns:
        parts.append(pd.DataFrame(_summarised(design, fit.states([-1]), columns, level)))
    if by_row:
        assert reader.past is not None  # Only pickles from before the bar lack it.
        group_of_row = reader.past[grouping.key].to_numpy(int)
        for positions, piece in fit.pieces():
            groups, first_rows = np.unique(group_of_row[positions], return_index=True)
            states = piece.states(first_rows)
            parts.append(pd.DataFrame(_summarised(design, states, by_row, level), groups))
    if isinstance(fit, SeriesFit) and reader.has_series and grouping_of_series(reader).name == name:
        parts.append(pd.DataFrame(summarise_each(_own_parameters(fit), level)))

    table = pd.concat(parts).groupby(level=0).first()
    return table.reindex(range(len(grouping.labels))).set_axis(grouping.labels)


def _places(design: Design, name: str) -> Iterator[tuple[str, np.ndarray]]:
    """The name of each listed coefficient of the grouping, with the positions of its copies."""
    for i, suffix in enumerate(design.suffixes):
        for term, place in design.reader.places():
            if not (isinstance(term, Grouped) and term.grouping.name == name):
                continue
            if not (term.inner.is_listed or term.is_row_effect):
                continue
            names = ["Intercept"] if term.is_row_effect else term.inner.names
            positions = np.arange(place.start, place.stop) + i * len(design.a0)
            by_coefficient = positions.reshape(-1, len(names)).T
            for coefficient, copies in zip(names, by_coefficient, strict=True):
                yield coefficient + suffix, copies


def _summarised(
    design: Design, states: np.ndarray, places: dict[str, np.ndarray], level: float
) -> dict[tuple[str, str], np.ndarray]:
    """The columns for the coefficients at these places, from states (R, rows, q).

    There is either one row or one copy, and the other axis runs over the groups.
    """
    units = np.tile(design.scale / design.scales, len(design.classes))
    states = states * units
    ends = np.cumsum([len(term.names) for term in design.terms])
    by_term = zip(design.terms, np.split(states, ends[:-1], axis=-1), strict=True)
    effects = np.concatenate([term.effects(values) for term, values in by_term], axis=-1)
    draws = (
        (name, effects[..., copies].reshape(len(effects), -1)) for name, copies in places.items()
    )
    return summarise_each(draws, level)


def _own_parameters(fit: SeriesFit) -> list[tuple[str, np.ndarray]]:
    """The draws (parameter sets, series) of each series' own parameters, in the user's units."""
    design = fit.design
    params = design.params(fit.own_params, design.own_parameters)
    # As rows of a summary with no priors, which a term may report in another form.
    rows = {
        name: (params[name] * parameter.unit, "")
        for name, parameter in design.parameters.items()
        if name in params
    }
    for term in design.reader.terms:
        if term.is_own:
            rows |= term.reported(rows, np.zeros((1, len(term.names))))
    return [(name, draws) for name, (draws, _) in rows.items()]
