"""Waiting for the device outside `jit`, in a way that hears Ctrl-C and is not silent for long."""

import contextlib
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sunjax.inputs.warning import warn
from sunjax.runtime.internals import is_eager

State = TypeVar("State")
PATIENCE = 30.0  # Seconds.
_BRIEF = 1e-3  # A shorter wait polls without sleeping, which would add a tenth or more to it.
_waited: ContextVar[float | None] = ContextVar("waited", default=None)


@contextlib.contextmanager
def one_call(silent: bool = False) -> Iterator[None]:
    """The waits inside add up, and are told of unless they are to be `silent`."""
    token = _waited.set(PATIENCE if silent else 0.0)
    try:
        yield
    finally:
        _waited.reset(token)


def expect(seconds: float, remedy: str) -> None:
    """Warn now, and not again in this call, if it is predicted to take this long."""
    if seconds > 2 * PATIENCE:
        wait = f"{seconds / 60:.1f} minutes" if seconds < 7200 else f"{seconds / 3600:.0f} hours"
        _warn(f"is predicted to take about {wait}", remedy)


def keep_silent() -> None:
    """From now on this call does not warn about its wait."""
    if _waited.get() is not None:
        _waited.set(PATIENCE)


def _warn(wait: str, remedy: str) -> None:
    keep_silent()
    warn(f"This call {wait}. Ctrl-C stops it. {remedy}")


def wait_for(tree: Any) -> Any:
    """The tree, once its concrete arrays are computed."""
    arrays = (x for x in jax.tree.leaves(tree) if not isinstance(x, jax.core.Tracer))
    pending: list[Any] = [x for x in arrays if hasattr(x, "is_ready") and not x.is_ready()]
    wait_until(lambda: all(x.is_ready() for x in pending))
    return tree


def wait_until(done: Callable[[], bool]) -> None:
    """Return once that is true, and warn if the call has by then taken long."""
    waited = before = _waited.get() or 0.0
    start = time.monotonic()
    while not done():
        if (elapsed := time.monotonic() - start) > _BRIEF:
            time.sleep(min(elapsed / 30, 0.1))
        earlier, waited = waited, before + time.monotonic() - start
        if earlier < PATIENCE <= waited:
            _warn(
                f"has computed for {PATIENCE:.0f} s and is not done",
                "Fewer draws, particles or trials, or a lower max_proposals, shorten it.",
            )
    if _waited.get() is not None:
        _waited.set(waited)


def loop(unfinished: Callable[[State], Any], turn: Callable[[State], State], state: State) -> State:
    """`lax.while_loop`. Outside `jit` it is Python's, so Ctrl-C leaves at most one turn running."""
    if not is_eager():
        return lax.while_loop(unfinished, turn, state)
    while wait_for(unfinished(state)):
        state = turn(state)
    return state


def scan(step: Callable[[State, Any], tuple], state: State, inputs: Any) -> tuple[State, Any]:
    """`lax.scan` over one array. Outside `jit` it is Python's, and NumPy stacks the outputs."""
    if not is_eager():
        return lax.scan(step, state, inputs)
    outputs = []
    for x in inputs:
        state, output = step(state, x)
        outputs.append(output)
    return state, jax.tree.map(lambda *x: np.stack(x), *outputs)


def namespace() -> Any:
    """For keeping books: NumPy outside `jit`, which compiles nothing, and else `jax.numpy`."""
    return np if is_eager() else jnp


def at_hand(tree: Any) -> Any:
    """The arrays as `namespace` takes them."""
    return jax.tree.map(np.asarray, wait_for(tree)) if is_eager() else tree
