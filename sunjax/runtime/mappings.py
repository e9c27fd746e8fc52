"""Keeping a process alive that compiles at many shapes.

On a CPU each compiled kernel holds a few memory mappings, and JAX keeps every program. Linux
allows a process 65,530 mappings by default, and XLA aborts once they run out. A sampler holds
about 1,500, so a loop over some forty shapes would get there.
"""

import functools
import gc
import warnings
from pathlib import Path

import jax

from sunjax.runtime.internals import after_compiling

_USABLE = 0.8  # The share of the free mappings to use up. The rest must hold the next program.
_CHECK_EVERY = 0.1  # Seconds of compiling. Counting the mappings takes milliseconds.

_unchecked = 0.0  # The seconds of compiling since the mappings were last counted.
_kept = 0  # The mappings that outlived the last release, which another would not free either.


def _in_use() -> int:
    """The number of mappings that this process holds."""
    return Path("/proc/self/maps").read_bytes().count(b"\n")


def _allowed() -> int:
    """The most mappings that Linux allows a process."""
    return int(Path("/proc/sys/vm/max_map_count").read_text())


@functools.cache
def watch_mappings() -> None:
    """Make room whenever JAX has compiled something, from the first call of this function on.

    It listens to JAX itself, because `vmap` compiles without calling the library.
    """
    after_compiling(_count_seconds)


def _count_seconds(seconds: float) -> None:
    global _unchecked
    _unchecked += seconds
    if _unchecked > _CHECK_EVERY:
        _unchecked = 0.0
        make_room()


@functools.cache
def _warn_once() -> None:
    message = (
        "This process has compiled so many programs that it is running out of memory mappings, so "
        "sunjax called jax.clear_caches(). Results do not change, but every program will compile "
        "again. Use fewer shapes, or raise vm.max_map_count."
    )
    # It is no `SunjaxWarning`, which users may make an error, since no result is in doubt.
    warnings.warn(message, RuntimeWarning, stacklevel=1)


def make_room() -> None:
    """Drop JAX's compiled programs if mappings are running out. Each returns when next called."""
    global _kept
    try:
        in_use = _in_use()
        allowed = _allowed()
    except OSError:  # Not Linux.
        return
    if in_use > _kept + _USABLE * (allowed - _kept):
        jax.clear_caches()
        gc.collect()
        _kept = _in_use()
        _warn_once()
