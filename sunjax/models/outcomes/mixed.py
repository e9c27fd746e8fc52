"""A tuple of outcomes, one for each series, as one outcome."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.models.outcomes.base import Constraints, Outcome
from sunjax.models.outcomes.binomial import check_independent
from sunjax.numerics.linalg import identity
from sunjax.runtime import checks


class Mixed(Outcome):
    """Each method asks the parts, and joins their answers. The probabilities stay a tuple."""

    _leaves = ("parts",)

    def __init__(self, parts: Any) -> None:
        self.parts: tuple[Outcome, ...] = tuple(parts)

    def _each(self, ask: Callable[[Outcome, slice], Any]) -> list[Any]:
        return [ask(part, slice(i, i + 1)) for i, part in enumerate(self.parts)]

    @property
    def _two_sided(self) -> bool:
        return any(part._two_sided for part in self.parts)

    @property
    def _is_skew_normal(self) -> bool:
        return all(part._is_skew_normal for part in self.parts)

    @property
    def _most_trials(self) -> int:
        return max(part._most_trials for part in self.parts)

    def _split(self, m: int) -> list[Outcome]:
        return list(self.parts)

    def _map_steps(self, function: Any) -> Self:
        return type(self)(part._map_steps(function) for part in self.parts)

    def _over_time(self, n: int) -> Self:
        return type(self)(part._over_time(n) for part in self.parts)

    def _repeated(self) -> np.ndarray:
        return np.array([part._most_trials > 1 for part in self.parts])

    def _check_model(self, V: Any) -> None:
        if len(self.parts) != V.shape[-1]:
            raise ValueError(f"outcome has {len(self.parts)} entries, but m is {V.shape[-1]}")
        for part in self.parts:
            part._split(1)
            part._check_model(np.ones((1, 1)))
        check_independent(V, self._repeated())

    def _suits(self, V: Array) -> Array:
        apart = ~self._repeated()[:, None] | (V * identity(V) == V)
        return apart.all() & jnp.stack(self._each(lambda part, i: part._suits(V[i, i]))).all()

    def _allows(self, y: Any, m: int) -> Any:
        allowed = self._each(lambda part, i: part._allows(y[..., i], 1))
        return checks.numpy_for(allowed).concatenate(allowed, -1)

    def _rule(self, m: int, series: int) -> str:
        return self.parts[series]._rule(1, 0)

    def _trials(self, y: Array) -> Array:
        return jnp.concatenate(self._each(lambda part, i: part._trials(y[i])))

    def _constraints(self, y: Array, V: Array, trial: Array) -> Constraints:
        each = self._each(lambda part, i: part._constraints(y[i], V[i, i], trial))
        joined = jax.tree.map(lambda *x: jnp.concatenate(x), *each)
        return joined._replace(map=joined.map * identity(V), back=joined.back * identity(V))

    def _probabilities(self, mean: Array, cov: Array) -> tuple[Array, ...]:
        return tuple(self._each(lambda part, i: part._probabilities(mean[i], cov[i, i])[0]))

    def _log_probability(self, y: Array, mean: Array, cov: Array, V: Array) -> Array:
        each = self._each(lambda part, i: part._log_probability(y[i], mean[i], cov[i, i], V[i, i]))
        return jnp.concatenate(each)

    def _observe(self, key: Array, z: Array, signal: Array, V: Array) -> Array:
        def observe(part: Outcome, i: slice) -> Array:
            return part._observe(jax.random.fold_in(key, i.start), z[:, i], signal[:, i], V[i, i])

        return jnp.concatenate(self._each(observe), 1)


def as_one(outcome: Any) -> Outcome:
    """A model's outcome, which may be a tuple."""
    parts = outcome if isinstance(outcome, tuple | list) else [outcome]
    for part in parts:
        if not isinstance(part, Outcome):
            raise ValueError(f"outcome must be one such as Binary() or a tuple, but has {part!r}")
    return Mixed(outcome) if parts is outcome else outcome


def as_given(outcome: Outcome) -> Any:
    """The inverse of `as_one`."""
    return outcome.parts if isinstance(outcome, Mixed) else outcome
