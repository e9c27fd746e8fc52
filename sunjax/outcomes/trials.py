"""A probit binomial as the closed forms and the exact sampler take it: one sign for each trial.

The probability of y successes is the binomial coefficient times that of any one sequence of trials
with y successes. So one sequence is chosen, and each of its trials is a `Binary` observation.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.inputs import checks
from sunjax.inputs.types import Numbers
from sunjax.outcomes.base import Observed
from sunjax.outcomes.binary import Binary
from sunjax.outcomes.validation import is_class, is_uncorrelated

MAX_TRIALS = 1000  # Each trial costs the exact methods as much as a whole step.


class Trials(Binary):
    """Each trial becomes a step of the system. See `Schedule` in models/observations.py."""

    _leaves = ("trials",)
    _statics = ("max_trials",)
    _per_step = True

    def __init__(self, trials: Array, max_trials: int | None) -> None:
        remedy = "Use sample_posterior, which takes any number."
        if max_trials is None:
            if checks.is_traced(trials):
                raise ValueError(
                    f"trials is traced, so max_trials must say how large it can be. {remedy}"
                )
            max_trials = int(np.nanmax(trials))
        checks.check_size("The number of trials", max_trials, MAX_TRIALS, remedy)
        self.trials = trials
        self.max_trials = max_trials

    @property
    def _most_trials(self) -> int:
        return self.max_trials

    @property
    def _has_own_noise(self) -> bool:
        return True

    def _suits(self, V: Array) -> Array:
        are_trials_valid = is_class(jnp.nan_to_num(self.trials), self.max_trials + 1).all()
        return are_trials_valid & is_uncorrelated(V).all()

    def _allows(self, y: Numbers, m: int) -> Numbers:
        return is_class(y, self.trials + 1)

    def _trials(self, y: Array) -> Array:
        trials = jnp.nan_to_num(lax.stop_gradient(self.trials))
        return jnp.broadcast_to(trials, y.shape)

    def _log_coefficient(self, y: Array) -> Array:
        """The log of the binomial coefficient, trials! / (y! (trials − y)!)."""
        trials = self._trials(y).astype(int)
        successes = y.astype(int)
        # The three logs cancel, so they come from a table that is made in float64. Their whole
        # parts, which subtract exactly in float32 too, are kept apart from their fractions.
        counts = np.arange(self.max_trials + 1)
        logs = np.log(counts.clip(min=1))
        log_factorials = np.cumsum(logs)
        whole_parts = np.round(log_factorials)
        table = jnp.asarray(np.stack([whole_parts, log_factorials - whole_parts]), y.dtype)
        both_parts = table[:, trials] - table[:, successes] - table[:, trials - successes]
        return both_parts.sum(0)

    def _observed(self, y: Array, V: Array, trial: Array) -> Observed:
        # Any order has the same probability. Spread evenly, the successes surprise no sampler. So a
        # running total gains `successes` at each trial, and a trial succeeds if it carries the
        # total past a multiple of `trials`.
        trials = jnp.maximum(self._trials(y).astype(int), 1)
        successes = y.astype(int)
        remainder = (trial * successes + trials // 2) % trials
        is_success = remainder + successes >= trials
        observed = super()._observed(is_success.astype(y.dtype), V, trial)
        # The first trial carries the coefficient for them all.
        return observed._replace(log_constant=jnp.where(trial == 0, self._log_coefficient(y), 0))
