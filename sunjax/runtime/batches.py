"""Batches of experiments, in chunks that fit memory and spread over all devices."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from sunjax.inputs import checks
from sunjax.inputs.warning import warn
from sunjax.runtime.compiling import compiled
from sunjax.runtime.devices import device_of, mesh_of, on_any_mesh
from sunjax.runtime.internals import array_bytes, is_eager, traced_once
from sunjax.runtime.placement import committed_device
from sunjax.runtime.progress import Status
from sunjax.runtime.results import Draws, Estimate, JointDraws, PosteriorDraws
from sunjax.runtime.waiting import one_call, wait_for

_AXIS = "batch"
_CPU_CHUNK_BYTES = 2**24  # On a CPU, a chunk that outgrows the cache only runs slower.


def map_batch(
    function: Callable[..., Any],
    *batches: Any,
    chunk_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = False,
) -> Any:
    """`jax.vmap(function)(*batches)`, a chunk at a time, with the batch split over the devices.

    The results depend on neither, up to rounding. With several hosts, every process passes the
    whole batch and receives the whole result.

    As with `vmap`, the function is traced at every call and runs one operation at a time, so what
    it closes over counts with its present value. Put `jax.jit` on one with loops of its own.

    Args:
        function: it takes one member of each batch. Close over what all members share.
        batches: pytrees whose arrays have the batch as their first axis.
        chunk_size: how many members each device maps at once. By default as many as suit its
            memory.
        devices: those to use. By default the one that an input was put on, or else all.
        progress: whether to show progress on standard error, outside `jit`.

    Returns:
        The function's results, with the batch as their first axis.

    Example:
        >>> sunjax.map_batch(jnp.add, np.arange(3), np.ones(3), chunk_size=2).tolist()
        [1.0, 2.0, 3.0]
    """
    result = in_chunks(function, batches, chunk_size, devices, progress)
    ok = getattr(result, "ok", None)
    if ok is not None and not checks.is_traced(ok) and not np.all(ok):
        failed = np.flatnonzero(~np.asarray(ok).reshape(len(ok), -1).all(1))
        message = f"{len(failed)} of {len(ok)} members failed. To see why, run member {failed[0]}."
        warn(message)
    return result


@one_call()
def in_chunks(
    function: Callable[..., Any],
    batches: tuple,
    chunk_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = False,
) -> Any:
    """`map_batch`, with no warning about the members."""
    sizes = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(batches)}
    if len(sizes) != 1 or sizes & {(), (0,)}:
        raise ValueError(f"batches must share a non-empty first axis, but have {sorted(sizes)}")
    ((size,),) = sizes
    devices = devices or _pinned_device(function, batches)
    mesh, device = _choose_mesh(devices, batches), devices[0] if devices else device_of(batches)
    if devices and is_eager() and (mesh is None or committed_device(batches)):
        batches = jax.device_put(
            batches, device if mesh is None else NamedSharding(mesh, PartitionSpec())
        )
    if chunk_size is None:
        chunk_size = _fitting_chunk(function, batches, mesh, device)
    width = 1 if mesh is None else mesh.size
    rounds = math.ceil(size / width / checks.check_count("chunk_size", chunk_size))
    chunk_size = math.ceil(size / width / rounds)
    stride = width * chunk_size

    def on_device(chunk: tuple) -> Any:
        if chunk_size > 1:
            return jax.vmap(function)(*chunk)
        return jax.tree.map(lambda x: jnp.asarray(x)[None], function(*_member(chunk, 0)))

    def on_all(chunk: tuple) -> Any:
        if mesh is None:  # The function may ask for its device's index, as it can on a mesh.
            return _member(jax.vmap(lambda: on_device(chunk), axis_name=_AXIS, axis_size=1)(), 0)
        split = PartitionSpec(mesh.axis_names)
        spread = jax.shard_map(
            on_device, mesh=mesh, in_specs=split, out_specs=split, check_vma=False
        )
        return spread(chunk)

    # The last member fills the last chunk, so that all chunks share their compiled programs.
    members = np.minimum(np.arange(rounds * stride), size - 1).reshape(rounds, stride)
    if not is_eager():
        stacked = lax.map(lambda some: on_all(_take(batches, some, mesh)), members)
        return _join([jax.tree.map(lambda x: lax.collapse(x, 0, 2), stacked)], size, mesh)
    batches = jax.tree.map(lambda x: x if isinstance(x, Array) else jax.device_put(x), batches)
    run, parts = traced_once(on_all, _take(batches, members[0], mesh)), []
    status = Status(progress)
    for some in members:
        parts.append(wait_for(run(_take(batches, some, mesh))))
        status.show("batch", some[-1] + 1, size)
    status.end()
    return _join(parts, size, mesh)


def _member(batch: Any, i: int) -> Any:
    return jax.tree.map(lambda x: x[i], batch)


def _pinned_device(function: Callable[..., Any], batches: tuple) -> list[jax.Device] | None:
    """The one that is the default by choice, or that an input is on, as `vmap` would follow it."""
    if jax.device_count() == 1 or not mesh_of(batches).empty:
        return None
    chosen = jax.default_device.value
    found = committed_device(batches) or (None if isinstance(chosen, str) else chosen)
    if not found and is_eager():
        found = committed_device(_traced(function, batches, [(_AXIS, 1)]).consts)
    return [found] if found else None


def _traced(function: Callable[..., Any], batches: tuple, axes: list) -> Any:
    """For one member."""
    one = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(np.shape(x)[1:], jax.typeof(x).dtype), batches
    )
    return jax.make_jaxpr(lambda *x: function(*x), axis_env=axes)(*one)


def _choose_mesh(devices: Sequence[jax.Device] | None, batches: Any) -> Any:
    """The user's mesh, or a new one. None for a lone device, or inside their `shard_map`."""
    own = mesh_of(batches)
    if not own.empty and (devices is None or not jax.sharding.get_abstract_mesh().empty):
        return None if own.manual_axes else own
    devices = devices or jax.devices(device_of(batches).platform)
    return Mesh(np.array(devices), (_AXIS,)) if len(devices) > 1 else None


def _fitting_chunk(function: Callable[..., Any], batches: tuple, mesh: Any, device: Any) -> int:
    """How many members fit, if one needs twice its 16 largest arrays."""
    axes = [(_AXIS, 1)] if mesh is None else list(mesh.shape.items())
    sizes = array_bytes(_traced(function, batches, axes))
    local = jax.local_devices(backend=device.platform)[0]
    room = (local.memory_stats() or {}).get("bytes_limit", 2 * _CPU_CHUNK_BYTES) // 2
    return max(1, room // (2 * sum(sorted(sizes)[-16:]) or room))


@jax.jit(static_argnames="mesh")
def _take(batches: Any, members: Array, mesh: Any) -> Any:
    chosen = on_any_mesh(lambda both: _member(*both), (batches, members))
    return chosen if mesh is None else _lay_out(chosen, mesh, PartitionSpec(mesh.axis_names))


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

    Args:
        function: such as `sample_posterior`. Bind keywords with `functools.partial`.
        key: a random key, such as `jax.random.key(0)`.
        arguments: the function's, between the key and the number of draws.
        num_samples: the number in all.
        num_parts: the number of independent parts.
        devices: those to use. By default the one that an input was put on, or else all.
        progress: whether to show progress on standard error, outside `jit`.

    Returns:
        What the function returns.

    Example:
        >>> box = [0.0], [[1.0]], 0, np.inf
        >>> key = jax.random.key(0)
        >>> sunjax.spread_draws(sunjax.truncated_normal, key, *box, num_samples=64).samples.shape
        (64, 1)
    """
    count = checks.check_count("num_samples", num_samples)
    num_parts = min(checks.check_count("num_parts", num_parts), count)
    arrays = list(arguments)
    for i in range(2 * any(map(callable, arguments[:1])), len(arrays)):  # After a build and params.
        if not hasattr(arrays[i], "tree_unflatten"):
            arrays[i] = checks.as_array("arguments", arrays[i])
    each = math.ceil(count / num_parts)
    # A trace with the concrete arguments runs their checks, which the mapped call cannot.
    jax.eval_shape(lambda key: function(key, *arguments, each), key)
    keys = jax.random.split(checks.check_key(key), num_parts)
    options: Any = {"chunk_size": 1, "devices": devices, "progress": progress}
    return _pool(map_batch(lambda key: function(key, *arrays, each), keys, **options), count)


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
    if isinstance(parts, JointDraws):
        params = jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:count], parts.params)
        evidence = _pool(parts.log_evidence, count)
        return JointDraws(params, samples, evidence, parts.distance.max(), rate, ok)
    return PosteriorDraws(samples, parts.distance.max(), rate, ok)
