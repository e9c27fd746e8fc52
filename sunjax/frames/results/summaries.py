"""Draws as means and intervals, as tables, and as text."""

from __future__ import annotations

import html
from collections.abc import Collection, Iterable, Mapping

import numpy as np

from sunjax.frames.fits import Fit
from sunjax.frames.terms.sparse import SPIKE_AND_SLAB
from sunjax.inputs.checks import check_level
from sunjax.inputs.extras import pd
from sunjax.inputs.types import NumbersLike
from sunjax.inputs.warning import warn

PRINTED_LEVEL = 0.9  # Of the intervals in a printed report.
_SDS_IN_THE_INTERVAL = 3.3  # Of a normal law, at that level.
_FEW_DRAWS = 10  # Over their number, it is what the largest draws may make beyond a third.
# A number with more digits than these after or before its point is printed with an exponent.
_MOST_DECIMALS = 7
_LARGEST_IN_FULL = 1e15


def summarise(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """The mean and the central interval of draws (R, …)."""
    lower, upper = np.quantile(draws, check_level(level), axis=0)
    return {"mean": draws.mean(0, dtype=float), "lower": lower, "upper": upper}


def summarise_each(
    named_draws: Iterable[tuple[str, np.ndarray]], level: float
) -> dict[tuple[str, str], np.ndarray]:
    """`summarise` for named draws, as the columns (name, "mean" or "lower" or "upper")."""
    return {
        (name, statistic): column
        for name, draws in named_draws
        for statistic, column in summarise(draws, level).items()
    }


@np.errstate(all="ignore")
def firm_mean(draws: np.ndarray, negligible: float = 0) -> np.ndarray:
    """The mean of draws (R, …), or NaN where the largest hundredth of them makes a third of it.

    Such a mean changes from seed to seed, and may be infinite. It stands if their part of it is
    `negligible`. Of a few draws, the largest must make more.
    """
    count = len(draws)
    sizes = abs(draws)
    num_others = count - max(count // 100, 1)
    part_of_largest = np.partition(sizes, num_others, 0)[num_others:].sum(0) / count
    allowed = np.maximum((1 / 3 + _FEW_DRAWS / count) * sizes.mean(0), negligible)
    is_firm = (part_of_largest <= allowed) & np.isfinite(part_of_largest)
    return np.where(is_firm, draws.mean(0, dtype=float), np.nan)


def about_loose_means(table: pd.DataFrame) -> list[str]:
    """In words, the rows whose mean `firm_mean` has made NaN."""
    loose = table.index[table["mean"].isna() & table["median"].notna()]
    if not len(loose):
        return []
    which = ", ".join(loose) if loose.inferred_type == "string" else f"{len(loose):,} of the rows"
    return [f"The mean of {which} is NaN, since a few huge draws make most of it. Use the median."]


def with_warning(table: pd.DataFrame) -> pd.DataFrame:
    """The table, after a warning if some of its means are NaN."""
    warn_of(about_loose_means(table))
    return table


def warn_of(notes: Iterable[str]) -> None:
    """Give a warning for each of these."""
    for note in notes:
        warn(note)


@np.errstate(all="ignore")
def table_of(
    draws: Mapping[str, np.ndarray],
    level: float,
    firm: Collection[str] = (),
    **more_columns: NumbersLike,
) -> pd.DataFrame:
    """A row for each of these sets of draws (R,). The means of the `firm` ones always stand.

    The columns are the mean, the sd, the interval, any more that are given, and the median.
    """
    rows = [
        summarise(values, level) | {"mean": firm_mean(values, np.inf if name in firm else 0)}
        for name, values in draws.items()
    ]
    table = pd.DataFrame(rows, index=list(draws), columns=["mean", "lower", "upper"], dtype=float)
    sds = np.array([values.std(ddof=1) for values in draws.values()])
    table.insert(1, "sd", np.where(table["mean"].isna(), np.nan, sds))
    medians = np.array([np.median(values) for values in draws.values()])
    return table.assign(**more_columns, median=medians)


def summary_table(fit: Fit, level: float) -> pd.DataFrame:
    """The table of `Analysis.summary`, with no warning."""
    scalars = fit.scalars()
    # Chains may repeat draws, and each should count once.
    draws = {name: fit.in_order(values).ravel() for name, (values, _) in scalars.items()}
    priors = [prior for _, prior in scalars.values()]
    sparse = [name for name, (_, prior) in scalars.items() if prior == SPIKE_AND_SLAB]
    if not sparse:
        return table_of(draws, level, prior=priors)

    kept = {name: (draws[name] != 0).mean() for name in sparse}
    kept_column = [kept.get(name, np.nan) for name in draws]
    table = table_of(draws, level, firm=sparse, prior=priors, kept=kept_column)
    # The sparse rows change places among themselves, and the others stay.
    ranked = iter(sorted(sparse, key=lambda name: kept[name], reverse=True))
    return table.loc[[next(ranked) if name in kept else name for name in draws]]


def as_text(table: pd.DataFrame) -> str:
    """A table with two digits of each row's sd, or more."""
    rounded = table.select_dtypes("number").columns.drop(["positive", "kept"], errors="ignore")
    shown = table.astype(object)
    for name, row in table.iterrows():
        decimals = _decimals_for(row)
        for column in rounded:
            is_plain = decimals <= _MOST_DECIMALS and abs(row[column]) < _LARGEST_IN_FULL
            text = format(row[column], f".{decimals}f" if is_plain else ".2e")
            shown.loc[name, column] = text.replace("nan", "-")
    return shown.to_string()


def _decimals_for(row: pd.Series) -> int:
    """The decimals that show two digits of a row's spread. The interval is firmer than the sd."""
    spread = (row["upper"] - row["lower"]) / _SDS_IN_THE_INTERVAL
    if spread == 0:  # As for a sparse coefficient that is mostly zero.
        spread = row["sd"]
    if not 0 < spread < np.inf:
        return 1
    first_digit = int(np.floor(np.log10(spread)))
    return max(1 - first_digit, 0)


class Report:
    """A result that prints as text. In a notebook too, so no name in the data becomes HTML."""

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
