"""Rules that keep branches and loops cheap under `jax.vmap`.

A `cond` on a batched predicate runs both branches for every member, and a `while_loop` runs
every member for as long as the slowest. The functions here give the same results for less.
An accelerator stalls to read a flag, so there `update_if`, `repeat_while` and `scan_first` do all
the work and then choose.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from sunjax.inputs.types import Numbers, PyTree
from sunjax.runtime.compiling import Extra, Outputs, Tree, own_rules, select
from sunjax.runtime.devices import PLATFORM
from sunjax.runtime.internals import is_eager
from sunjax.runtime.waiting import wait_for

_PATCHES = 16  # So many turns of `patched` take all elements.
_NARROWEST_PATCH = 16  # Elements, which fill a vector register.


@custom_vmap
def any_member(flag: Array) -> Array:
    """The flag; under `vmap`, whether it is set in any member, so a `cond` stays a branch."""
    return flag


@any_member.def_vmap
def _any_member_batched(_size: int, _is_batched: object, flags: Array) -> tuple[Array, bool]:
    return any_member(flags.any(0)), False  # The result has no batch axis.


def cpu_or_accelerator(cpu: Callable[[], Tree], accelerator: Callable[[], Tree]) -> Tree:
    """One of two equivalent computations, chosen once the device is known."""
    if PLATFORM.value is None:
        return lax.platform_dependent(cpu=cpu, default=accelerator)
    return cpu() if PLATFORM.value == "cpu" else accelerator()


def if_rare(flag: Numbers | np.bool_, compute: Callable[[], Tree], usual: Tree) -> Tree:
    """`compute()` if the flag is set, else `usual`. Outside `jit` it is compiled only if needed."""
    if is_eager():
        return compute() if wait_for(flag) else usual
    return lax.cond(any_member(flag), lambda: select(flag, compute(), usual), lambda: usual)


def _with_batch_axis(size: int, is_batched: Sequence[PyTree], trees: Sequence[PyTree]) -> PyTree:
    """The arguments of a rule for `vmap`, with a batch axis on the arrays that lack one."""

    def broadcast(has_axis: bool, x: Array) -> Array:
        return x if has_axis else jnp.broadcast_to(x, (size, *jnp.shape(x)))

    return jax.tree.map(broadcast, tuple(is_batched), tuple(trees))


def update_if(
    flag: Array, update: Callable[[Tree, Extra], Tree], value: Tree, extra: Extra
) -> Tree:
    """`update(value, extra)` if the flag is set, else `value`, for a flag that is rarely set.

    Under `vmap` a CPU visits only the flagged members. An accelerator would stall to read the
    flag, and has the width to update always and then choose.
    """
    update = jax.jit(update, inline=True)  # One trace serves every form.

    @custom_vmap
    def run(flag: Array, value: Tree, extra: Extra) -> Tree:
        return cpu_or_accelerator(
            lambda: lax.cond(flag, update, lambda value, _: value, value, extra),
            lambda: select(flag, update(value, extra), value),
        )

    @run.def_vmap
    @own_rules()
    def run_batched(
        size: int, is_batched: Sequence[PyTree], *arguments: PyTree
    ) -> tuple[Tree, PyTree]:
        flags, values, extras = _with_batch_axis(size, is_batched, arguments)

        def update_all_and_choose() -> Tree:
            return jax.vmap(select)(flags, jax.vmap(update)(values, extras), values)

        updated = cpu_or_accelerator(
            lambda: _visit_flagged(run, flags, values, extras), update_all_and_choose
        )
        has_batch_axis = jax.tree.map(lambda _: True, values)
        return updated, has_batch_axis

    return run(flag, value, extra)


def _visit_flagged(
    run: Callable[[Array, Tree, Extra], Tree], flags: Array, values: Tree, extras: Extra
) -> Tree:
    """The batch of values, with `run(flag, value, extra)` in place of each flagged member."""
    (flagged,) = jnp.nonzero(flags, size=len(flags))

    def visit(i: Array, values: Tree) -> Tree:
        def read(batch: Array) -> Array:
            return batch[flagged[i]]

        def write(batch: Array, member: Array) -> Array:
            return lax.dynamic_update_index_in_dim(batch, member, flagged[i], 0)

        # The flag is known to be set, but the branch in `run` keeps reading a member apart from
        # writing it. Were they fused, XLA would copy the whole batch at each visit.
        flag, value, extra = jax.tree.map(read, (flags, values, extras))
        return jax.tree.map(write, values, run(flag, value, extra))

    return lax.fori_loop(0, flags.sum(), visit, values)


def patched(usual: Tree, flags: Array, function: Callable[..., Tree], *inputs: object) -> Tree:
    """The arrays `usual`, but with the elementwise `function(*inputs)` where the flags are set.

    The function is costly, and seldom needed. So it takes the flagged elements a few at a time.
    There are no derivatives.
    """
    size = flags.size
    width = min(max(size // _PATCHES, _NARROWEST_PATCH), size)

    def flattened(x: Array) -> Array:
        return jnp.broadcast_to(x, flags.shape).ravel()

    flat_usual = jax.tree.map(flattened, usual)
    flat_inputs = jax.tree.map(flattened, inputs)

    def any_pending(carry: tuple[Tree, Array]) -> Array:
        _, is_pending = carry
        return any_member(is_pending.any())

    def patch(carry: tuple[Tree, Array]) -> tuple[Tree, Array]:
        values, is_pending = carry
        # A patch that is not full is filled with places beyond the end, whose results are dropped.
        (places,) = jnp.nonzero(is_pending, size=width, fill_value=size)
        chosen_inputs = jax.tree.map(lambda x: x.at[places].get(mode="clip"), flat_inputs)
        results = function(*chosen_inputs)
        values = jax.tree.map(lambda x, new: x.at[places].set(new, mode="drop"), values, results)
        return values, is_pending.at[places].set(False, mode="drop")

    values, _ = lax.while_loop(any_pending, patch, (flat_usual, flags.ravel()))
    return jax.tree.map(lambda x: x.reshape(flags.shape), values)


def repeat_while(
    unfinished: Callable[[Tree], Array], turn: Callable[[Tree], Tree], value: Tree, most: int
) -> Tree:
    """A `while_loop` of at most `most` turns. An accelerator makes all, and drops the needless."""
    turn = jax.jit(turn, inline=True)  # One trace serves both forms.

    def needed_turns() -> Tree:
        def goes_on(carry: tuple[int, Tree]) -> Array:
            count, current = carry
            return (count < most) & unfinished(current)

        def counted_turn(carry: tuple[int, Tree]) -> tuple[int, Tree]:
            count, current = carry
            return count + 1, turn(current)

        _, last = lax.while_loop(goes_on, counted_turn, (0, value))
        return last

    def all_turns() -> Tree:
        def masked_turn(current: Tree, _: None) -> tuple[Tree, None]:
            return select(unfinished(current), turn(current), current), None

        last, _ = lax.scan(masked_turn, value, length=most)
        return last

    return cpu_or_accelerator(needed_turns, all_turns)


def scan_first(
    length: Array | None, step: Callable[..., tuple[Tree, Outputs]], carry: Tree, inputs: PyTree
) -> tuple[Tree, Outputs]:
    """`lax.scan`, which stops after `length` steps if that is given. The later outputs are zero."""
    if length is None:
        return lax.scan(step, carry, inputs)
    step = jax.jit(step, inline=True)  # One trace serves both forms.
    n = len(jax.tree.leaves(inputs)[0])

    def inputs_at(t: Array | int) -> PyTree:
        read = functools.partial(
            lax.dynamic_index_in_dim, index=t, axis=0, keepdims=False, allow_negative_indices=False
        )
        return jax.tree.map(read, inputs)

    _, output_shapes = jax.eval_shape(step, carry, inputs_at(0))
    zero_outputs = jax.tree.map(lambda x: jnp.zeros((n, *x.shape), x.dtype), output_shapes)

    def step_and_write(t: Array, so_far: tuple[Tree, Outputs]) -> tuple[Tree, Outputs]:
        carry, outputs = so_far
        carry, output = step(carry, inputs_at(t))
        write = functools.partial(
            lax.dynamic_update_index_in_dim, index=t, axis=0, allow_negative_indices=False
        )
        return carry, jax.tree.map(write, outputs, output)

    def masked_step(carry: Tree, t: Array) -> tuple[Tree, Outputs]:
        zero_output = jax.tree.map(lambda x: x[0], zero_outputs)
        return select(t < length, step(carry, inputs_at(t)), (carry, zero_output))

    return cpu_or_accelerator(
        lambda: lax.fori_loop(0, length, step_and_write, (carry, zero_outputs)),
        lambda: lax.scan(masked_step, carry, jnp.arange(n)),
    )
