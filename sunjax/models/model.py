"""The model: equations (1) and (2) of the paper, with an offset and any outcome."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.inputs import checks
from sunjax.inputs.labels import index_of
from sunjax.models.differences import mended
from sunjax.models.notes import Notes, as_it_came, common_steps, known_noise, with_notes
from sunjax.models.sums import add
from sunjax.numerics import banded
from sunjax.numerics.banded import Banded
from sunjax.outcomes.binary import Binary
from sunjax.outcomes.mixed import as_given, as_one
from sunjax.runtime.compiling import own_rules
from sunjax.runtime.devices import most_memory
from sunjax.runtime.padding import take_steps
from sunjax.runtime.placement import FOLLOWED, follows_inputs

_CHILDREN = ("F", "G", "W", "V", "a0", "P0", "offset", "outcome")
_ALL = *_CHILDREN, "state_offset"  # A model without that has only the others, as it always had.
_BINARY = Binary()


class _AsArray:
    """An attribute that may be stored as `Banded`, and becomes an array when it is first read.

    So a model with uneven times holds no (n, p, p) array, unless the user asks for G or W, or
    passes the model through `jit`, `vmap` or a derivative. Its leaves are always the arrays.
    """

    def __init__(self, name: str) -> None:
        self.name, self.cache = name, f"_dense_{name}"

    def __get__(self, model: Any, owner: type | None = None) -> Any:
        if model is None:
            return self
        stored = vars(model)[self.name]
        if not isinstance(stored, Banded) or checks.is_traced(stored):
            return banded.dense(stored)
        if self.cache not in vars(model):
            vars(model)[self.cache] = on_device(banded.dense(stored))
        return vars(model)[self.cache]

    def __set__(self, model: Any, value: Any) -> None:
        vars(model)[self.name] = value


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class DynamicProbit:
    """A Gaussian state-space model whose z is only partly observed.

        θ_0 ~ N(a0, P0),   θ_t = G θ_{t−1} + c + N(0, W),   z_t = offset + F θ_t + N(0, V)

    F, G, W, V and both offsets may have a leading axis of n steps. Every result has the model's
    dtype. Models add up with `+`.

    Args:
        F: (m, p). It may be NaN where y is missing.
        G: (p, p), or a scalar.
        W: (p, p), or its diagonal, or a scalar. It may be singular.
        V: (m, m), or its diagonal, or a scalar. It may be NaN where y is missing.
        a0: (p,), or a scalar.
        P0: (p, p), or a scalar. It may be singular.
        state_names: p names for plots.
        offset: a scalar or (m,). It may be NaN where y is missing.
        outcome: what is seen of z, by default its sign. A tuple has one for each series.
        state_offset: c, a scalar or (p,), for an intercept or a control. By default there is none.

    Example:
        >>> model = sunjax.DynamicProbit([[1.0]], [[0.9]], [[0.1]], [[1.0]], [0.0], [[3.0]])
        >>> model.num_series, model.num_states
        (1, 1)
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
    state_offset: Array | None = None
    _rows = Notes()  # Pickles fix this name.

    @own_rules()
    @follows_inputs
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
        state_offset: Any = None,
    ) -> None:
        given = {"F": F, "G": G, "W": W, "V": V, "a0": a0, "P0": P0}
        values = {name: x.bands if isinstance(x, Banded) else x for name, x in given.items()}
        offsets = {"offset": offset, "state_offset": state_offset}
        offsets = {name: 0 if x is None else x for name, x in offsets.items()}
        *floats, shift, c = checks.as_floats(**values, **offsets)
        F, G, W, V, a0, P0 = (
            Banded(x) if isinstance(old, Banded) else x
            for x, old in zip(floats, given.values(), strict=True)
        )
        checks.check_shape("F", F, ("m", "p"), ("n", "m", "p"))
        m, p = floats[0].shape[-2:]
        G, P0 = (x if x.ndim else as_matrix(x, p) for x in (G, P0))
        G, W, V, P0 = _as_stored(G), _as_stored(as_matrix(W, p)), as_matrix(V, m), banded.dense(P0)
        W = mended(W, G, P0)
        is_diagonal, V = isinstance(V, Banded), banded.dense(V)
        a0, shift = (
            a0 if a0.ndim else _as_offset(a0, p),
            None if offset is None else _as_offset(shift, m),
        )
        rounded = jax.tree.map(lambda x: x.astype(floats[0].dtype), as_given(as_one(outcome)))
        names = None if state_names is None else tuple(str(name) for name in state_names)
        vars(self).update(zip(_CHILDREN, (F, G, W, V, a0, P0, shift, rounded), strict=True))
        notes = _first_notes(offset, as_one(outcome), m)._replace(V_is_diagonal=is_diagonal)
        vars(self).update(state_names=names, _rows=notes)
        if state_offset is not None:
            checks.check_finite(state_offset=c)
            vars(self).update(state_offset=_as_offset(c, p, "state_offset"))
        check_model(self)
        _check_values(*map(stored(self).get, _CHILDREN))
        vars(self).update(jax.tree.map(on_device, stored(self)))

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
        for matrix in (vars(self)[name] for name in "FGWV"):
            if matrix.ndim == 3:
                return matrix.shape[0]
        lengths: list[int] = []  # The offset and the outcome may vary too.
        map_steps(lambda x: lengths.append(len(x)), self)
        return next(iter(lengths), None)

    @property
    def labels(self) -> tuple[str, ...]:
        """`state_names`, or numbered names if there are none."""
        return self.state_names or tuple(f"state {i}" for i in range(self.num_states))

    def __add__(self, other: "DynamicProbit") -> "DynamicProbit":
        """The model with the states of both, whose signals F θ add up.

        So do their offsets. There is one noise and one outcome, so at most one of the two may have
        a V other than the identity, or an outcome other than `Binary`.
        """
        if not isinstance(other, DynamicProbit):
            return NotImplemented
        return add(DynamicProbit, self, other)

    def replace(self, **changes: Any) -> "DynamicProbit":
        """The model with some of the constructor's arguments replaced."""
        kept = stored(self) | {x: as_it_came(self, x) for x in ("offset", "outcome")}
        model = type(self)(**kept | {"state_names": self.state_names} | changes)
        notes = (
            {} if "G" in changes else {x: getattr(self._rows, x) for x in ("rotations", "angles")}
        )
        notes |= {} if "V" in changes else {"V_is_diagonal": self._rows.V_is_diagonal}
        notes |= {} if "G" in changes or "W" in changes else {"fixed": self._rows.fixed}
        notes |= {} if "W" in changes else {"driftless": self._rows.driftless}
        if "F" not in changes and model.num_steps == self.num_steps:
            notes |= common_steps([self._rows, model._rows])
        elif "G" not in changes and "W" not in changes:
            notes |= {"gaps": self._rows.gaps, "start_is_known": self._rows.start_is_known}
        return with_notes(model, **notes)

    def window(self, start: int, stop: int) -> "DynamicProbit":
        """The same model over steps start, …, stop − 1. It keeps a0 and P0.

        Args:
            start: the first step to keep.
            stop: the first step not to keep.

        Example:
            >>> sunjax.regression(np.ones((9, 2)), W=0.1).window(2, 5).num_steps
            3
        """
        start = checks.check_count("start", start, minimum=0)
        stop = checks.check_count("stop", stop, minimum=start + 1)
        if self.num_steps is not None and stop > self.num_steps:
            raise ValueError(f"stop is {stop}, but the model has {self.num_steps} steps")
        part = map_steps(lambda x: take_steps(x, start, stop), self)
        notes = self._rows.window(start, stop, lambda cut, outcome: outcome._map_steps(cut))
        return with_notes(part, **notes._asdict())

    def at(self, t: Any) -> "DynamicProbit":
        """The model of one step, without an axis of time, for `filter_step`.

        Only an outcome that has a value for each step and series keeps that axis, at length one.

        Args:
            t: the step. It may be traced.

        Example:
            >>> sunjax.regression(np.ones((9, 2)), W=0.1).at(3).F.shape
            (1, 2)
        """
        n = self.num_steps
        if not checks.is_traced(t) and checks.check_count("t", t, minimum=-(n or 0)) >= (
            n or np.inf
        ):
            raise ValueError(f"t is {t}, but the model has {n} steps")

        def cut(x: Any) -> Any:
            if not checks.is_traced(t):
                return on_device(x[t] if checks.is_traced(x) else np.asarray(x)[t])
            return jnp.asarray(x).at[t].get(mode="fill", fill_value=np.nan)

        def cut_outcome(outcome: Any) -> Any:
            keeps = outcome._per_step and self.num_series > 1
            return outcome._map_steps(
                lambda x: (
                    cut(x)[None]
                    if keeps and x.ndim == 2
                    else cut(x).reshape(() if outcome._per_step else -1)
                )
            )

        parts = stored(map_steps(cut, self))
        parts["outcome"] = (
            tuple(map(cut_outcome, self.outcome))
            if isinstance(self.outcome, tuple)
            else cut_outcome(self.outcome)
        )
        step = type(self).tree_unflatten(self.state_names, parts.values())
        return with_notes(step, V_is_diagonal=self._rows.V_is_diagonal)

    def tree_flatten(self) -> tuple[list[Array], Any]:
        return [getattr(self, name) for name in _children(self)], self.state_names

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Array]], Any]:
        leaves = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in _children(self)]
        return leaves, self.state_names

    @classmethod
    def tree_unflatten(cls, state_names: Any, leaves: Any) -> "DynamicProbit":
        # No checks here: JAX rebuilds models from gradients, batches and placeholders.
        model = object.__new__(cls)
        model.__dict__.update(zip(_ALL, leaves, strict=False), state_names=state_names)
        return model


DynamicProbit.G, DynamicProbit.W = _AsArray("G"), _AsArray("W")  # type: ignore[assignment]


@jax.tree_util.register_pytree_node_class
class CompactModel(DynamicProbit):
    """A model as the library's programs take it. Its leaves are G and W as they are stored."""

    def tree_flatten(self) -> tuple[list[Array], Any]:
        return list(stored(self).values()), None


def _children(model: DynamicProbit) -> tuple[str, ...]:
    return _ALL if "state_offset" in vars(model) else _CHILDREN


def stored(model: DynamicProbit) -> dict[str, Any]:
    """A model's arrays and outcome by name, where G and W may be `Banded`."""
    return {x: vars(model).get(x, getattr(DynamicProbit, x, None)) for x in _children(model)}


def _as_stored(matrix: Any) -> Any:
    """Bands are kept only where they save room, or tell what traced values would hide."""
    useful = matrix.ndim >= 2 and matrix.shape[-1] > 2
    return (
        matrix
        if useful and (matrix.ndim == 3 or checks.is_traced(matrix))
        else banded.dense(matrix)
    )


_FOR_W = "If it is a difference such as P − G P G', let diffusion or matern compute it."


def _first_notes(offset: Any, outcome: Any, m: int) -> Notes:
    notes = Notes(labels=index_of("offset", offset))
    if offset is not None and not checks.is_traced(offset):
        notes = notes._replace(offset=_as_offset(checks.as_exact("offset", offset), m))
    if jax.tree.leaves(outcome) and not checks.is_traced(outcome):
        notes = notes._replace(outcome=jax.tree.map(np.array, outcome))
    return notes


def _check_values(
    F: Any, G: Any, W: Any, V: Any, a0: Any, P0: Any, offset: Any, outcome: Any
) -> None:
    checks.check_not_infinite(F=F, offset=0.0 if offset is None else offset)
    checks.check_finite(G=jax.tree.leaves(G)[0], a0=a0)
    if not isinstance(W, Banded):
        checks.check_covariance("W", W, remedy=_FOR_W)
    elif not checks.is_traced(W):  # Only a component, which has checked it, goes off the diagonal.
        checks.check_finite(W=W.bands)
        variances = np.asarray(W.bands)[..., len(W.offsets) // 2, :]
        checks.check_entries("W", variances, variances < 0, "be a positive variance or 0")
    V = V if checks.is_traced(V) else known_noise(V)
    checks.check_covariance("V", V, definite=True)
    checks.check_covariance("P0", P0)
    as_one(outcome)._check_model(V)


def on_device(x: Any) -> Array:
    """x as a JAX array. Under `jit` a constant stays concrete, so that it can still be checked."""
    if isinstance(x, Array) or checks.is_traced(x):
        return x
    with jax.ensure_compile_time_eval():
        return jax.device_put(x, FOLLOWED.get())


def _as_offset(offset: Any, m: int, name: str = "offset") -> Any:
    """(m,) or (n, m)."""
    checks.check_shape(name, offset, (), (m,), ("n", m), *[("n",)] * (m == 1))
    if offset.ndim == 1 and len(offset) != m:
        return offset[:, None]
    return offset + np.zeros(m, offset.dtype)


def as_matrix(value: Any, order: int) -> Any:
    """A scalar, (order,) or (n, order) as a diagonal. So too (n,), if the order is 1."""
    if isinstance(value, Banded):
        return value
    if value.ndim == 1 and order == 1 < len(value):
        value = value[:, None]
    if value.shape in ((), (order,)):
        return Banded(value * np.ones((1, order), value.dtype))
    steps = value.ndim == 2 and value.shape[1] == order != len(value)
    return Banded(value[:, None]) if steps else value


def map_steps(function: Callable[[Any], Any], model: DynamicProbit) -> DynamicProbit:
    """The model, unchecked, with a function applied to each array that has an axis of steps."""
    matrices = map(vars(model).get, ("F", "G", "W", "V"))
    matrices = jax.tree.map(lambda x: function(x) if x.ndim == 3 else x, list(matrices))
    offsets = [stored(model)[name] for name in _children(model) if name.endswith("offset")]
    offset, *c = (function(x) if getattr(x, "ndim", 0) == 2 else x for x in offsets)
    outcome = as_given(as_one(model.outcome)._map_steps(function))
    children = *matrices, model.a0, model.P0, offset, outcome, *c
    return type(model).tree_unflatten(model.state_names, children)


def check_model(model: DynamicProbit) -> None:
    """Refuse what is not one model, such as a stack of models outside `vmap`."""
    if not isinstance(model, DynamicProbit):
        raise ValueError(f"model must be a DynamicProbit, but is {type(model).__name__}")
    if model.a0.ndim == 2 and model.P0.ndim == 3:
        raise ValueError(
            f"this is a stack of {len(model.a0)} models, as a panel's fit gives. Take them one "
            "at a time with map_batch, as in sunjax.map_batch(sunjax.loo, fitted.model, y)."
        )
    checks.check_shape("F", model.F, ("m", "p"), ("n", "m", "p"))
    (m, p), n = model.F.shape[-2:], model.num_steps or "n"
    for name, order in ("G", p), ("W", p), ("V", m):
        checks.check_shape(name, vars(model)[name], (order, order), (n, order, order))
    checks.check_shape("a0", model.a0, (p,))
    checks.check_shape("P0", model.P0, (p, p))
    if model.offset is not None:
        checks.check_shape("offset", model.offset, (m,), (n, m))
    if model.state_offset is not None:
        checks.check_shape("state_offset", model.state_offset, (p,), (n, p))
    as_one(model.outcome)._check_steps(n)
    if model.state_names is not None and len(model.state_names) != p:
        raise ValueError(f"state_names has {len(model.state_names)} entries, but must have {p}")


def check_length(model: DynamicProbit, n: int, is_dense: bool = True) -> None:
    """Refuse a series for which the matrices of every step cannot fit. Any method needs four.

    One that `is_dense` has an m × m matrix at each step.
    """
    rows = model.num_states + model.num_series
    size = n * rows * (rows if is_dense else model.num_states)
    remedy = (
        "Take the series in pieces, with model.window and run_filter or forecast. If the states "
        "are the skills of competitors, use rate."
    )
    limit = min(checks.MAX_ELEMENTS, most_memory() // model.F.dtype.itemsize) // 4
    checks.check_size("The size n (m + p)² of the steps", size, limit, remedy)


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


def over_time(matrix: Any, num_steps: int) -> Any:
    """A model matrix with a leading time axis, whether or not it had one."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (num_steps, *x.shape[-2:])), matrix)


def state_offsets_over_time(model: DynamicProbit, num_steps: int) -> Array:
    """c (n, p), which is zero if the model has none."""
    c = jnp.zeros((), model.F.dtype) if model.state_offset is None else model.state_offset
    return jnp.broadcast_to(c, (num_steps, model.num_states))


def offsets_over_time(model: DynamicProbit, num_steps: int) -> Array:
    """The offset (n, m), which is zero if the model has none."""
    offset = jnp.zeros((), model.F.dtype) if model.offset is None else model.offset
    return jnp.broadcast_to(offset, (num_steps, model.num_series))
