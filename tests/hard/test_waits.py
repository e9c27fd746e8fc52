"""A long call says so once. The patience is patched, so no test depends on the machine's speed."""

import functools
import types
import warnings

import numpy as np
import pytest

import sunjax
from sunjax.inputs.warning import held_back
from sunjax.runtime import waiting
from sunjax.runtime.progress import Status
from sunjax.runtime.threads import side_by_side
from tests.cases import said

FRAME = {"y": np.random.default_rng(0).normal(size=96)}


@pytest.fixture
def clock(monkeypatch):
    """A clock that stands still until a test moves its `now`."""
    clock = types.SimpleNamespace(now=0.0)
    clock.monotonic = lambda: clock.now
    monkeypatch.setattr(waiting, "time", clock)
    return clock


@pytest.mark.parametrize("look", [lambda: waiting.wait_for(0), lambda: Status(False).show("", 1)])
def test_the_stages_of_a_call_add_up_even_where_warnings_are_held_back(clock, look):
    @waiting.one_call("The stage's remedy.")
    def stage():
        clock.now += 0.4 * waiting.PATIENCE
        with held_back():
            look()

    @waiting.one_call("The call's remedy.")
    def call(stages, progress=False):
        Status(progress)
        for _ in range(stages):
            stage()

    message = said(call, 9)[1]
    assert message.count("Ctrl-C") == 1 and message.endswith("The call's remedy.")
    assert not said(call, 2)[1]
    assert not said(call, 9, progress=True)[1]


def test_a_call_predicts_its_wait_once(clock):
    @waiting.one_call()
    def refit_thrice(seconds):
        for _ in range(3):
            waiting.expect(seconds, "")
            clock.now += seconds
            waiting.warn_if_long()

    assert said(refit_thrice, 120)[1].count("Ctrl-C") == 1
    assert not said(refit_thrice, 1)[1]


@functools.cache
def report():
    return sunjax.infer("y ~ level()", FRAME)


CALLS = {
    "infer": lambda _: sunjax.infer("y ~ level()", FRAME),
    "impact": lambda _: sunjax.impact("y ~ level()", FRAME, start=84),
    "update": lambda result: result.update({"y": [0.5]}),
    "backtest": lambda result: result.backtest(2, start=48),
    "residuals": lambda result: result.residuals(),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_a_long_call_on_a_frame_warns_at_the_users_line(name, monkeypatch):
    monkeypatch.setattr(waiting, "PATIENCE", np.inf)
    result = report()
    assert not said(CALLS[name], result)[1]
    monkeypatch.setattr(waiting, "PATIENCE", 0.0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        CALLS[name](result)
    (warning,) = [x for x in caught if "has computed" in str(x.message)]
    assert warning.filename == __file__ and "num_samples" in str(warning.message)


def test_work_on_threads_warns_at_the_users_line(monkeypatch):
    monkeypatch.setattr(waiting, "PATIENCE", 0.0)
    call = waiting.one_call()(lambda: list(side_by_side(waiting.wait_for, [1, 2], True)))
    with pytest.warns(sunjax.SunjaxWarning, match="has computed") as caught:
        call()
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.slow
def test_a_fit_that_shows_its_progress_does_not_warn(monkeypatch, capsys):
    monkeypatch.setattr(waiting, "PATIENCE", 0.0)
    assert not said(sunjax.infer, "y ~ level()", FRAME, progress=True)[1]
    assert "proposing" in capsys.readouterr().err
