import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sunjax
from tests import oracles


def signal(model, a0, n):
    """F θ_t along the path that the model's mean takes from a0."""
    mean, _ = oracles.prior_moments(model.replace(a0=np.array(a0, float)), n)
    return np.einsum("tmp,tp->tm", oracles.matrices(model, n)[0], mean)


def test_pieces_add_their_signals_and_keep_their_names():
    t = np.arange(1, 13)
    model = (
        sunjax.level(0.1)
        + sunjax.local_trend([0, 1e-4])
        + sunjax.seasonal(4, 2)
        + sunjax.ar1(0.5, 0.3)
    )
    model += sunjax.regression(t[:, None] ** 2, W=0.0, state_names=["square"])
    expected = (
        1 + (2 + 3 * t) + 4 * np.cos(np.pi * t / 2) + 5 * np.sin(np.pi * t / 2) + 6 * (-1) ** t
    )
    assert_allclose(
        signal(model, range(1, 9), 12)[:, 0], expected + 7 * 0.5**t + 8 * t**2, rtol=1e-5
    )
    assert (
        model.state_names[:3] == ("level", "trend", "trend slope")
        and model.state_names[-1] == "square"
    )
    assert_allclose(np.diag(model.W), [0.1, 0, 1e-4, 0, 0, 0, 0.3, 0])
    assert model.V == 1


def test_ar1_is_stationary():
    assert_allclose(list(oracles.prior_moments(sunjax.ar1(0.8, 0.36), 5))[1], 1, rtol=1e-5)


def test_several_series_with_a_shared_factor_and_correlated_noise():
    V = sunjax.correlation_matrix(0.75)
    own = sunjax.stack_series([sunjax.level(0.1), sunjax.regression([[1], [2]], W=0.0)], V=V)
    model = own + sunjax.shared_factor(sunjax.level(0.2, name="factor"), [1, -2])
    assert_allclose(signal(model, [1, 10, 100], 2), [[101, -190], [101, -180]])
    assert_allclose(model.V, [[1, 0.6], [0.6, 1]], rtol=1e-6)
    assert model.state_names == ("level [0]", "state 0 [1]", "factor")


def test_pieces_are_differentiable_under_jit():
    def total(x):
        pair = sunjax.shared_factor(sunjax.ar1(x[0], x[1]) + sunjax.seasonal(7, W=x[2]), x[:2])
        other = sunjax.stack_series([sunjax.level(x[2])] * 2, V=sunjax.correlation_matrix(x[3]))
        return sum(leaf.sum() for leaf in jax.tree.leaves(pair + other))

    x = jnp.array([0.5, 0.3, 0.1, 0.0])
    assert_allclose(jax.jit(jax.grad(total))(x), [3 + 0.3 / 0.75**2, 3 + 1 / 0.75, 4, 2], rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sunjax.ar1(1.0, 0.1), "between -1 and 1"),
        (lambda: sunjax.seasonal(7, 4), "at most period / 2"),
        (lambda: sunjax.level(-0.1), "W must be a positive"),
        (lambda: sunjax.correlation_matrix([0, 0]), "unconstrained has shape"),
        (lambda: sunjax.regression([[1]], W=0) + sunjax.regression([[1], [1]], W=0), "same steps"),
        (
            lambda: sunjax.level(1).replace(V=[[2]]) + sunjax.level(1).replace(V=[[2]]),
            "both models set V",
        ),
    ],
)
def test_bad_pieces_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
