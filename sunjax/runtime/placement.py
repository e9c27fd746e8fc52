"""Choosing the device for a call: that of its inputs, or for many short passes the host."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

import jax

from sunjax.runtime.devices import Device, device_of, is_committed
from sunjax.runtime.internals import is_eager

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# The device of the running call's inputs, if the call follows them there.
FOLLOWED: ContextVar[Device | None] = ContextVar("followed", default=None)
# Whether the library, and not the user, has left an accelerator that could take float64 batches.
_MAY_GO_BACK = ContextVar("may_go_back", default=False)


def _is_model(x: object) -> bool:
    """Whether this is a model, whose class lies in a higher layer."""
    return hasattr(type(x), "num_states")


def _committed_arrays(inputs: object) -> Iterator[jax.Array]:
    """The arrays among a call's inputs that the user put on a device, or on several.

    The inputs need not be a valid pytree. JAX sorts a dictionary's keys, and fails if they are of
    mixed types, so dictionaries are opened here. Flattening a model would make its matrices dense,
    so its F stands for it.
    """
    for leaf in jax.tree.leaves(inputs, is_leaf=lambda x: isinstance(x, dict) or _is_model(x)):
        if isinstance(leaf, dict):
            yield from _committed_arrays(list(leaf.values()))
        elif _is_model(leaf):
            yield from _committed_arrays(vars(leaf).get("F"))
        elif is_committed(leaf):
            yield leaf


def committed_device(tree: object) -> Device | None:
    """The single device that one of these arrays or models was put on, or None."""
    for array in _committed_arrays(tree):
        if isinstance(array.sharding, jax.sharding.SingleDeviceSharding):
            return next(iter(array.devices()))
    return None


def follows_inputs(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a public function run on the device that its inputs were put on, as JAX's own do.

    Checking an input takes it through NumPy, which forgets its device. A call that is given
    `devices` runs on those.
    """

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        has_no_choice = jax.device_count() == 1 and jax.default_backend() == "cpu"
        if has_no_choice or kwargs.get("devices"):
            return function(*args, **kwargs)
        device = committed_device((args, kwargs))
        if device is None:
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
    allowed = jax.config.jax_platforms
    return not allowed or "cpu" in allowed


def _is_chosen(inputs: object) -> bool:
    """Whether the user has said where to run: by a default device, a mesh, or placed inputs."""
    if jax.default_device.value is not None or not jax.sharding.get_abstract_mesh().empty:
        return True
    return next(_committed_arrays(inputs), None) is not None


@contextlib.contextmanager
def in_short_passes(inputs: object = None) -> Iterator[None]:
    """A context for a call that makes many short passes, with its books in NumPy between them.

    On an accelerator each pass would be a trip from the host and back. So the host computes, unless
    the user has chosen a device. A call that is traced is one program, and stays where it is.
    """
    platform = device_of(None).platform
    if platform == "cpu" or not _has_host() or not is_eager() or _is_chosen(inputs):
        yield
        return
    token = _MAY_GO_BACK.set(platform != "tpu")  # A TPU lacks float64.
    try:
        with jax.default_device("cpu"):
            yield
    finally:
        _MAY_GO_BACK.reset(token)


@contextlib.contextmanager
def in_float64(sequential: bool = True) -> Iterator[None]:
    """A context in which JAX has float64, whatever the user's setting.

    A TPU lacks it, so its host computes. Elsewhere, work that is `sequential` runs where
    `in_short_passes` puts it.
    """
    with contextlib.ExitStack() as contexts:
        if device_of(None).platform == "tpu" and _has_host():
            contexts.enter_context(jax.default_device("cpu"))
        elif sequential:
            contexts.enter_context(in_short_passes())
        contexts.enter_context(jax.enable_x64(True))
        yield


def devices_for_batches(is_large: bool) -> list[Device]:
    """The devices that share float64 batches: the user's choice, or all of the quicker kind.

    An accelerator is quicker than its host only for a batch that `is_large`.
    """
    with in_float64():
        if _MAY_GO_BACK.get() and is_large:
            return jax.local_devices(backend=jax.default_backend())
        if jax.default_device.value is None:
            return jax.local_devices()
        return [device_of(None)]
