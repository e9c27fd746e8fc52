"""Rules that keep branches and loops cheap under `jax.vmap`.

A `cond` on a batched predicate runs both branches for every member, and a `while_loop` runs
every member for as long as the slowest. The functions here give the same results for less.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from sunjax.runtime.compiling import Tree, own_rules, select


@custom_vmap
def any_member(flag: Array) -> Array:
    """The flag; under `vmap`, whether it is set in any member, so a `cond` stays a branch."""
    return flag


@any_member.def_vmap
def _any_member_batched(size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return any_member(flag.any(0)), False


def cpu_or_accelerator(cpu: Callable[[], Tree], accelerator: Callable[[], Tree]) -> Tree:
    """One of two equivalent computations, chosen when the program is lowered."""
    return lax.platform_dependent(cpu=cpu, default=accelerator)


def _broadcast(size: int, batched: Any, arguments: Any) -> Any:
    return jax.tree.map(
        lambda has_axis, x: x if has_axis else jnp.broadcast_to(x, (size, *jnp.shape(x))),
        tuple(batched),
        tuple(arguments),
    )


def update_if(flag: Array, update: Callable[[Tree, Any], Tree], value: Tree, extra: Any) -> Tree:
    """`update(value, extra)` if the flag is set, else `value`, for a flag that is rarely set.

    Under `vmap` a CPU visits only the flagged members. An accelerator has the width to update
    all of them and keep the flagged ones.
    """

    @custom_vmap
    def run(flag: Array, value: Tree, extra: Any) -> Tree:
        # A loop of zero or one turns. A cond would copy the value when it is left alone.
        return lax.fori_loop(0, flag.astype(jnp.int32), lambda _, old: update(old, extra), value)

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
