"""How a routine says that it has no valid answer.

A compiled core returns its result and a `Failures` dictionary. The public function hands both to
`report`, which warns when the values are concrete. Nothing calls back from the device.
"""

import enum

import jax
import numpy as np
from jax import Array

from sunjax.inputs.warning import warn
from sunjax.runtime.compiling import Tree
from sunjax.runtime.waiting import namespace, wait_for


class Cause(enum.IntEnum):
    """The kinds of failure. An earlier one can bring about a later one, so it is reported first."""

    NO_MAXIMUM = 0  # Pickles hold the others by their numbers.
    INPUT = enum.auto()
    ROUNDING = enum.auto()
    NO_CONVERGENCE = enum.auto()
    BROKEN_BOUND = enum.auto()
    OVERFLOW = enum.auto()
    UNEVEN_WEIGHTS = enum.auto()
    BUDGET = enum.auto()


# (cause, a message with the remedy) -> whether it happened.
Failures = dict[tuple[Cause, str], Array]

FLOAT64 = 'turn on float64 with jax.config.update("jax_enable_x64", True) and pass float64 arrays'


# The most that rounding may move a z or its variance, relative to what is known about it.
TOLERABLE = 0.01


def rounding_failure(happened: Array) -> Failures:
    """The report for a model that this precision cannot hold."""
    message = (
        "Rounding swamps this model, as it does with large uncentred covariates such as dates, "
        "measurements far from zero, a very vague prior, or a large fixed season over many steps. "
        "Centre and scale the covariates, put "
        f"the mean of y in a fixed offset, lower P0, or {FLOAT64}."
    )
    return {(Cause.ROUNDING, message): happened}


def too_much_rounding(rounding: Array) -> Array:
    """Whether these relative roundings of each z are too much, alone or together."""
    return (rounding.max() > TOLERABLE) | ((rounding * rounding).sum() > (10 * TOLERABLE) ** 2)


def either(first: Failures, second: Failures) -> Failures:
    """The failures of both."""
    return first | {cause: x | first.get(cause, False) for cause, x in second.items()}


def succeeded(failures: Failures) -> Array:
    """The `ok` flag."""
    return ~namespace().stack(list(failures.values())).any()


def report(outcome: tuple[Tree, Failures]) -> Tree:
    """The result, after a warning about its root failure if it has one and is not traced."""
    result, failures = outcome
    ok = getattr(result, "ok", False)
    wait_for(failures if ok is False else ok)
    if isinstance(ok, jax.core.Tracer) or np.asarray(ok):  # One flag is quicker to fetch than all.
        return result
    for (_, message), happened in sorted(failures.items()):
        if not isinstance(happened, jax.core.Tracer) and np.asarray(happened):
            warn(message)
            break
    return result
