"""The way from the state to y: the signal offset + F θ, then the noise V, and then the outcome."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.inputs.types import PyTree
from sunjax.models.model import DynamicProbit, offsets_over_time, over_time
from sunjax.numerics.linalg import apply, diagonal, symmetric
from sunjax.outcomes.base import Outcome, Probabilities
from sunjax.outcomes.mixed import as_one
from sunjax.runtime.compiling import Tree


class Emission(NamedTuple):
    """The emission of one step, or of all steps with time first. The methods are for one step.

    Where y is missing, a series' row of F or its offset may be NaN. Here both are then zero, so
    that the NaN cannot spread.
    """

    outcome: Outcome
    F: Array  # (m, p)
    offset: Array  # (m,)
    V: Array  # (m, m)
    known: Array  # (m,) False for the series whose row of F or whose offset held NaN.

    def signal(self, states: Array) -> Array:
        """The signals (m, R) of the states (p, R). They are NaN in a series that is not known."""
        signal = self.offset[:, None] + apply(self.F, states)
        return jnp.where(self.known[:, None], signal, jnp.nan)

    def sample(self, key: Array, signal: Array, noise: Array) -> Array:
        """Draws of y (m, R), or (1, R) for a choice, from those (m, R) of the signal and noise."""
        nan_if_V_is = 0 * diagonal(self.V)[:, None]
        z = signal + noise + nan_if_V_is
        y = self.outcome._sample(key, z.T, signal.T, self.V).T
        is_unknown = jnp.isnan(z)
        if self.outcome._joint:
            is_unknown = is_unknown.any(0)
        return jnp.where(is_unknown, jnp.nan, y)

    def probabilities(self, signal: Array) -> Probabilities:
        """The outcome's probabilities (m, …, R) given the signals (m, R).

        If each series has an outcome of its own, they are a tuple with an array for each.
        """
        return self.outcome._given_signal(signal, self.V)


def emission_of(model: DynamicProbit, n: int) -> Emission:
    """The model's emission over n steps."""
    F = over_time(model.F, n)
    offset = offsets_over_time(model, n)
    known = ~(jnp.isnan(F).any(2) | jnp.isnan(offset))
    F = jnp.where(known[..., None], F, 0)
    offset = jnp.where(known, offset, 0)
    outcome = as_one(model.outcome)._over_time(n)
    V = over_time(outcome._noise(symmetric(model.V)), n)
    return Emission(outcome=outcome, F=F, offset=offset, V=V, known=known)


def each_emission(function: Callable[..., Tree], emission: Emission, *inputs: PyTree) -> Tree:
    """`function(emission, *inputs)` at each step. The arguments and the result have time first.

    The steps run at once, except for a choice, where each step is a lattice of integrals.
    """
    if emission.outcome._joint:
        return lax.map(lambda arguments: function(*arguments), (emission, *inputs))
    return jax.vmap(function)(emission, *inputs)
