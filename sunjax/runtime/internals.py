"""Every use of JAX that its documentation does not promise to keep.

If one stops working, its fallback is slower or refuses, but gives no wrong number.
tests/runtime/test_internals.py checks each use and each fallback.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

_CHANGED = (AssertionError, AttributeError, ImportError, TypeError)  # How a moved API fails.


def is_eager() -> bool:
    """Whether no `jit`, `vmap` or derivative is being traced. In doubt, one is."""
    try:
        here = core.get_opaque_trace_state()
        with jax.core.eval_context():
            return here == core.get_opaque_trace_state()
    except _CHANGED:
        return False


def traced_once(function: Callable[..., Any], *like: Any) -> Callable[..., Any]:
    """The function as it is now, for arguments like these, to be called many times outside `jit`.

    It runs one operation at a time, without its Python. So nothing is compiled for it as a whole,
    and nothing is kept that could go stale.
    """
    traced, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*like)
    try:
        replay = core.jaxpr_as_fun(traced)
    except _CHANGED:
        return function
    return lambda *x: jax.tree.unflatten(jax.tree.structure(shapes), replay(*jax.tree.leaves(x)))


def array_bytes(traced: Any) -> list[int]:
    """The size of every array that a result of `jax.make_jaxpr` makes, or none if unknown."""
    try:
        made = [x.aval for line in traced.eqns for x in line.outvars if hasattr(x.aval, "shape")]
        inner = [x for line in traced.eqns for x in core.jaxprs_in_params(line.params)]
    except _CHANGED:
        return []
    return [x.size * x.dtype.itemsize for x in made] + [n for x in inner for n in array_bytes(x)]


@functools.cache
def known_options(**options: Any) -> dict[str, Any]:
    """Those of these options that this version of XLA takes."""
    for name, value in dict(options).items():
        try:
            jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
        except jax.errors.JaxRuntimeError:
            del options[name]
    return options


def after_compiling(listener: Callable[[float], None]) -> None:
    """Tell the listener how many seconds each program took to compile, if JAX still says so."""
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, duration_secs, **_: (
            listener(duration_secs) if "backend_compile" in event else None
        )
    )


def retyped(x: Any, varying: frozenset[Any]) -> Any:
    """x inside a `shard_map`, typed as differing between devices along just these mesh axes.

    Unlike `lax.pcast` it can drop an axis, and its gradient is not summed over the devices.
    """
    try:
        old, mesh = jax.typeof(x).manual_axis_type.varying, jax.sharding.get_abstract_mesh()
        return _retype().bind(x, old=old, new=varying, mesh=mesh)
    except _CHANGED as error:
        raise NotImplementedError("With this JAX, pass check_vma=False to shard_map.") from error


@functools.cache
def _retype() -> Any:
    from jax.interpreters import ad, batching, mlir

    def result(x: Any, old: Any, new: Any, mesh: Any) -> Any:
        kind = jax.sharding.ManualAxisType(varying=new)
        return x.update(sharding=x.sharding.update(mesh=mesh), manual_axis_type=kind)

    same = core.Primitive("retype")
    same.def_abstract_eval(result)
    ad.deflinear2(same, lambda x, _, old, new, mesh: [same.bind(x, old=new, new=old, mesh=mesh)])
    batching.defvectorized(same)
    mlir.register_lowering(same, lambda context, x, **_: [x])
    return same
