"""Waiting outside `jit`, in a way that hears Ctrl-C and is not silent for long.

A call's time is that on the wall clock since the user made it, so compiling and work in NumPy
count. The clock is read whenever the call waits for the device, or gets a step further.
"""

import dataclasses
import functools
import time
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sunjax.inputs.warning import warn_now
from sunjax.runtime.internals import is_eager

State = TypeVar("State")
Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")
PATIENCE = 30.0  # Seconds.
_BRIEF = 1e-3  # A shorter wait polls without sleeping, which would add a tenth or more to it.
_FOR_ARRAYS = "Fewer draws, particles or trials, or a lower max_proposals, shorten it."


@dataclasses.dataclass
class _Call:
    """A call that the user made, and what they have been told of its wait."""

    remedy: str
    began: float  # By `time.monotonic`.
    is_silent: bool = False  # Whether they know already that it is running.
    is_predicted: bool = False


_running: ContextVar[_Call | None] = ContextVar("running", default=None)


def _current_call(remedy: str = _FOR_ARRAYS) -> _Call:
    """The call that is running, or else one that begins now."""
    return _running.get() or _Call(remedy, time.monotonic())


def one_call(
    remedy: str = _FOR_ARRAYS, silent: bool = False
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Make a function warn once, with this remedy, if it takes long and is not to be `silent`.

    Inside another such function it is part of that call, whose clock and remedy apply.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @functools.wraps(function)
        def timed(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            token = _running.set(_current_call(remedy))
            try:
                if silent:
                    keep_silent()
                return function(*args, **kwargs)
            finally:
                _running.reset(token)

        return timed

    return decorate


def expect(seconds: float, remedy: str) -> None:
    """Warn now, and not again in this call, if it is predicted to take this long."""
    call = _current_call()
    if seconds > 2 * PATIENCE and not call.is_predicted:
        call.is_predicted = True
        wait = f"{seconds / 60:.1f} minutes" if seconds < 7200 else f"{seconds / 3600:.0f} hours"
        _warn(call, f"is predicted to take about {wait}", remedy)


def keep_silent() -> None:
    """From now on this call does not warn about the time that it has taken."""
    _current_call().is_silent = True


def warn_if_long() -> None:
    """Warn if the running call has taken long, and has not yet said so."""
    call = _running.get()
    if call is not None:
        _check(call)


def _check(call: _Call) -> None:
    if not call.is_silent and time.monotonic() - call.began > PATIENCE:
        _warn(call, f"has computed for {PATIENCE:.0f} s and is not done", call.remedy)


def _warn(call: _Call, wait: str, remedy: str) -> None:
    call.is_silent = True
    warn_now(f"This call {wait}. Ctrl-C stops it. {remedy}")


def wait_for(tree: Any) -> Any:
    """The tree, once its concrete arrays are computed."""
    arrays = (x for x in jax.tree.leaves(tree) if not isinstance(x, jax.core.Tracer))
    pending: list[Any] = [x for x in arrays if hasattr(x, "is_ready") and not x.is_ready()]
    wait_until(lambda: all(x.is_ready() for x in pending))
    return tree


def wait_until(done: Callable[[], bool]) -> None:
    """Return once that is true, and warn if the call has by then taken long."""
    warn_if_long()
    call = _current_call()
    start = time.monotonic()
    while not done():
        elapsed = time.monotonic() - start
        if elapsed > _BRIEF:
            time.sleep(min(elapsed / 30, 0.1))
        _check(call)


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
