"""A tuple of outcomes, one for each series, as one outcome."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.inputs import checks
from sunjax.numerics.linalg import identity
from sunjax.outcomes.base import Observed, Outcome
from sunjax.outcomes.mixed_factors import side_by_side
from sunjax.outcomes.validation import check_independent


class Mixed(Outcome):
    """Each method asks the parts, and joins their answers. The probabilities stay a tuple."""

    _leaves = ("parts",)

    def __init__(self, parts: Any) -> None:
        self.parts: tuple[Outcome, ...] = tuple(parts)

    def _each(self, ask: Callable[[Outcome, slice], Any]) -> list[Any]:
        return [ask(part, slice(i, i + 1)) for i, part in enumerate(self.parts)]

    @property
    def _is_gaussian(self) -> bool:
        return all(part._is_gaussian for part in self.parts)

    @property
    def _has_intervals(self) -> bool:
        return all(part._has_intervals for part in self.parts)

    @property
    def _is_skew_normal(self) -> bool:
        return all(part._is_skew_normal for part in self.parts)

    @property
    def _most_trials(self) -> int:
        return max(part._most_trials for part in self.parts)

    def _as_intervals(self) -> Self:
        return type(self)(part._as_intervals() for part in self.parts)

    def _split(self, m: int) -> list[Outcome]:
        return list(self.parts)

    def _map_steps(self, function: Any) -> Self:
        return type(self)(part._map_steps(function) for part in self.parts)

    def _over_time(self, n: int) -> Self:
        return type(self)(part._over_time(n) for part in self.parts)

    def _repeated(self) -> np.ndarray:
        return np.array([part._has_own_noise for part in self.parts])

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

    def _observed(self, y: Array, V: Array, trial: Array) -> Observed:
        each = self._each(lambda part, i: part._observed(y[i], V[i, i], trial))
        joined = jax.tree.map(
            lambda *x: jnp.concatenate(x), *(x._replace(factor=None) for x in each)
        )
        factor, same = side_by_side([x.factor for x in each], y), identity(V)
        return joined._replace(map=joined.map * same, back=joined.back * same, factor=factor)

    def _check_steps(self, n: int | str) -> None:
        self._each(lambda part, _: part._check_steps(n))

    def _measured(self, m: int) -> np.ndarray:
        return np.concatenate([part._measured(1) for part in self.parts])

    def _is_measurement(self, y: Array) -> Array:
        return jnp.concatenate(self._each(lambda part, i: part._is_measurement(y[i])))

    def _typical_z(self, y: np.ndarray) -> np.ndarray:
        return np.concatenate(self._each(lambda part, i: part._typical_z(y[:, i])), 1)

    def _less(self, reference: np.ndarray) -> Self:
        return type(self)(self._each(lambda part, i: part._less(reference[:, i])))

    def _tails(
        self, key: Array, y: Array, means: Array, cov: Array, weights: Array, V: Array
    ) -> Any:
        def ask(part: Outcome, i: slice) -> tuple:
            own = jax.random.fold_in(key, i.start)
            return part._tails(own, y[i], means[i], cov[i, i], weights, V[i, i])

        return jax.tree.map(lambda *x: jnp.concatenate(x), *self._each(ask))

    def _noise(self, V: Array) -> Array:
        noisy = np.array([part._has_intervals or part._has_own_noise for part in self.parts])
        return jnp.where(noisy[:, None] & noisy, V, 0)

    def _probabilities(self, mean: Array, cov: Array) -> tuple[Array, ...]:
        return tuple(self._each(lambda part, i: part._probabilities(mean[i], cov[i, i])[0]))

    def _given_signal(self, signal: Array, V: Array) -> tuple[Array, ...]:
        return tuple(self._each(lambda part, i: part._given_signal(signal[i], V[i, i])[0]))

    def _mixture_probabilities(self, mean: Array, cov: Array, weights: Array) -> tuple[Array, ...]:
        return tuple(
            self._each(lambda part, i: part._mixture_probabilities(mean[i], cov[i, i], weights)[0])
        )

    def _log_probability(self, y: Array, mean: Array, cov: Array, V: Array) -> Array:
        each = self._each(lambda part, i: part._log_probability(y[i], mean[i], cov[i, i], V[i, i]))
        return jnp.concatenate(each)

    def _sample(self, key: Array, z: Array, signal: Array, V: Array) -> Array:
        def observe(part: Outcome, i: slice) -> Array:
            return part._sample(jax.random.fold_in(key, i.start), z[:, i], signal[:, i], V[i, i])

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
