"""Running under the user's own sharding.

Explicit mesh axes and `shard_map` both record in an array's type how it lies on the devices, and
then ask every loop and gather to keep track of that. The library's programs do the same work on
each device, so the records are set aside at their entrance and made again at their exit.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec


def mesh_of(tree: Any) -> AbstractMesh:
    """The mesh that is set, or else one that the arrays lie on. It may be empty."""
    meshes = [jax.sharding.get_abstract_mesh()]
    meshes += [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(tree)]
    return next((mesh for mesh in meshes if not mesh.empty), meshes[0])


def on_any_mesh(function: Callable[[Any], Any], arrays: Any) -> Any:
    """`function(arrays)`, inside `jit`, wherever the arrays lie."""
    mesh = mesh_of(arrays)
    if mesh.explicit_axes:
        whole = NamedSharding(mesh, PartitionSpec())
        rest = jax.sharding.auto_axes(
            lambda arrays: on_any_mesh(function, arrays),
            axes=mesh.explicit_axes,
            out_sharding=whole,
        )
        return rest(arrays)
    varying = {axis for x in jax.tree.leaves(arrays) for axis in _varying(x)}
    if not varying:
        return function(arrays)
    return _on_each_device(function, varying)(_vary(arrays, varying))


def _varying(x: Any) -> frozenset[Any]:
    return jax.typeof(x).manual_axis_type.varying


def _vary(tree: Any, axes: set[Any]) -> Any:
    def mark(x: Any) -> Any:
        if x.dtype == jax.dtypes.float0:
            return x
        return lax.pcast(x, tuple(sorted(axes - _varying(x))), to="varying")

    return jax.tree.map(mark, tree)


def _on_each_device(function: Callable[[Any], Any], axes: set[Any]) -> Callable[[Any], Any]:
    """The function inside a `shard_map`. Left to JAX, its gradient would be summed over devices."""

    @jax.custom_vjp
    def run(arrays: Any) -> Any:
        # A map over no further axis only turns the records off, and any operation then drops one.
        untracked = jax.shard_map(
            lambda arrays: function(jax.tree.map(lambda x: x[None][0], arrays)),
            in_specs=PartitionSpec(),
            out_specs=PartitionSpec(),
            axis_names=frozenset(),
            check_vma=False,
        )
        return _vary(untracked(arrays), axes)

    def pull_back(pair: tuple[Any, Any]) -> Any:
        return jax.vjp(function, pair[0])[1](pair[1])

    run.defvjp(lambda arrays: (run(arrays), arrays), lambda *x: _on_each_device(pull_back, axes)(x))
    return run
