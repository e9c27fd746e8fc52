"""The state's own offset c, in θ_t = G θ_{t−1} + c_t + noise.

Its effect on the states is a known path. So every method that has the whole series takes that path
off the states, moves its share of the signal into the offset, and adds it back to the result. The
filters take c step by step, since a controller may hold a G in check whose path would explode.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from sunjax.models.model import DynamicProbit, over_time, stored
from sunjax.models.notes import with_notes
from sunjax.numerics import banded
from sunjax.numerics.linalg import matvec
from sunjax.runtime.compiling import compiled


def known_path(model: DynamicProbit, n: int) -> Array:
    """(n, p): the states that c alone would give."""
    return _path(stored(model)["G"], model.state_offset, n)


@compiled("n")
def _path(G: Any, c: Array, n: int) -> Array:
    def one_step(state: Array, step: tuple[Any, Array]) -> tuple[Array, Array]:
        return (state := banded.times(step[0], state[:, None])[:, 0] + step[1]), state

    c = jnp.broadcast_to(c, (n, c.shape[-1]))
    return lax.scan(one_step, jnp.zeros_like(c[0]), (over_time(G, n), c))[1]


def less_path(model: DynamicProbit, n: int) -> DynamicProbit:
    """The model of θ less that path, which has no `state_offset`."""
    if model.state_offset is None:
        return model
    parts, share = stored(model), matvec(model.F, known_path(model, n))
    del parts["state_offset"]
    parts["offset"] = share if model.offset is None else model.offset + share
    plain = type(model).tree_unflatten(model.state_names, parts.values())
    return with_notes(plain, **model._rows._replace(offset=None)._asdict())


def plus_path(model: DynamicProbit, states: Array) -> Array:
    """States (…, n, p) of `less_path`'s model, as those of this one."""
    return states if model.state_offset is None else states + known_path(model, states.shape[-2])
