"""Giving the library's one kind of warning, `SunjaxWarning`."""

import contextlib
import inspect
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

import sunjax

# The list that collects the messages, while warnings are being held back.
_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


@contextlib.contextmanager
def held_back() -> Iterator[list[str]]:
    """A context in which warnings are not given. It yields a list that collects their messages."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


def warn(message: str) -> None:
    """Warn, unless warnings are being held back."""
    messages = _held.get()
    if messages is None:
        warn_now(message)
    else:
        messages.append(message)


def warn_now(message: str) -> None:
    """Warn in any case, at the line of the user's code that called the library."""
    # JAX's frames can lie between the library's, so the whole stack is searched for the outermost.
    frame = inspect.currentframe()
    level = 1
    outermost = 1
    while frame is not None:
        package = str(frame.f_globals.get("__package__"))
        if package.split(".")[0] == "sunjax":
            outermost = level
        frame = frame.f_back
        level += 1
    warnings.warn(message, sunjax.SunjaxWarning, stacklevel=outermost + 1)
