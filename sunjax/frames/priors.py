"""Priors, in the user's units. The defaults scale with the data, so units do not matter."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.runtime.compiling import compiled

# Each parameter's log density is tabulated here, so that a prior need not be written in JAX.
_GRID = np.linspace(-20, 20, 2**14 + 1)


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


def exponential(mean: float) -> Prior:
    """For an sd, this shrinks toward no drift at all (Simpson and others, 2017)."""
    return Prior(f"Exponential(mean {mean:.3g})", lambda x: -x / mean)


def read_prior(name: str, given: Any) -> Prior:
    """A user's: a pair (mean, sd), a distribution of SciPy or NumPyro, or a log density."""
    kind = getattr(getattr(given, "dist", None), "name", type(given).__name__)
    if isinstance(given, tuple | list) and len(given) == 2 and given[1] > 0:
        return normal(*map(float, given))
    if kind == "norm":
        return normal(float(given.mean()), float(given.std()))
    if kind == "Normal" and hasattr(given, "loc"):
        return normal(float(given.loc), float(given.scale))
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
    """In the model's units it is low + exp(x), or if it has a `high`, a logistic function of x."""

    name: str
    unit: float  # Takes it to the user's units.
    low: float
    high: float | None
    prior: str
    table: np.ndarray  # The normalised log density of x.

    @classmethod
    def of(
        cls, name: str, prior: Prior, unit: float, low: float = 0, high: Any = None
    ) -> "Parameter":
        """With this prior, cut down to the parameter's range."""
        shape = cls(name, unit, low, high, prior.label, _GRID)
        slope = _GRID if high is None else -np.logaddexp(0, _GRID) - np.logaddexp(0, -_GRID)
        with np.errstate(all="ignore"):
            table = np.asarray(prior.log_density(unit * shape.value(_GRID, np)), float) + slope
        table = np.where(np.isnan(table), -np.inf, table)
        if not np.isfinite(table.max()) or table[[0, -1]].max() > table.max() - 4:
            raise ValueError(f"The prior of {name!r} is improper, or has no mass on its scale.")
        table -= np.logaddexp.reduce(table) + math.log(_GRID[1] - _GRID[0])
        return shape._replace(table=np.maximum(table, -1e30).astype(np.float32))

    @property
    def start(self) -> float:
        """The prior's mode of x."""
        return float(_GRID[self.table.argmax()])

    def value(self, x: Any, xp: Any = jnp) -> Any:
        """In the model's units."""
        if self.high is None:
            return xp.exp(x) + self.low if self.low else xp.exp(x)
        return self.low + (self.high - self.low) / (1 + xp.exp(-x))


@compiled()
def log_prior(tables: Array, x: Array) -> Array:
    """Of all the parameters x (k,), from their tables (k, points)."""
    position = (x - _GRID[0]) / (_GRID[1] - _GRID[0])
    left, rows = jnp.clip(position.astype(np.int32), 0, len(_GRID) - 2), jnp.arange(len(x))
    below, above = tables[rows, left], tables[rows, left + 1]
    inside = (jnp.abs(x) < _GRID[-1]) & (jnp.minimum(below, above) > -1e29)
    return jnp.where(inside, below + (position - left) * (above - below), -jnp.inf).sum()
