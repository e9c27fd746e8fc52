"""The columns of pandas and polars, and the categories that they declare.

Neither package is imported, so their objects are told by their attributes and their types' names.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from sunjax.inputs.extras import pd
from sunjax.inputs.warning import warn


def columns_of(table: object) -> list[object] | None:
    """The columns of a data frame, and None for anything else."""
    if hasattr(table, "get_columns"):  # polars
        return table.get_columns()
    if hasattr(table, "iloc") and hasattr(table, "shape") and len(table.shape) == 2:  # pandas
        return [table.iloc[:, i] for i in range(table.shape[1])]
    return None


class Categories(NamedTuple):
    """A categorical column."""

    names: list[Hashable]  # The categories that it declares, whether or not they occur.
    ordered: bool
    codes: np.ndarray  # (n,) Each value's position among the names, or NaN if it is missing.


def categories_of(column: object) -> Categories | None:
    """The categories of a pandas `Categorical`, or of a polars `Enum` or `Categorical`.

    Any other column gives None.
    """
    dtype_name = type(getattr(column, "dtype", None)).__name__
    if dtype_name == "CategoricalDtype":
        return _pandas_categories(getattr(column, "cat", column))
    if dtype_name in ("Enum", "Categorical") and hasattr(column, "to_list"):
        values = column.to_list()
        if dtype_name == "Enum" and hasattr(column, "dtype"):
            return _coded(values, list(column.dtype.categories), ordered=True)
        return _coded(values, sorted(set(values) - {None}), ordered=False)
    return None


def _pandas_categories(categorical: pd.Categorical) -> Categories:
    codes = np.asarray(categorical.codes)
    return Categories(
        names=list(categorical.categories),
        ordered=categorical.ordered,
        codes=np.where(codes < 0, np.nan, codes),
    )


def _coded(values: list[Hashable], names: list[Hashable], ordered: bool) -> Categories:
    code_of = {name: float(i) for i, name in enumerate(names)}
    codes = np.array([code_of.get(value, np.nan) for value in values])
    return Categories(names=names, ordered=ordered, codes=codes)


def as_classes(column: object, classes: int | None, nominal: bool) -> object:
    """A categorical y as the classes 0, …, classes − 1. Any other y stays as it is.

    `classes` is their number, or None for an outcome that has none. They are `nominal` if they have
    no order.
    """
    categories = categories_of(column)
    if categories is None or classes is None:
        return column
    names, ordered, codes = categories
    are_class_numbers = set(names) <= set(range(classes))

    # If all are declared, a category's position is its class. That takes an order if the classes
    # have one. If they have none, numbers stand for themselves.
    positions_count = not are_class_numbers if nominal else ordered
    if len(names) == classes and positions_count:
        return codes

    advice = f"Declare all {classes} categories, in order, even those that never occur."
    if not are_class_numbers:
        wanted = "categories" if nominal else "ordered categories"
        given = f"{names}" if ordered else f"the unordered {names}"
        raise ValueError(f"y must have {classes} {wanted}, but has {given}. {advice}")

    # Numbers that are not all declared stand for themselves, unless they may count from 1.
    doubt = f"y has the categories {names}, and the classes are 0 to {classes - 1}. {advice}"
    may_count_from_one = 0 not in names and classes > 2
    are_rising = names == [number for number in range(classes) if number in names]
    if ordered and not nominal and (may_count_from_one or not are_rising):
        raise ValueError(doubt)
    if may_count_from_one:
        warn(f"Each value is taken as the number of its class: {doubt}")
    return column


def check_numeric(name: str, table: object) -> None:
    """Warn if a categorical column of a table, or a lone one, is about to be taken as numbers."""
    for column in columns_of(table) or [table]:
        categories = categories_of(column)
        if categories is None:
            continue
        # One slope suits 0 and 1, and text is refused when it is turned into numbers.
        if any(x not in (0, 1) and not isinstance(x, str) for x in categories.names):
            warn(
                f"The column {getattr(column, 'name', 0)!r} of {name} is categorical, but gets one "
                "slope, as numbers do. Code it with get_dummies or to_dummies, or cast it to float."
            )
