"""`infer`: from a formula and a frame to an `Analysis`."""

from collections.abc import Mapping
from typing import Any

from sunjax.frames.design import make_design
from sunjax.frames.fits import AIM, Options
from sunjax.frames.reading.rows import FrameRows, Reader, read
from sunjax.frames.results.reports import Analysis, analyse
from sunjax.frames.sampling import fitting_call
from sunjax.outcomes.likelihood import Likelihood


class _Default(float):
    """A tolerance that the user did not give."""


DEFAULT_TOLERANCE = _Default(AIM)


@fitting_call
def infer(
    formula: str,
    data: Any,
    *,
    time: str | None = None,
    outcome: str | Likelihood | None = None,
    trials: float | str | None = None,
    exposure: float | str | None = None,
    lower: float | str | None = None,
    upper: float | str | None = None,
    priors: Mapping[str, Any] | None = None,
    num_samples: int = 1000,
    seed: int = 0,
    progress: bool | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
) -> Analysis:
    """The posterior of a model that is given by a formula, for the columns of a data frame.

    Beside formulaic's own terms there are `level()`, `trend()`, `ar1()`, `season(12)`,
    `season("year", harmonics=3, drift=True)`, `drift(x)`, `lag(1)`, `lag(x, 2)`, `offset(x)`,
    `ar(2)`, `trend(damped=True)`, `matern()`, `holidays("US")`, `sparse(a + b)` and `noise()`.
    Terms before a bar, as in `(x | g)` and `(level() | g)`, get a copy for each value of g. As in
    lme4, a group's coefficients are correlated, unless the bar is `||`. The formula is code, and is
    evaluated, so take it from no one whom you do not trust. The data is not.

    `holidays` also takes `subdiv`, `categories` and `observed` as the holidays package does, and
    numbers of days `before` and `after`. Weekly dates other than Mondays need `dated="start"` or
    `dated="end"`, to say which day of its week each is.

    Args:
        formula: such as "sales ~ trend() + season(12) + np.log(price)".
        data: a pandas or polars frame, in any order.
        time: the column of times. By default the index, if it has a name or holds dates, and
            otherwise the order of the rows.
        outcome: "binary", "logit", "ordinal", "categorical", "continuous", "student", "censored",
            "poisson", "negative_binomial", "binomial", "gamma", "beta", "zero_inflated_poisson",
            "zero_inflated_negative_binomial", or a `Likelihood` with its fields as given. By
            default the column's type decides.
        trials: for "binomial" or "logit": a number, or the name of a column.
        exposure: the same, for counts.
        lower: the same, for the limit of censored values.
        upper: the same.
        priors: by the names in `summary`, in the data's units. Each is a pair (mean, sd), a
            distribution of scipy.stats or NumPyro, or a log density. A coefficient's is normal.
        num_samples: the number of draws.
        seed: for the random numbers.
        progress: whether to show it. By default it shows in a terminal or a notebook.
        tolerance: the `distance` to aim for. By default the wait is bounded, and `ok` is False only
            beyond a distance of 0.1. A value that you give is pursued until the budget is spent.
            Where Markov chains draw, it asks for 1 / tolerance² effective draws. The default then
            aims for 100, and `ok` is False under 25, or if R-hat is over 1.1.

    Returns:
        An `Analysis`.

    Example:
        >>> frame = {"rain": sunjax.datasets.seattle_rain().y[:60]}
        >>> list(sunjax.infer("rain ~ level() + lag(1)", frame).summary().index)
        ['lag(1)', 'sd(level)']
    """
    arguments = {"trials": trials, "exposure": exposure, "lower": lower, "upper": upper}
    reader, rows = read(formula, data, time, outcome, **arguments)
    return infer_rows(reader, rows, Options(priors, num_samples, seed, progress, tolerance))


def infer_rows(reader: Reader, rows: FrameRows, options: Options) -> Analysis:
    """`infer` for rows that have been read."""
    if options.tolerance is DEFAULT_TOLERANCE:
        options = options._replace(tolerance=None)
    return analyse(make_design(reader, rows, options.priors), rows, options)
