"""Outcomes that count successes, whose probability is a link's function of the signal."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sunjax.numerics.special import upper_quantile
from sunjax.numerics.tails import log_tail, upper_tail
from sunjax.outcomes.likelihood import Likelihood


class EmpiricalSignal(NamedTuple):
    """What successes and failures alone say about the signal."""

    signal: Array  # The logit or probit of the share of successes.
    precision: Array  # By the delta method.


class Linked(Likelihood):
    """The base class of `Bernoulli` and `Binomial`, with the logit and the probit link.

    Both links are symmetric: a failure at a signal is as likely as a success at minus it.
    """

    link: str = dataclasses.field(default="logit", kw_only=True)
    _monotone = True
    _has_events = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.link not in ("logit", "probit"):
            raise ValueError(f'link must be "logit" or "probit", but is {self.link!r}')

    def _chance(self, signal: Array) -> Array:
        """The probability of a success at each signal."""
        return jax.nn.sigmoid(signal) if self.link == "logit" else upper_tail(-signal)

    def _log_chance(self, signal: Array) -> Array:
        """The log probability of a success, which keeps its digits where that is tiny."""
        return jax.nn.log_sigmoid(signal) if self.link == "logit" else log_tail(-signal)

    def _empirical(self, successes: Array, failures: Array) -> EmpiricalSignal:
        """The signal that the counts suggest. Half is added to each, so that it is finite."""
        successes = successes + 0.5
        failures = failures + 0.5
        trials = successes + failures
        variance = successes / trials * failures / trials  # Of one trial.
        if self.link == "logit":
            log_odds = jnp.log(successes / failures)
            return EmpiricalSignal(signal=log_odds, precision=trials * variance)
        # The smaller share keeps its digits, where the larger one may round to 1.
        size = upper_quantile(jnp.minimum(successes, failures) / trials)
        density = jnp.exp(-size * size / 2) / (2 * jnp.pi) ** 0.5
        return EmpiricalSignal(
            signal=jnp.sign(successes - failures) * size,
            precision=trials * density * (density / variance),
        )
