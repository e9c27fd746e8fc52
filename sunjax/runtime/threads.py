"""Batches side by side on a CPU, where a scan keeps only one core busy."""

import collections
import contextvars
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from sunjax.runtime.placement import in_float64

_MOST_THREADS = 4  # Each holds a batch in memory, and all share Python's lock.


def side_by_side(
    function: Callable[[Any], Any], items: Iterable[Any], is_compiled: bool = False
) -> Iterator[Any]:
    """`map` in float64, on threads. The first item runs alone, unless its program `is_compiled`."""
    device, count = jax.default_device.value, min(os.cpu_count() or 1, _MOST_THREADS)
    count = min(count, len(os.sched_getaffinity(0))) if hasattr(os, "sched_getaffinity") else count

    def run(item: Any) -> Any:
        with jax.default_device(device), in_float64(), np.errstate(all="ignore"):
            return function(item)

    pending: collections.deque[Future] = collections.deque()
    with ThreadPoolExecutor(count) as pool:
        for i, item in enumerate(items):
            if not (i or is_compiled):
                yield run(item)
                continue
            pending.append(pool.submit(contextvars.copy_context().run, run, item))
            if len(pending) > count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
