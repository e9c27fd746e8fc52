"""Programs written for a release keep working, and the data that they stored keeps opening."""

import functools
import json
import pickle
import subprocess
import sys
from pathlib import Path

import chex
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sunjax
from tests import cases, oracles
from tests.cases import key
from tests.stored import write
from tests.stored.write import PARTICLES, SAVED_AT, Y

STORED = Path(write.__file__).parent
RELEASES = {"593352f": STORED, "c581666": STORED / "c581666", "89b47c7": STORED / "89b47c7"}
RELEASED = {
    f"{release}:{name}": entry
    for release, folder in (RELEASES | {"d48cdb0": STORED / "d48cdb0"}).items()
    for name, entry in json.loads((folder / "interface.json").read_text()).items()
}
TRUTH = oracles.quadrature(cases.walk(len(Y), W=0.1), Y)
current_interface = functools.cache(write.interface)


@functools.cache
def released_objects(release="593352f"):
    return pickle.loads((RELEASES[release] / "release.pickle").read_bytes())


@pytest.mark.parametrize("name", RELEASED)
def test_the_released_interface_stands(name):
    old, new = RELEASED[name], current_interface()[name.split(":")[1]]
    if not old or isinstance(old[0], str):  # People unpack results, so no field may be added.
        assert new == old
        return
    if name.endswith(":EKF"):  # The changelog gives the one default that changed on purpose.
        old = [[*x[:2], "None"] if x[0] == "iterations" else x for x in old]
    assert [x for x in new if x in old] == old
    added = [x for x in new if x not in old]
    assert all(kind == "KEYWORD_ONLY" and default is not None for _, kind, default in added)


def test_a_binary_model_has_its_six_leaves():
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(sunjax.level(1))]
    assert paths == [".F", ".G", ".W", ".V", ".a0", ".P0"]


@pytest.mark.parametrize("file", ["format_1.npz", "format_2.npz", "format_3.npz", "release.pickle"])
def test_a_stream_resumes_from_what_a_release_stored(file):
    pickled = file.endswith("pickle")
    state = released_objects()["filtered"].state if pickled else sunjax.load_state(STORED / file)
    model, method = sunjax.level(0.1), sunjax.Lookahead(PARTICLES)
    result = sunjax.run_filter(key(), model, Y[SAVED_AT:], method, state=state)
    rest = TRUTH.log_likelihood - TRUTH.cumulative_log_likelihood[SAVED_AT - 1]
    assert result.ok and result.state.time == len(Y)
    assert abs(result.log_likelihood - rest) < 4 / PARTICLES**0.5
    error = np.abs(result.mean - TRUTH.filter_mean[SAVED_AT:])
    assert (error < 4 * TRUTH.filter_sd[SAVED_AT:] / PARTICLES**0.5).all()


@pytest.mark.slow
@pytest.mark.parametrize("pickled", [False, True])
@pytest.mark.parametrize("name", ["ordinal", "censored", "binomial"])
def test_a_stream_of_another_outcome_resumes_from_what_a_release_stored(name, pickled):
    (model, y), old = write.outcomes()[name], released_objects("c581666")[name]
    state = old["filtered"].state
    state = state if pickled else sunjax.load_state(RELEASES["c581666"] / f"{name}.npz")
    # A window that is read from a file gains a state offset of zero.
    offset, steps = state.lag.steps.state_offset, state.lag.steps._replace(state_offset=None)
    plain = state._replace(lag=state.lag._replace(steps=steps))
    chex.assert_trees_all_equal((plain, old["model"]), (old["filtered"].state, model))
    assert not np.any(offset)
    result = sunjax.run_filter(key(), model, y[SAVED_AT:], sunjax.Lookahead(PARTICLES), state=state)
    whole, first = (sunjax.ep_smoother(model, x) for x in (y, y[:SAVED_AT]))
    rest = whole.log_likelihood - first.log_likelihood
    assert result.ok and abs(result.log_likelihood - rest) < 4 / PARTICLES**0.5
    assert abs(result.mean[-1] - whole.mean[-1]) < 4 * (whole.cov[-1] / PARTICLES) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize("pickled", [False, True])
def test_a_stream_with_a_state_offset_resumes_from_format_5(pickled):
    path = RELEASES["89b47c7"] / "format_5.npz"
    old = released_objects("89b47c7")["drifting"]
    with np.load(path) as archive:
        assert archive["format"] == 5
    chex.assert_trees_all_equal(sunjax.load_state(path), old["filtered"].state)
    chex.assert_trees_all_equal(old["model"], write.drifting_model())
    state = old["filtered"].state if pickled else sunjax.load_state(path)
    method = sunjax.Lookahead(PARTICLES)
    result = sunjax.run_filter(key(), old["model"], Y[SAVED_AT:], method, state=state)
    whole, first = (sunjax.ep_smoother(old["model"], y) for y in (Y, Y[:SAVED_AT]))
    rest = whole.log_likelihood - first.log_likelihood
    assert result.ok and abs(result.log_likelihood - rest) < 4 / PARTICLES**0.5
    assert abs(result.mean[-1] - whole.mean[-1]) < 4 * (whole.cov[-1] / PARTICLES) ** 0.5


@pytest.mark.slow
def test_a_pickled_ekf_filters_as_it_did():
    old = released_objects("89b47c7")
    assert old["methods"][0] == sunjax.EKF(iterations=20)
    result = sunjax.run_filter(key(), old["model"], Y, old["methods"][0])
    assert_allclose(result.mean, old["ekf_means"], atol=1e-5)


def test_a_pickled_step_and_the_outcomes_of_amounts_and_shares_load():
    old = released_objects("89b47c7")
    assert isinstance(old["step"], sunjax.FilterStep)
    chex.assert_trees_all_equal(old["outcomes"], [sunjax.Gamma(2.0), sunjax.Beta(5.0)])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["censored", "binomial"])
def test_pickled_closed_forms_of_other_outcomes_still_compute(name):
    (model, y), old = write.outcomes()[name], released_objects("c581666")[name]
    expected = sunjax.sun_filter(model, y[:3])
    chex.assert_trees_all_close(old["exact"].filtering(2), expected.filtering(2), atol=1e-5)
    assert_allclose(old["exact"].observation_log_prob(2), expected.observation_log_prob(2), 1e-4)
    chex.assert_trees_all_close(old["smoother"].marginal(2), expected.filtering(2), atol=1e-5)


def test_pickled_models_with_times_and_several_series_load():
    old = released_objects("c581666")
    chex.assert_trees_all_close(old["timed"], write.timed(), atol=1e-7)
    assert old["timed"].window(2, 4).num_steps == 2 and old["fed_back"].y.shape == (3, 2, 1)
    assert old["choice"].outcome == sunjax.Categorical() and old["mixed"].offset.tolist() == [1, 2]


@pytest.mark.parametrize("release", RELEASES)
def test_pickled_models_results_and_functions_load(release):
    old = released_objects(release)
    chex.assert_trees_all_equal(old["model"], sunjax.level(0.1))
    chex.assert_trees_all_equal(old["fit"].model.F, old["model"].F)
    assert old["methods"][-1] == sunjax.Lookahead(PARTICLES)
    assert all(item is getattr(sunjax, name) for name, item in old["names"].items())
    chex.assert_trees_all_close(old["partial"](Y[:SAVED_AT]), old["ep"], atol=1e-3)
    assert_allclose(old["sun"].mean(), TRUTH.filter_mean[2], atol=1e-3)


def test_an_old_pickle_loads_before_sunjax_is_imported():
    script = "import pickle; pickle.loads(b'csunjax.gaussian.chain\\nSteps\\n.')"
    subprocess.run([sys.executable, "-c", script], cwd=STORED.parent.parent, check=True)


def test_a_class_loads_from_the_file_that_an_early_protocol_named():
    for name, home in json.loads((RELEASES["89b47c7"] / "homes.json").read_text()).items():
        assert pickle.loads(f"c{home}\n{name}\n.".encode()) is getattr(sunjax, name)


def test_new_pickles_name_no_source_file():
    data = pickle.dumps({**released_objects("c581666"), **released_objects()})
    assert b"sunjax." not in data.replace(b"sunjax.datasets", b"")
    chex.assert_trees_all_equal(pickle.loads(data)["filtered"], released_objects()["filtered"])
    assert pickle.loads(pickle.dumps(sunjax.DynamicProbit, 2)) is sunjax.DynamicProbit
