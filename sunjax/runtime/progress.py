"""Progress reports on standard error. They run only when the caller asks for them."""

import sys
import time
from typing import Any


def show_bar(done: int, total: int) -> None:
    """Redraw a bar, and end its line when the work is done."""
    bar = "#" * (30 * done // total)
    end = "\n" if done == total else ""
    print(f"\r[{bar:<30}] {done}/{total}", end=end, file=sys.stderr, flush=True)


def show_fit(step: Any, log_likelihood: Any) -> None:
    """One line per step of a fit, thinning out on a long run."""
    if step < 50 or step % 50 == 0:
        print(f"step {step:4d}  log likelihood {log_likelihood:.4f}", file=sys.stderr)


class Status:
    """One line that says how far the stages of a call have come, if it is wanted."""

    def __init__(self, wanted: bool) -> None:
        self.wanted, self.shown = wanted, 0.0

    def show(self, stage: str, done: Any, distance: Any = None) -> None:
        """Redraw it, at most ten times a second."""
        if not self.wanted or time.monotonic() < self.shown + 0.1:
            return
        text = f"{stage}: {done}" + ("" if distance is None else f", distance {distance:.3f}")
        print(f"\r{text:<70}", end="", file=sys.stderr, flush=True)
        self.shown = time.monotonic()

    def end(self) -> None:
        """Wipe it."""
        if self.wanted:
            print(f"\r{'':<70}\r", end="", file=sys.stderr, flush=True)
