"""`infer`: from a formula and a frame to an `Analysis`."""

from collections.abc import Mapping

from sunjax.frames.design import make_design
from sunjax.frames.options import AIM, Options
from sunjax.frames.reading.rows import FrameRows, Reader, read
from sunjax.frames.results.reports import Analysis, analyse
from sunjax.frames.sampling import fitting_call
from sunjax.outcomes.likelihood import Likelihood


class _Default(float):
    """A tolerance that the user did not give, and which is told from an equal one by identity."""


DEFAULT_TOLERANCE = _Default(AIM)


@fitting_call
def infer(
    formula: str,
    data: object,
    *,
    time: str | None = None,
    outcome: str | Likelihood | None = None,
    trials: float | str | None = None,
    exposure: float | str | None = None,
    lower: float | str | None = None,
    upper: float | str | None = None,
    priors: Mapping[str, object] | None = None,
    num_samples: int = 1000,
    seed: int = 0,
    progress: bool | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
) -> Analysis:
    """Fit a Bayesian regression or time-series model, given by a formula, to a data frame.

    The terms on the right of the formula add up to a signal, and y follows from the signal by the
    `outcome`. Priors that scale with the data are chosen for you, and the result holds draws from
    the posterior. Beside formulaic's own terms, such as `x`, `a:b` and `np.log(x)`, there are:

    - `level()`, `trend()` and `trend(damped=True)`, for a level that drifts over time.
    - `ar1()`, `ar(2)` and `matern()`, for departures that fade, and `noise()` for those of one row.
    - `season(12)` and `season("year", harmonics=3, drift=True)`, for patterns that repeat.
    - `drift(x)`, for a coefficient that changes over time.
    - `lag(1)` for an earlier y, and `lag(x, 2)` for an earlier x.
    - `offset(x)`, for a known part of the signal.
    - `sparse(a + b)`, for many covariates of which few matter.
    - `holidays("US")`. It also takes `subdiv`, `categories` and `observed` as the holidays package
      does, and numbers of days `before` and `after`. Weekly dates other than Mondays need
      `dated="start"` or `dated="end"`, to say which day of its week each is.

    Terms before a bar, as in `(x | g)` and `(level() | g)`, get a copy for each value of g. As in
    lme4, a group's intercept and slopes are correlated, unless the bar is `||` or the groups are
    *series*. They are series if a term before the bar drifts or lags, or if the formula has a lag
    and the groups share their times.

    The formula is code, and is evaluated, so take it from no one whom you do not trust. The data is
    never evaluated.

    Args:
        formula: the response, a tilde and the terms, such as
            `"sales ~ trend() + season(12) + np.log(price)"`.
        data: a pandas or polars frame, or a dictionary of columns. The rows may be in any order,
            and y may be missing in some.
        time: the name of the column of times. By default they are the index. If that holds unnamed
            integers, or has several levels, they are the order of the rows.
        outcome: the law of y given the signal. It is "binary", "logit", "ordinal", "categorical",
            "continuous", "student", "censored", "poisson", "negative_binomial", "binomial",
            "gamma", "beta", "zero_inflated_poisson", "zero_inflated_negative_binomial", or a
            `Likelihood` with its fields as given. By default the type of y's column decides.
        trials: the number of trials of "binomial" or "logit", as a number or a column's name.
        exposure: what a count's mean is proportional to, as a number or a column's name.
        lower: the limit at which low values are censored, as a number or a column's name.
        upper: the limit at which high values are censored, as a number or a column's name.
        priors: priors in place of the defaults, by the names of the rows of `Analysis.summary`, and
            in the data's units. Each is a pair (mean, sd), a distribution of scipy.stats or
            NumPyro, or a function that gives the log density. A coefficient's must be normal.
            Those of `ar(p)` are for its partial autocorrelations. For a categorical y, leave the
            class out of the name, since one prior serves all classes.
        num_samples: the number of draws from the posterior.
        seed: an integer that fixes the random numbers.
        progress: whether to show the progress. By default it shows in a terminal or a notebook.
        tolerance: the `distance` to aim for, which is about the most by which any probability can
            be off. By default the wait is bounded, and `ok` is False only beyond a distance of 0.1.
            A value that you give is pursued until the budget is spent. Series, `sparse` and a
            grouping of over 300 coefficients are drawn by Markov chains, and there it asks for
            1 / tolerance² effective draws. The default then aims for 100, and `ok` is False under
            25, or if R-hat is over 1.1. Smaller groupings and formulas with over a dozen parameters
            may use chains too, but only if you give no tolerance.

    Returns:
        An `Analysis`. Print it for a report, and use its methods for tables, forecasts and plots.

    Example:
        >>> frame = {"rain": sunjax.datasets.seattle_rain().y[:60]}
        >>> list(sunjax.infer("rain ~ level() + lag(1)", frame).summary().index)
        ['lag(1)', 'sd(level)']
    """
    reader, rows = read(
        formula, data, time, outcome, trials=trials, exposure=exposure, lower=lower, upper=upper
    )
    options = Options(
        priors=priors, num_samples=num_samples, seed=seed, progress=progress, tolerance=tolerance
    )
    return infer_rows(reader, rows, options)


def infer_rows(reader: Reader, rows: FrameRows, options: Options) -> Analysis:
    """`infer` for rows that have been read."""
    if options.tolerance is DEFAULT_TOLERANCE:
        options = options._replace(tolerance=None)
    return analyse(make_design(reader, rows, options.priors), rows, options)
