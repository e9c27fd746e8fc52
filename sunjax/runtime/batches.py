"""Batches of experiments, in chunks that fit memory and spread over all devices."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.tree_util import Partial

from sunjax.runtime import checks
from sunjax.runtime.closures import as_of_now
from sunjax.runtime.compiling import compiled
from sunjax.runtime.failures import SunjaxWarning
from sunjax.runtime.meshes import mesh_of, on_any_mesh
from sunjax.runtime.progress import show_bar
from sunjax.runtime.results import Draws, Estimate, PosteriorDraws

_AXIS = "batch"
_PROGRESS_SLICES = 20
_CPU_CHUNK_BYTES = 2**24  # On a CPU, a chunk that outgrows the cache only runs slower.


def map_batch(
    function: Callable[..., Any],
    *batches: Any,
    chunk_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = False,
) -> Any:
    """`jax.vmap(function)(*batches)`, a chunk at a time, with the batch split over the devices.

    Every array in `batches` has the batch as its first axis; close over what all members share.
    Each device maps `chunk_size` members at once, by default as many as suit its memory. The
    results depend on neither, up to rounding. With several hosts, every process passes the whole
    batch and receives the whole result. `progress` draws a bar, and is for use outside `jit`.
    """
    result = in_chunks(
        function, *batches, chunk_size=chunk_size, devices=devices, progress=progress
    )
    ok = getattr(result, "ok", None)
    if ok is not None and not checks.is_traced(ok) and not np.all(ok):
        failed = np.flatnonzero(~np.asarray(ok).reshape(len(ok), -1).all(1))
        message = f"{len(failed)} of {len(ok)} members failed. To see why, run member {failed[0]}."
        warnings.warn(message, SunjaxWarning, stacklevel=2)
    return result


def in_chunks(
    function: Callable[..., Any],
    *batches: Any,
    chunk_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = False,
    named: bool = True,
) -> Any:
    """`map_batch`, with no warning about the members.

    Unless the function needs the mesh's axes `named`, a lone device goes without a mesh. Results
    that carry one would make the programs that take them compile a second time.
    """
    sizes = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(batches)}
    if len(sizes) != 1 or sizes & {(), (0,)}:
        raise ValueError(f"batches must share a non-empty first axis, but have {sorted(sizes)}")
    ((size,),) = sizes
    mesh = _choose_mesh(devices, batches)
    if not named and jax.device_count() == 1 and mesh_of(batches).empty:
        mesh = None
    width = 1 if mesh is None else mesh.size
    # The named axes let the function ask where it runs, as it may in the real call.
    axes = None if mesh is None else list(mesh.shape.items())
    function, traced = as_of_now(function, *one_member(batches), axis_env=axes)
    if chunk_size is None:
        chunk_size = _fitting_chunk(traced)
    chunk_size = checks.check_count("chunk_size", chunk_size)

    # Slices of one size share one compiled program.
    rounds = math.ceil(size / width / chunk_size)
    chunk_size = math.ceil(size / width / rounds)
    stride = width * chunk_size * math.ceil(rounds / (_PROGRESS_SLICES if progress else 1))
    parts = []
    for start in range(0, size, stride):
        members = np.minimum(np.arange(start, start + stride), size - 1)
        parts.append(_map_slice(function, batches, members, mesh, chunk_size))
        if progress:
            jax.block_until_ready(parts[-1])
            show_bar(min(start + stride, size), size)
    return _join(parts, size, mesh)


def one_member(batch: Any) -> Any:
    """The shapes and dtypes of a member of the batch."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x)[1:], jax.typeof(x).dtype), batch)


def _choose_mesh(devices: Sequence[jax.Device] | None, batches: Any) -> Any:
    """The user's mesh if there is one, or None inside their `shard_map`, or a new one."""
    own = mesh_of(batches)
    if own.manual_axes:
        return None
    if not jax.sharding.get_abstract_mesh().empty:
        return own
    if devices is None and not own.empty:
        return own
    return Mesh(np.array(jax.devices() if devices is None else devices), (_AXIS,))


def _array_bytes(jaxpr: Any) -> Iterator[int]:
    """The size of every array that a traced program makes."""
    for equation in jaxpr.eqns:
        for variable in equation.outvars:
            if hasattr(variable.aval, "shape"):
                yield variable.aval.size * variable.aval.dtype.itemsize
        for value in jax.tree.leaves(list(equation.params.values())):
            if hasattr(value, "eqns"):
                yield from _array_bytes(value)


def _fitting_chunk(traced: Any) -> int:
    """How many members fit, if one needs twice its 16 largest arrays."""
    needed = 2 * sum(sorted(_array_bytes(traced))[-16:])
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    return max(1, (limit // 2 if limit else _CPU_CHUNK_BYTES) // max(needed, 1))


@jax.jit(static_argnames=("mesh", "chunk_size"))
def _map_slice(function: Partial, batches: Any, members: Array, mesh: Any, chunk_size: int) -> Any:
    def on_device(function: Partial, own: Any) -> Any:
        if chunk_size == 1:
            return lax.map(lambda member: function(*member), own)
        # lax.map's own batch_size fails on empty results, such as a filter's unused draws.
        chunks = jax.tree.map(
            lambda x: x.reshape(len(x) // chunk_size, chunk_size, *x.shape[1:]), own
        )
        results = lax.map(lambda chunk: jax.vmap(function)(*chunk), chunks)
        return jax.tree.map(lambda x: lax.collapse(x, 0, 2), results)

    chosen = on_any_mesh(lambda all: jax.tree.map(lambda x: x[members], all), batches)
    if mesh is None:
        return on_device(function, chosen)
    # Under shard_map each device runs its own loops, and never waits for another's members.
    split = PartitionSpec(mesh.axis_names)
    spread = jax.shard_map(
        on_device, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
    )
    return spread(function, _lay_out(chosen, mesh, split) if mesh.explicit_axes else chosen)


def _lay_out(tree: Any, mesh: Any, spec: PartitionSpec) -> Any:
    place = jax.sharding.reshard if mesh.explicit_axes else lax.with_sharding_constraint
    return place(tree, NamedSharding(mesh, spec))


@jax.jit(static_argnames=("size", "mesh"))
def _join(parts: list[Any], size: int, mesh: Any) -> Any:
    whole = on_any_mesh(lambda x: jax.tree.map(lambda *x: jnp.concatenate(x)[:size], *x), parts)
    if isinstance(mesh, Mesh) and mesh.is_multi_process:
        return _lay_out(whole, mesh, PartitionSpec())
    if mesh is not None and mesh.explicit_axes and size % mesh.size == 0:
        return _lay_out(whole, mesh, PartitionSpec(mesh.axis_names))
    return whole


def spread_draws(
    function: Callable[..., Any],
    key: Array,
    *arguments: Any,
    num_samples: int,
    num_parts: int = 16,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = False,
) -> Any:
    """`function(key, *arguments, num_samples)` as independent parts on all devices, then pooled.

    It serves the samplers, `log_marginal_likelihood` and `log_box_probability`. Each part repeats
    the set-up. The result depends on `num_parts`, not on the devices. Raise it to use more than 16.
    """
    count = checks.check_count("num_samples", num_samples)
    num_parts = min(checks.check_count("num_parts", num_parts), count)
    arrays = [
        x if hasattr(x, "tree_unflatten") else checks.as_array("arguments", x) for x in arguments
    ]
    each = math.ceil(count / num_parts)
    # A trace with the concrete arguments runs their checks, which the mapped call cannot.
    jax.eval_shape(lambda key: function(key, *arguments, each), key)
    keys = jax.random.split(checks.check_key(key), num_parts)
    job = Partial(lambda arguments, key: function(key, *arguments, each), arrays)
    return _pool(map_batch(job, keys, chunk_size=1, devices=devices, progress=progress), count)


@compiled("count")
def _pool(parts: Any, count: int) -> Any:
    ok = parts.ok.all()
    if isinstance(parts, Estimate):
        value = jax.nn.logsumexp(parts.value) - math.log(len(parts.value))
        stderr = jnp.linalg.norm(jax.nn.softmax(parts.value) * parts.stderr)
        return Estimate(value, jnp.hypot(stderr, 2 * jnp.finfo(value.dtype).eps * value), ok)
    samples = lax.collapse(parts.samples, 0, 2)[:count]
    rate = 1 / (1 / parts.acceptance_rate).mean()
    if isinstance(parts, Draws):
        return Draws(jnp.where(ok, samples, jnp.nan), rate, ok)
    return PosteriorDraws(samples, parts.distance.max(), rate, ok)
