"""The model: equations (1) and (2) of the paper (see closed_form/), with offsets and any outcome.

It is written as in the paper's equations (3) to (5), with a latent z between the state and y.
"""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import NotRequired, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import GetAttrKey

from sunjax.inputs import checks
from sunjax.inputs.labels import index_of
from sunjax.inputs.types import Numbers, NumbersLike, PyTree
from sunjax.models.arguments import as_offset, check_values, read_arrays
from sunjax.models.notes import (
    Notes,
    Outcomes,
    attach_notes,
    exact_offset,
    exact_outcome,
    with_notes,
    with_steps_of,
)
from sunjax.models.old_notes import OldNotes, migrated
from sunjax.models.sums import add
from sunjax.numerics import banded
from sunjax.numerics.banded import Banded
from sunjax.outcomes.base import Outcome
from sunjax.outcomes.binary import Binary
from sunjax.outcomes.mixed import as_given, as_one
from sunjax.runtime.compiling import Tree, own_rules
from sunjax.runtime.devices import most_memory
from sunjax.runtime.padding import take_steps
from sunjax.runtime.placement import FOLLOWED, follows_inputs

# The children of a model as a pytree, in order. A model without a state offset lacks the last.
_CHILDREN = ("F", "G", "W", "V", "a0", "P0", "offset", "outcome", "state_offset")
_BINARY = Binary()


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class DynamicProbit:
    """A state-space model for m series, with p Gaussian states that are seen through an outcome.

    For the steps t = 1, …, n the model is::

        θ_0 ~ N(a0, P0)
        θ_t = state_offset_t + G_t θ_{t−1} + ε_t,    ε_t ~ N(0, W_t)
        z_t = offset_t + F_t θ_t + η_t,              η_t ~ N(0, V_t)
        y_t follows from z_t by the outcome

    θ_0 and all ε_t and η_t are independent. θ_0 comes one step before the first observation. The
    *signal* is offset_t + F_t θ_t. With the default outcome, `Binary`, an entry of y_t is 1 if that
    of z_t is positive and 0 if not, which is the dynamic probit. `Continuous` sees z_t itself. An
    outcome with a law of its own, such as `Poisson`, draws y_t given the signal, and ignores V.

    F, G, W, V and both offsets may have a leading axis of n steps. Without one they are the same at
    every step. Every result has the model's dtype. A model is a JAX pytree.

    Most models are easier to build from pieces, such as `level`, `seasonal` and `regression`, which
    add up with `+`.

    Args:
        F: (m, p), which takes the states to the signal. It may be NaN where y is missing.
        G: (p, p) the transition matrix, or a scalar for a multiple of the identity.
        W: (p, p) the covariance of the states' noise, or its diagonal, or a scalar. It may be
            singular.
        V: (m, m) the covariance of the noise in z, or its diagonal, or a scalar. It may be NaN
            where y is missing.
        a0: (p,) the mean of θ_0, or a scalar.
        P0: (p, p) the covariance of θ_0, or a scalar. It may be singular.
        state_names: p names for plots.
        offset: a scalar or (m,), the known part of the signal. It may be NaN where y is missing. By
            default there is none.
        outcome: what is seen of z, by default its sign. A tuple has one for each series.
        state_offset: a scalar or (p,), which is added to the state at each step, as an intercept or
            a control. By default there is none.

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
    # These defaults also serve the pickles of releases that lacked the fields.
    offset: Array | None = None
    outcome: Outcomes = _BINARY
    state_offset: Array | None = None
    _rows = Notes()  # The model's notes. Pickles fix this name.

    @own_rules()
    @follows_inputs
    def __init__(
        self,
        F: NumbersLike,
        G: NumbersLike | Banded,
        W: NumbersLike | Banded,
        V: NumbersLike | Banded,
        a0: NumbersLike,
        P0: NumbersLike | Banded,
        *,
        state_names: Iterable[str] | None = None,
        offset: NumbersLike | None = None,
        outcome: Outcome | Sequence[Outcome] = _BINARY,
        state_offset: NumbersLike | None = None,
    ) -> None:
        arrays = read_arrays(F, G, W, V, a0, P0, offset, state_offset)
        one_outcome = as_one(outcome)
        attributes = vars(self)  # The class is frozen.
        attributes.update(
            F=arrays.F,
            G=arrays.G,
            W=arrays.W,
            V=banded.dense(arrays.V),
            a0=arrays.a0,
            P0=arrays.P0,
            offset=arrays.offset,
            outcome=jax.tree.map(lambda x: x.astype(arrays.F.dtype), as_given(one_outcome)),
            state_names=None if state_names is None else tuple(map(str, state_names)),
        )
        if arrays.state_offset is not None:
            attributes["state_offset"] = arrays.state_offset
        attach_notes(self, _first_notes(offset, one_outcome, arrays.V, self.num_series))

        # The checks use NumPy, so the arrays go to their device afterwards.
        check_model(self)
        check_values(self)
        attributes.update(jax.tree.map(on_device, stored(self)))

    @property
    def num_series(self) -> int:
        """The number of series, m."""
        return self.F.shape[-2]

    @property
    def num_states(self) -> int:
        """The number of states, p."""
        return self.F.shape[-1]

    @property
    def num_steps(self) -> int | None:
        """The number of steps, n, or None if nothing in the model varies with time."""
        for matrix in self.F, self._stored_G, self._stored_W, self.V:
            if matrix.ndim == 3:
                return matrix.shape[0]

        lengths: list[int] = []  # The offsets and the outcome may vary too.

        def note_length(by_step: Numbers) -> Numbers:
            lengths.append(len(by_step))
            return by_step

        map_steps(note_length, self)
        return lengths[0] if lengths else None

    @property
    def labels(self) -> tuple[str, ...]:
        """A name for each state: `state_names`, or numbered names if there are none."""
        return self.state_names or tuple(f"state {i}" for i in range(self.num_states))

    @property
    def _stored_G(self) -> banded.Matrix:
        """G as it is kept, which may be by its bands."""
        return vars(self)["G"]

    @property
    def _stored_W(self) -> banded.Matrix:
        """W as it is kept, which may be by its bands."""
        return vars(self)["W"]

    def __add__(self, other: "DynamicProbit") -> "DynamicProbit":
        """The model with the states of both, whose signals add up, offsets included.

        There is one noise and one outcome, so at most one of the two may have a V other than the
        identity. Their outcomes must be equal, unless one is `Binary`.
        """
        if not isinstance(other, DynamicProbit):
            return NotImplemented
        return add(DynamicProbit, self, other)

    def replace(self, **changes: object) -> "DynamicProbit":
        """The same model, but for some of the constructor's arguments.

        Args:
            changes: any arguments of `DynamicProbit`, by name.

        Returns:
            A new `DynamicProbit`.

        Example:
            >>> sunjax.level(0.1).replace(outcome=sunjax.Continuous(), V=0.25).V.tolist()
            [[0.25]]
        """
        arguments: dict[str, PyTree] = {
            **stored(self),
            "offset": exact_offset(self),
            "outcome": exact_outcome(self),
            "state_names": self.state_names,
            **changes,
        }
        model = type(self)(**arguments)

        # A note stays if the arrays that it speaks of do.
        notes = self._rows
        keeps_G = "G" not in changes
        keeps_W = "W" not in changes
        if keeps_G and keeps_W:
            model = with_notes(model, pieces=notes.pieces)
        elif keeps_G:
            model = with_notes(model, pieces=tuple(piece.with_any_W() for piece in notes.pieces))
        if "V" not in changes:
            model = with_notes(model, V_is_diagonal=notes.V_is_diagonal)
        if "F" not in changes and model.num_steps == self.num_steps:
            model = with_steps_of(model, [self, model])
        elif keeps_G and keeps_W:
            model = with_notes(model, gaps=notes.gaps, start_is_known=notes.start_is_known)
        return model

    def window(self, start: int, stop: int) -> "DynamicProbit":
        """The same model over steps start, …, stop − 1, counted from 0. It keeps a0 and P0.

        Args:
            start: the first step to keep.
            stop: the first step not to keep.

        Returns:
            A `DynamicProbit`, in which whatever varies with time has stop − start steps.

        Example:
            >>> sunjax.regression(np.ones((9, 2)), W=0.1).window(2, 5).num_steps
            3
        """
        start = checks.check_count("start", start, minimum=0)
        stop = checks.check_count("stop", stop, minimum=start + 1)
        n = self.num_steps
        if n is not None and stop > n:
            raise ValueError(f"stop is {stop}, but the model has {n} steps")
        shorter = map_steps(lambda by_step: take_steps(by_step, start, stop), self)
        return attach_notes(shorter, self._rows.window(start, stop))

    def at(self, t: int | Array) -> "DynamicProbit":
        """The model of one step, without an axis of time, for `filter_step`.

        Only an outcome that has a value for each step and series keeps that axis, at length one.

        Args:
            t: the step, from 0. A negative one counts from the end. It may be traced.

        Returns:
            A `DynamicProbit`.

        Example:
            >>> sunjax.regression(np.ones((9, 2)), W=0.1).at(3).F.shape
            (1, 2)
        """
        n = self.num_steps
        if not checks.is_traced(t):
            index = checks.check_count("t", t, minimum=0 if n is None else -n)
            if n is not None and index >= n:
                raise ValueError(f"t is {t}, but the model has {n} steps")
        parts = stored(map_steps(lambda by_step: _take_step(by_step, t), self))
        if isinstance(self.outcome, tuple):
            parts["outcome"] = tuple(_outcome_at(one, t, self.num_series) for one in self.outcome)
        else:
            parts["outcome"] = _outcome_at(self.outcome, t, self.num_series)
        step = type(self).tree_unflatten(self.state_names, parts.values())
        return with_notes(step, V_is_diagonal=self._rows.V_is_diagonal)

    def __setstate__(self, attributes: dict[str, object]) -> None:
        """Fill in a model that is being unpickled, which may be from an earlier release."""
        vars(self).update(attributes)
        notes = attributes.get("_rows")
        if isinstance(notes, OldNotes):
            attach_notes(self, migrated(notes, self.num_states))

    def tree_flatten(self) -> tuple[list[object], tuple[str, ...] | None]:
        """The arrays and the outcome, and the states' names, for JAX's pytrees."""
        return [getattr(self, name) for name in stored(self)], self.state_names

    def tree_flatten_with_keys(
        self,
    ) -> tuple[list[tuple[GetAttrKey, object]], tuple[str, ...] | None]:
        """`tree_flatten`, with the name of each child."""
        return [(GetAttrKey(name), getattr(self, name)) for name in stored(self)], self.state_names

    @classmethod
    def tree_unflatten(
        cls, state_names: tuple[str, ...] | None, leaves: Iterable[object]
    ) -> "DynamicProbit":
        """The inverse of `tree_flatten`.

        It checks nothing, since JAX rebuilds models from gradients, batches and placeholders.
        """
        model = object.__new__(cls)
        vars(model).update(zip(_CHILDREN, leaves, strict=False), state_names=state_names)
        return model


class _DenseWhenRead:
    """An attribute that may be stored as `Banded`, and becomes an array when it is first read.

    So a model with uneven times holds no (n, p, p) array, unless the user asks for G or W, or
    passes the model through `jit`, `vmap` or a derivative. Its leaves are always the arrays.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self.cache_name = f"_dense_{name}"

    def __get__(
        self, model: DynamicProbit | None, owner: type | None = None
    ) -> "Numbers | _DenseWhenRead":
        if model is None:
            return self
        attributes = vars(model)
        matrix = attributes[self.name]
        if not isinstance(matrix, Banded) or checks.is_traced(matrix):
            return banded.dense(matrix)
        if self.cache_name not in attributes:
            attributes[self.cache_name] = on_device(banded.dense(matrix))
        return attributes[self.cache_name]

    def __set__(self, model: DynamicProbit, matrix: banded.Matrix) -> None:
        # Without this method, Python would read the stored matrix and never call `__get__`.
        vars(model)[self.name] = matrix


# In the body of the class, `dataclass` would take these for the fields' defaults.
for _name in "G", "W":
    setattr(DynamicProbit, _name, _DenseWhenRead(_name))


@jax.tree_util.register_pytree_node_class
class CompactModel(DynamicProbit):
    """A model as the library's programs take it.

    Its leaves are G and W as they are stored, and it drops the states' names, so that models which
    differ only in those share a program.
    """

    def tree_flatten(self) -> tuple[list[object], None]:
        return list(stored(self).values()), None


class Stored(TypedDict):
    """A model's children as it keeps them, in the order that `tree_unflatten` takes."""

    F: Array
    G: banded.Matrix
    W: banded.Matrix
    V: Array
    a0: Array
    P0: Array
    offset: Array | None
    outcome: Outcomes
    state_offset: NotRequired[Array | None]


def stored(model: DynamicProbit) -> Stored:
    """A model's arrays and outcome by name, where G and W may be `Banded`."""
    parts = Stored(
        F=model.F,
        G=model._stored_G,
        W=model._stored_W,
        V=model.V,
        a0=model.a0,
        P0=model.P0,
        offset=model.offset,
        outcome=model.outcome,
    )
    if "state_offset" in vars(model):
        parts["state_offset"] = model.state_offset
    return parts


def _first_notes(offset: NumbersLike | None, outcome: Outcome, V: banded.Matrix, m: int) -> Notes:
    """What the constructor's arguments say that the model's arrays will not."""
    notes = Notes(labels=index_of("offset", offset), V_is_diagonal=isinstance(V, Banded))
    if offset is not None and not checks.is_traced(offset):
        unrounded = as_offset("offset", checks.as_float64("offset", offset), m)
        notes = notes._replace(offset=np.asarray(unrounded))
    if jax.tree.leaves(outcome) and not checks.is_traced(outcome):
        notes = notes._replace(outcome=jax.tree.map(np.array, outcome))
    return notes


def _take_step(by_step: Numbers, t: int | Array) -> Array:
    """Step t of an array. It is NaN for a traced t that is out of range."""
    if checks.is_traced(t):
        return jnp.asarray(by_step).at[t].get(mode="fill", fill_value=np.nan)
    if checks.is_traced(by_step):
        return on_device(by_step[t])
    return on_device(np.asarray(by_step)[t])


def _outcome_at(outcome: Outcome, t: int | Array, m: int) -> Outcome:
    """The outcome of step t, in a model of m series."""

    def field_at(by_step: Numbers) -> Array:
        value = _take_step(by_step, t)
        if not outcome._per_step:
            return value.reshape(-1)
        if m > 1 and by_step.ndim == 2:
            return value[None]  # A vector would be read as one value for each step.
        return value.reshape(())

    return outcome._map_steps(field_at)


def on_device(x: Numbers) -> Array:
    """x as a JAX array. Under `jit` a constant stays concrete, so that it can still be checked."""
    if isinstance(x, Array):  # That includes a traced one.
        return x
    with jax.ensure_compile_time_eval():
        return jax.device_put(x, FOLLOWED.get())


def map_steps(function: Callable[[Numbers], Numbers], model: DynamicProbit) -> DynamicProbit:
    """The model with a function applied to each array that has an axis of steps.

    The result is not checked, and has no notes.
    """

    def mapped(part: Tree, ndim_with_steps: int) -> Tree:
        return jax.tree.map(lambda x: function(x) if x.ndim == ndim_with_steps else x, part)

    parts = stored(model)
    parts["F"] = mapped(parts["F"], 3)
    parts["G"] = mapped(parts["G"], 3)
    parts["W"] = mapped(parts["W"], 3)
    parts["V"] = mapped(parts["V"], 3)
    parts["offset"] = mapped(parts["offset"], 2)
    if "state_offset" in parts:
        parts["state_offset"] = mapped(parts["state_offset"], 2)
    parts["outcome"] = as_given(as_one(model.outcome)._map_steps(function))
    return type(model).tree_unflatten(model.state_names, parts.values())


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
    m, p = model.F.shape[-2:]
    n = model.num_steps or "n"  # To the checks, a letter stands for any size.
    for name in "G", "W":  # As they are stored, so that bands are not made into an array.
        checks.check_shape(name, vars(model)[name], (p, p), (n, p, p))
    checks.check_shape("V", model.V, (m, m), (n, m, m))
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
    """Refuse a series of n steps for which the matrices of every step cannot fit in memory.

    A method that `is_dense` has an m × m matrix at each step, beside those with p columns.
    """
    rows = model.num_states + model.num_series
    columns = rows if is_dense else model.num_states
    most_elements = min(checks.MAX_ELEMENTS, most_memory() // model.F.dtype.itemsize)
    limit = most_elements // 4  # Any method needs four such arrays.
    remedy = (
        "Take the series in pieces, with model.window and run_filter or forecast. If the states "
        "are the skills of competitors, use rate."
    )
    checks.check_size("The size n (m + p)² of the steps", n * rows * columns, limit, remedy)


def resolve_steps(model: DynamicProbit, num_steps: int | None, remedy: str) -> int:
    """The number of steps to simulate: the one given, or else the model's.

    If the two differ, the error ends with `remedy`.
    """
    check_model(model)
    n = model.num_steps
    if num_steps is None:
        if n is None:
            raise ValueError("num_steps is needed, because no matrix of the model varies with time")
        return n
    num_steps = checks.check_count("num_steps", num_steps)
    if n is not None and n != num_steps:
        raise ValueError(f"num_steps is {num_steps}, but the model has {n} steps. {remedy}")
    check_length(model, num_steps)
    return num_steps


def over_time(matrix: Tree, num_steps: int) -> Tree:
    """A model's matrix, which may be `Banded`, with an axis of steps whether or not it had one."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (num_steps, *x.shape[-2:])), matrix)


def offsets_over_time(model: DynamicProbit, num_steps: int) -> Array:
    """The offset (n, m), which is zero if the model has none."""
    offset = jnp.zeros((), model.F.dtype) if model.offset is None else model.offset
    return jnp.broadcast_to(offset, (num_steps, model.num_series))


def state_offsets_over_time(model: DynamicProbit, num_steps: int) -> Array:
    """The state offset (n, p), which is zero if the model has none."""
    offset = jnp.zeros((), model.F.dtype) if model.state_offset is None else model.state_offset
    return jnp.broadcast_to(offset, (num_steps, model.num_states))
