"""The loop over batches, whose threads must change nothing but the time."""

import signal
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sunjax
from sunjax.learning.conditionals import approximate_all, draw_paths
from sunjax.models.series import Series
from sunjax.numerics.uniforms import seed_of
from sunjax.runtime import cores
from sunjax.runtime.compiling import SMALL
from sunjax.smoothing.ep import no_sites
from tests.cases import key


@pytest.fixture(autouse=True)
def three_cores(monkeypatch):
    monkeypatch.setattr(cores, "num_cores", lambda: 3)


def forget(*_):
    return None


def digits(stop):
    """Writes the batches' numbers one after another, until the result passes `stop`."""
    return cores.BatchLoop(1).run(
        lambda first: first,
        lambda first: jnp.asarray(first, np.int32),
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

    def work(first):
        seen.append((threading.current_thread(), jnp.zeros(()).dtype))
        if first:
            together.wait()
        return jnp.zeros(())

    cores.BatchLoop(1).run(int, work, forget, None, range(4))
    threads, dtypes = zip(*seen, strict=True)
    assert threads[0] is threading.current_thread() and len(set(threads)) == 4
    assert set(dtypes) == {np.dtype("float64")}


@pytest.mark.parametrize("order", [SMALL, SMALL + 1])
def test_only_the_work_on_small_matrices_leaves_the_callers_thread(order):
    threads = {"prepare": set(), "work": set()}

    def note(part):
        return lambda _: threads[part].add(threading.current_thread()) or jnp.zeros(())

    cores.BatchLoop(order).run(note("prepare"), note("work"), forget, None, range(5))
    assert threads["prepare"] == {threading.current_thread()}
    assert (threads["work"] == threads["prepare"]) == (order > SMALL)


@pytest.mark.slow
@pytest.mark.parametrize("order", [SMALL, SMALL + 1])
def test_the_joint_samplers_threads_call_no_lapack(order):
    n, one = 200, np.eye(order, dtype=np.float32)
    dense = np.broadcast_to(one + 0.1, (n, order, order))
    model = sunjax.DynamicProbit(dense, dense / 3, dense, dense, one[0], one + 0.1)
    models, y = jax.tree.map(lambda x: jnp.stack([x, x]), model), jnp.ones((n, order))

    def work(models):
        at = approximate_all(models, Series(y, None, n), no_sites(y.shape, y.dtype))
        return at, draw_paths(seed_of(key()), jnp.arange(2), at, 1)

    assert ("lapack" in jax.jit(work).lower(models).as_text()) == (order > SMALL)


def test_an_error_in_a_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        cores.BatchLoop(1).run(int, lambda i: jnp.asarray(1 / (2 - i)), forget, None, range(5))


def test_ctrl_c_does_not_wait_for_the_threads(request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    release, ended = threading.Event(), []

    def work(first):
        if first == 1:
            signal.raise_signal(signal.SIGINT)
        if first:
            ended.append(release.wait(60))
        return jnp.zeros(())

    with pytest.raises(KeyboardInterrupt):
        cores.BatchLoop(1).run(int, work, forget, None, range(100))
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
            print(cores.BatchLoop(1).run(int, jnp.asarray, add, 0, range(5)))
        threading.Thread(target=work).start()"""
    assert subprocess.check_output([sys.executable, "-c", script]).strip() == b"10"
