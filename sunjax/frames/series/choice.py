"""Which grouping of a formula, if any, makes the series, which are filtered one by one."""

import dataclasses
from typing import Any

import numpy as np

from sunjax.frames.terms import Grouped, Intercept, Noise, Term
from sunjax.frames.terms.lag import has_repeats

_FEW, _MOST_COLUMNS = 50, 300  # Their cost grows as the cube.


def with_series(terms: list[Term], frame: Any, times: Any) -> list[Term]:
    """The terms, with those of the series marked as each one's own. `times` may be None."""
    grouped = [x for x in terms if x.grouping]
    groupings = {x.grouping.name: x.grouping for x in grouped}
    names = sorted({x.grouping.name for x in grouped if x.drifts or is_dynamic(x)})
    if len(names) > 1:
        raise ValueError(
            f"Only one grouping can have terms that drift or lags, but {' and '.join(names)} do. "
            "Keep fixed coefficients for the coarser one."
        )
    if not names and times is not None and times.has_duplicates and any(map(_looks_back, terms)):
        # A lag can only mean the same group's earlier row.
        steps = times.factorize()[0]
        names = [x for x, own in groupings.items() if not has_repeats(steps, frame[own.key].values)]
    if len(names) != 1:
        return terms
    return _owned_by(terms, groupings[names[0]])


def with_fewer_columns(terms: list[Term], frame: Any, steps: np.ndarray, whole: bool) -> list[Term]:
    """The same model, for groupings with many coefficients.

    Intercepts of groups of one row become noise. Unless the rows must stay `whole`, a grouping that
    is still too large is taken group by group, if that leaves fewer columns.
    """

    def as_noise(term: Any) -> Term:
        is_many = term.grouping and len(term.names) == len(frame) > _FEW
        if is_many and isinstance(term.inner, Intercept) and frame[term.grouping.key].is_unique:
            return Grouped.around(Noise("1", True), term.grouping, has_memory=False)
        return term

    terms = [*map(as_noise, terms)]
    for term in (x for x in terms if x.is_own and x.has_memory):
        return _owned_by(terms, term.grouping)
    sizes: dict[str, int] = {}
    for term in (x for x in terms if x.grouping):
        sizes[term.grouping.name] = sizes.get(term.grouping.name, 0) + len(term.names)
    shared = len(np.unique(steps)) * any(x.drifts and x.has_memory for x in terms)
    if whole or max(sizes.values(), default=0) <= max(_MOST_COLUMNS, shared):
        return terms
    largest = max(sizes, key=sizes.__getitem__)
    return _owned_by(
        terms, next(x.grouping for x in terms if getattr(x.grouping, "name", 0) == largest)
    )


def is_dynamic(term: Any) -> bool:
    """Whether a term follows each series through time."""
    return _looks_back(term) or bool(term.grouping and term.drifts and term.has_memory)


def _looks_back(term: Any) -> bool:
    return bool(term.counts and (term.inner if term.grouping else term).is_covariate)


def _owned_by(terms: list[Term], grouping: Any) -> list[Term]:
    def owned(term: Any) -> Term:
        if not term.has_memory:  # Noise in each row is nothing that the series could share.
            term = term if term.grouping else Grouped.around(term, grouping, has_memory=False)
            return dataclasses.replace(term, is_own=True)
        is_own = term.grouping and term.grouping.name == grouping.name
        return dataclasses.replace(term, is_own=True) if is_own else term

    return sorted(map(owned, terms), key=lambda x: x.rank)
