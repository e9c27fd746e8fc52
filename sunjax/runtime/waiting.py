"""Waiting outside `jit`, in a way that hears Ctrl-C and is not silent for long.

A call's time is that on the wall clock since the user made it, so compiling and work in NumPy
count. The clock is read whenever the call waits for the device, or gets a step further.

The last four functions let one piece of code run in two ways. Outside `jit` its loops are Python's
and its small arrays NumPy's. Under `jit`, `vmap` or a derivative, both are JAX's.
"""

import dataclasses
import functools
import threading
import time
from collections.abc import Callable
from contextvars import ContextVar
from types import ModuleType
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sunjax.inputs.types import Numbers, PyTree
from sunjax.inputs.warning import warn_now
from sunjax.runtime.internals import is_eager

State = TypeVar("State")
Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")

PATIENCE = 30.0  # The seconds after which a call says that it is still running.

# A wait of fewer seconds polls without sleeping, which would add a tenth or more to it.
_BRIEF = 1e-3
# A longer wait sleeps for a small part of its length so far, so that it ends only a little late.
_NAPS_PER_WAIT = 30
_LONGEST_NAP = 0.1  # Seconds.

_DEFAULT_REMEDY = (
    "A first call also compiles. Fewer draws, particles, steps or proposals shorten the rest."
)


@dataclasses.dataclass
class _Call:
    """A call that the user made, and what they have been told of its wait."""

    remedy: str  # How they could make it quicker.
    began: float  # By `time.monotonic`.
    thread: int = dataclasses.field(default_factory=threading.get_ident)  # The user's own.
    is_silent: bool = False  # Whether they know already that it is running.
    is_predicted: bool = False  # Whether they have been told how long it will take.

    def warn(self, about_wait: str, remedy: str) -> None:
        """Tell the user of the wait, even where other warnings are held back."""
        self.is_silent = True
        warn_now(f"This call {about_wait}. Ctrl-C stops it. {remedy}")

    def warn_if_long(self) -> None:
        """Warn if the call has taken long, and the user does not know that it is running."""
        if threading.get_ident() != self.thread:  # There a warning could not name the user's line.
            return
        if not self.is_silent and time.monotonic() - self.began > PATIENCE:
            self.warn(f"has computed for {PATIENCE:.0f} s and is not done", self.remedy)


_running: ContextVar[_Call | None] = ContextVar("running", default=None)


def _current_call(remedy: str = _DEFAULT_REMEDY) -> _Call:
    """The call that is running, or else one that begins now."""
    call = _running.get()
    if call is None:
        return _Call(remedy=remedy, began=time.monotonic())
    return call


def one_call(
    remedy: str = _DEFAULT_REMEDY, silent: bool = False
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
    """Warn at once, and not again in this call, if a predicted wait of so many seconds is long."""
    call = _current_call()
    if seconds > 2 * PATIENCE and not call.is_predicted:
        call.is_predicted = True
        call.warn(f"is predicted to take about {_in_words(seconds)}", remedy)


def _in_words(seconds: float) -> str:
    hours = seconds / 3600
    return f"{seconds / 60:.1f} minutes" if hours < 2 else f"{hours:.0f} hours"


def keep_silent() -> None:
    """Keep the running call from warning about the time that it has taken."""
    _current_call().is_silent = True


def warn_if_long() -> None:
    """Warn if the running call has taken long, and has not yet said so."""
    call = _running.get()
    if call is not None:
        call.warn_if_long()


def wait_for(tree: Result) -> Result:
    """The tree, once its concrete arrays are computed.

    It polls, because Python cannot hear Ctrl-C while JAX blocks.
    """
    concrete = [leaf for leaf in jax.tree.leaves(tree) if not isinstance(leaf, jax.core.Tracer)]
    pending = [leaf for leaf in concrete if hasattr(leaf, "is_ready") and not leaf.is_ready()]
    warn_if_long()
    call = _current_call()
    start = time.monotonic()
    while not all(array.is_ready() for array in pending):
        elapsed = time.monotonic() - start
        if elapsed > _BRIEF:
            time.sleep(min(elapsed / _NAPS_PER_WAIT, _LONGEST_NAP))
        call.warn_if_long()
    return tree


def loop(
    unfinished: Callable[[State], Numbers | np.bool_ | bool],
    turn: Callable[[State], State],
    state: State,
) -> State:
    """`lax.while_loop`. Outside `jit` it is Python's, so Ctrl-C leaves at most one turn running."""
    if not is_eager():
        return lax.while_loop(unfinished, turn, state)
    while wait_for(unfinished(state)):
        state = turn(state)
    return state


def scan(
    step: Callable[..., tuple[State, Result]], state: State, inputs: Numbers
) -> tuple[State, Result]:
    """`lax.scan` of `step(state, row)` over the rows of one array.

    Outside `jit` the loop is Python's, and NumPy stacks the outputs.
    """
    if not is_eager():
        return lax.scan(step, state, inputs)
    outputs = []
    for row in inputs:
        state, output = step(state, row)
        outputs.append(output)
    return state, jax.tree.map(lambda *leaves: np.stack(leaves), *outputs)


def namespace() -> ModuleType:
    """For keeping books: NumPy outside `jit`, which compiles nothing, and else `jax.numpy`."""
    return np if is_eager() else jnp


def at_hand(tree: PyTree) -> PyTree:
    """The tree with the arrays that `namespace()` takes: NumPy's outside `jit`, else its own."""
    if not is_eager():
        return tree
    return jax.tree.map(np.asarray, wait_for(tree))
