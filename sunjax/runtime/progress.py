"""Progress reports on standard error. They run only when the caller asks for them."""

import sys
from typing import Any

import numpy as np


def show_bar(done: int, total: int) -> None:
    """Redraw a bar, and end its line when the work is done."""
    bar = "#" * (30 * done // total)
    end = "\n" if done == total else ""
    print(f"\r[{bar:<30}] {done}/{total}", end=end, file=sys.stderr, flush=True)


def show_fit(step: Any, log_likelihood: Any) -> None:
    """One line per step of a fit, thinning out on a long run."""
    step = int(np.max(step))
    if step < 50 or step % 50 == 0:
        print(f"step {step:4d}  log likelihood {np.mean(log_likelihood):.4f}", file=sys.stderr)
