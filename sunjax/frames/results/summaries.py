"""Draws as tables and as text."""

import html
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from sunjax.inputs.checks import check_level
from sunjax.inputs.extras import pd
from sunjax.inputs.warning import warn


def summarise(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """The mean and the central interval of draws (R, …)."""
    lower, upper = np.quantile(draws, check_level(level), axis=0)
    return {"mean": draws.mean(0, dtype=float), "lower": lower, "upper": upper}


def summarise_each(draws: Iterable[tuple[str, np.ndarray]], level: float) -> dict[tuple, Any]:
    """The same for named draws, as the columns (name, "mean" or "lower" or "upper")."""
    each = ((name, summarise(x, level)) for name, x in draws)
    return {(name, key): x for name, own in each for key, x in own.items()}


@np.errstate(all="ignore")
def firm_mean(draws: np.ndarray, negligible: float = 0) -> np.ndarray:
    """The mean of draws (R, …), or NaN where the largest hundredth of them makes a third of it.

    Such a mean changes from seed to seed, and may be infinite. It stands if their part of it is
    `negligible`. Of a few draws, the largest must make more.
    """
    count, size = len(draws), abs(draws)
    rest = count - max(count // 100, 1)
    largest = np.partition(size, rest, 0)[rest:].sum(0) / count
    is_firm = largest <= np.maximum((1 / 3 + 10 / count) * size.mean(0), negligible)
    return np.where(is_firm & np.isfinite(largest), draws.mean(0, dtype=float), np.nan)


def about_loose_means(table: Any) -> list[str]:
    """In words, the rows whose mean is NaN for that reason."""
    loose = table.index[table["mean"].isna() & table["median"].notna()]
    which = ", ".join(loose) if loose.inferred_type == "string" else f"{len(loose):,} of the rows"
    text = f"The mean of {which} is NaN, since a few huge draws make most of it. Use the median."
    return [text] * bool(len(loose))


def with_warning(table: Any, messages: list[str] | None = None) -> Any:
    """The table, after these warnings, or by default after that about its means."""
    for message in about_loose_means(table) if messages is None else messages:
        warn(message)
    return table


@np.errstate(all="ignore")
def table_of(draws: Mapping[str, np.ndarray], level: float, firm: Any = (), **more: Any) -> Any:
    """A row for each of these sets of draws (R,), of which the `firm` ones have light tails.

    `more` columns stand before the median.
    """
    rows = [
        summarise(x, level) | {"mean": firm_mean(x, np.inf if name in firm else 0)}
        for name, x in draws.items()
    ]
    table = pd.DataFrame(rows, list(draws), ["mean", "lower", "upper"], float)
    table.insert(1, "sd", np.array([x.std(ddof=1) for x in draws.values()]) + 0 * table["mean"])
    return table.assign(**more, median=np.array([np.median(x) for x in draws.values()]))


def as_text(table: Any) -> str:
    """A table with two digits of each row's sd, or more."""
    shown = table.astype(object)
    for name, row in table.iterrows():
        size = (row["upper"] - row["lower"]) / 3.3 or row["sd"]
        digits = max(1 - int(np.floor(np.log10(size if 0 < size < np.inf else 1))), 0)
        for column in table.select_dtypes("number").columns.drop(["positive", "kept"], "ignore"):
            form = f".{digits}f" if digits < 8 and abs(row[column]) < 1e15 else ".2e"
            shown.loc[name, column] = format(row[column], form).replace("nan", "-")
    return shown.to_string()


class Report:
    """A result that prints as text. In a notebook too, so no name in the data becomes HTML."""

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
