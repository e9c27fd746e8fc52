"""The way from the state to y: offset + F θ, the noise V, and the outcome."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.models.model import DynamicProbit, offsets_over_time, over_time
from sunjax.numerics.linalg import apply, diagonal, symmetric
from sunjax.outcomes.base import Outcome
from sunjax.outcomes.mixed import as_one


class Emission(NamedTuple):
    """One step, or all with time first. Rows that held NaN are zero, so that it cannot spread."""

    outcome: Outcome
    F: Array  # (m, p)
    offset: Array  # (m,)
    V: Array  # (m, m)
    known: Array  # (m,) False for those rows.

    def signal(self, states: Array) -> Array:
        """offset + F θ as (m, R) for states (p, R). It is NaN in a row that is not known."""
        return jnp.where(self.known[:, None], self.offset[:, None] + apply(self.F, states), jnp.nan)

    def sample(self, key: Array, signal: Array, noise: Array) -> Array:
        """y (m, R), or (1, R) for a choice, from draws (m, R) of the signal and of its noise."""
        z = signal + noise + 0 * diagonal(self.V)[:, None]
        y = self.outcome._sample(key, z.T, signal.T, self.V).T
        return jnp.where(jnp.isnan(z).any(0) if self.outcome._joint else jnp.isnan(z), jnp.nan, y)

    def probabilities(self, signal: Array) -> Any:
        """The outcome's probabilities (m, …, R) given each signal."""
        return self.outcome._given_signal(signal, self.V)


def emission_of(model: DynamicProbit, n: int) -> Emission:
    """The model's emission over n steps."""
    F, offset = over_time(model.F, n), offsets_over_time(model, n)
    known = ~(jnp.isnan(F).any(2) | jnp.isnan(offset))
    F, offset = jnp.where(known[..., None], F, 0), jnp.where(known, offset, 0)
    outcome = as_one(model.outcome)._over_time(n)
    return Emission(outcome, F, offset, over_time(outcome._noise(symmetric(model.V)), n), known)


def each_emission(function: Callable[..., Any], emission: Emission, *inputs: Any) -> Any:
    """Map over the steps: at once, unless each step is a lattice of integrals."""
    if emission.outcome._joint:
        return lax.map(lambda x: function(*x), (emission, *inputs))
    return jax.vmap(function)(emission, *inputs)
