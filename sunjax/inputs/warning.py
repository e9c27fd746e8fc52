"""Giving the library's one warning."""

import contextlib
import inspect
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

import sunjax

_record: ContextVar[list[str] | None] = ContextVar("record", default=None)


@contextlib.contextmanager
def held_back() -> Iterator[list[str]]:
    """A list that gets the message of each warning, which is then not given."""
    messages: list[str] = []
    token = _record.set(messages)
    try:
        yield messages
    finally:
        _record.reset(token)


def warn(message: str) -> None:
    """Warn, unless warnings are being held back."""
    messages = _record.get()
    if messages is None:
        warn_now(message)
    else:
        messages.append(message)


def warn_now(message: str) -> None:
    """Warn in any case, at the line of the user's code that called the library."""
    frame, level, outermost = inspect.currentframe(), 1, 1
    while frame is not None:
        if str(frame.f_globals.get("__package__")).partition(".")[0] == "sunjax":
            outermost = level
        frame, level = frame.f_back, level + 1
    warnings.warn(message, sunjax.SunjaxWarning, stacklevel=outermost + 1)
