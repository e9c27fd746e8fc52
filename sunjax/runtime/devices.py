"""Where a call runs: on which kind of device, and under what sharding of the user's.

Explicit mesh axes and `shard_map` both record in an array's type how it lies on the devices, and
then ask every loop and gather to keep track of that. The library's programs do the same work on
each device, so the records are set aside at their entrance and made again at their exit.
"""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from sunjax.runtime.internals import retyped

# "cpu", "gpu" or "tpu" while a program is traced for a known device. The user's own `jit` may
# yet be lowered for any, so there it is None.
PLATFORM = jax.make_user_context(None)


def device_of(tree: Any) -> Any:
    """A device that these arrays were put on, or else the default one."""
    for x in jax.tree.leaves(tree):
        if isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer) and x.committed:
            return next(iter(x.sharding.addressable_devices))
    default = jax.default_device.value
    return jax.local_devices(backend=default)[0] if isinstance(default, str | None) else default


def is_cpu(tree: Any = None) -> bool:
    """Whether work on these arrays is expected to run on a CPU. It may set sizes, not results."""
    return (PLATFORM.value or device_of(tree).platform) == "cpu"


def is_on_one_cpu(x: Any) -> bool:
    """Whether this JAX array is concrete, and lies on a single CPU device."""
    return not isinstance(x, jax.core.Tracer) and [at.platform for at in x.devices()] == ["cpu"]


def mesh_of(tree: Any) -> AbstractMesh:
    """The mesh that is set, or else one that the arrays lie on. It may be empty."""
    meshes = [jax.sharding.get_abstract_mesh()]
    meshes += [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(tree)]
    return next((mesh for mesh in meshes if not mesh.empty), meshes[0])


def varying_axes(tree: Any) -> frozenset[Any]:
    """The axes of the user's `shard_map` along which any of the arrays differs between devices."""
    leaves = jax.tree.leaves(tree)
    return frozenset(axis for x in leaves for axis in jax.typeof(x).manual_axis_type.varying)


def with_varying(tree: Any, axes: frozenset[Any]) -> Any:
    """The arrays, typed as varying along these axes alone."""
    return jax.tree.map(lambda x: x if varying_axes(x) == axes else retyped(x, axes), tree)


def on_any_mesh(function: Callable[[Any], Any], arrays: Any) -> Any:
    """`function(arrays)`, inside `jit`, wherever the arrays lie."""
    mesh = mesh_of(arrays)
    if mesh.explicit_axes:
        return jax.sharding.auto_axes(
            lambda arrays: on_any_mesh(function, arrays),
            axes=mesh.explicit_axes,
            out_sharding=NamedSharding(mesh, PartitionSpec()),
        )(arrays)
    if not (axes := varying_axes(arrays)):
        return function(arrays)
    # The gradient of an array that all devices share must be summed over them, which pcast does.
    arrays = jax.tree.map(lambda x: lax.pcast(x, (*axes - varying_axes(x),), to="varying"), arrays)
    return with_varying(function(with_varying(arrays, frozenset())), axes)


@functools.cache
def most_memory() -> int:
    """The bytes of the host or of its first device, whichever has more. It is huge if unknown."""
    if not hasattr(os, "sysconf"):
        return 2**62
    host = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return max(host, (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 0))


def free_memory(tree: Any) -> int:
    """The bytes that the device of these arrays can hold, or if that is unknown, the host's."""
    return (device_of(tree).memory_stats() or {}).get("bytes_limit") or most_memory()


def check_memory(size: float, what: str, remedy: str, room: int | None = None) -> None:
    """Refuse work that needs so many bytes, if they cannot be had."""
    if size > (room := room or most_memory()):
        raise ValueError(
            f"{what} needs about {size / 1e9:,.0f} GB, but there are {room / 1e9:,.0f} GB of "
            f"memory. {remedy}"
        )
