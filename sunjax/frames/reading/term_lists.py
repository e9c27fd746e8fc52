"""Questions about all the terms of a formula at once."""

from collections.abc import Collection, Hashable, Iterable

from sunjax.frames.reading.groupings import Grouping
from sunjax.frames.terms.base import Term


def variables_of(terms: Iterable[Term], available: Collection[Hashable] = ()) -> list[str]:
    """The sorted names of the columns that the terms read.

    Terms that have not seen the data yet need the names that are `available` in it.
    """
    return sorted({name for term in terms for name in term.variables(available)})


def categorical_variables_of(terms: Iterable[Term]) -> list[str]:
    """The names of the columns that the terms read as categories, even if they hold numbers."""
    return [name for term in terms for name in term.categorical_variables]


def series_grouping(terms: Iterable[Term]) -> Grouping | None:
    """The grouping whose groups are filtered one by one, or None."""
    return next((term.grouping for term in terms if term.is_own and term.has_memory), None)


def has_feedback(terms: Iterable[Term]) -> bool:
    """Whether any term is a regression on an earlier y."""
    return any(term.feedback for term in terms)
