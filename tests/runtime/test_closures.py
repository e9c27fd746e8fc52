import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sunjax
from tests.cases import count_compilations


@pytest.mark.parametrize("kind", [float, np.array, jnp.array])
def test_map_batch_sees_a_changed_closure_and_compiles_equal_calls_once(kind):
    scale, x = kind(2.0), np.arange(3.0)

    def function(x):
        return jax.lax.fori_loop(0, 2, lambda _, x: jax.nn.relu(x) * scale, x)

    assert_allclose(sunjax.map_batch(function, x), 4 * x)
    scale = kind(3.0)
    assert_allclose(sunjax.map_batch(function, x), 9 * x)
    scale = kind(3.0)
    with count_compilations() as compiled:
        assert_allclose(sunjax.map_batch(lambda x: function(x), x), 9 * x)
    assert not compiled


def test_map_batch_sees_an_array_that_changed_in_place_and_a_new_branch():
    table, options = np.ones(4), {"square": False}

    def function(x):
        return (x * x if options["square"] else x) * table

    sunjax.map_batch(function, np.full(2, 3.0))
    table[0] = 5
    assert sunjax.map_batch(function, np.full(2, 3.0))[0, 0] == 15
    options["square"] = True
    assert sunjax.map_batch(function, np.full(2, 3.0))[0, 0] == 45


def test_map_batch_may_close_over_a_tracer():
    slope = jax.grad(lambda a: sunjax.map_batch(lambda x: a * a * x, np.ones(2)).sum())
    assert [slope(1.0), slope(2.0)] == [4, 8]
