"""The names under which classes and functions are pickled, now and in earlier releases.

A pickle refers to a class by its module and name. So that files may move, a public class pickles as
`sunjax.Name`, and a private one that a model or a result holds as `sunjax._Name`. Earlier pickles
name the source file of their time, and `_OLD_HOMES` keeps those alive.
"""

import sys
import types
from typing import cast

from jax import Array

from sunjax._pickled_reports import OLD_CLASSES, restore
from sunjax.analysis.forecasts import FedBack, JointForecast
from sunjax.closed_form.filtering import SUNByStep
from sunjax.filters.state import Lag, Particles, SavedFactor, Summary
from sunjax.kalman.sites import Sites
from sunjax.kalman.state_space import StateSpace, Steps
from sunjax.models.notes import Notes
from sunjax.models.observations import Problem, Schedule
from sunjax.models.old_notes import OldNotes
from sunjax.models.pieces import Piece
from sunjax.numerics.banded import Banded
from sunjax.outcomes.intervals import Intervals, Points
from sunjax.outcomes.mixed_factors import Choice
from sunjax.outcomes.quadrature import Quadrature
from sunjax.outcomes.shared_fields import Entries
from sunjax.runtime.failures import Cause

# The private classes that models and results hold, by their names in pickles. Those never change.
_PRIVATE_CLASSES: dict[str, type] = {
    "_Banded": Banded,
    "_Cause": Cause,
    "_Choice": Choice,
    "_Entries": Entries,
    "_FactorSteps": Steps,
    "_FedBack": FedBack,
    "_Intervals": Intervals,
    "_JointForecast": JointForecast,
    "_Lag": Lag,
    "_ModelNotes": Notes,
    "_Particles": Particles,
    "_Piece": Piece,
    "_Points": Points,
    "_Problem": Problem,
    "_Quadrature": Quadrature,
    "_SavedFactor": SavedFactor,
    "_Schedule": Schedule,
    "_Sites": Sites,
    "_StateSpace": StateSpace,
    "_Summary": Summary,
    "_SUNByStep": SUNByStep,
}


class _OldSteps:
    """Earlier releases pickled `Steps` with a width in place of the factor, or with neither."""

    def __new__(  # type: ignore[misc]  # It gives today's class in place of its own.
        cls,
        G: Array,
        W: Array,
        W_root: Array,
        H: Array,
        V: Array,
        V_root: Array,
        offset: Array,
        width: Array | None = None,
    ) -> Steps:
        factor = Intervals(width)
        return Steps(G=G, W=W, W_root=W_root, H=H, V=V, V_root=V_root, offset=offset, factor=factor)


# The names that only earlier releases wrote, and what reads each. A model converts its `OldNotes`
# as it is unpickled.
_OLD_NAMES: dict[str, type] = {
    "_Chain": StateSpace,
    "_Notes": OldNotes,
    "_Rows": OldNotes,
    "_Steps": _OldSteps,
}

# The modules that earlier pickles name, and the package's names that each held. In its old module a
# private name had no underscore. A folder is listed with no names, so that its files can be found.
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

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        return str, ("sunjax",)


def settle_names(package: dict[str, object]) -> None:
    """Make the package, given by its globals, the home of all that a user may pickle."""
    for name, private_class in _PRIVATE_CLASSES.items():
        private_class.__module__ = "sunjax"
        private_class.__qualname__ = name
    package.update(_PRIVATE_CLASSES)
    package.update(_OLD_NAMES)
    package.update(OLD_CLASSES)
    package["_restore"] = restore

    for name in cast(list[str], package["__all__"]):
        _pickle_as_the_packages(package[name])

    for home, names in _OLD_HOMES.items():
        module_name = f"sunjax.{home}"
        module = sys.modules.setdefault(module_name, types.ModuleType(module_name))
        for name in names.split():
            setattr(module, name.lstrip("_"), package[name])


def _pickle_as_the_packages(public: object) -> None:
    """Make a public function or class pickle as `sunjax.Name`, while its source can be shown."""
    if isinstance(public, types.FunctionType):
        public.__module__ = "sunjax"
    elif isinstance(public, type) and public.__module__ != "sunjax":
        first_line = vars(public).get("__firstlineno__")  # Python forgets it with the module.
        public.__module__ = _SourceModule(public.__module__)
        public.__firstlineno__ = first_line  # type: ignore[attr-defined]
