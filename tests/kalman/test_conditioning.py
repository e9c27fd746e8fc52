import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

from sunjax.kalman.conditioning import condition_start
from sunjax.kalman.messages import Message
from sunjax.kalman.state_space import StateSpace
from sunjax.numerics.linalg import psd_root, symmetric


@jax.jit
def condition(a, P, B, beta):
    P, B = symmetric(P), symmetric(B)
    return condition_start(StateSpace(a, P, psd_root(P), None), Message(B, beta))[:5]


def by_definition(a, P, B, beta, np=np):
    shrink = np.linalg.inv(np.eye(3) + P @ B)
    mean, rest = shrink @ (a + P @ beta), beta - B @ a
    quadratic = (beta + rest) @ a + rest @ shrink @ P @ rest
    log_scale = (quadratic + np.linalg.slogdet(shrink)[1]) / 2
    return mean, shrink @ P, log_scale, shrink, shrink.T @ rest


def problem(variances):
    random = np.random.default_rng(0)
    A, C = random.normal(size=(2, 3, 5))
    sd = np.sqrt(variances)
    return random.normal(size=3), sd[:, None] * (A @ A.T) * sd, C @ C.T, random.normal(size=3)


def test_conditioning_on_a_message_matches_the_plain_formula(float64):
    mean, cov = np.array([1.0, -2]), np.array([[2, 0.5], [0.5, 1]])
    B, beta = np.array([[1.0, 1], [1, 1]]), np.array([0.3, -0.7])
    prior = np.linalg.inv(cov)
    new_cov = np.linalg.inv(prior + B)
    new_mean = new_cov @ (prior @ mean + beta)
    log_integral = new_mean @ (prior + B) @ new_mean - mean @ prior @ mean
    log_integral = (log_integral + np.log(np.linalg.det(new_cov @ prior))) / 2
    got = condition(mean, cov, B, beta)[:3]
    for a, b in zip(got, (new_mean, new_cov, log_integral), strict=True):
        assert_allclose(a, b, rtol=1e-12)


@pytest.mark.parametrize("variances", [[1, 2, 3], [1, 0, 3], [0, 0, 0], [1e6] * 3, [1e6, 0, 1]])
@pytest.mark.precision
def test_every_entry_keeps_its_digits(dtype, variances):
    inputs = problem(variances)
    ours = condition(*(x.astype(dtype) for x in inputs))
    for found, exact in zip(ours, by_definition(*inputs), strict=True):
        assert_allclose(found, exact, rtol=1e-4 if dtype == np.float32 else 1e-7, atol=1e-12)


@pytest.mark.slow
def test_derivatives_hold_to_second_order_and_at_a_singular_prior(float64):
    check_grads(condition, problem([1, 2, 3]), order=2, modes=["fwd", "rev"], eps=1e-6)
    inputs, change = problem([1, 0, 3]), problem([3, 2, 1])
    exact = jax.jvp(lambda *x: by_definition(*x, np=jnp), inputs, change)[1]
    for found, slope in zip(jax.jvp(condition, inputs, change)[1], exact, strict=True):
        assert_allclose(found, slope, atol=1e-10)
