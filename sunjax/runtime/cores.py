"""A loop over batches that uses several cores.

XLA runs a scan over small matrices on one core, and runs one thread's programs one after another.
So only programs that are called from several threads run side by side.
"""

import collections
import contextlib
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import lax

from sunjax.runtime.compiling import own_rules
from sunjax.runtime.devices import mesh_of
from sunjax.runtime.internals import is_eager
from sunjax.runtime.waiting import State, one_call, wait_for, wait_until

_MOST_THREADS = 8  # Each holds a batch in memory.


def num_cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _is_on_one_cpu(tree: Any) -> bool:
    devices = {device for x in jax.tree.leaves(tree) for device in x.devices()}
    return [device.platform for device in devices] == ["cpu"] and mesh_of(tree).empty


class BatchLoop:
    """A loop for one kind of work, which may be run several times.

    The caller's thread does the very first batch alone, so the programs are traced and compiled
    there, and once. From then on, outside `jit` and on a CPU, other threads work ahead.
    """

    threads = 1

    def run(
        self,
        work: Callable[[Any, State], Any],
        take: Callable[[Any, State, Any], State],
        state: State,
        firsts: range,
        unfinished: Callable[[State], Any] = lambda _: True,
    ) -> State:
        """`state = take(first, state, work(first, state))` for each of `firsts`, while unfinished.

        `work` may be given an earlier state, and the last state must not depend on which.
        """
        if not is_eager():
            return lax.while_loop(
                lambda at: (at[0] < np.uint32(firsts.stop)) & unfinished(at[1]),
                lambda at: (at[0] + firsts.step, take(*at, work(*at))),
                (np.uint32(firsts.start), state),
            )[1]
        x64, device = jax.enable_x64.value, jax.default_device.value

        def in_thread(first: int, state: State) -> Any:
            # JAX keeps these settings for each thread. The caller's thread tells of a long wait.
            silence = one_call(silent=True)
            with jax.enable_x64(x64), jax.default_device(device), own_rules(), silence:
                return wait_for(work(np.uint32(first), state))

        pool = ThreadPoolExecutor(_MOST_THREADS)
        ahead: collections.deque[Future[Any]] = collections.deque()
        try:
            for i, first in enumerate(firsts):
                if not wait_for(unfinished(state)):
                    break
                if self.threads > 1:
                    with contextlib.suppress(RuntimeError):  # Pools close with the main thread.
                        for later in firsts[i + len(ahead) : i + self.threads]:
                            ahead.append(pool.submit(in_thread, later, state))
                wait_until(lambda: not ahead or ahead[0].done())
                result = ahead.popleft().result() if ahead else work(np.uint32(first), state)
                self.threads = min(num_cores(), _MOST_THREADS) if _is_on_one_cpu(result) else 1
                state = take(np.uint32(first), state, result)
            wait_until(lambda: all(unused.done() for unused in ahead))
        finally:
            pool.shutdown(wait=False)  # After Ctrl-C, the batches that have begun run to their end.
        return state
