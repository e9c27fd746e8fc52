"""Each group's coefficients and parameters."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sunjax.frames.design import Design
from sunjax.frames.results.summaries import summarise_each
from sunjax.inputs.extras import pd


def group_table(fit: Any, name: str, level: float) -> Any:
    """`Analysis.groups`."""
    design, reader = fit.design, fit.design.reader
    if name not in reader.groupings:
        raise ValueError(f"The formula has no bar with {name!r}. It has {[*reader.groupings]}.")
    grouping, tables = reader.groupings[name], []
    labels, codes = grouping.labels, reader.past[grouping.key].to_numpy(int)
    units = np.tile(design.scale / design.scales, len(design.classes))
    for varies in False, True:  # From row to row, as a series' own do.
        by_row = design.own | design.drifts
        places = {x: at for x, at in _places(design, name) if by_row[at[0]] == varies}
        for rows, piece in (fit.pieces() if varies else [([0], fit)]) if places else ():
            groups, first = np.unique(codes[rows], return_index=True)
            states = _effects(design, piece.states(first if varies else [-1]) * units)
            draws = ((x, states[..., at].reshape(len(states), -1)) for x, at in places.items())
            tables.append(pd.DataFrame(summarise_each(draws, level), groups if varies else None))
    if reader.has_series and reader.series.name == name:
        params = design.params(fit.own_params, design.own_parameters)
        own = {x.name: (params[x.name] * x.unit, "") for x in design.sampled if x.name in params}
        for term in (x for x in reader.terms if x.is_own):
            own |= term.reported(own, np.zeros((1, len(term.names))))
        tables.append(pd.DataFrame(summarise_each(((k, x) for k, (x, _) in own.items()), level)))
    whole = pd.concat(tables).groupby(level=0).first()
    return whole.reindex(range(len(labels))).set_axis(labels)


def _effects(design: Design, states: np.ndarray) -> np.ndarray:
    """`Term.effects` for the coefficients (…, p) of all terms."""
    ends = np.cumsum([len(term.names) for term in design.terms])
    parts = zip(design.terms, np.split(states, ends[:-1], axis=-1), strict=True)
    return np.concatenate([term.effects(part) for term, part in parts], axis=-1)


def _places(design: Design, name: str) -> Iterator[tuple[str, np.ndarray]]:
    """Each coefficient of the grouping, with the positions of its copies."""
    term: Any
    for i, kind in enumerate(design.classes):
        for term, own in design.reader.places():
            is_listed = term.grouping and (term.inner.is_listed or term.is_row_effect)
            if is_listed and term.grouping.name == name:
                names = ["Intercept"] if term.is_row_effect else term.inner.names
                each = np.r_[own].reshape(-1, len(names)).T + i * len(design.a0)
                yield from zip(
                    (x + f"[{kind}]" * (kind is not None) for x in names), each, strict=True
                )
