"""A loop over batches that uses several cores.

XLA runs a scan over small matrices on one core, and runs one thread's programs one after another.
So only programs that are called from several threads run side by side.
"""

import contextlib
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import lax

from sunjax.runtime.compiling import SMALL
from sunjax.runtime.devices import is_on_one_cpu, mesh_of
from sunjax.runtime.internals import is_eager
from sunjax.runtime.waiting import State, one_call, wait_for, wait_until

_MOST_THREADS = 8  # Each holds a batch in memory.


def num_cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _suits_threads(tree: Any) -> bool:
    arrays = [x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array)]
    return all(map(is_on_one_cpu, arrays)) and mesh_of(arrays).empty


class BatchLoop:
    """A loop for one kind of work on matrices up to this order. It may be run several times.

    The caller's thread does the very first batch alone, so the programs are traced and compiled
    there, and once. From then on, outside `jit` and on a CPU, other threads work ahead.
    """

    def __init__(self, order: int) -> None:
        # A batch of LAPACK calls holds one of XLA's threads while it waits for the others, so
        # several at once can wait for ever.
        self.threads, self.most = 1, min(num_cores(), _MOST_THREADS) if order <= SMALL else 1

    def run(
        self,
        prepare: Callable[[Any], Any],
        work: Callable[[Any], Any],
        take: Callable[[Any, State, Any], State],
        state: State,
        firsts: range,
        unfinished: Callable[[State], Any] = lambda _: True,
    ) -> State:
        """`state = take(first, state, work(prepare(first)))` for each first, while unfinished.

        Only `work` leaves the caller's thread, so a function of the user's belongs in `prepare`.
        """
        if not is_eager():
            return lax.while_loop(
                lambda at: (at[0] < np.uint32(firsts.stop)) & unfinished(at[1]),
                lambda at: (at[0] + firsts.step, take(*at, work(prepare(at[0])))),
                (np.uint32(firsts.start), state),
            )[1]
        x64, device = jax.enable_x64.value, jax.default_device.value

        def in_thread(batch: Any) -> Any:
            # JAX keeps these settings for each thread. The caller's thread tells of a long wait.
            silence = one_call(silent=True)
            with jax.enable_x64(x64), jax.default_device(device), silence:
                return wait_for(work(batch))

        pool = ThreadPoolExecutor(_MOST_THREADS)
        ahead: dict[int, Future[Any]] = {}
        try:
            for i, first in enumerate(firsts):
                if not wait_for(unfinished(state)):
                    break
                for later in firsts[i : i + self.threads]:
                    if self.threads > 1 and later not in ahead:
                        batch = prepare(np.uint32(later))
                        with contextlib.suppress(RuntimeError):  # Pools close with the main thread.
                            ahead[later] = pool.submit(in_thread, batch)
                if job := ahead.pop(first, None):
                    wait_until(job.done)
                result = job.result() if job else work(prepare(np.uint32(first)))
                self.threads = self.most if _suits_threads(result) else 1
                state = take(np.uint32(first), state, result)
            wait_until(lambda: all(unused.done() for unused in ahead.values()))
        finally:
            pool.shutdown(wait=False)  # After Ctrl-C, the batches that have begun run to their end.
        return state
