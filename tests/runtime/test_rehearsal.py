import contextlib
import threading

import jax
import numpy as np
import pytest

import sunjax
from sunjax.runtime.compiling import compiled, staged
from sunjax.runtime.control import count_up, loop
from sunjax.runtime.progress import show_bar
from tests.cases import count_compilations, key


@contextlib.contextmanager
def compilations():
    """The names of the programs that this thread compiles, and of those that others do."""
    me = threading.current_thread()

    def count(here):
        return count_compilations(
            lambda name: "lambda" not in name and (threading.current_thread() is me) == here
        )

    with count(True) as here, count(False) as elsewhere:
        yield here, elsewhere


def toy():
    """A staged function that doubles x up to 100, and a list of its runs."""
    runs = []

    @compiled()
    def double(x):
        return 2 * x

    @compiled()
    def is_small(x):
        return x.sum() < 100

    @compiled()
    def halve(x):
        return x / 2

    @staged()
    def run(x):
        runs.append(None)
        x = loop(is_small, double, x)
        x = loop(lambda x: np.asarray(x)[0] > 1000, halve, x, rare=True)
        show_bar(1, 1)
        return count_up(lambda x, _: (double(x), x), x, 2)[:, 0]

    return run, runs


def test_only_a_call_at_new_shapes_is_rehearsed_and_it_leaves_no_trace(capsys):
    run, runs = toy()
    with compilations() as (here, elsewhere):
        assert run(np.float32([3])).tolist() == [192, 384]
    assert not here and sorted(elsewhere) == ["jit(double)", "jit(is_small)"]
    assert len(runs) == 2 and capsys.readouterr().err.count("1/1") == 1
    with compilations() as (here, elsewhere):
        assert run(np.float32([1600])).tolist() == [800, 1600]
    assert len(runs) == 3 and here == ["jit(halve)"] and not elsewhere


@pytest.mark.parametrize("case", ["a setting of this thread", "a chosen device"])
def test_no_program_is_compiled_that_the_real_call_could_not_use(case):
    run, x = toy()[0], np.float32([3])
    if case == "a chosen device":
        x = jax.device_put(x, jax.devices()[0])
    with jax.enable_x64(case != "a chosen device"), compilations() as (here, elsewhere):
        assert run(x).tolist() == [192, 384]
    assert "jit(double)" in here and not elsewhere


def test_what_is_computed_while_tracing_is_real():
    constant = compiled()(lambda x: x + 1)

    @compiled()
    def scaled(x):
        with jax.ensure_compile_time_eval():
            factor = float(constant(np.float32(2)))
        return factor * x

    assert staged()(scaled)(np.float32(5)) == 15


CALLS = {
    "ep": sunjax.ep_smoother,
    "loo": sunjax.loo,
    "filter": lambda *a: sunjax.run_filter(key(), *a, sunjax.RaoBlackwell(300)),
    "fit": lambda *a: sunjax.fit_W(key(), *a),
    "posterior": lambda *a: sunjax.sample_posterior(key(), *a, 23),
    "smoothing": lambda *a: sunjax.sample_smoothing(key(), *a, 23),
}


@pytest.mark.slow
def test_the_library_compiles_each_stage_once():
    data = sunjax.datasets.seattle_rain()
    model, y = sunjax.regression(data.X[:57], W=0.01), data.y[:57]
    rehearsed = []
    for name, call in CALLS.items():
        with compilations() as (here, elsewhere):
            assert call(model, y).ok
        assert not set(here) & set(elsewhere), name
        rehearsed += elsewhere
    assert {"jit(_filter)", "jit(_choose_paths)", "jit(_collect)"} <= set(rehearsed)
