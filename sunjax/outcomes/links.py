"""Outcomes that count successes, whose probability is a link's function of the signal."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sunjax.numerics.special import upper_quantile
from sunjax.numerics.tails import log_tail, upper_tail
from sunjax.outcomes.likelihood import Likelihood


class Linked(Likelihood):
    """The link is symmetric: a failure at a signal is as likely as a success at minus it."""

    link: str = dataclasses.field(default="logit", kw_only=True)
    _monotone, _has_events = True, True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.link not in ("logit", "probit"):
            raise ValueError(f'link must be "logit" or "probit", but is {self.link!r}')

    def _chance(self, signal: Array) -> Array:
        return jax.nn.sigmoid(signal) if self.link == "logit" else upper_tail(-signal)

    def _log_chance(self, signal: Array) -> Array:
        return jax.nn.log_sigmoid(signal) if self.link == "logit" else log_tail(-signal)

    def _empirical(self, successes: Array, failures: Any) -> tuple[Array, Array]:
        """The link of the share of successes, with half of each added, and its precision."""
        successes, failures = successes + 0.5, failures + 0.5
        trials = successes + failures
        variance = successes / trials * failures / trials
        if self.link == "logit":
            return jnp.log(successes / failures), trials * variance
        size = upper_quantile(jnp.minimum(successes, failures) / trials)
        slope = jnp.exp(-size * size / 2) / (2 * jnp.pi) ** 0.5
        return jnp.sign(successes - failures) * size, trials * slope * (slope / variance)
