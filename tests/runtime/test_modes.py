"""JAX's strict modes, other kinds of key, and mixed precisions."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sunjax
from tests import cases
from tests.cases import key
from tests.entry_points import ENTRY_POINTS


@pytest.mark.slow
@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_every_entry_point_maps_under_the_strict_modes_and_keeps_float32(float64, name):
    model, y, _ = cases.padded_case("general")
    batch = jax.tree.map(lambda x: x[None], (key(), jax.tree.map(np.float32, model), y))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        leaves = jax.tree.leaves(jax.eval_shape(jax.vmap(ENTRY_POINTS[name]), *batch))
    assert leaves and all(x.shape[0] == 1 and x.dtype != np.float64 for x in leaves)


@pytest.mark.slow
def test_valid_input_runs_under_the_debugging_modes(unoptimised):
    y = [1, 0, None, 1, 1, 0]
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
        jax.debug_key_reuse(True),
    ):
        model = sunjax.level(0.1) + sunjax.regression(np.ones((6, 1)), W=0.0)
        results = [
            sunjax.loo(model, y),
            sunjax.fit_W(key(), model, y),
            sunjax.sample_posterior(key(), model, y, 10),
            sunjax.sample_smoothing(key(), model, y, 10),
            sunjax.run_filter(key(), model, y, sunjax.RaoBlackwell(100), num_draws=5),
        ]
    assert all(x.ok for x in results)


def test_rbg_keys_under_vmap_give_the_single_calls():
    keys = jax.random.split(jax.random.key(0, impl="rbg"), 3)

    def states(key):
        return sunjax.simulate(key, sunjax.level(1), 4).states

    assert_allclose(jax.vmap(states)(keys), [states(key) for key in keys], atol=1e-5)


def test_a_float64_model_is_refused_once_float64_is_off():
    with jax.enable_x64(True):
        model = sunjax.level(0.1)
    with pytest.raises(ValueError, match=r"float64.*float32"):
        sunjax.ep_smoother(model, [1, 0])


def test_no_counter_wraps():
    with pytest.raises(ValueError, match="above the limit"):
        sunjax.Bootstrap(2**31)
    with pytest.raises(ValueError, match="above the limit"):
        sunjax.truncated_normal(key(), [0], [[1]], 0, 1, 2**31)
    (model, y, _), method = cases.padded_case("general"), sunjax.EKF()
    state = sunjax.warm_start(method, np.eye(2))._replace(time=np.int32(2**31 - 3))
    with pytest.warns(sunjax.SunjaxWarning, match="2³¹ steps"):
        assert not sunjax.run_filter(key(), model, y, method, state=state).ok
