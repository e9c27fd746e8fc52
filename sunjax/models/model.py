"""The model: equations (1) and (2) of the paper, with an offset and any outcome."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.models.outcomes.binary import Binary
from sunjax.models.outcomes.mixed import as_given, as_one
from sunjax.runtime import checks
from sunjax.runtime.compiling import own_rules
from sunjax.runtime.labels import check_order, index_of
from sunjax.runtime.padding import take_steps

_ARRAYS = ("F", "G", "W", "V", "a0", "P0")
_CHILDREN = (*_ARRAYS, "offset", "outcome")
_BINARY = Binary()


class Rows(NamedTuple):
    """What the steps were called. It serves checks alone, and does not pass through `jit`."""

    labels: Any = None  # A pandas index.
    gaps: Any = None  # The time before each step.


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class DynamicProbit:
    """A Gaussian state-space model whose z is only partly observed.

        θ_0 ~ N(a0, P0),   θ_t = G θ_{t−1} + N(0, W),   z_t = offset + F θ_t + N(0, V)

    `outcome` says what is seen of z: by default y_t = 1(z_t > 0). It may be a tuple, with one for
    each series. F is (m, p), G and W are (p, p), V is (m, m), a0 is (p,) and P0 is (p, p). `offset`
    is a scalar or (m,). F, G, W, V and `offset` may have a leading axis of n steps. W and P0 may be
    singular; V may not. F and `offset` may be NaN where y is missing. `state_names` labels the p
    states in plots. Every result has the model's dtype.
    """

    F: Array
    G: Array
    W: Array
    V: Array
    a0: Array
    P0: Array
    state_names: tuple[str, ...] | None
    offset: Array | None = None
    outcome: Any = _BINARY
    _rows = Rows()

    @own_rules()
    def __init__(
        self,
        F: Any,
        G: Any,
        W: Any,
        V: Any,
        a0: Any,
        P0: Any,
        *,
        state_names: Any = None,
        offset: Any = None,
        outcome: Any = _BINARY,
    ) -> None:
        rows = Rows(index_of("offset", offset))
        shift = 0 if offset is None else offset
        *arrays, shift = checks.as_floats(F=F, G=G, W=W, V=V, a0=a0, P0=P0, offset=shift)
        F, G, W, V, a0, P0 = arrays
        checks.check_shape("F", F, ("m", "p"), ("n", "m", "p"))
        offset = None if offset is None else _as_offset(shift, F.shape[-2])
        outcome = jax.tree.map(lambda x: x.astype(F.dtype), as_given(as_one(outcome)))
        names = None if state_names is None else tuple(str(name) for name in state_names)
        self.__dict__.update(zip(_CHILDREN, (*arrays, offset, outcome), strict=True))
        self.__dict__.update(state_names=names, _rows=rows)
        check_model(self)
        checks.check_not_infinite(F=F, offset=shift)
        checks.check_finite(G=G, a0=a0)
        checks.check_covariance("W", W)
        checks.check_covariance("V", V, definite=True)
        checks.check_covariance("P0", P0)
        as_one(outcome)._check_model(V)
        self.__dict__.update(jax.tree.map(_on_device, {x: getattr(self, x) for x in _CHILDREN}))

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
        """n, or None if nothing varies with time."""
        for matrix in self.F, self.G, self.W, self.V:
            if matrix.ndim == 3:
                return matrix.shape[0]
        lengths: list[int] = []  # The offset and the outcome may vary too.
        map_steps(lambda x: lengths.append(len(x)), self)
        return next(iter(lengths), None)

    @property
    def labels(self) -> tuple[str, ...]:
        """`state_names`, or numbered names if there are none."""
        return self.state_names or tuple(f"state {i}" for i in range(self.num_states))

    @own_rules()
    def __add__(self, other: "DynamicProbit") -> "DynamicProbit":
        """The model with the states of both, whose signals F θ add up.

        So do their offsets. There is one noise and one outcome, so at most one of the two may have
        a V other than the identity, or an outcome other than `Binary`.
        """
        if not isinstance(other, DynamicProbit):
            return NotImplemented
        m = self.num_series
        checks.check_shape("the second model's V", other.V, (m, m), ("n", m, m))
        noises, unit = _concrete([self.V, other.V]), np.eye(m, dtype=self.V.dtype)
        if not checks.is_traced(noises) and all((unit != V).any() for V in noises):
            raise ValueError("both models set V. Set it on one, or on the sum with replace(V=...)")
        outcomes = [x for x in (self.outcome, other.outcome) if x != _BINARY] or [_BINARY]
        if outcomes[0] != outcomes[-1]:
            raise ValueError(f"the models have different outcomes: {outcomes[0]} and {outcomes[1]}")
        check_same_steps([self, other])
        loadings = _common_steps([self.F, other.F])
        offsets = _concrete([x.offset for x in (self, other) if x.offset is not None])
        named = self.state_names or other.state_names
        return join_states(
            [self, other],
            F=checks.numpy_for(loadings).concatenate(loadings, -1),
            V=noises[0] + (noises[1] - unit),
            state_names=self.labels + other.labels if named else None,
            offset=sum(offsets) if offsets else None,
            outcome=outcomes[0],
        )

    def replace(self, **changes: Any) -> "DynamicProbit":
        """The model with some of the constructor's arguments replaced."""
        model = dataclasses.replace(self, **changes)
        if "F" in changes or model.num_steps != self.num_steps:
            return model
        return with_rows(model, _common_rows([self, model]))

    def window(self, start: int, stop: int) -> "DynamicProbit":
        """The same model over steps start, …, stop − 1. It keeps a0 and P0."""
        start = checks.check_count("start", start, minimum=0)
        stop = checks.check_count("stop", stop, minimum=start + 1)
        if self.num_steps is not None and stop > self.num_steps:
            raise ValueError(f"stop is {stop}, but the model has {self.num_steps} steps")
        part = map_steps(lambda x: take_steps(x, start, stop), self)
        return with_rows(part, Rows(*(x if x is None else x[start:stop] for x in self._rows)))

    def tree_flatten(self) -> tuple[list[Array], Any]:
        return [getattr(self, name) for name in _CHILDREN], self.state_names

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Array]], Any]:
        leaves = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in _CHILDREN]
        return leaves, self.state_names

    @classmethod
    def tree_unflatten(cls, state_names: Any, leaves: Any) -> "DynamicProbit":
        # No checks here: JAX rebuilds models from gradients, batches and placeholders.
        model = object.__new__(cls)
        model.__dict__.update(zip(_CHILDREN, leaves, strict=True), state_names=state_names)
        return model


def _on_device(x: Any) -> Array:
    # Under `jit` a constant stays concrete, so that it can still be checked.
    with jax.ensure_compile_time_eval():
        return x if checks.is_traced(x) else jax.device_put(x)


def _concrete(arrays: Sequence[Any]) -> list[Any]:
    return [x if checks.is_traced(x) else np.asarray(x) for x in arrays]


def _as_offset(offset: Any, m: int) -> Any:
    """(m,) or (n, m)."""
    checks.check_shape("offset", offset, (), (m,), ("n", m), *[("n",)] * (m == 1))
    if offset.ndim == 1 and len(offset) != m:
        return offset[:, None]
    return offset + np.zeros(m, offset.dtype)


def with_rows(model: DynamicProbit, rows: Rows) -> DynamicProbit:
    """A model that was just made, with its steps named."""
    model.__dict__["_rows"] = rows
    return model


def map_steps(function: Callable[[Any], Any], model: DynamicProbit) -> DynamicProbit:
    """The model, unchecked, with a function applied to each array that has an axis of steps."""
    matrices = [function(x) if x.ndim == 3 else x for x in (model.F, model.G, model.W, model.V)]
    offset = function(model.offset) if getattr(model.offset, "ndim", 0) == 2 else model.offset
    outcome = as_given(as_one(model.outcome)._map_steps(function))
    children = *matrices, model.a0, model.P0, offset, outcome
    return DynamicProbit.tree_unflatten(model.state_names, children)


def check_model(model: DynamicProbit) -> None:
    """Refuse what is not one model, such as a stack of models outside `vmap`."""
    if not isinstance(model, DynamicProbit):
        raise ValueError(f"model must be a DynamicProbit, but is {type(model).__name__}")
    checks.check_shape("F", model.F, ("m", "p"), ("n", "m", "p"))
    (m, p), n = model.F.shape[-2:], model.num_steps or "n"
    for name, order in ("G", p), ("W", p), ("V", m):
        checks.check_shape(name, getattr(model, name), (order, order), (n, order, order))
    checks.check_shape("a0", model.a0, (p,))
    checks.check_shape("P0", model.P0, (p, p))
    if model.offset is not None:
        checks.check_shape("offset", model.offset, (m,), (n, m))
    name = "an array of the outcome"
    as_one(model.outcome)._map_steps(lambda x: checks.check_shape(name, x, (n,), (n, m)))
    if model.state_names is not None and len(model.state_names) != p:
        raise ValueError(f"state_names has {len(model.state_names)} entries, but must have {p}")


def check_length(model: DynamicProbit, n: int) -> None:
    """Refuse a series for which the matrices of every step cannot fit."""
    size = n * (model.num_states + model.num_series) ** 2
    remedy = "Take the series in pieces, with model.window and run_filter or forecast."
    checks.check_size("The size n (m + p)² of the steps", size, checks.MAX_ELEMENTS // 4, remedy)


def resolve_steps(model: DynamicProbit, num_steps: int | None, remedy: str) -> int:
    """The number of steps to simulate: the one given, or else the model's."""
    check_model(model)
    if num_steps is None:
        if model.num_steps is None:
            raise ValueError("num_steps is needed, because no matrix of the model varies with time")
        return model.num_steps
    num_steps = checks.check_count("num_steps", num_steps)
    if model.num_steps not in (None, num_steps):
        steps = model.num_steps
        raise ValueError(f"num_steps is {num_steps}, but the model has {steps} steps. {remedy}")
    check_length(model, num_steps)
    return num_steps


def over_time(matrix: Array, num_steps: int) -> Array:
    """A model matrix with a leading time axis, whether or not it had one."""
    return jnp.broadcast_to(matrix, (num_steps, *matrix.shape[-2:]))


def offsets_over_time(model: DynamicProbit, num_steps: int) -> Array:
    """The offset (n, m), which is zero if the model has none."""
    offset = jnp.zeros((), model.F.dtype) if model.offset is None else model.offset
    return jnp.broadcast_to(offset, (num_steps, model.num_series))


def each_step(function: Callable[[Array], Array], matrix: Array) -> Array:
    """Apply a function of one matrix to a model matrix that may vary with time."""
    return jax.vmap(function)(matrix) if matrix.ndim == 3 else function(matrix)


def check_same_steps(models: Sequence[DynamicProbit]) -> int | None:
    """The number of steps of those models that vary with time."""
    lengths = {x.num_steps for x in models if x.num_steps}
    if len(lengths) > 1:
        raise ValueError(f"the models must cover the same steps, but cover {sorted(lengths)}")
    return next(iter(lengths), None)


def _common_steps(matrices: Sequence[Array]) -> list[Any]:
    """The matrices, all with a time axis if any has one."""
    xp, lead = checks.numpy_for(matrices), max(x.shape[:-2] for x in matrices)
    return [xp.broadcast_to(x, lead + x.shape[-2:]) for x in _concrete(matrices)]


def _common_rows(models: Sequence[DynamicProbit]) -> Rows:
    labels = [x._rows.labels for x in models if x._rows.labels is not None]
    gaps = [x._rows.gaps for x in models if x._rows.gaps is not None]
    for other in labels[1:]:
        check_order("One model's rows", labels[0], "the other's", other)
    for other in gaps[1:]:
        differ = np.abs(other - gaps[0]) > 1e-6 * other
        if differ.any():
            step = np.argmax(differ)
            raise ValueError(f"the models must have the same times, but differ at times[{step}]")
    return Rows(next(iter(labels), None), next(iter(gaps), None))


def block_diagonal(matrices: Sequence[Array]) -> Any:
    """Model matrices along a diagonal."""
    matrices, xp = _common_steps(matrices), checks.numpy_for(matrices)
    ends = np.cumsum([x.shape[-1] for x in matrices])
    rows = [
        xp.pad(x, [(0, 0)] * (x.ndim - 1) + [(end - x.shape[-1], ends[-1] - end)])
        for x, end in zip(matrices, ends, strict=True)
    ]
    return xp.concatenate(rows, -2)


def join_states(models: Sequence[DynamicProbit], **rest: Any) -> DynamicProbit:
    """A model whose states are those of independent models, one after another."""
    G, W, P0 = (block_diagonal([getattr(x, name) for x in models]) for name in ("G", "W", "P0"))
    a0 = _concrete([x.a0 for x in models])
    joined = DynamicProbit(G=G, W=W, a0=checks.numpy_for(a0).concatenate(a0), P0=P0, **rest)
    return with_rows(joined, _common_rows(models))
