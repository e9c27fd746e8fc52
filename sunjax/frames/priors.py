"""The prior of one parameter, such as an sd. A user gives it in the data's own units.

The samplers see an unconstrained coordinate x in place of the parameter's value:

    value = low + exp(origin + x),    or between two ends,    low + (high − low) / (1 + exp(−x))

The log density of x, with the Jacobian, is tabulated on a grid and interpolated linearly. So a
prior may be any Python function, and need not be written in JAX.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from sunjax.inputs.checks import numpy_for
from sunjax.inputs.types import Numbers, SameKind
from sunjax.runtime.compiling import compiled

# Of x. The values span a factor of exp(40), in steps of a quarter of a per cent.
_GRID = np.linspace(-20, 20, 2**14 + 1)
_STEP = _GRID[1] - _GRID[0]
_IMPOSSIBLE = -1e30  # It stands for a log density of −∞, between which one cannot interpolate.
_LEAST_FALL = 4  # A log density that is not so far below its peak at the grid's ends is improper.
# The grid must reach this far in logs below an sd's prior mean, to hold 99.75% of that prior. The
# slope of a trend over tens of thousands of steps has so small a mean that its origin must move.
_ROOM_BELOW_AN_SD = 6
_POWER_OF_AN_SD = 0.5  # Independent draws are of its square root. See systems.py.


class Prior(NamedTuple):
    """A law for one number."""

    label: str  # As the summary shows it.
    log_density: Callable[[np.ndarray], Numbers]  # In the user's units, up to a constant.
    normal: tuple[float, float] | None = None  # Its mean and sd, if it is normal.


def normal(mean: float, sd: float) -> Prior:
    """A normal prior."""
    return Prior(
        label=f"Normal({mean:.3g}, {sd:.3g})",
        log_density=lambda value: -(((value - mean) / sd) ** 2) / 2,
        normal=(mean, sd),
    )


class Unknown(NamedTuple):
    """A parameter, as a term or an outcome asks for it. The fields are those of `Parameter`."""

    name: str
    prior: Prior
    unit: float = 1
    low: float = 0
    high: float | None = None
    power: float = 0
    origin: float = 0


def unknown_sd(name: str, mean: float, unit: float = 1) -> Unknown:
    """An sd whose prior is exponential, with this mean in the model's units.

    That prior shrinks toward no drift at all (Simpson and others, 2017).
    """
    prior = Prior(
        label=f"Exponential(mean {mean * unit:.3g})", log_density=lambda sd: -sd / (mean * unit)
    )
    is_near_the_grids_end = mean < math.exp(_GRID[0] + _ROOM_BELOW_AN_SD)
    origin = math.log(mean) if is_near_the_grids_end else 0.0
    return Unknown(name=name, prior=prior, unit=unit, power=_POWER_OF_AN_SD, origin=origin)


def unknown_precision(name: str, spread: float) -> Unknown:
    """A precision. One over its root is like an sd, and is exponential with the mean `spread`."""
    prior = Prior(
        label=f"1 / Exponential(mean {spread:.3g})²",
        log_density=lambda precision: -(precision**-0.5) / spread - 1.5 * np.log(precision),
    )
    # The prior lies near 1 / spread², which has no bound as the noise shrinks.
    origin = max(-2 * float(np.log(spread)), 0.0)
    return Unknown(name=name, prior=prior, power=-_POWER_OF_AN_SD / 2, origin=origin)


def read_prior(name: str, given: object) -> Prior:
    """A user's prior: a pair (mean, sd), a distribution of SciPy or NumPyro, or a log density."""
    if isinstance(given, tuple | list) and len(given) == 2 and given[1] > 0:
        return normal(float(given[0]), float(given[1]))
    prior = _of_distribution(given)
    if prior is not None:
        return prior
    if callable(given):
        return Prior(label="the user's own", log_density=given)
    raise ValueError(
        f"The prior of {name!r} must be a pair (mean, sd), a distribution of scipy.stats or "
        f"NumPyro, or a function that gives the log density, but is {given!r}"
    )


def _of_distribution(given: object) -> Prior | None:
    """The prior, if this is a distribution. Its attributes tell, so neither package is imported."""
    family = getattr(given, "dist", None)  # Of SciPy's frozen distributions, as stats.norm(0, 1).
    kind = getattr(family, "name", type(given).__name__)
    if kind == "norm" and hasattr(given, "mean") and hasattr(given, "std"):
        return normal(float(given.mean()), float(given.std()))
    if kind == "Normal" and hasattr(given, "loc") and hasattr(given, "scale"):  # NumPyro's.
        return normal(float(given.loc), float(given.scale))
    if kind.endswith("Normal") and hasattr(given, "mean") and hasattr(given, "standard_deviation"):
        return normal(float(given.mean()), float(given.standard_deviation()))  # stats.Normal's.
    if hasattr(given, "logpdf"):
        arguments = [f"{value:g}" for value in getattr(given, "args", ())]
        arguments += [f"{key}={value:g}" for key, value in getattr(given, "kwds", {}).items()]
        return Prior(label=f"{kind}({', '.join(arguments)})", log_density=given.logpdf)
    if hasattr(given, "log_prob") and hasattr(given, "support"):
        is_inside = given.support
        log_prob = given.log_prob
        return Prior(
            label=kind,
            log_density=lambda value: np.where(is_inside(value), log_prob(value), -np.inf),
        )
    return None


class Parameter(NamedTuple):
    """An unknown number, as a function of an unconstrained x.

    In the model's units it is low + exp(origin + x), or if it has a `high`, a logistic function.
    """

    name: str
    unit: float  # Takes it to the user's units.
    low: float
    high: float | None
    prior: str  # Its label.
    table: np.ndarray  # The normalised log density of x, on the grid.
    power: float = 0  # Of the value that the sampler draws. See systems.py.
    origin: float = 0  # It brings a prior that lies far from 1 within the table of x.

    @classmethod
    def of(cls, unknown: Unknown) -> "Parameter":
        """The parameter with the table of its prior, which is cut down to the parameter's range."""
        without_table = cls(
            name=unknown.name,
            unit=unknown.unit,
            low=unknown.low,
            high=unknown.high,
            prior=unknown.prior.label,
            table=np.empty(0),
            power=unknown.power,
            origin=unknown.origin,
        )
        # The log of d value / dx, up to a constant.
        log_slope = _GRID
        if unknown.high is not None:
            log_slope = -np.logaddexp(0, _GRID) - np.logaddexp(0, -_GRID)
        with np.errstate(all="ignore"):
            values = unknown.unit * without_table.value(_GRID)
            log_density = np.asarray(unknown.prior.log_density(values), float) + log_slope
        return without_table._replace(table=_normalised(unknown.name, log_density))

    @property
    def start(self) -> float:
        """The prior's median of x."""
        cumulative = np.exp(self.table, dtype=float).cumsum()
        return float(_GRID[np.searchsorted(cumulative, 0.5 / _STEP)])

    @property
    def is_sd(self) -> bool:
        """Whether it has the prior of a standard deviation, as a gap between cutpoints has too."""
        return self.power == _POWER_OF_AN_SD

    def is_at_top(self, x: np.ndarray) -> bool:
        """Whether draws of x crowd against the end of the table, beyond which none can go."""
        return bool(np.median(x) > _GRID[-1] - 1)

    def value(self, x: SameKind) -> SameKind:
        """The parameter at the coordinate x, in the model's units."""
        xp = numpy_for(x)
        if self.high is not None:
            return self.low + (self.high - self.low) / (1 + xp.exp(-x))
        # Zeros are not added, which keeps them out of compiled programs.
        above_low = xp.exp(x + self.origin if self.origin else x)
        return above_low + self.low if self.low else above_low


def _normalised(name: str, log_density: np.ndarray) -> np.ndarray:
    """A log density on the grid as a `Parameter.table`, which integrates to 1 by trapezoids."""
    table = np.where(np.isnan(log_density), -np.inf, log_density)
    peak = table.max()
    if not np.isfinite(peak) or max(table[0], table[-1]) > peak - _LEAST_FALL:
        raise ValueError(f"The prior of {name!r} is improper, or has no mass on its scale.")
    # As in `look_up`, a cell with one end outside the prior is empty.
    has_mass = np.isfinite(table[1:]) & np.isfinite(table[:-1])
    if not has_mass.any():
        raise ValueError(f"The prior of {name!r} is too narrow. Give it an sd of 1% or more.")
    both_ends = np.logaddexp(table[1:], table[:-1])
    table -= np.logaddexp.reduce(both_ends[has_mass]) + math.log(_STEP / 2)
    return np.maximum(table, _IMPOSSIBLE).astype(np.float32)


def look_up(tables: Numbers, x: SameKind) -> SameKind:
    """The log prior (…) of all the parameters x (…, k), from their tables (k, points)."""
    xp = numpy_for(x)
    position = (x - _GRID[0]) / _STEP
    left = xp.clip(position.astype(np.int32), 0, len(_GRID) - 2)
    each_table = np.arange(x.shape[-1])
    at_left = tables[each_table, left]
    at_right = tables[each_table, left + 1]
    is_inside = (xp.abs(x) < _GRID[-1]) & (xp.minimum(at_left, at_right) > _IMPOSSIBLE / 10)
    fraction = position - left
    rise = at_right - at_left
    interpolated = at_left + fraction * rise
    return xp.where(is_inside, interpolated, -np.inf).sum(-1)


@compiled()
def log_prior(tables: Array, x: Array) -> Array:
    """`look_up` for the array interface. Pickles name it."""
    return look_up(tables, x)
