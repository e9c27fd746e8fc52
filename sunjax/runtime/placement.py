"""Choosing the device for a call: that of its inputs, or for a report the one that is quicker."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import jax

from sunjax.runtime.devices import device_of

FOLLOWED: ContextVar[Any] = ContextVar("followed", default=None)  # The device of a call's inputs.
_MOVED = ContextVar("moved", default=False)  # Whether we, and not the user, chose the CPU.


def _is_model(x: Any) -> bool:  # Flattening one would make its matrices dense.
    return hasattr(type(x), "num_states")


def committed_device(tree: Any) -> Any:
    """The single device that one of these arrays or models was put on, or None."""
    for x in jax.tree.leaves(tree, _is_model):
        x = vars(x).get("F") if _is_model(x) else x
        if not isinstance(x, jax.Array) or isinstance(x, jax.core.Tracer):
            continue
        if x.committed and isinstance(x.sharding, jax.sharding.SingleDeviceSharding):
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


@contextlib.contextmanager
def in_float64(sequential: bool = True) -> Iterator[None]:
    """Whatever the user's setting. A TPU lacks float64, so its host computes.

    So does a GPU's for `sequential` work, unless the user has chosen a device. That makes many
    short passes, with the books in NumPy between them.
    """
    platform, chosen = device_of(None).platform, jax.default_device.value
    moves = platform == "tpu" or (sequential and chosen is None and platform != "cpu")
    moves &= "cpu" in (jax.config.jax_platforms or "cpu")
    token = _MOVED.set(_MOVED.get() or (moves and platform != "tpu"))
    try:
        with jax.enable_x64(True), jax.default_device("cpu" if moves else chosen):
            yield
    finally:
        _MOVED.reset(token)


def devices_for_batches(is_large: bool) -> list[Any]:
    """Those that share float64 batches: the user's choice, or all of the kind that is quicker."""
    with in_float64():
        if _MOVED.get() and is_large:
            return jax.local_devices(backend=jax.default_backend())
        return jax.local_devices() if jax.default_device.value is None else [device_of(None)]
