"""Every use of JAX that its documentation does not promise to keep.

If one stops working, its fallback is slower or refuses, but gives no wrong number.
tests/runtime/test_internals.py checks each use and each fallback.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from typing import TypeAlias, TypeVar

import jax
from jax import Array
from jax.extend import core
from jax.sharding import AbstractMesh

from sunjax.inputs.types import PyTree

Result = TypeVar("Result")
MeshAxes: TypeAlias = frozenset[Hashable]  # The names of some axes of a mesh of devices.
Program: TypeAlias = "core.ClosedJaxpr"  # What `jax.make_jaxpr` gives.

_CHANGED = (AssertionError, AttributeError, ImportError, TypeError)  # How a moved API fails.


def is_eager() -> bool:
    """Whether no `jit`, `vmap` or derivative is being traced. In doubt, one is."""
    try:
        here = core.get_opaque_trace_state()
        with jax.core.eval_context():
            outside_all_traces = core.get_opaque_trace_state()
        return here == outside_all_traces
    except _CHANGED:
        return False


def traced_once(function: Callable[..., Result], *like: PyTree) -> Callable[..., Result]:
    """The function as it is now, for arguments like these, to be called many times outside `jit`.

    It runs one operation at a time, without its Python. So nothing is compiled for it as a whole,
    and nothing is kept that could go stale.
    """
    # JAX remembers its traces by the function, so a new lambda forces a new trace.
    trace = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)
    program, result_shapes = trace(*like)
    try:
        run_program = core.jaxpr_as_fun(program)
    except _CHANGED:
        return function
    structure = jax.tree.structure(result_shapes)

    def replay(*arguments: PyTree) -> Result:
        return jax.tree.unflatten(structure, run_program(*jax.tree.leaves(arguments)))

    return replay


def array_bytes(program: Program | core.Jaxpr) -> list[int]:
    """The size of every array that a program makes, inside its loops too, or none if unknown."""
    try:
        results = [result.aval for line in program.eqns for result in line.outvars]
        inner_programs = [x for line in program.eqns for x in core.jaxprs_in_params(line.params)]
    except _CHANGED:
        return []
    arrays = [x for x in results if hasattr(x, "size") and hasattr(x, "dtype")]
    sizes = [x.size * x.dtype.itemsize for x in arrays]
    for inner_program in inner_programs:
        sizes += array_bytes(inner_program)
    return sizes


def _is_known_option(name: str, value: int | str) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def known_options(**options: int | str) -> dict[str, int | str]:
    """The compiler options, without any that this version of XLA does not take."""
    return {name: value for name, value in options.items() if _is_known_option(name, value)}


def after_compiling(listener: Callable[[float], None]) -> None:
    """Tell the listener how many seconds each program took to compile, if JAX still says so."""

    def on_event(event: str, duration_secs: float, **_: object) -> None:
        if "backend_compile" in event:
            listener(duration_secs)

    jax.monitoring.register_event_duration_secs_listener(on_event)


def retyped(x: Array, varying: MeshAxes) -> Array:
    """x inside a `shard_map`, typed as differing between devices along just these mesh axes.

    Unlike `lax.pcast` it can drop an axis, and its gradient is not summed over the devices.
    """
    try:
        old = jax.typeof(x).manual_axis_type.varying
        mesh = jax.sharding.get_abstract_mesh()
        return _retype().bind(x, old=old, new=varying, mesh=mesh)
    except _CHANGED as error:
        raise NotImplementedError("With this JAX, pass check_vma=False to shard_map.") from error


@functools.cache
def _retype() -> core.Primitive:
    """An operation that changes the type of an array, and nothing else."""
    from jax.interpreters import ad, batching, mlir

    retype = core.Primitive("retype")

    def result_type(
        x: jax.core.ShapedArray, old: MeshAxes, new: MeshAxes, mesh: AbstractMesh
    ) -> jax.core.ShapedArray:
        axis_type = jax.sharding.ManualAxisType(varying=new)
        return x.update(sharding=x.sharding.update(mesh=mesh), manual_axis_type=axis_type)

    def transpose(
        cotangent: Array, _x: object, old: MeshAxes, new: MeshAxes, mesh: AbstractMesh
    ) -> list[Array]:
        return [retype.bind(cotangent, old=new, new=old, mesh=mesh)]

    retype.def_abstract_eval(result_type)
    ad.deflinear2(retype, transpose)
    batching.defvectorized(retype)
    mlir.register_lowering(retype, lambda context, x, **_: [x])
    return retype
