"""Giving the library's one warning."""

import inspect
import warnings

import sunjax


def warn(message: str) -> None:
    """Warn, at the line of the user's code that called the library."""
    frame, level, outermost = inspect.currentframe(), 1, 1
    while frame is not None:
        if str(frame.f_globals.get("__package__")).partition(".")[0] == "sunjax":
            outermost = level
        frame, level = frame.f_back, level + 1
    warnings.warn(message, sunjax.SunjaxWarning, stacklevel=outermost + 1)
