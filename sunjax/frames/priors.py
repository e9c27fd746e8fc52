"""Priors, in the user's units. The defaults scale with the data, so units do not matter."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from sunjax.inputs.checks import numpy_for
from sunjax.runtime.compiling import compiled

# Each parameter's log density is tabulated here, so that a prior need not be written in JAX.
_GRID = np.linspace(-20, 20, 2**14 + 1)
_STEP = _GRID[1] - _GRID[0]
_POWER_OF_AN_SD = 0.5  # Independent draws are of its square root. See systems.py.


class Prior(NamedTuple):
    """A law for one number."""

    label: str
    log_density: Callable[[np.ndarray], Any]
    normal: tuple[float, float] | None = None  # Its mean and sd, if it is normal.


def normal(mean: float, sd: float) -> Prior:
    """A normal prior."""
    return Prior(
        f"Normal({mean:.3g}, {sd:.3g})", lambda x: -(((x - mean) / sd) ** 2) / 2, (mean, sd)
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
    """Its exponential prior shrinks toward no drift at all (Simpson and others, 2017)."""
    prior = Prior(f"Exponential(mean {mean * unit:.3g})", lambda x: -x / (mean * unit))
    return Unknown(name, prior, unit, power=_POWER_OF_AN_SD)


def unknown_precision(name: str, spread: float) -> Unknown:
    """One over its root is like an sd, and has the exponential prior with this mean."""
    label = f"1 / Exponential(mean {spread:.3g})²"
    prior = Prior(label, lambda x: -(x**-0.5) / spread - 1.5 * np.log(x))
    # The prior lies near 1 / spread², which has no bound as the noise shrinks.
    origin = max(-2 * float(np.log(spread)), 0.0)
    return Unknown(name, prior, power=-0.25, origin=origin)


def read_prior(name: str, given: Any) -> Prior:
    """A user's: a pair (mean, sd), a distribution of SciPy or NumPyro, or a log density."""
    kind = getattr(getattr(given, "dist", None), "name", type(given).__name__)
    if isinstance(given, tuple | list) and len(given) == 2 and given[1] > 0:
        return normal(*map(float, given))
    if kind == "norm":
        return normal(float(given.mean()), float(given.std()))
    if kind == "Normal" and hasattr(given, "loc"):
        return normal(float(given.loc), float(given.scale))
    if kind.endswith("Normal") and hasattr(given, "standard_deviation"):
        return normal(float(given.mean()), float(given.standard_deviation()))
    if hasattr(given, "logpdf"):
        arguments = [f"{x:g}" for x in getattr(given, "args", ())]
        arguments += [f"{key}={x:g}" for key, x in getattr(given, "kwds", {}).items()]
        return Prior(f"{kind}({', '.join(arguments)})", given.logpdf)
    if hasattr(given, "log_prob"):
        return Prior(kind, lambda x: np.where(given.support(x), given.log_prob(x), -np.inf))
    if callable(given):
        return Prior("the user's own", given)
    raise ValueError(
        f"The prior of {name!r} must be a pair (mean, sd), a distribution of scipy.stats or "
        f"NumPyro, or a function that gives the log density, but is {given!r}"
    )


class Parameter(NamedTuple):
    """An unknown number, as a function of an unconstrained x.

    In the model's units it is low + exp(origin + x), or if it has a `high`, a logistic function.
    """

    name: str
    unit: float  # Takes it to the user's units.
    low: float
    high: float | None
    prior: str
    table: np.ndarray  # The normalised log density of x.
    power: float = 0  # Of the value that the sampler draws. See systems.py.
    origin: float = 0  # It brings a prior that lies far from 1 within the table of x.

    @classmethod
    def of(cls, unknown: Unknown) -> "Parameter":
        """With its prior, cut down to its range."""
        name, prior, unit, low, high, power, origin = unknown
        shape = cls(name, unit, low, high, prior.label, _GRID, power, origin)
        slope = _GRID if high is None else -np.logaddexp(0, _GRID) - np.logaddexp(0, -_GRID)
        with np.errstate(all="ignore"):
            table = np.asarray(prior.log_density(unit * shape.value(_GRID)), float) + slope
        table = np.where(np.isnan(table), -np.inf, table)
        if not np.isfinite(table.max()) or table[[0, -1]].max() > table.max() - 4:
            raise ValueError(f"The prior of {name!r} is improper, or has no mass on its scale.")
        cells = (table[1:] + table[:-1]) / 2  # As in `look_up`, one with an end outside is empty.
        if not np.isfinite(cells).any():
            raise ValueError(f"The prior of {name!r} is too narrow. Give it an sd of 1% or more.")
        ends = np.logaddexp(table[1:], table[:-1])[np.isfinite(cells)]
        table -= np.logaddexp.reduce(ends) + math.log(_STEP / 2)
        return shape._replace(table=np.maximum(table, -1e30).astype(np.float32))

    @property
    def start(self) -> float:
        """The prior's median of x."""
        return float(_GRID[np.searchsorted(np.exp(self.table, dtype=float).cumsum(), 0.5 / _STEP)])

    @property
    def is_sd(self) -> bool:
        """Whether it is a standard deviation, or else a gap between cutpoints."""
        return self.power == _POWER_OF_AN_SD

    def is_at_top(self, x: np.ndarray) -> bool:
        """Whether draws of x crowd against the end of the table, beyond which none can go."""
        return bool(np.median(x) > _GRID[-1] - 1)

    def value(self, x: Any) -> Any:
        """In the model's units."""
        xp = numpy_for(x)
        if self.high is None:
            x = x + self.origin if self.origin else x
            return xp.exp(x) + self.low if self.low else xp.exp(x)
        return self.low + (self.high - self.low) / (1 + xp.exp(-x))


def look_up(tables: Any, x: Any) -> Any:
    """The log prior of all the parameters x (…, k), from their tables (k, points)."""
    xp, position = numpy_for(x), (x - _GRID[0]) / _STEP
    left, rows = xp.clip(position.astype(np.int32), 0, len(_GRID) - 2), np.arange(x.shape[-1])
    below, above = tables[rows, left], tables[rows, left + 1]
    inside = (abs(x) < _GRID[-1]) & (xp.minimum(below, above) > -1e29)
    return xp.where(inside, below + (position - left) * (above - below), -np.inf).sum(-1)


@compiled()
def log_prior(tables: Array, x: Array) -> Array:
    """`look_up` for the array interface. Pickles name it."""
    return look_up(tables, x)
