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
    """The kinds of failure. An earlier one can bring about a later one, so it is reported first.

    Pickles hold them by their numbers, which therefore must not change.
    """

    NO_MAXIMUM = 0  # The likelihood or the posterior has no peak.
    INPUT = 1  # An input is invalid, which could not be checked beforehand.
    ROUNDING = 2  # The precision is too low for the problem.
    NO_CONVERGENCE = 3  # An iteration did not settle.
    BROKEN_BOUND = 4  # A bound that the method rests on does not hold.
    OVERFLOW = 5  # A result is not finite.
    UNEVEN_WEIGHTS = 6  # A few draws carry nearly all the weight.
    BUDGET = 7  # The allowed proposals or steps ran out.


# (cause, a message with the remedy) -> whether it happened.
Failures = dict[tuple[Cause, str], Array]

# The remedy that ends many messages.
FLOAT64 = 'turn on float64 with jax.config.update("jax_enable_x64", True) and pass float64 arrays'

# The most that rounding may move a z or its variance, relative to what is known about it.
TOLERABLE = 0.01
# The most for the root of the sum of their squares, over a whole series.
_TOLERABLE_TOGETHER = 10 * TOLERABLE


def rounding_failure(happened: Array) -> Failures:
    """The failure of a model that this precision cannot hold."""
    message = (
        "Rounding swamps this model, as it does with large uncentred covariates such as dates, "
        "measurements far from zero, a very vague prior, or a large fixed season over many steps. "
        "Centre and scale the covariates, put "
        f"the mean of y in a fixed offset, lower P0, or {FLOAT64}."
    )
    return {(Cause.ROUNDING, message): happened}


def too_much_rounding(rounding: Array) -> Array:
    """Whether these relative roundings of each z are too much, alone or together."""
    alone = rounding.max() > TOLERABLE
    together = (rounding * rounding).sum() > _TOLERABLE_TOGETHER**2
    return alone | together


def either(first: Failures, second: Failures) -> Failures:
    """The failures of two parts of a call. One that both list has happened if it did in either."""
    merged = dict(first)
    for failure, happened in second.items():
        merged[failure] = happened | first.get(failure, False)
    return merged


def succeeded(failures: Failures) -> Array:
    """Whether none of the failures happened, which is a result's `ok`."""
    happened = namespace().stack(list(failures.values()))
    return ~happened.any()


def report(outcome: tuple[Tree, Failures]) -> Tree:
    """The result, after a warning about its root failure if it has one and is not traced."""
    result, failures = outcome
    ok = getattr(result, "ok", False)
    # One flag is quicker to fetch than all, so a result's own is asked first, if it has one.
    wait_for(failures if ok is False else ok)
    if isinstance(ok, jax.core.Tracer) or np.asarray(ok):
        return result
    for (_, message), happened in sorted(failures.items()):
        if not isinstance(happened, jax.core.Tracer) and np.asarray(happened):
            warn(message)
            break
    return result
