"""What a report asks of Markov chains, and how it keeps and judges their draws."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from sunjax.frames.fits import Fit, as_field
from sunjax.frames.options import Options
from sunjax.inputs import checks
from sunjax.inputs.types import Shape
from sunjax.inputs.warning import warn
from sunjax.learning.chains.diagnostics import USUAL_EFFECTIVE_DRAWS, Mixing


def effective_draws_asked(options: Options) -> float | None:
    """1 / tolerance², with which a probability's error is about the tolerance.

    It is None if the user gave no tolerance, which leaves the wait bounded.
    """
    if options.tolerance is None:
        return None
    if not 0 < options.tolerance < 1:
        raise ValueError(f"tolerance must lie between 0 and 1, but is {options.tolerance!r}")
    return options.tolerance**-2


def draws_to_keep(options: Options) -> int:
    """`num_samples`, or twice the effective draws that are aimed for, if that is more."""
    aim = max(effective_draws_asked(options) or 0, USUAL_EFFECTIVE_DRAWS)
    return max(checks.check_count("num_samples", options.num_samples), 2 * math.ceil(aim))


class Order(NamedTuple):
    """How a fit keeps the draws of chains: shuffled, so that any first few stand for all."""

    draws: np.ndarray  # (R,) Which each is, counted chain after chain. Some may repeat.
    chains: np.ndarray  # (chains, length) The position of each among those R.

    @classmethod
    def of(cls, shape: Shape, count: int, spaced: int, random: np.random.Generator) -> "Order":
        """An order of at least `count` draws from chains of this shape, with each equally often.

        The first `spaced` ones lie evenly along the chains, and so are nearest to independent.
        """
        size = math.prod(shape)
        first = np.arange(spaced) * size // max(spaced, 1)
        others = np.setdiff1d(np.arange(size), first)
        shuffled = np.concatenate([random.permutation(first), random.permutation(others)])
        return cls(
            draws=np.tile(shuffled, math.ceil(count / size)),
            chains=np.argsort(shuffled).reshape(shape),
        )


def judged(fit: Fit, order: Order, mixing: Mixing, remedy: str) -> Fit:
    """The fit of chains with their order, its `ok` and any failure, of which this also warns."""
    failure = _failure_of(mixing, fit.options, remedy)
    if failure:
        warn(failure)
    draws = fit.draws._replace(ok=as_field(np.bool_(not failure)))
    return dataclasses.replace(fit, draws=draws, failure=failure, chains=order.chains)


def _failure_of(mixing: Mixing, options: Options, remedy: str) -> str:
    """In words, why the chains cannot be trusted. It is empty if they can."""
    asked = effective_draws_asked(options)
    figures = f"R-hat is {mixing.r_hat:.2f}, with {mixing.effective_draws:.0f} effective draws"
    if not mixing.ok:
        patience = "Pass tolerance=0.1 to compute for longer. " if asked is None else ""
        return f"The Markov chains did not mix: {figures}. {patience}{remedy}"
    if asked and not mixing.reaches(asked):
        return (
            f"{figures}, and the budget for tolerance={options.tolerance:g} is spent. Raise that."
        )
    return ""
