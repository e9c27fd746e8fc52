"""Where a call runs: on which kind of device, under what sharding, and with how much memory.

Explicit mesh axes and `shard_map` both record in an array's type how it lies on the devices, and
then ask every loop and gather to keep track of that. The library's programs do the same work on
each device, so the records are set aside at their entrance and made again at their exit.
"""

import functools
import os
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
from jax import Array, lax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from sunjax.runtime.internals import MeshAxes, retyped

Arrays = TypeVar("Arrays")
Result = TypeVar("Result")
Device: TypeAlias = jax.Device

# "cpu", "gpu" or "tpu" while a program is traced for a known device. The user's own `jit` may
# yet be lowered for any, so there it is None.
PLATFORM = jax.make_user_context(None)

_UNKNOWN_MEMORY = 2**62  # So many bytes that nothing is refused.


def is_committed(x: object) -> bool:
    """Whether this is a concrete JAX array that was put on a device, or on several."""
    return isinstance(x, Array) and not isinstance(x, jax.core.Tracer) and x.committed


def device_of(tree: object) -> Device:
    """A device that these arrays were put on, or else the default one."""
    for leaf in jax.tree.leaves(tree):
        if is_committed(leaf):
            return next(iter(leaf.sharding.addressable_devices))
    default = jax.default_device.value  # A device, the name of a platform, or None.
    if isinstance(default, str | None):
        return jax.local_devices(backend=default)[0]
    return default


def is_cpu(tree: object = None) -> bool:
    """Whether work on these arrays is expected to run on a CPU. It may set sizes, not results."""
    if PLATFORM.value is not None:
        return PLATFORM.value == "cpu"
    return device_of(tree).platform == "cpu"


def is_on_one_cpu(x: Array) -> bool:
    """Whether this JAX array is concrete, and lies on a single CPU device."""
    if isinstance(x, jax.core.Tracer):
        return False
    return [device.platform for device in x.devices()] == ["cpu"]


def mesh_of(tree: object) -> AbstractMesh:
    """The mesh that is set, or else one that the arrays lie on. It may be empty."""
    current = jax.sharding.get_abstract_mesh()
    of_arrays = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree)]
    for mesh in current, *of_arrays:
        if not mesh.empty:
            return mesh
    return current


def varying_axes(tree: object) -> MeshAxes:
    """The axes of the user's `shard_map` along which any of the arrays differs between devices."""
    leaves = jax.tree.leaves(tree)
    return frozenset(axis for x in leaves for axis in jax.typeof(x).manual_axis_type.varying)


def with_varying(tree: Arrays, axes: MeshAxes) -> Arrays:
    """The arrays, typed as varying along these axes alone."""
    return jax.tree.map(lambda x: x if varying_axes(x) == axes else retyped(x, axes), tree)


def on_any_mesh(function: Callable[[Arrays], Result], arrays: Arrays) -> Result:
    """`function(arrays)`, inside `jit`, wherever the arrays lie."""
    mesh = mesh_of(arrays)
    if mesh.explicit_axes:
        left_to_compiler = jax.sharding.auto_axes(
            lambda arrays: on_any_mesh(function, arrays),
            axes=mesh.explicit_axes,
            out_sharding=NamedSharding(mesh, PartitionSpec()),
        )
        return left_to_compiler(arrays)

    axes = varying_axes(arrays)
    if not axes:  # There is no `shard_map`, or it keeps no records.
        return function(arrays)

    # The gradient of an array that all devices share must be summed over them, which pcast does.
    def varying_along_all(x: Array) -> Array:
        return lax.pcast(x, tuple(axes - varying_axes(x)), to="varying")

    varying = jax.tree.map(varying_along_all, arrays)
    without_records = with_varying(varying, frozenset())
    return with_varying(function(without_records), axes)


def memory_limit(device: Device) -> int | None:
    """The bytes that a device can hold, or None if it does not say, as a CPU does not."""
    statistics = device.memory_stats()
    return statistics.get("bytes_limit") if statistics else None


@functools.cache
def most_memory() -> int:
    """The bytes of the host or of its first device, whichever has more. It is huge if unknown."""
    if not hasattr(os, "sysconf"):
        return _UNKNOWN_MEMORY
    of_host = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    of_device = memory_limit(jax.local_devices()[0])
    return of_host if of_device is None else max(of_host, of_device)


def device_memory(tree: object) -> int:
    """The bytes that the device of these arrays can hold, or if that is unknown, the host's."""
    limit = memory_limit(device_of(tree))
    return limit if limit else most_memory()


def check_memory(size: float, what: str, remedy: str, room: int | None = None) -> None:
    """Refuse work that needs `size` bytes, if that is more than `room`, or than `most_memory()`."""
    if not room:
        room = most_memory()
    if size > room:
        raise ValueError(
            f"{what} needs about {size / 1e9:,.0f} GB, but there are {room / 1e9:,.0f} GB of "
            f"memory. {remedy}"
        )
