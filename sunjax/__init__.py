"""Exact Bayesian inference for binary time series."""

from sunjax import datasets
from sunjax.ep import EPResult, ep_smoother
from sunjax.exact.recursions import SUNFilter, sun_filter
from sunjax.exact.sampling import sample_filtering, sample_smoothing
from sunjax.exact.smoothing import SUNSmoother, sun_smoother
from sunjax.filters.bootstrap import Bootstrap
from sunjax.filters.driver import FilterResult, run_filter, warm_start
from sunjax.filters.ekf import EKF
from sunjax.filters.lookahead import Lookahead, RaoBlackwell
from sunjax.filters.optimal import Optimal
from sunjax.filters.state import FilterState
from sunjax.gaussian.truncated import log_box_probability, truncated_normal
from sunjax.learning.likelihood import log_marginal_likelihood
from sunjax.model import DynamicProbit, regression
from sunjax.runtime.failures import SunjaxWarning
from sunjax.runtime.results import Draws, Estimate
from sunjax.sun import SUN
from sunjax.simulation import Forecast, Simulation, forecast, simulate
