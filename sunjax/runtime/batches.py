"""Batches of experiments, in chunks that fit memory and spread over all devices."""

import functools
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
from sunjax.runtime.failures import SunjaxWarning
from sunjax.runtime.progress import show_bar
from sunjax.runtime.results import Draws, Estimate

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
    sizes = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(batches)}
    if len(sizes) != 1 or sizes & {(), (0,)}:
        raise ValueError(f"batches must share a non-empty first axis, but have {sorted(sizes)}")
    ((size,),) = sizes
    mesh = Mesh(np.array(jax.devices() if devices is None else devices), (_AXIS,))
    function = function if isinstance(function, Partial) else Partial(function)
    if chunk_size is None:
        chunk_size = _fitting_chunk(function, batches, mesh)
    chunk_size = checks.check_count("chunk_size", chunk_size)

    # Slices of one size share one compiled program.
    rounds = math.ceil(size / mesh.size / chunk_size)
    chunk_size = math.ceil(size / mesh.size / rounds)
    stride = mesh.size * chunk_size * math.ceil(rounds / (_PROGRESS_SLICES if progress else 1))
    parts = []
    for start in range(0, size, stride):
        members = np.minimum(np.arange(start, start + stride), size - 1)
        parts.append(_map_slice(function, batches, members, mesh, chunk_size))
        if progress:
            jax.block_until_ready(parts[-1])
            show_bar(min(start + stride, size), size)
    result = _join(parts, size, mesh)

    ok = getattr(result, "ok", None)
    if ok is not None and not checks.is_traced(ok) and not np.all(ok):
        failed = np.flatnonzero(~np.asarray(ok).reshape(size, -1).all(1))
        message = f"{len(failed)} of {size} members failed. To see why, run member {failed[0]}."
        warnings.warn(message, SunjaxWarning, stacklevel=2)
    return result


def _array_bytes(jaxpr: Any) -> Iterator[int]:
    """The size of every array that a traced program makes."""
    for equation in jaxpr.eqns:
        for variable in equation.outvars:
            if hasattr(variable.aval, "shape"):
                yield variable.aval.size * variable.aval.dtype.itemsize
        for value in jax.tree.leaves(list(equation.params.values())):
            if hasattr(value, "eqns"):
                yield from _array_bytes(value)


def _fitting_chunk(function: Callable[..., Any], batches: Any, mesh: Mesh) -> int:
    """How many members fit, if one needs twice its 16 largest arrays."""

    def first_member(batches: Any) -> Any:
        return function(*jax.tree.map(lambda x: x[0], batches))

    # The named axis lets the function ask where it runs, as it may in the real call.
    traced = jax.make_jaxpr(first_member, axis_env=[(_AXIS, mesh.size)])(batches)
    needed = 2 * sum(sorted(_array_bytes(traced))[-16:])
    limit = (mesh.local_devices[0].memory_stats() or {}).get("bytes_limit")
    return max(1, (limit // 2 if limit else _CPU_CHUNK_BYTES) // max(needed, 1))


@jax.jit(static_argnames=("mesh", "chunk_size"))
def _map_slice(function: Partial, batches: Any, members: Array, mesh: Mesh, chunk_size: int) -> Any:
    # Under shard_map each device runs its own loops, and never waits for another's members.
    @jax.shard_map(
        mesh=mesh,
        in_specs=(PartitionSpec(), PartitionSpec(_AXIS)),
        out_specs=PartitionSpec(_AXIS),
        check_vma=False,
    )
    def on_device(function: Partial, own: Any) -> Any:
        if chunk_size == 1:
            return lax.map(lambda member: function(*member), own)
        # lax.map's own batch_size fails on empty results, such as a filter's unused draws.
        chunks = jax.tree.map(
            lambda x: x.reshape(len(x) // chunk_size, chunk_size, *x.shape[1:]), own
        )
        results = lax.map(lambda chunk: jax.vmap(function)(*chunk), chunks)
        return jax.tree.map(lambda x: lax.collapse(x, 0, 2), results)

    return on_device(function, jax.tree.map(lambda x: x[members], batches))


@jax.jit(static_argnames=("size", "mesh"))
def _join(parts: list[Any], size: int, mesh: Mesh) -> Any:
    whole = jax.tree.map(lambda *pieces: jnp.concatenate(pieces)[:size], *parts)
    if mesh.is_multi_process:
        return lax.with_sharding_constraint(whole, NamedSharding(mesh, PartitionSpec()))
    return whole


def spread_draws(
    function: Callable[..., Draws | Estimate],
    key: Array,
    *arguments: Any,
    num_samples: int,
    num_parts: int = 16,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = False,
) -> Draws | Estimate:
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
    job = Partial(_with_count(function, each), arrays)
    parts = map_batch(job, keys, chunk_size=1, devices=devices, progress=progress)
    ok = parts.ok.all()
    if isinstance(parts, Draws):
        samples = parts.samples.reshape(-1, *parts.samples.shape[2:])[:count]
        return Draws(jnp.where(ok, samples, jnp.nan), 1 / (1 / parts.acceptance_rate).mean(), ok)
    value = jax.nn.logsumexp(parts.value) - math.log(num_parts)
    stderr = jnp.linalg.norm(jax.nn.softmax(parts.value) * parts.stderr)
    return Estimate(value, jnp.hypot(stderr, 2 * jnp.finfo(value.dtype).eps * value), ok)


@functools.lru_cache(maxsize=64)
def _with_count(function: Callable[..., Any], count: int) -> Callable[..., Any]:
    """Cached, so that equal jobs are one function and compile once."""
    return lambda arguments, key: function(key, *arguments, count)
