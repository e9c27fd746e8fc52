"""The terms of a formula, one class for each. `base.py` says what a term must give.

To add a term, write its class in a file here and list it below. `level.py` is a minimal example,
and `trend.py` one with its own G and W.
"""

from sunjax.frames.terms.autoregression import Autoregression
from sunjax.frames.terms.base import Term
from sunjax.frames.terms.correlated import Correlated, WithIntercept
from sunjax.frames.terms.covariates import Covariates
from sunjax.frames.terms.damped_trend import DampedTrend
from sunjax.frames.terms.grouped import Grouped
from sunjax.frames.terms.higher_order import HigherOrder
from sunjax.frames.terms.holidays import Holidays
from sunjax.frames.terms.holidays_by_label import HolidaysByLabel
from sunjax.frames.terms.intercept import Intercept
from sunjax.frames.terms.lag import Lag
from sunjax.frames.terms.lagged_covariate import LaggedCovariate
from sunjax.frames.terms.level import Level
from sunjax.frames.terms.matern import GaussianProcess
from sunjax.frames.terms.noise import Noise
from sunjax.frames.terms.offset import Offset
from sunjax.frames.terms.season import Season
from sunjax.frames.terms.sparse import Sparse
from sunjax.frames.terms.trend import Trend

# The terms that a formula calls by name, as in `level()`. Pickles use these names too.
CALLED: dict[str, type[Term]] = {
    "level": Level,
    "trend": Trend,
    "ar1": Autoregression,
    "season": Season,
    "lag": Lag,
    "offset": Offset,
    "ar": HigherOrder,
    "holidays": Holidays,
    "noise": Noise,
    "matern": GaussianProcess,
}
# The terms that arise in other ways, by the names under which they are pickled.
IMPLIED: dict[str, type[Term]] = {
    "intercept": Intercept,
    "covariates": Covariates,
    "sparse": Sparse,
    "grouped": Grouped,
    "correlated": Correlated,
    "with intercept": WithIntercept,
    "damped trend": DampedTrend,
    "lagged covariate": LaggedCovariate,
    "holidays by label": HolidaysByLabel,
}
