"""What every kind of outcome provides. No algorithm asks which kind it has."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.numerics.cuts import Cut
from sunjax.numerics.intervals import HUGE, in_units
from sunjax.numerics.linalg import diagonal, dot, matvec
from sunjax.runtime import checks


class Constraints(NamedTuple):
    """What one step's y says: lower < map @ z < lower + width."""

    map: Array  # (d, m)
    back: Array  # (m, d) Undoes the map, as far as y depends on z.
    lower: Array  # (d,)
    width: Array  # (d,) HUGE for a half-line.
    log_constant: Array  # (d,) Takes the constraint's log probability to y's.
    is_point: Array  # (d,) Whether the interval stands for a value that is known.


def between(lower: Array, upper: Array) -> Constraints:
    """lower < z < upper for each series. A half-line that points down is turned over."""
    turned = lower <= -HUGE
    sign = jnp.diag(jnp.where(turned, -1, 1).astype(lower.dtype))
    width = jnp.where(turned | (upper >= HUGE), HUGE, upper - lower)
    start = jnp.where(turned, -upper, lower)
    return Constraints(sign, sign, start, width, jnp.zeros_like(start), jnp.zeros_like(turned))


class Outcome(abc.ABC):
    """A pytree that says how y follows from z. Its methods are for the library alone.

    Unless they say otherwise they see one step, in which y is (m,) and a parameter has been cut
    down to that step by `_over_time`.
    """

    _leaves: ClassVar[tuple[str, ...]] = ()
    _statics: ClassVar[tuple[str, ...]] = ()
    _per_step: ClassVar[bool] = False  # Whether the leaves may have an axis of steps.
    _joint: ClassVar[bool] = False  # Whether one y stands for all m entries of z.
    _monotone: ClassVar[bool] = False  # Whether the probabilities rise with the signal.
    _label: ClassVar[str] = "probability"

    def __init_subclass__(cls) -> None:
        def flatten(outcome: Outcome) -> tuple[list[tuple[Any, Any]], tuple]:
            leaves = [(jax.tree_util.GetAttrKey(x), getattr(outcome, x)) for x in cls._leaves]
            return leaves, tuple(getattr(outcome, x) for x in cls._statics)

        def unflatten(statics: tuple, leaves: Any) -> Outcome:
            outcome = object.__new__(cls)
            vars(outcome).update(zip(cls._leaves + cls._statics, (*leaves, *statics), strict=True))
            return outcome

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={getattr(self, name)}" for name in self._leaves)
        return f"{type(self).__name__}({arguments})"

    def __eq__(self, other: object) -> bool:
        (ours, kind), (theirs, other_kind) = jax.tree.flatten(self), jax.tree.flatten(other)
        pairs = zip(ours, theirs, strict=True)
        return kind == other_kind and all(  # type: ignore[operator]
            a is b or (not checks.is_traced((a, b)) and np.array_equal(a, b)) for a, b in pairs
        )

    def __hash__(self) -> int:
        return hash(type(self))

    # What is known before any value is.

    @property
    def _two_sided(self) -> bool:
        """Whether a constraint may have two ends."""
        return False

    @property
    def _is_skew_normal(self) -> bool:
        """Whether every constraint is a half-line or a point."""
        return True

    @property
    def _most_trials(self) -> int:
        return 1

    def _num_constraints(self, m: int) -> int:
        """d, the constraints in one trial."""
        return m

    def _classes(self, m: int) -> int | None:
        """The number of classes, if y is a class."""
        return None

    def _split(self, m: int) -> list["Outcome"]:
        """One outcome for each series."""
        return [jax.tree.map(lambda x, i=i: x[:, i] if x.ndim == 2 else x, self) for i in range(m)]

    def _map_steps(self, function: Any) -> Self:
        """The outcome with a function applied to each leaf that has an axis of steps."""
        if not self._per_step:
            return self
        return jax.tree.map(lambda x: function(x) if x.ndim else x, self)

    # Checks of all steps at once, in NumPy where the values are concrete.

    def _check_model(self, V: Any) -> None:
        """Refuse a model with this noise (…, m, m) if the outcome cannot go with it."""
        for name in self._leaves if self._per_step else ():
            checks.check_shape(name, getattr(self, name), (), ("n",), ("n", V.shape[-1]))

    def _suits(self, V: Array) -> Array:
        """Whether the parameters and the noise are valid, for values that could not be checked."""
        return jnp.array(True)

    def _over_time(self, n: int) -> Self:
        """The outcome with n steps first in each leaf, which then broadcasts against y."""

        def spread(x: Any) -> Any:
            x = x.reshape(len(x), -1) if self._per_step and x.ndim else x.reshape(1, -1)
            return checks.numpy_for(x).broadcast_to(x, (n, x.shape[1]))

        return jax.tree.map(spread, self)

    @abc.abstractmethod
    def _allows(self, y: Any, m: int) -> Any:
        """Whether each value of y (n, m) can occur."""

    @abc.abstractmethod
    def _rule(self, m: int, series: int) -> str:
        """What y must hold, in words."""

    # One step.

    def _trials(self, y: Array) -> Array:
        """How many z each series draws."""
        return jnp.ones_like(y)

    @abc.abstractmethod
    def _constraints(self, y: Array, V: Array, trial: Array) -> Constraints:
        """What y says about the z of this trial."""

    @abc.abstractmethod
    def _probabilities(self, mean: Array, cov: Array) -> Any:
        """Its probabilities (m, …, R) if z is normal with each of the means (m, R)."""

    def _mixture_probabilities(self, mean: Array, cov: Array, weights: Array) -> Any:
        """The same, averaged over the means."""
        each = self._probabilities(mean, cov)
        return jax.tree.map(lambda x: jnp.minimum(dot(x, weights), 1), each)

    def _log_probability(self, y: Array, mean: Array, cov: Array, V: Array) -> Array:
        """log p(y) of each series, if z is N(mean, cov), of which V is noise."""
        at, sd = self._constraints(y, V, jnp.zeros((), int)), jnp.sqrt(diagonal(cov))
        cut = Cut((at.lower - matvec(at.map, mean)) / sd, in_units(at.width, sd))
        return cut.log_mass() + at.log_constant

    @abc.abstractmethod
    def _observe(self, key: Array, z: Array, signal: Array, V: Array) -> Array:
        """y (R, m) for these draws of z and of its mean."""

    def _is_censored(self, y: Any) -> Any:
        """Where y lies at a limit."""
        return abs(y) < 0

    def _tally(self, prob: Array, y: Array) -> tuple[Array, Array]:
        """The probabilities of all classes, and how often each happened, both (m, classes)."""
        return jnp.stack([1 - prob, prob], -1), jnp.stack([y == 0, y == 1], -1).astype(prob.dtype)


def is_class(y: Any, classes: int) -> Any:
    """Whether y is one of 0, …, classes − 1."""
    return (y >= 0) & (y < classes) & (y == checks.numpy_for(y).floor(y))


def tally_classes(prob: Array, y: Array) -> tuple[Array, Array]:
    """`_tally` for probabilities that have an axis of classes."""
    return prob, (y[..., None] == jnp.arange(prob.shape[-1])).astype(prob.dtype)
