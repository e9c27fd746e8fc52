"""The terms of a formula. To add one, write its class in a file here and list it below."""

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

# By the name under which a formula calls them. Pickles use these names too.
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
