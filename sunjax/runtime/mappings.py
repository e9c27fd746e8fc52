"""Keeping a process alive that compiles at many shapes.

On a CPU each compiled kernel holds a few memory mappings, and JAX keeps every program. Linux
allows a process 65,530 mappings by default, and XLA aborts once they run out. A sampler or a fit
holds about 1,750, so a loop over forty lengths of a series would get there.
"""

import gc
from pathlib import Path

import jax

_USABLE = 0.8  # Of the free mappings. The rest must hold the next program.
_kept = 0  # The mappings that outlived the last release, which another would not free either.


def _in_use() -> int:
    return Path("/proc/self/maps").read_bytes().count(b"\n")


def _allowed() -> int:
    return int(Path("/proc/sys/vm/max_map_count").read_text())


def make_room() -> None:
    """Drop JAX's compiled programs if mappings are running out. Each returns when next called."""
    global _kept
    try:
        crowded = _in_use() > _kept + _USABLE * (_allowed() - _kept)
    except OSError:  # Not Linux.
        return
    if crowded:
        jax.clear_caches()
        gc.collect()
        _kept = _in_use()
