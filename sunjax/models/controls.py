"""The state offset c, in θ_t = c_t + G θ_{t−1} + noise.

Its effect on the states is a known *path*:

    path_0 = 0,    path_t = c_t + G path_{t−1}.

So every method that has the whole series takes that path off the states, moves F path into the
signal's offset, and adds the path back to the result. The filters take c step by step instead,
since a controller may hold a G in check whose path would explode.
"""

import jax.numpy as jnp
from jax import Array, lax

from sunjax.models.model import DynamicProbit, over_time, stored
from sunjax.models.notes import attach_notes
from sunjax.numerics import banded
from sunjax.numerics.linalg import matvec
from sunjax.runtime.compiling import compiled


def known_path(model: DynamicProbit, n: int) -> Array:
    """The states (n, p) that the model's state offset alone would give. It must have one."""
    return _path(model._stored_G, model.state_offset, n)


@compiled("n")
def _path(G: banded.Matrix, c: Array, n: int) -> Array:
    def one_step(last: Array, inputs: tuple[banded.Matrix, Array]) -> tuple[Array, Array]:
        G_t, c_t = inputs
        state = banded.times(G_t, last[:, None])[:, 0] + c_t
        return state, state

    c = jnp.broadcast_to(c, (n, c.shape[-1]))
    _, path = lax.scan(one_step, jnp.zeros_like(c[0]), (over_time(G, n), c))
    return path


def less_path(model: DynamicProbit, n: int) -> DynamicProbit:
    """The model of θ less the known path over n steps. It has no state offset."""
    if model.state_offset is None:
        return model
    signal_of_path = matvec(model.F, known_path(model, n))
    parts = stored(model)
    del parts["state_offset"]
    parts["offset"] = signal_of_path if model.offset is None else model.offset + signal_of_path
    plain = type(model).tree_unflatten(model.state_names, parts.values())
    return attach_notes(plain, model._rows._replace(offset=None))


def plus_path(model: DynamicProbit, states: Array) -> Array:
    """The states (…, n, p) of this model, from those of `less_path(model)`."""
    if model.state_offset is None:
        return states
    return states + known_path(model, states.shape[-2])
