"""Choosing the device for a call: that of its inputs, or for many short passes the host."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import jax

from sunjax.runtime.devices import device_of
from sunjax.runtime.internals import is_eager

FOLLOWED: ContextVar[Any] = ContextVar("followed", default=None)  # The device of a call's inputs.
_MOVED = ContextVar("moved", default=False)  # Whether we, and not the user, chose the CPU.


def _is_model(x: Any) -> bool:  # Flattening one would make its matrices dense.
    return hasattr(type(x), "num_states")


def _committed_arrays(inputs: object) -> Iterator[jax.Array]:
    """The arrays among a call's inputs that the user put on a device, or on several.

    The inputs need not be a valid pytree. JAX sorts a dictionary's keys, and fails if they are of
    mixed types, so dictionaries are opened here.
    """
    for x in jax.tree.leaves(inputs, lambda x: isinstance(x, dict) or _is_model(x)):
        if isinstance(x, dict):
            yield from _committed_arrays(list(x.values()))
        elif _is_model(x):
            yield from _committed_arrays(vars(x).get("F"))
        elif isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer) and x.committed:
            yield x


def committed_device(tree: Any) -> Any:
    """The single device that one of these arrays or models was put on, or None."""
    for x in _committed_arrays(tree):
        if isinstance(x.sharding, jax.sharding.SingleDeviceSharding):
            return next(iter(x.devices()))
    return None


def follows_inputs(function: Callable[..., Any]) -> Callable[..., Any]:
    """As JAX's own do. Checking an input takes it through NumPy, which forgets its device."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        is_alone = jax.device_count() == 1 and jax.default_backend() == "cpu"
        if is_alone or kwargs.get("devices") or not (device := committed_device((args, kwargs))):
            return function(*args, **kwargs)
        token = FOLLOWED.set(device)
        try:
            with jax.default_device(device):
                return function(*args, **kwargs)
        finally:
            FOLLOWED.reset(token)

    return call


def _has_host() -> bool:
    """Whether JAX may use the CPU, which the user's `JAX_PLATFORMS` can rule out."""
    return "cpu" in (jax.config.jax_platforms or "cpu")


def _is_chosen(inputs: object) -> bool:
    """Whether the user has said where to run: by a default device, a mesh, or placed inputs."""
    if jax.default_device.value is not None or not jax.sharding.get_abstract_mesh().empty:
        return True
    return next(_committed_arrays(inputs), None) is not None


@contextlib.contextmanager
def in_short_passes(inputs: object = None) -> Iterator[None]:
    """For a call that makes many short passes, and keeps its books in NumPy between them.

    On an accelerator each pass would be a trip from the host and back. So the host computes, unless
    the user has chosen a device. A call that is traced is one program, and stays where it is.
    """
    platform = device_of(None).platform
    if platform == "cpu" or not _has_host() or not is_eager() or _is_chosen(inputs):
        yield
        return
    token = _MOVED.set(platform != "tpu")  # Large batches may go back, but only to float64.
    try:
        with jax.default_device("cpu"):
            yield
    finally:
        _MOVED.reset(token)


@contextlib.contextmanager
def in_float64(sequential: bool = True) -> Iterator[None]:
    """Whatever the user's setting. A TPU lacks float64, so its host computes.

    Work that is `sequential` runs where `in_short_passes` puts it.
    """
    with contextlib.ExitStack() as contexts:
        if device_of(None).platform == "tpu" and _has_host():
            contexts.enter_context(jax.default_device("cpu"))
        elif sequential:
            contexts.enter_context(in_short_passes())
        contexts.enter_context(jax.enable_x64(True))
        yield


def devices_for_batches(is_large: bool) -> list[Any]:
    """Those that share float64 batches: the user's choice, or all of the kind that is quicker."""
    with in_float64():
        if _MOVED.get() and is_large:
            return jax.local_devices(backend=jax.default_backend())
        return jax.local_devices() if jax.default_device.value is None else [device_of(None)]
