"""Batches of experiments, in chunks that fit memory and spread over all devices.

A batch is run in *rounds*. In each round, every device maps the function over one *chunk* of
members. The rounds' results are then joined.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from sunjax.inputs import checks
from sunjax.inputs.columns import categories_of, columns_of
from sunjax.inputs.types import Numbers, PyTree
from sunjax.inputs.warning import warn
from sunjax.runtime.compiling import Tree, compiled
from sunjax.runtime.devices import Device, device_of, memory_limit, mesh_of, on_any_mesh
from sunjax.runtime.internals import Program, array_bytes, is_eager, traced_once
from sunjax.runtime.placement import committed_device
from sunjax.runtime.progress import Status
from sunjax.runtime.results import Draws, Estimate, JointDraws, PosteriorDraws
from sunjax.runtime.waiting import one_call, wait_for

Result = TypeVar("Result")
Batches: TypeAlias = tuple[PyTree, ...]  # One for each argument of the mapped function.
AnyMesh: TypeAlias = Mesh | AbstractMesh
Poolable: TypeAlias = Draws | Estimate | JointDraws | PosteriorDraws

_AXIS = "batch"  # The name of the axis along the devices.
_CPU_CHUNK_BYTES = 2**24  # On a CPU, a chunk that outgrows the cache only runs slower.
_LARGEST_ARRAYS = 16  # A guess at how many of a program's largest arrays are alive at once.


def map_batch(
    function: Callable[..., Result],
    *batches: PyTree,
    chunk_size: int | None = None,
    devices: Sequence[Device] | None = None,
    progress: bool = False,
) -> Result:
    """Apply a function to every member of a batch, such as many series or many random keys.

    This is `jax.vmap(function)(*batches)`, but it works on a chunk of members at a time, so that
    memory does not run out, and it splits the batch over the devices. Up to rounding, the results
    depend on neither the chunks nor the devices. With several hosts, every process passes the whole
    batch and receives the whole result. If the results have a field `ok`, a warning says how many
    members failed.

    As with `vmap`, the function is traced at every call and runs one operation at a time, so what
    it closes over counts with its present value. Put `jax.jit` on one with loops of its own.

    Args:
        function: a function that takes one member of each batch. Let it close over whatever all
            members share.
        batches: arrays (B, …), or pytrees of them, that have the B members along their first axis.
        chunk_size: how many members each device maps at once. By default as many as suit its
            memory.
        devices: the devices to use. By default the one that an input was put on, or else all.
        progress: whether to show progress on standard error, outside `jit`.

    Returns:
        What the function returns, with a first axis of length B on every array.

    Example:
        >>> sunjax.map_batch(jnp.add, np.arange(3), np.ones(3), chunk_size=2).tolist()
        [1.0, 2.0, 3.0]
    """
    result = in_chunks(function, batches, chunk_size, devices, progress)
    ok = getattr(result, "ok", None)
    if ok is not None and not checks.is_traced(ok) and not np.all(ok):
        member_is_ok = np.asarray(ok).reshape(len(ok), -1).all(1)
        failed = np.flatnonzero(~member_is_ok)
        warn(f"{len(failed)} of {len(ok)} members failed. To see why, run member {failed[0]}.")
    return result


@one_call()
def in_chunks(
    function: Callable[..., Result],
    batches: Batches,
    chunk_size: int | None = None,
    devices: Sequence[Device] | None = None,
    progress: bool = False,
) -> Result:
    """`map_batch`, with no warning about the members."""
    size = _batch_size(batches)
    if not devices:
        devices = _pinned_device(function, batches)
    mesh = _choose_mesh(devices, batches)
    device = devices[0] if devices else device_of(batches)
    if devices and is_eager():
        batches = _moved(batches, mesh, device)

    if chunk_size is None:
        chunk_size = _fitting_chunk(function, batches, mesh, device)
    num_devices = 1 if mesh is None else mesh.size
    rounds = _rounds(size, num_devices, checks.check_count("chunk_size", chunk_size))
    run_round = _over_devices(function, mesh, chunk_size=rounds.shape[1] // num_devices)

    if not is_eager():
        stacked = lax.map(lambda members: run_round(_take(batches, members, mesh)), rounds)
        return _join([jax.tree.map(_merge_first_axes, stacked)], size, mesh)

    batches = jax.tree.map(lambda x: x if isinstance(x, Array) else jax.device_put(x), batches)
    run_round = traced_once(run_round, _take(batches, rounds[0], mesh))
    status = Status(progress)
    results = []
    for members in rounds:
        result = run_round(_take(batches, members, mesh))
        results.append(wait_for(result))
        status.show("batch", members[-1] + 1, size)
    status.end()
    return _join(results, size, mesh)


def _batch_size(batches: Batches) -> int:
    """The length of the first axis, which all the arrays must share."""
    first_axes = sorted({np.shape(leaf)[:1] for leaf in jax.tree.leaves(batches)})
    if len(first_axes) != 1 or first_axes[0] in ((), (0,)):
        raise ValueError(f"batches must share a non-empty first axis, but have {first_axes}")
    return first_axes[0][0]


def _rounds(size: int, num_devices: int, largest_chunk: int) -> np.ndarray:
    """The members of each round, as indices (rounds, devices × chunk), in the fewest rounds.

    The last member fills the last round, so that all rounds share their compiled programs.
    """
    num_rounds = math.ceil(size / num_devices / largest_chunk)
    chunk_size = math.ceil(size / num_devices / num_rounds)
    places = np.arange(num_rounds * num_devices * chunk_size)
    return np.minimum(places, size - 1).reshape(num_rounds, -1)


def _over_devices(
    function: Callable[..., Result], mesh: AnyMesh | None, chunk_size: int
) -> Callable[[Batches], Result]:
    """The function for one round, whose members it splits into a chunk for each device."""

    def on_device(chunk: Batches) -> Result:
        if chunk_size > 1:
            return jax.vmap(function)(*chunk)
        # Without `vmap`, a lone member's branches stay branches.
        result = function(*_members(chunk, 0))
        return jax.tree.map(lambda x: jnp.asarray(x)[None], result)

    def on_all(members: Batches) -> Result:
        if mesh is None:  # The function may ask for its device's index, as it can on a mesh.
            along_one_device = jax.vmap(lambda: on_device(members), axis_name=_AXIS, axis_size=1)
            return _members(along_one_device(), 0)
        split = PartitionSpec(mesh.axis_names)
        spread = jax.shard_map(
            on_device, mesh=mesh, in_specs=split, out_specs=split, check_vma=False
        )
        return spread(members)

    return on_all


def _members(batch: Tree, index: Array | int) -> Tree:
    """The member at an index, or the members at an array of indices."""
    return jax.tree.map(lambda x: x[index], batch)


def _merge_first_axes(x: Array) -> Array:
    return lax.collapse(x, 0, 2)


def _pinned_device(function: Callable[..., object], batches: Batches) -> list[Device] | None:
    """The one device on which `vmap` would run, if the user has chosen it among several.

    That is the device of a batch, their default device, or that of what the function closes over.
    """
    if jax.device_count() == 1 or not mesh_of(batches).empty:
        return None
    device = committed_device(batches)
    if device is None and not isinstance(jax.default_device.value, str):
        device = jax.default_device.value
    if device is None and is_eager():
        closed_over = _member_program(function, batches, mesh=None).consts
        device = committed_device(closed_over)
    return None if device is None else [device]


def _member_program(
    function: Callable[..., object], batches: Batches, mesh: AnyMesh | None
) -> Program:
    """The function, traced for one member."""

    def one_member(x: Numbers) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(np.shape(x)[1:], jax.typeof(x).dtype)

    axes = [(_AXIS, 1)] if mesh is None else list(mesh.shape.items())
    # JAX remembers its traces by the function, so a new lambda keeps them from going stale.
    trace = jax.make_jaxpr(lambda *member: function(*member), axis_env=axes)
    return trace(*jax.tree.map(one_member, batches))


def _choose_mesh(devices: Sequence[Device] | None, batches: Batches) -> AnyMesh | None:
    """The user's mesh, or a new one. None for a lone device, or inside their `shard_map`."""
    users_mesh = mesh_of(batches)
    is_set = not jax.sharding.get_abstract_mesh().empty
    if not users_mesh.empty and (devices is None or is_set):
        return None if users_mesh.manual_axes else users_mesh
    if not devices:
        devices = jax.devices(device_of(batches).platform)
    return Mesh(np.array(devices), (_AXIS,)) if len(devices) > 1 else None


def _moved(batches: Batches, mesh: AnyMesh | None, device: Device) -> Batches:
    """The batches where the chosen devices can reach them: on the lone device, or on the mesh."""
    if mesh is None:
        return jax.device_put(batches, device)
    if committed_device(batches) is not None:
        return jax.device_put(batches, NamedSharding(mesh, PartitionSpec()))
    return batches


def _fitting_chunk(
    function: Callable[..., object], batches: Batches, mesh: AnyMesh | None, device: Device
) -> int:
    """How many members fit in half the device's memory, if one needs twice its largest arrays."""
    sizes = sorted(array_bytes(_member_program(function, batches, mesh)))
    member_bytes = 2 * sum(sizes[-_LARGEST_ARRAYS:])
    if member_bytes == 0:  # The sizes are unknown.
        return 1
    limit = memory_limit(jax.local_devices(backend=device.platform)[0])
    room = _CPU_CHUNK_BYTES if limit is None else limit // 2
    return max(1, room // member_bytes)


@jax.jit(static_argnames="mesh")
def _take(batches: Batches, members: Array, mesh: AnyMesh | None) -> Batches:
    """The members at these indices, split over the devices of the mesh."""
    chosen = on_any_mesh(lambda arguments: _members(*arguments), (batches, members))
    if mesh is None:
        return chosen
    return _lay_out(chosen, mesh, PartitionSpec(mesh.axis_names))


def _lay_out(tree: Tree, mesh: AnyMesh, spec: PartitionSpec) -> Tree:
    """The arrays, lying on the mesh as `spec` says."""
    sharding = NamedSharding(mesh, spec)
    if mesh.explicit_axes:
        return jax.sharding.reshard(tree, sharding)
    return lax.with_sharding_constraint(tree, sharding)


@jax.jit(static_argnames=("size", "mesh"))
def _join(results: list[Result], size: int, mesh: AnyMesh | None) -> Result:
    """The results of all rounds as one batch, without the copies that filled the last round."""

    def concatenated(results: list[Result]) -> Result:
        return jax.tree.map(lambda *arrays: jnp.concatenate(arrays)[:size], *results)

    whole = on_any_mesh(concatenated, results)
    if isinstance(mesh, Mesh) and mesh.is_multi_process:  # Every host gets all of it.
        return _lay_out(whole, mesh, PartitionSpec())
    if mesh is not None and mesh.explicit_axes and size % mesh.size == 0:
        return _lay_out(whole, mesh, PartitionSpec(mesh.axis_names))
    return whole


def spread_draws(
    function: Callable[..., Result],
    key: Array,
    *arguments: object,
    num_samples: int,
    num_parts: int = 16,
    devices: Sequence[Device] | None = None,
    progress: bool = False,
) -> Result:
    """Split the draws of one call into independent parts, run them on all devices, and pool them.

    This does the work of `function(key, *arguments, num_samples)`. It serves the samplers,
    `log_marginal_likelihood` and `log_box_probability`. Each part repeats the function's set-up.
    The result depends on `num_parts`, and not on the devices.

    Args:
        function: the function to run, such as `sample_posterior`. Bind any keywords with
            `functools.partial`.
        key: a random key, such as `jax.random.key(0)`.
        arguments: the function's arguments between the key and the number of draws.
        num_samples: the number of draws in all parts together.
        num_parts: the number of independent parts. Raise it to use more than 16 devices.
        devices: the devices to use. By default the one that an input was put on, or else all.
        progress: whether to show progress on standard error, outside `jit`.

    Returns:
        What the function returns, for all `num_samples` draws. It is `ok` only if every part is.

    Example:
        >>> box = [0.0], [[1.0]], 0, np.inf
        >>> key = jax.random.key(0)
        >>> sunjax.spread_draws(sunjax.truncated_normal, key, *box, num_samples=64).samples.shape
        (64, 1)
    """
    count = checks.check_count("num_samples", num_samples)
    num_parts = min(checks.check_count("num_parts", num_parts), count)
    arrays = _with_arrays(arguments)
    per_part = math.ceil(count / num_parts)
    # A trace with the concrete arguments runs their checks, which the mapped call cannot.
    jax.eval_shape(lambda key: function(key, *arguments, per_part), key)

    keys = jax.random.split(checks.check_key(key), num_parts)
    parts = map_batch(
        lambda key: function(key, *arrays, per_part),
        keys,
        chunk_size=1,
        devices=devices,
        progress=progress,
    )
    return cast(Result, _pool(parts, count))  # Pooling keeps the kind of result.


def _with_arrays(arguments: Sequence[object]) -> list[object]:
    """The arguments with data as arrays. A model, or a `build` and its params, is left alone.

    So is a categorical y, since only the model's outcome can say which class each category is.
    """
    starts_with_build = len(arguments) > 0 and callable(arguments[0])
    first_data = 2 if starts_with_build else 0
    converted = list(arguments[:first_data])
    for argument in arguments[first_data:]:
        is_model = hasattr(argument, "tree_unflatten")
        columns = columns_of(argument) or [argument]
        is_categorical = any(categories_of(column) is not None for column in columns)
        stays = is_model or is_categorical
        converted.append(argument if stays else checks.as_array("arguments", argument))
    return converted


def _pool_estimates(parts: Estimate) -> Estimate:
    """The log of the mean of the parts' probabilities, with its standard error."""
    ok = parts.ok.all()
    value = jax.nn.logsumexp(parts.value) - math.log(len(parts.value))
    shares = jax.nn.softmax(parts.value)
    stderr = jnp.linalg.norm(shares * parts.stderr)
    rounding = 2 * jnp.finfo(value.dtype).eps * value
    return Estimate(value=value, stderr=jnp.hypot(stderr, rounding), ok=ok)


@compiled("count")
def _pool(parts: Poolable, count: int) -> Poolable:
    """One result of `count` draws, from a batch of parts of equal size."""
    if isinstance(parts, Estimate):
        return _pool_estimates(parts)

    def pooled(draws: Array) -> Array:
        return _merge_first_axes(draws)[:count]

    ok = parts.ok.all()
    samples = pooled(parts.samples)
    proposals_per_draw = (1 / parts.acceptance_rate).mean()
    rate = 1 / proposals_per_draw
    if isinstance(parts, Draws):
        return Draws(samples=jnp.where(ok, samples, jnp.nan), acceptance_rate=rate, ok=ok)
    if isinstance(parts, JointDraws):
        return JointDraws(
            params=jax.tree.map(pooled, parts.params),
            samples=samples,
            log_evidence=_pool_estimates(parts.log_evidence),
            distance=parts.distance.max(),
            acceptance_rate=rate,
            ok=ok,
        )
    distance = parts.distance.max()
    return PosteriorDraws(samples=samples, distance=distance, acceptance_rate=rate, ok=ok)
