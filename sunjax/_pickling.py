"""The names under which classes and functions are pickled, now and in earlier releases.

A pickle refers to a class by its module and name. Today that is `sunjax.Name`, wherever the source
lives. Earlier pickles name the source file of their time, and `_OLD_HOMES` keeps those alive.
"""

import sys
import types
from typing import Any

from sunjax._pickled_reports import OLD_CLASSES, restore
from sunjax.analysis.forecasts import FedBack, JointForecast
from sunjax.closed_form.filtering import SUNByStep
from sunjax.filters.state import Lag, Particles, SavedFactor, Summary
from sunjax.kalman.sites import Sites
from sunjax.kalman.state_space import StateSpace, Steps
from sunjax.models.notes import Notes
from sunjax.models.observations import Problem, Schedule
from sunjax.numerics.banded import Banded
from sunjax.outcomes.intervals import Intervals, Points
from sunjax.outcomes.mixed_factors import Choice
from sunjax.outcomes.quadrature import Quadrature
from sunjax.outcomes.shared_fields import Entries
from sunjax.runtime.failures import Cause

# Private classes that models and results hold. They pickle as `sunjax._Name`.
_PARTS: list[type] = [Banded, Cause, FedBack, Intervals, Lag, Particles, Points, Problem, Notes]
_PARTS += [Entries, JointForecast]
_PARTS += [Choice, Quadrature, SavedFactor, Schedule, Sites, StateSpace, Summary, SUNByStep]


class _OldSteps:
    """Earlier releases pickled `Steps` with a width in place of the factor, or with neither."""

    def __new__(cls, *fields: Any) -> Any:
        return Steps._make([*fields[:7], Intervals(*fields[7:]), None])


_OLD_HOMES = {
    "batch": "map_batch spread_draws",
    "components": (
        "ar1 correlation_matrix level local_trend regression seasonal shared_factor stack_series"
    ),
    "ep": "EPResult ep_smoother",
    "exact": "",
    "exact.recursions": "SUNFilter sun_filter",
    "exact.sampling": "sample_filtering sample_smoothing",
    "exact.smoothing": "SUNSmoother sun_smoother",
    "filters.bootstrap": "Bootstrap",
    "filters.driver": "FilterResult run_filter warm_start",
    "filters.ekf": "EKF",
    "filters.lookahead": "Lookahead RaoBlackwell",
    "filters.optimal": "Optimal",
    "filters.state": "FilterState _Lag _Particles _Summary",
    "frames.impacts": "Impact",
    "frames.reports": "Analysis",
    "gaussian": "",
    "gaussian.chain": "_Steps",
    "gaussian.sites": "_Sites",
    "gaussian.truncated": "log_box_probability truncated_normal",
    "learning.fitting": "fit fit_W",
    "learning.likelihood": "log_marginal_likelihood",
    "learning.maximising": "FitResult",
    "learning.maximum_likelihood": "FitResult",
    "model": "DynamicProbit",
    "runtime.failures": "SunjaxWarning",
    "runtime.results": "Draws Estimate",
    "simulation": "Forecast Simulation forecast simulate",
    "storage": "load_state save_state",
    "summaries": "Bands Scores predictive_bands probability_bands scores state_bands",
    "sun": "SUN",
}


class _SourceModule(str):
    """The name of a class's module, where `inspect` finds its source. It pickles as "sunjax"."""

    def __reduce__(self) -> tuple:
        return str, ("sunjax",)


def settle_names(package: dict[str, Any]) -> None:
    """Make the package, given by its globals, the home of all that a user may pickle."""
    for name, part in {**{x.__name__: x for x in _PARTS}, "FactorSteps": Steps}.items():
        part.__module__, part.__qualname__ = "sunjax", f"_{name}"
        package[part.__qualname__] = part
    package.update(OLD_CLASSES, _restore=restore, _Chain=StateSpace, _Rows=Notes, _Steps=_OldSteps)
    for name in package["__all__"]:
        item = package[name]
        if isinstance(item, type) and item.__module__ != "sunjax":
            line = vars(item).get("__firstlineno__")  # Python forgets it when the module is set.
            item.__module__, item.__firstlineno__ = _SourceModule(item.__module__), line  # type: ignore[attr-defined]
        elif isinstance(item, types.FunctionType):
            item.__module__ = "sunjax"
    for home, names in _OLD_HOMES.items():
        module = sys.modules.setdefault(f"sunjax.{home}", types.ModuleType(f"sunjax.{home}"))
        vars(module).update({name.lstrip("_"): package[name] for name in names.split()})
