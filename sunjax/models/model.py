"""The dynamic probit model, equations (1) and (2) of the paper."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag

from sunjax.runtime import checks
from sunjax.runtime.compiling import compiled

_VARYING = ("F", "G", "W", "V")
_ARRAYS = (*_VARYING, "a0", "P0")


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class DynamicProbit:
    """A Gaussian state-space model of which only the signs are observed.

        θ_0 ~ N(a0, P0),   θ_t = G θ_{t−1} + N(0, W),   z_t = F θ_t + N(0, V),   y_t = 1(z_t > 0)

    F is (m, p), G and W are (p, p), V is (m, m), a0 is (p,) and P0 is (p, p). F, G, W and V may
    have a leading axis of n steps. W and P0 may be singular; V may not. `state_names` labels the p
    states in plots. Every result has the model's dtype.
    """

    F: Array
    G: Array
    W: Array
    V: Array
    a0: Array
    P0: Array
    state_names: tuple[str, ...] | None

    def __init__(
        self, F: Any, G: Any, W: Any, V: Any, a0: Any, P0: Any, *, state_names: Any = None
    ) -> None:
        arrays = checks.as_floats(F=F, G=G, W=W, V=V, a0=a0, P0=P0)
        names = None if state_names is None else tuple(str(name) for name in state_names)
        _check_shapes(arrays, names)
        F, G, W, V, a0, P0 = arrays
        checks.check_finite(F=F, G=G, a0=a0)
        checks.check_covariance("W", W)
        checks.check_covariance("V", V, definite=True)
        checks.check_covariance("P0", P0)
        self.__dict__.update(zip(_ARRAYS, map(jnp.asarray, arrays), strict=True), state_names=names)

    @property
    def num_series(self) -> int:
        """m."""
        return self.F.shape[-2]

    @property
    def num_states(self) -> int:
        """p."""
        return self.F.shape[-1]

    @property
    def num_steps(self) -> int | None:
        """n, or None if no matrix varies with time."""
        return next((len(x) for x in (self.F, self.G, self.W, self.V) if x.ndim == 3), None)

    @property
    def labels(self) -> tuple[str, ...]:
        """`state_names`, or numbered names if there are none."""
        return self.state_names or tuple(f"state {i}" for i in range(self.num_states))

    def __add__(self, other: "DynamicProbit") -> "DynamicProbit":
        """The model with the states of both, whose signals F θ add up.

        There is one noise, so at most one of the two may have a V other than the identity.
        """
        if not isinstance(other, DynamicProbit):
            return NotImplemented
        m = self.num_series
        checks.check_shape("the second model's V", other.V, (m, m), ("n", m, m))
        noises, unit = (self.V, other.V), np.eye(m, dtype=self.V.dtype)
        if not checks.is_traced(noises) and all((np.asarray(V) != unit).any() for V in noises):
            raise ValueError("both models set V. Set it on one, or on the sum with replace(V=...)")
        F = jnp.concatenate(_common_steps([self.F, other.F]), -1)
        names = self.labels + other.labels if self.state_names or other.state_names else None
        return join_states([self, other], F, self.V + (other.V - unit), names)

    def replace(self, **changes: Any) -> "DynamicProbit":
        """The model with some of its matrices, or its state names, replaced."""
        return dataclasses.replace(self, **changes)

    def window(self, start: int, stop: int) -> "DynamicProbit":
        """The same model over steps start, …, stop − 1. It keeps a0 and P0."""
        start = checks.check_count("start", start, minimum=0)
        stop = checks.check_count("stop", stop, minimum=start + 1)
        if self.num_steps is not None and stop > self.num_steps:
            raise ValueError(f"stop is {stop}, but the model has {self.num_steps} steps")
        return _window(self, start, stop - start)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Array]], Any]:
        leaves = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in _ARRAYS]
        return leaves, self.state_names

    @classmethod
    def tree_unflatten(cls, state_names: Any, leaves: Any) -> "DynamicProbit":
        # No checks here: JAX rebuilds models from gradients, batches and placeholders.
        model = object.__new__(cls)
        model.__dict__.update(zip(_ARRAYS, leaves, strict=True), state_names=state_names)
        return model


@compiled("length")
def _window(model: DynamicProbit, start: Array, length: int) -> DynamicProbit:
    return jax.tree.map(
        lambda x: lax.dynamic_slice_in_dim(x, start, length) if x.ndim == 3 else x, model
    )


def _check_shapes(arrays: list[Any], names: tuple[str, ...] | None) -> None:
    F, G, W, V, a0, P0 = arrays
    checks.check_shape("F", F, ("m", "p"), ("n", "m", "p"))
    m, p = F.shape[-2:]
    n = next((len(x) for x in (F, G, W, V) if x.ndim == 3 and len(x)), "n")
    for name, matrix, order in ("G", G, p), ("W", W, p), ("V", V, m):
        checks.check_shape(name, matrix, (order, order), (n, order, order))
    checks.check_shape("a0", a0, (p,))
    checks.check_shape("P0", P0, (p, p))
    if names is not None and len(names) != p:
        raise ValueError(f"state_names has {len(names)} entries, but must have {p}")


def check_model(model: DynamicProbit) -> None:
    """Refuse what is not one model, such as a stack of models outside `vmap`."""
    if not isinstance(model, DynamicProbit):
        raise ValueError(f"model must be a DynamicProbit, but is {type(model).__name__}")
    _check_shapes(jax.tree.leaves(model), model.state_names)


def check_length(model: DynamicProbit, n: int) -> None:
    """Refuse a series for which the matrices of every step cannot fit."""
    size = n * (model.num_states + model.num_series) ** 2
    remedy = "Take the series in pieces, with model.window and run_filter or forecast."
    checks.check_size("The size n (m + p)² of the steps", size, checks.MAX_ELEMENTS // 4, remedy)


def resolve_steps(model: DynamicProbit, num_steps: int | None) -> int:
    """The number of steps to simulate: the one given, or else the model's."""
    check_model(model)
    if num_steps is None:
        if model.num_steps is None:
            raise ValueError("num_steps is needed, because no matrix of the model varies with time")
        return model.num_steps
    num_steps = checks.check_count("num_steps", num_steps)
    if model.num_steps not in (None, num_steps):
        raise ValueError(
            f"num_steps is {num_steps}, but the model has {model.num_steps} steps. "
            "Choose the steps with model.window(start, stop)."
        )
    check_length(model, num_steps)
    return num_steps


def over_time(matrix: Array, num_steps: int) -> Array:
    """A model matrix with a leading time axis, whether or not it had one."""
    return jnp.broadcast_to(matrix, (num_steps, *matrix.shape[-2:]))


def each_step(function: Callable[[Array], Array], matrix: Array) -> Array:
    """Apply a function of one matrix to a model matrix that may vary with time."""
    return jax.vmap(function)(matrix) if matrix.ndim == 3 else function(matrix)


def _common_steps(matrices: Sequence[Array]) -> list[Array]:
    """The matrices, all with a time axis if any has one."""
    lengths = {len(x) for x in matrices if x.ndim == 3}
    if len(lengths) > 1:
        raise ValueError(f"the models must cover the same steps, but cover {sorted(lengths)}")
    return [over_time(x, *lengths) if lengths else x for x in matrices]


def block_diagonal(matrices: Sequence[Array]) -> Array:
    """Model matrices along a diagonal."""
    matrices = _common_steps(matrices)
    return (jax.vmap(block_diag) if matrices[0].ndim == 3 else block_diag)(*matrices)


def join_states(models: Sequence[DynamicProbit], F: Any, V: Any, names: Any) -> DynamicProbit:
    """A model whose states are those of independent models, one after another."""
    G, W, P0 = (block_diagonal([getattr(x, name) for x in models]) for name in ("G", "W", "P0"))
    return DynamicProbit(F, G, W, V, jnp.concatenate([x.a0 for x in models]), P0, state_names=names)
