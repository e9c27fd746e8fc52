"""A probit binomial as the closed forms and the exact sampler take it: one sign for each trial."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.inputs import checks
from sunjax.numerics.linalg import identity
from sunjax.outcomes.base import Observed
from sunjax.outcomes.binary import Binary
from sunjax.outcomes.validation import is_class

MAX_TRIALS = 1000


class Trials(Binary):
    """Each trial becomes a step of the system. See `Schedule` in models/observations.py."""

    _leaves, _statics, _per_step = ("trials",), ("max_trials",), True

    def __init__(self, trials: Any, max_trials: int | None) -> None:
        remedy = "Use sample_posterior, which takes any number."
        if max_trials is None and checks.is_traced(trials):
            raise ValueError(
                f"trials is traced, so max_trials must say how large it can be. {remedy}"
            )
        self.trials, self.max_trials = trials, max_trials or int(np.nanmax(trials))
        checks.check_size("The number of trials", self.max_trials, MAX_TRIALS, remedy)

    @property
    def _most_trials(self) -> int:
        return self.max_trials

    @property
    def _has_own_noise(self) -> bool:
        return True

    def _suits(self, V: Array) -> Array:
        whole = is_class(jnp.nan_to_num(self.trials), self.max_trials + 1).all()
        return whole & (V * identity(V) == V).all()

    def _allows(self, y: Any, m: int) -> Any:
        return is_class(y, self.trials + 1)

    def _trials(self, y: Array) -> Array:
        return jnp.broadcast_to(jnp.nan_to_num(lax.stop_gradient(self.trials)), y.shape)

    def _log_coefficient(self, y: Array) -> Array:
        # A table from float64, since the three logs cancel.
        trials, successes = self._trials(y).astype(int), y.astype(int)
        logs = np.cumsum(np.log(np.arange(self.max_trials + 1).clip(1)))
        whole, rest = np.round(logs), logs - np.round(logs)
        tables = jnp.asarray(np.stack([whole, rest]), y.dtype)
        return (tables[:, trials] - tables[:, successes] - tables[:, trials - successes]).sum(0)

    def _observed(self, y: Array, V: Array, trial: Array) -> Observed:
        # Any order has the same probability. Spread evenly, the successes surprise no sampler.
        trials, successes = jnp.maximum(self._trials(y).astype(int), 1), y.astype(int)
        success = (trial * successes + trials // 2) % trials + successes >= trials
        one = super()._observed(success.astype(y.dtype), V, trial)
        return one._replace(log_constant=jnp.where(trial == 0, self._log_coefficient(y), 0))
