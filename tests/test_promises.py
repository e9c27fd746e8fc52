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
RELEASED = json.loads((STORED / "interface.json").read_text())
TRUTH = oracles.quadrature(cases.walk(len(Y), W=0.1), Y)
current_interface = functools.cache(write.interface)


@functools.cache
def released_objects():
    return pickle.loads((STORED / "release.pickle").read_bytes())


@pytest.mark.parametrize("name", RELEASED)
def test_the_released_interface_stands(name):
    old, new = RELEASED[name], current_interface()[name]
    if not old or isinstance(old[0], str):  # People unpack results, so no field may be added.
        assert new == old
        return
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


def test_pickled_models_results_and_functions_load():
    old = released_objects()
    chex.assert_trees_all_equal(old["model"], sunjax.level(0.1))
    chex.assert_trees_all_equal(old["fit"].model.F, old["model"].F)
    assert old["methods"][-1] == sunjax.Lookahead(PARTICLES)
    assert all(item is getattr(sunjax, name) for name, item in old["names"].items())
    chex.assert_trees_all_close(old["partial"](Y[:SAVED_AT]), old["ep"], atol=1e-3)
    assert_allclose(old["sun"].mean(), TRUTH.filter_mean[2], atol=1e-3)


def test_an_old_pickle_loads_before_sunjax_is_imported():
    script = "import pickle; pickle.loads(b'csunjax.gaussian.chain\\nSteps\\n.')"
    subprocess.run([sys.executable, "-c", script], cwd=STORED.parent.parent, check=True)


def test_new_pickles_name_no_source_file():
    data = pickle.dumps(released_objects())
    assert b"sunjax." not in data.replace(b"sunjax.datasets", b"")
    chex.assert_trees_all_equal(pickle.loads(data)["filtered"], released_objects()["filtered"])
    assert repr(sunjax.DynamicProbit) == "<class 'sunjax.DynamicProbit'>"
