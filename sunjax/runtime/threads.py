"""Batches side by side on a CPU, where a scan keeps only one core busy."""

import collections
import contextvars
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np

from sunjax.runtime.placement import in_float64
from sunjax.runtime.waiting import warn_if_long

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 4  # Each holds a batch in memory, and all share Python's lock.


def _num_threads() -> int:
    """One for each core that this process may use, up to `_MOST_THREADS`."""
    cores = os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):
        cores = min(cores, len(os.sched_getaffinity(0)))
    return min(cores, _MOST_THREADS)


def side_by_side(
    function: Callable[[Item], Result], items: Iterable[Item], is_compiled: bool = False
) -> Iterator[Result]:
    """`map` in float64, on threads, which keeps the order and runs only a few items ahead.

    The first item runs alone, so that its program is compiled once, unless that `is_compiled`.
    """
    device = jax.default_device.value
    num_threads = _num_threads()

    def run(item: Item) -> Result:
        # A new thread does not inherit JAX's settings.
        with jax.default_device(device), in_float64(), np.errstate(all="ignore"):
            return function(item)

    pending: collections.deque[Future[Result]] = collections.deque()

    def next_result() -> Result:
        result = pending.popleft().result()
        warn_if_long()
        return result

    with ThreadPoolExecutor(num_threads) as pool:
        for i, item in enumerate(items):
            if i == 0 and not is_compiled:
                yield run(item)
                continue
            context = contextvars.copy_context()  # It has the call's clock and its held warnings.
            pending.append(pool.submit(context.run, run, item))
            if len(pending) > num_threads:
                yield next_result()
        while pending:
            yield next_result()
