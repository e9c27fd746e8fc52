"""The columns of pandas and polars, and the categories that they declare. Neither is imported."""

from typing import Any, NamedTuple

import numpy as np

from sunjax.inputs.warning import warn


def columns_of(table: Any) -> list[Any] | None:
    """The columns of a data frame, and None for anything else."""
    if hasattr(table, "get_columns"):
        return table.get_columns()
    if hasattr(table, "iloc") and table.ndim == 2:
        return [table.iloc[:, i] for i in range(table.shape[1])]
    return None


class Categories(NamedTuple):
    """A categorical column."""

    names: list[Any]
    ordered: bool
    codes: np.ndarray  # Each value's position among the names, or NaN.


def categories_of(column: Any) -> Categories | None:
    """Those of a pandas `Categorical`, or of a polars `Enum` or `Categorical`."""
    dtype: Any = getattr(column, "dtype", None)
    kind = type(dtype).__name__
    if kind == "CategoricalDtype":
        codes = np.asarray(getattr(column, "cat", column).codes)
        return Categories(list(dtype.categories), dtype.ordered, np.where(codes < 0, np.nan, codes))
    if kind not in ("Enum", "Categorical"):
        return None
    values = column.to_list()
    names = list(dtype.categories) if kind == "Enum" else sorted(set(values) - {None})
    position = {name: float(i) for i, name in enumerate(names)}
    return Categories(names, kind == "Enum", np.array([position.get(x, np.nan) for x in values]))


def as_classes(column: Any, classes: int | None, nominal: bool) -> Any:
    """A categorical y as the classes 0, …, classes − 1. Any other y stays as it is."""
    found = categories_of(column)
    if found is None or classes is None:
        return column
    names, ordered, codes = found
    numbered = set(names) <= set(range(classes))
    if len(names) == classes and (not numbered if nominal else ordered):
        return codes
    advice = f"Declare all {classes} categories, in order, even those that never occur."
    if not numbered:
        raise ValueError(
            f"y must have {classes} {'' if nominal else 'ordered '}categories, but has "
            f"{'' if ordered else 'the unordered '}{names}. {advice}"
        )
    # Numbers that are not all declared stand for themselves, unless they may count from 1.
    doubt = f"y has the categories {names}, and the classes are 0 to {classes - 1}. {advice}"
    from_one = 0 not in names and classes > 2
    if ordered and not nominal and (from_one or names != sorted(names)):
        raise ValueError(doubt)
    if from_one:
        warn(f"Each value is taken as the number of its class: {doubt}")
    return column


def check_numeric(name: str, table: Any) -> None:
    """Warn if a categorical column is about to be taken as numbers."""
    for column in columns_of(table) or [table]:
        found = categories_of(column)
        if found and any(x not in (0, 1) and not isinstance(x, str) for x in found.names):
            warn(
                f"The column {getattr(column, 'name', 0)!r} of {name} is categorical, but gets one "
                "slope, as numbers do. Code it with get_dummies or to_dummies, or cast it to float."
            )
