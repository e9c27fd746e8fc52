"""A model keeps its pieces, and one from an earlier release gets them as it is unpickled."""

import functools
import lzma
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sunjax
from sunjax.models.columns import fixed_states
from sunjax.models.notes import Notes
from sunjax.models.pieces import states_of_kind
from tests.stored import write_models

STORED = Path(write_models.__file__).parent


@functools.cache
def released():
    return pickle.loads(lzma.decompress((STORED / "89b47c7" / "models.pickle.xz").read_bytes()))


def kinds(model):
    return [(piece.kind, piece.num_states) for piece in model._rows.pieces]


def test_pieces_last_as_long_as_their_matrices():
    def look(w):
        model = sunjax.regression(np.ones((5, 3)), W=[w, 0, 0]) + sunjax.seasonal(4, 2)
        built = [("general", 1), ("fixed", 2), ("fixed harmonic", 2), ("fixed harmonic", 1)]
        assert kinds(model) == kinds(model.window(1, 3)) == kinds(model.replace(V=2.0)) == built
        assert kinds(sunjax.stack_series([model, model])) == 2 * built
        drifting = [("general", 1), ("general", 2), ("harmonic", 2), ("harmonic", 1)]
        assert kinds(model.replace(W=w)) == drifting
        assert kinds(model.replace(G=0.5) + sunjax.level(0.0)) == [("general", 6), ("fixed", 1)]

    jax.eval_shape(look, 0.1)


@pytest.mark.parametrize("name", ["even", "timed", "stopped"])
def test_a_model_with_the_notes_of_a_release_has_the_same_seasons(name):
    record = released()[name]
    assert b"_Notes" in record["pickles"][1]
    models = [pickle.loads(data) for data in record["pickles"]]
    for model in *models, pickle.loads(pickle.dumps(models[0])):
        assert type(model._rows) is Notes and model._rows.offset.tolist() == [0.1]
        assert_array_equal(model._rows.rotations, record["rotations"])
        for new, old in zip(write_models.as_columns(model), record["as_columns"], strict=True):
            assert_allclose(new, old, atol=1e-6)


def test_the_fixed_states_that_a_release_noted_become_pieces():
    model = pickle.loads(released()["stopped"]["pickles"][1])
    is_fixed = states_of_kind(model._rows.pieces, "fixed", model.num_states)
    assert np.flatnonzero(is_fixed).tolist() == [0, 1, 5, 6, 7, 8, 9]
    assert_array_equal(fixed_states(model), is_fixed)


def test_the_oldest_notes_keep_their_times():
    model = pickle.loads((STORED / "c581666" / "release.pickle").read_bytes())["timed"]
    assert type(model._rows) is Notes and model._rows.gaps.tolist() == [1, 1, 2, 0, 4, 1.5]
    assert (model + model).window(2, 4)._rows.gaps.tolist() == [2, 0]


@pytest.mark.slow
def test_a_model_with_the_notes_of_a_release_smooths_as_it_did():
    record = released()["timed"]
    result = sunjax.ep_smoother(pickle.loads(record["pickles"][1]), write_models.Y)
    assert result.ok
    assert_allclose(result.mean, record["mean"], atol=1e-4)
