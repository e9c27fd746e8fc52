"""The progress of a call, as one line on standard error. It shows only if it is wanted."""

import sys
import time
from typing import SupportsFloat, SupportsInt

from sunjax.runtime.waiting import keep_silent, warn_if_long

_ALWAYS_DRAWN = 50  # The first so many updates are all drawn.
_PAUSE = 0.1  # The least seconds between later ones.
_BAR_WIDTH = 30
_LINE_WIDTH = 70  # A line is padded to this, to cover the one before it.


class Status:
    """The line of one call, which its stages redraw in turn."""

    def __init__(self, wanted: bool) -> None:
        self.wanted = wanted
        self._updates = 0
        self._drawn_at = 0.0
        if wanted:
            keep_silent()  # The user can see that the call is running.

    def show(
        self, stage: str, done: SupportsInt, total: int | None = None, **figures: SupportsFloat
    ) -> None:
        """Show how much of a stage is done, with a bar if its total is known, and named figures."""
        if not self.wanted:
            warn_if_long()
            return
        self._updates += 1
        is_too_soon = self._updates > _ALWAYS_DRAWN and time.monotonic() < self._drawn_at + _PAUSE
        if is_too_soon and done != total:
            return

        if total is None:
            parts = [f"{done}"]
        else:
            bar = "#" * (_BAR_WIDTH * int(done) // total)
            parts = [f"[{bar:<{_BAR_WIDTH}}] {done}/{total}"]
        parts += [f"{name.replace('_', ' ')} {figure:.3f}" for name, figure in figures.items()]
        self._draw(f"{stage}: {', '.join(parts)}")

    def end(self) -> None:
        """Wipe the line."""
        if self.wanted:
            self._draw("", end="\r")

    def _draw(self, text: str, end: str = "") -> None:
        print(f"\r{text:<{_LINE_WIDTH}}", end=end, file=sys.stderr, flush=True)
        self._drawn_at = time.monotonic()
