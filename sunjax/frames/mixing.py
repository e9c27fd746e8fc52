"""What a report asks of Markov chains, and how it keeps and judges their draws."""

import math
from typing import NamedTuple

import numpy as np

from sunjax.frames.fits import Options
from sunjax.inputs import checks
from sunjax.inputs.types import Numbers
from sunjax.inputs.warning import warn
from sunjax.learning.chains.diagnostics import USUAL_EFFECTIVE_DRAWS, Mixing
from sunjax.runtime.results import Estimate, JointDraws


def effective_draws_asked(options: Options) -> float | None:
    """With so many, a probability's error is about the tolerance. None leaves the wait bounded."""
    if options.tolerance is None:
        return None
    if not 0 < options.tolerance < 1:
        raise ValueError(f"tolerance must lie between 0 and 1, but is {options.tolerance!r}")
    return options.tolerance**-2


def draws_to_keep(options: Options) -> int:
    """`num_samples`, unless those are too few to hold the effective draws."""
    aim = effective_draws_asked(options) or USUAL_EFFECTIVE_DRAWS
    least = 2 * math.ceil(max(aim, USUAL_EFFECTIVE_DRAWS))
    return max(checks.check_count("num_samples", options.num_samples), least)


class Order(NamedTuple):
    """How a fit keeps the draws of chains."""

    draws: np.ndarray  # (R,) Which each is, counted chain after chain. Some may repeat.
    chains: np.ndarray  # (chains, length) The position of each among those R.

    @classmethod
    def of(
        cls, shape: tuple[int, ...], count: int, spaced: int, random: np.random.Generator
    ) -> "Order":
        """At least `count`, with each draw equally often. The first few are `spaced` evenly."""
        size = math.prod(shape)
        first = np.arange(spaced) * size // max(spaced, 1)
        others = np.setdiff1d(np.arange(size), first)
        order = np.r_[random.permutation(first), random.permutation(others)]
        return cls(np.tile(order, math.ceil(count / size)), np.argsort(order).reshape(shape))


def judged(
    params: Numbers, states: Numbers, mixing: Mixing, options: Options, remedy: str
) -> tuple[JointDraws, str]:
    """The draws with their `ok`, and any failure in words, of which this also warns."""
    asked, failure = effective_draws_asked(options), ""
    figures = f"R-hat is {mixing.r_hat:.2f}, with {mixing.effective_draws:.0f} effective draws"
    if not mixing.ok:
        patience = "Pass tolerance=0.1 to compute for longer. " * (asked is None)
        failure = f"The Markov chains did not mix: {figures}. {patience}{remedy}"
    elif asked and not mixing.reaches(asked):
        failure = (
            f"{figures}, and the budget for tolerance={options.tolerance:g} is spent. Raise that."
        )
    if failure:
        warn(failure)
    unknown, ok = np.float64(np.nan), np.bool_(not failure)
    fields = params, states, Estimate._make([unknown, unknown, np.False_]), unknown, unknown, ok
    return JointDraws._make(fields), failure
