"""Progress reports on standard error. They run only when the caller asks for them."""

import sys
from typing import Any

import numpy as np

from sunjax.runtime.rehearsal import is_rehearsal


def _write(text: str) -> None:
    if not is_rehearsal():
        print(text, end="", file=sys.stderr, flush=True)


def show_bar(done: int, total: int, label: str = "") -> None:
    """Redraw a bar, and end its line when the work is done."""
    bar = "#" * (30 * done // total)
    end = "\n" if done == total else ""
    _write(f"\r{label}[{bar:<30}] {done}/{total}{end}")


def show_fit(step: Any, log_likelihood: Any) -> None:
    """One line per step of a fit, thinning out on a long run. A negative step is not shown."""
    step = int(np.max(step))
    if step >= 0 and (step < 50 or step % 50 == 0):
        _write(f"step {step:4d}  log likelihood {np.mean(log_likelihood):.4f}\n")
