"""The progress of a call, as one line on standard error. It shows only if it is wanted."""

import sys
import time
from typing import Any

from sunjax.runtime.waiting import keep_silent, warn_if_long

_PROMPT = 50  # Updates that are all drawn. Later ones are drawn at most ten times a second.


class Status:
    """The line of one call, which its stages redraw in turn."""

    def __init__(self, wanted: bool) -> None:
        self.wanted, self._updates, self._drawn_at = wanted, 0, 0.0
        if wanted:
            keep_silent()

    def show(self, stage: str, done: Any, total: int | None = None, **figures: Any) -> None:
        """How much of a stage is done, with a bar if its total is known."""
        if not self.wanted:
            warn_if_long()
            return
        self._updates += 1
        if self._updates > _PROMPT and done != total and time.monotonic() < self._drawn_at + 0.1:
            return
        text = f"{done}" if total is None else f"[{'#' * (30 * done // total):<30}] {done}/{total}"
        text += "".join(f", {name.replace('_', ' ')} {x:.3f}" for name, x in figures.items())
        self._draw(f"{stage}: {text}")

    def end(self) -> None:
        """Wipe the line."""
        if self.wanted:
            self._draw("", end="\r")

    def _draw(self, text: str, end: str = "") -> None:
        print(f"\r{text:<70}", end=end, file=sys.stderr, flush=True)
        self._drawn_at = time.monotonic()
