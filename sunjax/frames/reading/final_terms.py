"""Stage 6, the terms: their last form, with what each must remember of the data."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from sunjax.frames.reading.bars import Bar, is_intercept
from sunjax.frames.reading.clock import Clock
from sunjax.frames.reading.formulas import covariates_formula, plain_covariates
from sunjax.frames.reading.groupings import Grouping
from sunjax.frames.reading.ordering import Ordered
from sunjax.frames.reading.term_lists import has_feedback, series_grouping
from sunjax.frames.responses.base import Response
from sunjax.frames.series.choice import with_fewer_columns
from sunjax.frames.terms import Correlated, Covariates, Grouped, Intercept, Term, WithIntercept
from sunjax.frames.terms.lag import has_repeats
from sunjax.runtime.devices import check_memory

if TYPE_CHECKING:
    from sunjax.frames.reading.formulaic_types import Summand

# A rough estimate of a fit's memory. With k coefficients and n rows it holds 6 arrays (n, k) and 48
# arrays (k, k) of float64. More would refuse models that fit, and less would let some run out.
_BYTES_PER_LOADING = 6 * 8
_BYTES_PER_PAIR_OF_COEFFICIENTS = 48 * 8


def learn_terms(
    ordered: Ordered,
    bars: list[Bar],
    clock: Clock,
    steps: np.ndarray,
    response: Response,
    whole: bool,
) -> list[Term]:
    """The terms of the model, for data in time order whose rows lie at these steps (n,).

    Unless the rows must stay `whole`, a grouping with many coefficients is taken group by group.
    """
    frame = ordered.frame
    terms = _with_correlations(ordered.terms, bars)
    terms = [term.learnt(frame, clock) for term in terms]
    terms = with_fewer_columns(terms, frame, steps, whole)

    if has_feedback(terms):
        grouping = series_grouping(terms)
        series = None if grouping is None else grouping.positions_in(frame)
        if has_repeats(steps, series) or response.is_choice:
            raise ValueError(
                "lag() needs one row for each time, and an outcome that has an order. If there are "
                "several series, name them in a bar, as in (1 | store)."
            )
    _check_size(terms, len(frame))
    return terms


def _check_size(terms: list[Term], n: int) -> None:
    """Refuse a model that would not fit in memory, before its columns are made."""
    k = sum(len(term.names) for term in terms)
    size = _BYTES_PER_LOADING * n * k + _BYTES_PER_PAIR_OF_COEFFICIENTS * k * k
    check_memory(size, f"A model of {k:,} coefficients", "Use fewer groups or categories.")


def _with_correlations(terms: list[Term], bars: list[Bar]) -> list[Term]:
    """The terms, with the intercept and the covariates before each single bar made one term.

    The coefficients of series stay independent, since each series has sds of its own. That is why
    this waits until the series are known.
    """
    groupings = {
        term.grouping.columns: term.grouping
        for term in terms
        if term.grouping and _is_plain_before_a_bar(term) and not term.is_own
    }
    for columns, grouping in groupings.items():
        its_bars = [bar for bar in bars if bar.columns == columns]
        if not any(bar.is_correlated and plain_covariates(bar.summands) for bar in its_bars):
            continue
        replaced = [
            i
            for i, term in enumerate(terms)
            if term.grouping and term.grouping.columns == columns and _is_plain_before_a_bar(term)
        ]
        first = replaced[0]
        later = [term for i, term in enumerate(terms) if i > first and i not in replaced]
        terms = terms[:first] + _plain_terms_bar_by_bar(its_bars, grouping) + later
    return terms


def _is_plain_before_a_bar(term: Term) -> bool:
    """Whether a term is the groups' intercepts, or their fixed coefficients of plain covariates."""
    is_plain = isinstance(term, Grouped) and type(term.inner) in (Intercept, Covariates)
    return is_plain and not term.drifts


def _plain_terms_bar_by_bar(bars: list[Bar], grouping: Grouping) -> list[Term]:
    """A term for the plain covariates of each bar of one grouping, and its intercept.

    What stands before several bars belongs to the first, and single bars come before double ones.
    """
    has_level = any(_has_intercept(bar) for bar in bars)
    intercept_is_unplaced = has_level
    terms: list[Term] = []
    placed: list[Summand] = []
    for bar in sorted(bars, key=lambda bar: not bar.is_correlated):
        plain = [summand for summand in plain_covariates(bar.summands) if summand not in placed]
        if not plain:
            continue
        placed += plain
        source = covariates_formula(plain, has_level)
        if not bar.is_correlated:
            terms.append(Grouped.around(Covariates(name="", source=source), grouping))
        elif intercept_is_unplaced and _has_intercept(bar):
            terms.append(Correlated.around(WithIntercept(name="", source=source), grouping))
            intercept_is_unplaced = False
        else:
            terms.append(Correlated.around(Covariates(name="", source=source), grouping))
    if intercept_is_unplaced:
        terms.insert(0, Grouped.around(Intercept("Intercept"), grouping))
    return terms


def _has_intercept(bar: Bar) -> bool:
    return any(map(is_intercept, bar.summands))
