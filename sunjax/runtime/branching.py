"""Rules that keep branches and loops cheap under `jax.vmap`.

A `cond` on a batched predicate runs both branches for every member, and a `while_loop` runs
every member for as long as the slowest. The functions here give the same results for less.
An accelerator stalls to read a flag, so there they compute both sides.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from sunjax.runtime.compiling import Tree, own_rules, select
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
def _any_member_batched(size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return any_member(flag.any(0)), False


def cpu_or_accelerator(cpu: Callable[[], Tree], accelerator: Callable[[], Tree]) -> Tree:
    """One of two equivalent computations, chosen once the device is known."""
    if PLATFORM.value is None:
        return lax.platform_dependent(cpu=cpu, default=accelerator)
    return cpu() if PLATFORM.value == "cpu" else accelerator()


def if_rare(flag: Array, compute: Callable[[], Tree], usual: Tree) -> Tree:
    """`compute()` if the flag is set, else `usual`. Outside `jit` it is compiled only if needed."""
    if is_eager():
        return compute() if wait_for(flag) else usual
    return lax.cond(any_member(flag), lambda: select(flag, compute(), usual), lambda: usual)


def _broadcast(size: int, batched: Any, arguments: Any) -> Any:
    return jax.tree.map(
        lambda has_axis, x: x if has_axis else jnp.broadcast_to(x, (size, *jnp.shape(x))),
        tuple(batched),
        tuple(arguments),
    )


def update_if(flag: Array, update: Callable[[Tree, Any], Tree], value: Tree, extra: Any) -> Tree:
    """`update(value, extra)` if the flag is set, else `value`, for a flag that is rarely set.

    Under `vmap` a CPU visits only the flagged members. An accelerator would stall to read the
    flag, and has the width to update always and then choose.
    """
    update = jax.jit(update, inline=True)  # One trace serves every form.

    @custom_vmap
    def run(flag: Array, value: Tree, extra: Any) -> Tree:
        return cpu_or_accelerator(
            lambda: lax.cond(flag, update, lambda value, _: value, value, extra),
            lambda: select(flag, update(value, extra), value),
        )

    @run.def_vmap
    @own_rules()
    def run_batched(size: int, batched: Any, *arguments: Any) -> tuple[Tree, Any]:
        flags, values, extras = _broadcast(size, batched, arguments)

        def flagged_only() -> Tree:
            (members,) = jnp.nonzero(flags, size=size)

            def visit(i: Array, values: Tree) -> Tree:
                # `run` keeps reading a member apart from writing it. Were they fused, XLA would
                # copy the whole batch at each visit.
                new = run(*jax.tree.map(lambda x: x[members[i]], (flags, values, extras)))
                return jax.tree.map(
                    lambda x, row: lax.dynamic_update_index_in_dim(x, row, members[i], 0),
                    values,
                    new,
                )

            return lax.fori_loop(0, flags.sum(), visit, values)

        def everyone() -> Tree:
            return jax.vmap(select)(flags, jax.vmap(update)(values, extras), values)

        return cpu_or_accelerator(flagged_only, everyone), jax.tree.map(lambda _: True, values)

    return run(flag, value, extra)


def patched(usual: Tree, flags: Array, function: Callable[..., Tree], *inputs: object) -> Tree:
    """The arrays `usual`, but with those of an elementwise function where the flags are set.

    The function is costly, and seldom needed. So it takes the flagged elements a few at a time.
    There are no derivatives.
    """
    shape, size = flags.shape, flags.size
    width = min(max(size // _PATCHES, _NARROWEST_PATCH), size)
    usual, inputs = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), (usual, inputs))

    def patch(carry: tuple[Tree, Array]) -> tuple[Tree, Array]:
        values, flags = carry
        (places,) = jnp.nonzero(flags, size=width, fill_value=size)
        found = function(*jax.tree.map(lambda x: x.at[places].get(mode="clip"), inputs))
        values = jax.tree.map(lambda x, new: x.at[places].set(new, mode="drop"), values, found)
        return values, flags.at[places].set(False, mode="drop")

    values = lax.while_loop(lambda carry: any_member(carry[1].any()), patch, (usual, flags.ravel()))
    return jax.tree.map(lambda x: x.reshape(shape), values[0])


def repeat_while(
    unfinished: Callable[[Tree], Array], turn: Callable[[Tree], Tree], value: Tree, most: int
) -> Tree:
    """A `while_loop` of at most this many turns. An accelerator makes all, and drops the rest."""
    turn = jax.jit(turn, inline=True)

    def while_needed() -> Tree:
        return lax.while_loop(
            lambda at: (at[0] < most) & unfinished(at[1]),
            lambda at: (at[0] + 1, turn(at[1])),
            (0, value),
        )[1]

    def all_turns() -> Tree:
        def step(x: Tree, _: None) -> tuple[Tree, None]:
            return select(unfinished(x), turn(x), x), None

        return lax.scan(step, value, length=most)[0]

    return cpu_or_accelerator(while_needed, all_turns)


def scan_first(
    length: Array | None, step: Callable[[Tree, Any], tuple], carry: Tree, inputs: Any
) -> tuple:
    """`lax.scan`, which stops after `length` steps if that is given. The later outputs are zero."""
    if length is None:
        return lax.scan(step, carry, inputs)
    step = jax.jit(step, inline=True)

    def at(t: Array | int) -> Any:
        return jax.tree.map(
            lambda x: lax.dynamic_index_in_dim(x, t, 0, False, allow_negative_indices=False), inputs
        )

    def turn(t: Array, both: tuple[Tree, Any]) -> tuple[Tree, Any]:
        carry, new = step(both[0], at(t))
        write = functools.partial(
            lax.dynamic_update_index_in_dim, index=t, axis=0, allow_negative_indices=False
        )
        return carry, jax.tree.map(write, both[1], new)

    n, one = len(jax.tree.leaves(inputs)[0]), jax.eval_shape(step, carry, at(0))[1]
    outputs = jax.tree.map(lambda x: jnp.zeros((n, *x.shape), x.dtype), one)

    def every_step() -> tuple:
        def turn(carry: Tree, t: Array) -> tuple:
            nothing = jax.tree.map(lambda x: x[0], outputs)
            return select(t < length, step(carry, at(t)), (carry, nothing))

        return lax.scan(turn, carry, jnp.arange(n))

    return cpu_or_accelerator(lambda: lax.fori_loop(0, length, turn, (carry, outputs)), every_step)
