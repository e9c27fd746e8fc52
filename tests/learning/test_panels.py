import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sunjax
from tests.cases import key

B, N = 40, 50
X = np.random.default_rng(0).normal(size=(B, N, 1))


def build(log_W, X):
    return sunjax.regression(X, W=jnp.exp(log_W), P0=0.5)


@jax.jit
def simulated(key):
    keys = jax.random.split(key, B)
    return jax.vmap(lambda key, X: sunjax.simulate(key, build(np.log(0.05), X)).y[:, 0])(keys, X)


@pytest.mark.slow
def test_a_panel_gives_back_the_true_W_within_its_standard_error():
    fits = [sunjax.fit(key(), build, -2.0, simulated(key(i)), panel=X) for i in range(12)]
    scores = np.array([(x.params - np.log(0.05)) / x.stderr for x in fits])
    assert all(x.ok for x in fits)
    assert abs(scores.mean()) < 3 / 12**0.5 and abs(scores.std() - 1) < 3 / 24**0.5


@pytest.mark.slow
def test_the_likelihood_is_the_sum_over_units_of_any_length():
    y = np.where(np.arange(N) <= np.arange(B)[:, None], simulated(key()), np.nan)
    result = sunjax.fit(key(), build, -2.0, y, panel=X)
    each = [
        sunjax.log_marginal_likelihood(key(), build(result.params, X[i]), y[i]) for i in range(B)
    ]
    value, stderr, _ = result.log_likelihood
    assert abs(value - sum(x.value for x in each)) < 5 * stderr < 0.2
    assert_allclose(result.model.F[:, :, 0], X, rtol=1e-6)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (np.ones((B - 1, N)), "first axis of 39 units"),
        (np.where(np.arange(B)[:, None] == 7, 2, np.ones(N)), r"unit 7.*y\[0\] is 2"),
    ],
)
def test_a_bad_panel_is_named(y, message):
    with pytest.raises(ValueError, match=message):
        sunjax.fit(key(), build, 0.0, y, panel=X)
