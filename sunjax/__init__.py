"""Exact Bayesian inference for partly observed Gaussian time series.

The public interface is `__all__`, with `sunjax.datasets` and `sunjax.plot`. The other submodules
are private.
"""

import importlib as _importlib
import inspect as _inspect
import types as _types

from sunjax import _pickling, datasets
from sunjax.analysis.bands import (
    Bands,
    observation_bands,
    predictive_bands,
    probability_bands,
    signal_bands,
    state_bands,
)
from sunjax.analysis.forecasts import Forecast, forecast
from sunjax.analysis.leave_one_out import LeaveOneOut, loo
from sunjax.analysis.residuals import Residuals, residuals
from sunjax.analysis.scores import Scores, scores
from sunjax.closed_form.filtering import SUNFilter, sun_filter
from sunjax.closed_form.smoothing import SUNSmoother, sun_smoother
from sunjax.closed_form.sun import SUN
from sunjax.filters.bootstrap import Bootstrap
from sunjax.filters.driver import FilterResult, run_filter, warm_start
from sunjax.filters.ekf import EKF
from sunjax.filters.lookahead import Lookahead, RaoBlackwell
from sunjax.filters.optimal import Optimal
from sunjax.filters.state import FilterState
from sunjax.filters.stepping import FilterStep, filter_step, start_filter
from sunjax.filters.storage import load_state, save_state
from sunjax.frames.inference import infer
from sunjax.frames.results.impacts import Impact, impact
from sunjax.frames.results.reports import Analysis
from sunjax.learning.joint.sample_joint import sample_joint
from sunjax.learning.likelihood import log_marginal_likelihood
from sunjax.learning.maximising.fitting import fit
from sunjax.learning.maximising.maximum_likelihood import FitResult
from sunjax.learning.maximising.variances import fit_W
from sunjax.models.components import (
    ar1,
    correlation_matrix,
    level,
    local_trend,
    regression,
    seasonal,
    shared_factor,
    stack_series,
)
from sunjax.models.model import DynamicProbit
from sunjax.models.processes import diffusion, matern
from sunjax.models.simulation import Simulation, simulate
from sunjax.outcomes.bernoulli import Bernoulli
from sunjax.outcomes.beta import Beta
from sunjax.outcomes.binary import Binary
from sunjax.outcomes.binomial import Binomial
from sunjax.outcomes.categorical import Categorical
from sunjax.outcomes.censored import Censored
from sunjax.outcomes.continuous import Continuous
from sunjax.outcomes.gamma import Gamma
from sunjax.outcomes.likelihood import Likelihood
from sunjax.outcomes.negative_binomial import NegativeBinomial
from sunjax.outcomes.ordinal import Ordinal
from sunjax.outcomes.poisson import Poisson
from sunjax.outcomes.student import StudentT
from sunjax.outcomes.zero_inflated import ZeroInflated
from sunjax.ratings.rating import Ratings, rate
from sunjax.ratings.skills import Skills, smooth_skills
from sunjax.runtime import placement as _placement
from sunjax.runtime.batches import map_batch, spread_draws
from sunjax.runtime.results import Draws, Estimate, JointDraws, PosteriorDraws
from sunjax.smoothing.ep_likelihood import EPLikelihood, ep_likelihood
from sunjax.smoothing.exact.sampling import sample_filtering, sample_smoothing
from sunjax.smoothing.moments import EPResult, ep_smoother
from sunjax.smoothing.posterior_draws import sample_posterior
from sunjax.truncated.boxes import log_box_probability, truncated_normal


class SunjaxWarning(RuntimeWarning):
    """A routine returned `ok=False`, or its input looks wrong. It gives the cause and remedy."""


__version__ = "0.1.0"

__all__ = [
    "EKF",
    "SUN",
    "Analysis",
    "Bands",
    "Bernoulli",
    "Beta",
    "Binary",
    "Binomial",
    "Bootstrap",
    "Categorical",
    "Censored",
    "Continuous",
    "Draws",
    "DynamicProbit",
    "EPLikelihood",
    "EPResult",
    "Estimate",
    "FilterResult",
    "FilterState",
    "FilterStep",
    "FitResult",
    "Forecast",
    "Gamma",
    "Impact",
    "JointDraws",
    "LeaveOneOut",
    "Likelihood",
    "Lookahead",
    "NegativeBinomial",
    "Optimal",
    "Ordinal",
    "Poisson",
    "PosteriorDraws",
    "RaoBlackwell",
    "Ratings",
    "Residuals",
    "SUNFilter",
    "SUNSmoother",
    "Scores",
    "Simulation",
    "Skills",
    "StudentT",
    "SunjaxWarning",
    "ZeroInflated",
    "ar1",
    "correlation_matrix",
    "datasets",
    "diffusion",
    "ep_likelihood",
    "ep_smoother",
    "filter_step",
    "fit",
    "fit_W",
    "forecast",
    "impact",
    "infer",
    "level",
    "load_state",
    "local_trend",
    "log_box_probability",
    "log_marginal_likelihood",
    "loo",
    "map_batch",
    "matern",
    "observation_bands",
    "predictive_bands",
    "probability_bands",
    "rate",
    "regression",
    "residuals",
    "run_filter",
    "sample_filtering",
    "sample_joint",
    "sample_posterior",
    "sample_smoothing",
    "save_state",
    "scores",
    "seasonal",
    "shared_factor",
    "signal_bands",
    "simulate",
    "smooth_skills",
    "spread_draws",
    "stack_series",
    "start_filter",
    "state_bands",
    "sun_filter",
    "sun_smoother",
    "truncated_normal",
    "warm_start",
]

for _name in __all__:
    if _inspect.isfunction(_item := globals()[_name]):
        globals()[_name] = _placement.follows_inputs(_item)
_pickling.settle_names(globals())


def __dir__() -> list[str]:
    # Importing binds every submodule here. Offer only what is public.
    return sorted({*__all__, "datasets", "plot", "__version__"})


def __getattr__(name: str) -> _types.ModuleType:
    # Loaded on first use, so that importing sunjax does not import matplotlib.
    if name == "plot":
        return _importlib.import_module("sunjax.plot")
    raise AttributeError(f"module 'sunjax' has no attribute {name!r}")
