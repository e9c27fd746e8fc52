"""A tuple of outcomes, one for each series, as one outcome."""

from collections.abc import Callable, Iterable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.inputs import checks
from sunjax.inputs.types import Numbers
from sunjax.numerics.linalg import identity
from sunjax.outcomes.base import Observed, Outcome, Tails
from sunjax.outcomes.mixed_factors import side_by_side
from sunjax.outcomes.validation import check_independent, is_uncorrelated


class Mixed(Outcome):
    """An outcome whose *parts* each serve one series.

    Each method asks every part as if its series were the only one, and joins the answers. The
    probabilities stay a tuple, since their shapes may differ.
    """

    _leaves = ("parts",)

    def __init__(self, parts: Iterable[Outcome]) -> None:
        self.parts = tuple(parts)

    @property
    def _by_series(self) -> list[tuple[Outcome, slice]]:
        """Each part, with a slice that picks its series and keeps that axis."""
        return [(part, slice(i, i + 1)) for i, part in enumerate(self.parts)]

    @property
    def _is_probit_binomial(self) -> np.ndarray:
        """Which series (m,) have trials with noise of their own."""
        return np.array([part._has_own_noise for part in self.parts])

    # The methods of `Pytree` and `Validation`.

    def _map_steps(self, function: Callable[[Array], object]) -> Self:
        return type(self)(part._map_steps(function) for part in self.parts)

    def _over_time(self, n: int) -> Self:
        return type(self)(part._over_time(n) for part in self.parts)

    def _check_model(self, V: Numbers) -> None:
        if len(self.parts) != V.shape[-1]:
            raise ValueError(f"outcome has {len(self.parts)} entries, but m is {V.shape[-1]}")
        for part in self.parts:
            part._split(1)  # It raises if the part needs all the series.
            part._check_model(np.ones((1, 1)))
        check_independent(V, self._is_probit_binomial)

    def _check_steps(self, n: int | str) -> None:
        for part in self.parts:
            part._check_steps(n)

    def _suits(self, V: Array) -> Array:
        may_correlate = ~self._is_probit_binomial[:, None]
        is_noise_valid = (may_correlate | is_uncorrelated(V)).all()
        are_parts_valid = [part._suits(V[i, i]) for part, i in self._by_series]
        return is_noise_valid & jnp.stack(are_parts_valid).all()

    def _allows(self, y: Numbers, m: int) -> Numbers:
        allowed = [part._allows(y[..., i], 1) for part, i in self._by_series]
        return checks.numpy_for(allowed).concatenate(allowed, -1)

    def _rule(self, m: int, series: int) -> str:
        return self.parts[series]._rule(1, 0)

    # Which algorithms apply.

    @property
    def _is_gaussian(self) -> bool:
        return all(part._is_gaussian for part in self.parts)

    @property
    def _has_intervals(self) -> bool:
        return all(part._has_intervals for part in self.parts)

    @property
    def _is_skew_normal(self) -> bool:
        return all(part._is_skew_normal for part in self.parts)

    def _as_intervals(self) -> Self:
        return type(self)(part._as_intervals() for part in self.parts)

    # How many z a step has.

    @property
    def _most_trials(self) -> int:
        return max(part._most_trials for part in self.parts)

    def _trials(self, y: Array) -> Array:
        return jnp.concatenate([part._trials(y[i]) for part, i in self._by_series])

    def _split(self, m: int) -> list[Outcome]:
        return list(self.parts)

    # The scale of y.

    def _measured(self, m: int) -> np.ndarray:
        return np.concatenate([part._measured(1) for part in self.parts])

    def _is_measurement(self, y: Array) -> Array:
        return jnp.concatenate([part._is_measurement(y[i]) for part, i in self._by_series])

    def _typical_z(self, y: np.ndarray) -> np.ndarray:
        columns = [part._typical_z(y[:, i]) for part, i in self._by_series]
        return np.concatenate(columns, 1)

    def _less(self, reference: np.ndarray) -> Self:
        return type(self)(part._less(reference[:, i]) for part, i in self._by_series)

    # From y to z.

    def _observed(self, y: Array, V: Array, trial: Array) -> Observed:
        by_part = [part._observed(y[i], V[i, i], trial) for part, i in self._by_series]
        # Each part's map is (1, 1), so these two are columns (m, 1). They become diagonals below.
        maps = jnp.concatenate([observed.map for observed in by_part])
        backs = jnp.concatenate([observed.back for observed in by_part])
        origin = jnp.concatenate([observed.origin for observed in by_part])
        log_constant = jnp.concatenate([observed.log_constant for observed in by_part])
        is_point = jnp.concatenate([observed.is_point for observed in by_part])
        factor = side_by_side([observed.factor for observed in by_part], like=y)
        on_diagonal = identity(V)
        return Observed(
            map=maps * on_diagonal,
            back=backs * on_diagonal,
            origin=origin,
            factor=factor,
            log_constant=log_constant,
            is_point=is_point,
        )

    # From z to y.

    def _noise(self, V: Array) -> Array:
        uses_V = np.array([part._has_intervals or part._has_own_noise for part in self.parts])
        return jnp.where(uses_V[:, None] & uses_V, V, 0)

    def _sample(self, key: Array, z: Array, signal: Array, V: Array) -> Array:
        columns = []
        for part, i in self._by_series:
            part_key = jax.random.fold_in(key, i.start)
            columns.append(part._sample(part_key, z[:, i], signal[:, i], V[i, i]))
        return jnp.concatenate(columns, 1)

    def _probabilities(self, mean: Array, cov: Array) -> tuple[Array, ...]:
        return tuple(part._probabilities(mean[i], cov[i, i])[0] for part, i in self._by_series)

    def _given_signal(self, signal: Array, V: Array) -> tuple[Array, ...]:
        return tuple(part._given_signal(signal[i], V[i, i])[0] for part, i in self._by_series)

    def _mixture_probabilities(self, mean: Array, cov: Array, weights: Array) -> tuple[Array, ...]:
        return tuple(
            part._mixture_probabilities(mean[i], cov[i, i], weights)[0]
            for part, i in self._by_series
        )

    def _log_probability(self, y: Array, mean: Array, cov: Array, V: Array) -> Array:
        by_part = [
            part._log_probability(y[i], mean[i], cov[i, i], V[i, i]) for part, i in self._by_series
        ]
        return jnp.concatenate(by_part)

    def _tails(
        self, key: Array, y: Array, means: Array, cov: Array, weights: Array, V: Array
    ) -> Tails:
        by_part = []
        for part, i in self._by_series:
            part_key = jax.random.fold_in(key, i.start)
            by_part.append(part._tails(part_key, y[i], means[i], cov[i, i], weights, V[i, i]))
        return Tails(
            log_prob=jnp.concatenate([tails.log_prob for tails in by_part]),
            below=jnp.concatenate([tails.below for tails in by_part]),
            above=jnp.concatenate([tails.above for tails in by_part]),
        )


def as_one(outcome: object) -> Outcome:
    """A model's outcome as one `Outcome`, where the user may have given a tuple or list of them."""
    if isinstance(outcome, tuple | list):
        return Mixed(_checked(part) for part in outcome)
    return _checked(outcome)


def as_given(outcome: Outcome) -> Outcome | tuple[Outcome, ...]:
    """An outcome as a model shows it to the user. This is the inverse of `as_one`."""
    return outcome.parts if isinstance(outcome, Mixed) else outcome


def _checked(outcome: object) -> Outcome:
    """The same object, which must be an outcome."""
    if not isinstance(outcome, Outcome):
        raise ValueError(f"outcome must be one such as Binary() or a tuple, but has {outcome!r}")
    return outcome
