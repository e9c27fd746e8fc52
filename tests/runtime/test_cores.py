"""The loop over batches, whose threads must change nothing but the time."""

import signal
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sunjax.runtime import cores


@pytest.fixture(autouse=True)
def three_cores(monkeypatch):
    monkeypatch.setattr(cores, "num_cores", lambda: 3)


def digits(stop):
    """Writes the batches' numbers one after another, until the result passes `stop`."""
    return cores.BatchLoop().run(
        lambda first, _: jnp.asarray(first, np.int32),
        lambda _, so_far, digit: 10 * so_far + digit,
        jnp.int32(0),
        range(1, 10, 2),
        lambda so_far: so_far < stop,
    )


@pytest.mark.parametrize("run", [digits, jax.jit(digits)])
def test_batches_are_taken_in_order_and_none_after_the_end(run):
    assert [run(stop) for stop in (0, 100, 10**6)] == [0, 135, 13579]


def test_batches_after_the_first_run_side_by_side_with_the_callers_precision(float64):
    together, seen = threading.Barrier(3, timeout=60), []

    def work(first, _):
        seen.append((threading.current_thread(), jnp.zeros(()).dtype))
        if first:
            together.wait()
        return jnp.zeros(())

    cores.BatchLoop().run(work, lambda *_: None, None, range(4))
    threads, dtypes = zip(*seen, strict=True)
    assert threads[0] is threading.current_thread() and len(set(threads)) == 4
    assert set(dtypes) == {np.dtype("float64")}


def test_an_error_in_a_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        cores.BatchLoop().run(
            lambda first, _: jnp.asarray(1 / (2 - int(first))), lambda *_: None, None, range(5)
        )


def test_ctrl_c_does_not_wait_for_the_threads(request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    release, ended = threading.Event(), []

    def work(first, _):
        if first == 1:
            signal.raise_signal(signal.SIGINT)
        if first:
            ended.append(release.wait(60))
        return jnp.zeros(())

    with pytest.raises(KeyboardInterrupt):
        cores.BatchLoop().run(work, lambda *_: None, None, range(100))
    assert not ended
    release.set()


@pytest.mark.slow
def test_the_loop_runs_after_the_main_thread_has_ended():
    script = """if True:
        import threading, jax.numpy as jnp
        from sunjax.runtime import cores
        cores.num_cores = lambda: 3
        def work():
            threading.main_thread().join()
            add = lambda _, total, x: total + x
            print(cores.BatchLoop().run(lambda i, _: jnp.asarray(i), add, 0, range(5)))
        threading.Thread(target=work).start()"""
    assert subprocess.check_output([sys.executable, "-c", script]).strip() == b"10"
