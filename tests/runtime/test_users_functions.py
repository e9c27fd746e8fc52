"""Nothing about a function of the user's is kept from one call to the next."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sunjax
from tests.cases import key


@pytest.mark.parametrize("kind", [float, np.array, jnp.array])
def test_map_batch_sees_a_changed_closure(kind):
    scale, x = kind(2.0), np.arange(3.0)

    def function(x):
        return jax.lax.fori_loop(0, 2, lambda _, x: jax.nn.relu(x) * scale, x)

    assert_allclose(sunjax.map_batch(function, x), 4 * x)
    scale = kind(3.0)
    assert_allclose(sunjax.map_batch(function, x), 9 * x)


def test_a_second_batch_of_the_librarys_functions_compiles_nothing(count_compilations):
    def spreads(W):
        return sunjax.map_batch(lambda x: sunjax.simulate(key(), sunjax.level(W * x), 3).states, xs)

    xs = np.float32([1, 2])
    first = spreads(1.0)
    with count_compilations() as compiled:
        second = spreads(2.0)
    assert not compiled
    assert_allclose(second[0], first[1], rtol=1e-6)


def test_a_loop_of_the_users_is_compiled_once_for_all_chunks(count_compilations):
    def function(x):
        return jax.lax.fori_loop(0, 2, lambda _, x: x * x, x)

    with count_compilations(lambda name: "scan" in name) as compiled:
        assert_allclose(sunjax.map_batch(function, np.arange(6.0), chunk_size=2), np.arange(6) ** 4)
    assert len(compiled) == 1


@pytest.mark.parametrize("kind", [jax.custom_jvp, jax.custom_vjp])
def test_map_batch_sees_a_changed_derivative_rule(kind):
    same = kind(lambda x: x)
    for factor in 2.0, 3.0:
        if kind is jax.custom_jvp:
            same.defjvps(lambda tangent, *_, factor=factor: factor * tangent)
        else:
            same.defvjp(lambda x: (x, None), lambda _, slope, factor=factor: (factor * slope,))
        outside = jax.grad(lambda x: sunjax.map_batch(lambda x: same(x), x).sum())(np.ones(2))
        assert_allclose([outside, sunjax.map_batch(jax.grad(same), np.ones(2))], factor)


def test_map_batch_may_close_over_a_mutable_array():
    scale = jax.new_ref(jnp.float32(2))
    for value in 2, 5:
        scale[...] = jnp.float32(value)
        assert_allclose(sunjax.map_batch(lambda x: x * scale[...], np.ones(3), chunk_size=2), value)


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
