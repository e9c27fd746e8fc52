"""`ep_likelihood`, its start, and many series that are collapsed before the filter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import sunjax
from tests import oracles
from tests.cases import key, quietly

STEPS, SERIES, STATES = 12, 9, 2
OUTCOMES = {
    "counts": sunjax.NegativeBinomial(5.0),
    "binary": sunjax.Binary(),
    "measured": sunjax.Continuous(),
    "student": sunjax.StudentT(8.0, 1.0),
    "mixed": (sunjax.Poisson(),) * 4 + (sunjax.Binary(),) * 3 + (sunjax.Continuous(),) * 2,
}


def cases(*quick):
    return [pytest.param(x, marks=[pytest.mark.slow] * (x not in quick)) for x in OUTCOMES]


def many(outcome, seed=0, m=SERIES, p=STATES, **changes):
    """A model of many series, and a y with an empty step and a step of a single value."""
    random = np.random.default_rng(seed)
    parts = dict(
        F=0.6 * random.normal(size=(m, p)),
        G=0.8 * np.eye(p) + 0.05 * random.normal(size=(p, p)),
        W=0.2 * np.eye(p) + 0.05,
        V=np.diag(random.uniform(0.5, 1.5, m)),
        a0=0.1 * random.normal(size=p),
        P0=np.eye(p) + 0.2,
        offset=0.2 * random.normal(size=m),
    )
    y = random.integers(0, 2, (STEPS, m)).astype(float)
    y[3], y[5, 1:], y[7, ::2] = np.nan, np.nan, np.nan
    return sunjax.DynamicProbit(**parts | changes, outcome=OUTCOMES[outcome]), y


def as_one_update(model, y):
    """`ep_smoother` with an m × m update, since it cannot know that a traced V is diagonal."""
    return jax.jit(lambda V: sunjax.ep_smoother(model.replace(V=V), y))(model.V)


@pytest.mark.parametrize("outcome", cases("binary"))
def test_collapsed_series_give_the_answer_of_one_large_update(outcome):
    model, y = many(outcome)
    found, expected = sunjax.ep_smoother(model, y), as_one_update(model, y)
    assert found.ok and expected.ok
    for name in "mean", "cov", "log_likelihood":
        assert_allclose(getattr(found, name), getattr(expected, name), atol=3e-4)
    assert_allclose(sunjax.ep_likelihood(model, y).value, found.log_likelihood, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("p", [2, 10])
@pytest.mark.parametrize("sharp", [1, 3, SERIES])
def test_sharp_measurements_keep_their_digits_in_float32(sharp, p):
    V = np.diag(np.where(np.arange(SERIES) < sharp, 1e-6, 1.0))
    model, y = many("measured", V=V, p=p, offset=0.0)
    y = 0 * y + np.asarray(sunjax.simulate(key(), model, STEPS).y)
    *_, mean, _, log_likelihood = oracles.kalman(model, y)
    found = sunjax.ep_smoother(model, y)
    assert found.ok
    assert_allclose(found.log_likelihood, log_likelihood, atol=0.01)
    assert_allclose(found.mean, mean, atol=1e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("outcome", ["counts", "mixed", "correlated", "columns"])
def test_the_gradient_in_every_array_matches_finite_differences(outcome):
    model, y = many(outcome if outcome in OUTCOMES else "binary", m=SERIES)
    if outcome == "correlated":
        model, y = many("binary", m=2, V=np.array([[1, 0.6], [0.6, 1]]))
    x = {name: getattr(model, name) for name in ("F", "G", "W", "a0", "P0", "offset", "outcome")}
    x["V"] = model.V if outcome == "correlated" else np.diag(model.V)
    X = np.random.default_rng(1).normal(size=(STEPS, model.num_series, 6))

    def value(x):
        own = sunjax.DynamicProbit(**x)
        if outcome == "columns":
            own += sunjax.DynamicProbit(X * x["a0"][0], 1.0, 0.0, 1.0, 0.0, 1.0)
        return sunjax.ep_likelihood(own, y).value

    flat, unravel = ravel_pytree(x)
    function = jax.jit(jax.value_and_grad(lambda flat: value(unravel(flat))))
    steps = 1e-5 * np.eye(len(flat))
    expected = [(function(flat + h)[0] - function(flat - h)[0]) / 2e-5 for h in steps]
    assert_allclose(function(flat)[1], expected, atol=1e-5)


@pytest.mark.parametrize("outcome", cases("binary"))
def test_a_start_changes_no_answer(outcome):
    model, y = many(outcome)
    cold = sunjax.ep_likelihood(model, y)
    assert cold.ok and cold.sites.precision.shape == y.shape
    of_other_data = sunjax.ep_likelihood(*many(outcome, seed=1)).sites
    spoilt = [jax.tree.map(lambda x, a=a: a * x, cold.sites) for a in (np.nan, 0, -1, 30, 1e20)]
    for start in cold.sites, of_other_data, *spoilt:
        assert_allclose(sunjax.ep_likelihood(model, y, start=start).value, cold.value, atol=2e-4)
    warm = sunjax.ep_smoother(model, y, start=of_other_data)
    assert_allclose(warm.mean, sunjax.ep_smoother(model, y).mean, atol=2e-4)


@quietly
@pytest.mark.slow
def test_the_sites_of_another_mode_do_not_keep_ep_there():
    y = np.r_[np.zeros(10), np.full(2, 8.0), np.zeros(10)]
    model = sunjax.level(0.01).replace(outcome=sunjax.StudentT(4.0, 0.3))
    following = sunjax.ep_likelihood(model.replace(W=30.0), y).sites
    found = sunjax.ep_smoother(model, y, start=following)
    assert found.ok and abs(found.mean).max() < 0.5
    assert found.log_likelihood == sunjax.ep_smoother(model, y).log_likelihood


@pytest.mark.slow
def test_the_sites_can_be_the_carry_of_a_training_loop():
    model, y = many("binary")

    def step(carry, _):
        def loss(scale):
            found = sunjax.ep_likelihood(model.replace(F=scale * model.F), y, start=carry[1])
            return -found.value, found.sites

        (value, sites), slope = jax.value_and_grad(loss, has_aux=True)(carry[0])
        return (carry[0] - 0.01 * slope, sites), value

    start = jnp.ones(()), sunjax.ep_likelihood(model, y).sites
    assert (np.diff(jax.lax.scan(step, start, length=5)[1]) < 0).all()


def test_a_second_derivative_and_a_wrong_start_are_refused():
    def value(W):
        return sunjax.ep_likelihood(sunjax.level(W), [1, 0, 1]).value

    with pytest.raises(NotImplementedError, match="only a first derivative"):
        jax.eval_shape(jax.hessian(value), 0.1)
    model, y = many("binary")
    with pytest.raises(ValueError, match="start"):
        sunjax.ep_likelihood(model, y[1:], start=sunjax.ep_likelihood(model, y).sites)


@pytest.mark.slow
def test_fit_and_paths_agree_with_ep_on_many_series():
    model, y = many("binary")
    estimate = sunjax.log_marginal_likelihood(key(), model, y)
    assert abs(estimate.value - sunjax.ep_likelihood(model, y).value) < 0.02 + 4 * estimate.stderr

    def build(x):
        return model.replace(offset=x)

    fitted = sunjax.fit(key(), build, jnp.zeros(()), y)
    slope = jax.grad(lambda x: sunjax.ep_likelihood(build(x), y).value)(fitted.params)
    assert fitted.ok and abs(slope) < 0.1


@pytest.mark.slow
def test_the_ekf_on_many_measurements_is_the_kalman_filter():
    model, y = many("measured", offset=0.0)
    mean, *_, log_likelihood = oracles.kalman(model, y)
    found = sunjax.run_filter(key(), model, y, sunjax.EKF())
    assert_allclose(found.log_likelihood, log_likelihood, rtol=1e-5)
    assert_allclose(found.mean, mean, atol=1e-4)


@pytest.mark.slow
def test_the_ekf_on_many_counts_is_ep_at_its_first_step():
    model, y = many("counts")
    found = sunjax.run_filter(key(), model, y, sunjax.EKF())
    first = sunjax.ep_smoother(model, np.where(np.arange(STEPS)[:, None] == 0, y, np.nan))
    assert_allclose(found.mean[0], first.mean[0], atol=2e-4)
    assert_allclose(found.cov[0], first.cov[0], atol=2e-4)
