"""Which grouping of a formula, if any, makes the series, which are filtered one by one.

The terms before a bar can be fitted in two ways. As *columns*, each group's coefficients stand side
by side in one model, whose cost grows as the cube of their number. As *series*, each group is a
model of its own, and the terms are marked `is_own`. A grouping becomes the series if it has a term
that drifts or a lag, or if it has too many coefficients for columns.
"""

from __future__ import annotations

import dataclasses
from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from sunjax.frames.reading.groupings import Grouping, groupings_of
from sunjax.frames.terms import Grouped, Intercept, Noise, Term
from sunjax.frames.terms.lag import has_repeats

if TYPE_CHECKING:
    import pandas as pd

# Columns give independent draws and the evidence, but their cost grows as the cube of their number.
_MOST_ROW_EFFECTS = 50  # Groups of one row, whose intercepts stay columns.
_MOST_COLUMNS = 300  # Of any other grouping.


def with_series(terms: list[Term], frame: pd.DataFrame, times: pd.Index | None) -> list[Term]:
    """The terms, with those of the series marked as each one's own."""
    groupings = groupings_of(terms)
    grouped = [term for term in terms if isinstance(term, Grouped)]
    names = sorted({term.grouping.name for term in grouped if term.drifts or is_dynamic(term)})
    if len(names) > 1:
        raise ValueError(
            f"Only one grouping can have terms that drift or lags, but {' and '.join(names)} do. "
            "Keep fixed coefficients for the coarser one."
        )
    has_lags = any(_looks_back(term) for term in terms)
    if not names and has_lags and times is not None and times.has_duplicates:
        # A lag can only mean the same group's earlier row.
        steps, _ = times.factorize()
        names = [
            name
            for name, grouping in groupings.items()
            if not has_repeats(steps, frame[grouping.key].values)
        ]
    if len(names) != 1:
        return terms
    return _owned_by(terms, groupings[names[0]])


def with_fewer_columns(
    terms: list[Term], frame: pd.DataFrame, steps: np.ndarray, whole: bool
) -> list[Term]:
    """The same model in a cheaper form, for groupings with many coefficients.

    Intercepts of groups of one row become noise. Unless the rows must stay `whole`, a grouping that
    is still too large is taken group by group, if that leaves fewer columns.
    """
    terms = [_with_row_effects_as_noise(term, frame) for term in terms]
    for term in terms:
        if isinstance(term, Grouped) and term.is_own and term.has_memory:
            return _owned_by(terms, term.grouping)  # There are series, which own the new noise too.

    groupings = groupings_of(terms)
    if whole or not groupings:
        return terms
    name, num_columns = largest_grouping(terms)
    # With series, a shared term that drifts takes a column for each time.
    has_drift = any(term.drifts and term.has_memory for term in terms)
    columns_with_series = len(np.unique(steps)) if has_drift else 0
    if num_columns <= max(_MOST_COLUMNS, columns_with_series):
        return terms
    return _owned_by(terms, groupings[name])


def largest_grouping(terms: list[Term]) -> tuple[str, int]:
    """The name of the grouping that has the most coefficients, and their number."""
    sizes: Counter[str] = Counter()
    for term in terms:
        if isinstance(term, Grouped):
            sizes[term.grouping.name] += len(term.names)
    return sizes.most_common(1)[0]


def is_dynamic(term: Term) -> bool:
    """Whether a term follows each series through time."""
    return _looks_back(term) or (isinstance(term, Grouped) and term.drifts and term.has_memory)


def _looks_back(term: Term) -> bool:
    """Whether it is a lag of y or of a covariate. A season counts steps, but is no covariate."""
    inner = term.inner if isinstance(term, Grouped) else term
    return bool(term.counts and inner.is_covariate)


def _with_row_effects_as_noise(term: Term, frame: pd.DataFrame) -> Term:
    """The term, or noise if it has an intercept for each of many rows."""
    if not (isinstance(term, Grouped) and isinstance(term.inner, Intercept)):
        return term
    is_many = len(term.names) == len(frame) > _MOST_ROW_EFFECTS
    if is_many and frame[term.grouping.key].is_unique:
        return Grouped.around(Noise(name="1", drifts=True), term.grouping, has_memory=False)
    return term


def _owned_by(terms: list[Term], grouping: Grouping) -> list[Term]:
    """The terms in the order of their ranks, with this grouping as the series."""
    marked = []
    for term in terms:
        # Noise in each row is nothing that the series could share.
        is_noise = not term.has_memory
        if is_noise and not isinstance(term, Grouped):
            term = Grouped.around(term, grouping, has_memory=False)
        if isinstance(term, Grouped) and (is_noise or term.grouping.name == grouping.name):
            term = dataclasses.replace(term, is_own=True)
        marked.append(term)
    return sorted(marked, key=lambda term: term.rank)
