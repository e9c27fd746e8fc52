"""Fixed coefficients as columns, against the plain Kalman filter, which has none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sunjax
from sunjax.models import series
from sunjax.models.columns import fixed_states
from sunjax.models.observations import to_problem
from tests import oracles
from tests.cases import assert_moments, key, sds


def data(n, k=5):
    random = np.random.default_rng(n)
    X = random.normal(size=(n, k))
    z = np.cumsum(0.2 * random.normal(size=n)) + X[:, 0] - 0.5 * X[:, 1] + random.normal(size=n)
    z[n // 3 : n // 3 + 4] = np.nan
    return X, z, np.where(np.isnan(z), np.nan, z > 0)


def interleaved(X, W=0.05):
    """Coefficients on both sides of a trend, with a prior that ties them to it."""
    model = sunjax.regression(X[:, :2], W=0) + sunjax.local_trend([W, 1e-4])
    model += sunjax.regression(X[:, 2:], W=0, a0=0.3)
    return model.replace(P0=np.diag(np.r_[3, 3, 3, 0.01, [3] * (X.shape[1] - 2)]) + 0.005)


def num_columns(model, y):
    longer, own = series.padded(model, np.asarray(y, model.F.dtype))
    steps = to_problem(longer, own.for_likelihood(model)).system.steps
    return steps.H.shape[-1] - steps.G.shape[-1]


def test_only_a_known_zero_fixes_a_state():
    X, seen = np.ones((6, 3)), []

    def look(w):
        both = sunjax.level(w) + sunjax.regression(X, W=0)
        models = (
            both,
            both.replace(V=2.0).window(1, 4),
            both.replace(W=w * np.arange(4)),
            sunjax.regression(X, W=[w, 0, 0.1]),
            sunjax.regression(X, W=0, G=[1, 0.9, 1]),
            sunjax.local_trend([w, 0]),
            sunjax.regression(X, W=0 * w),
        )
        seen.extend(np.flatnonzero(fixed_states(x)).tolist() for x in models)

    jax.eval_shape(look, 0.1)
    assert seen == [[1, 2, 3], [1, 2, 3], [], [1], [0, 2], [], []]


@pytest.mark.parametrize(
    "n, first",
    [(40, None), *(pytest.param(300, x, marks=pytest.mark.slow) for x in (None, "date"))],
)
def test_the_smoother_agrees_with_the_plain_kalman_filter(n, first):
    X, z, _ = data(n)
    X[:, 0] = 2000 + np.arange(n) / 8 if first else X[:, 0]
    model = interleaved(X).replace(outcome=sunjax.Continuous())
    found, (*_, mean, cov, total) = sunjax.ep_smoother(model, z), oracles.kalman(model, z[:, None])
    assert num_columns(model, z) == 5 and found.ok
    sd = sds(cov)
    assert_allclose((found.mean - mean) / sd, 0, atol=2e-3)
    assert_allclose((found.cov - cov) / sd[:, None] / sd[..., None], 0, atol=2e-3)
    assert_allclose(found.log_likelihood, total, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["nothing drifts", "a long gap"])
def test_the_edges_agree_with_the_plain_kalman_filter(kind):
    X, z, _ = data(300)
    z[20:280] = np.nan if kind == "a long gap" else z[20:280]
    model = interleaved(X) if kind == "a long gap" else sunjax.regression(X, W=0)
    model = model.replace(outcome=sunjax.Continuous())
    found, (*_, mean, cov, _) = sunjax.ep_smoother(model, z), oracles.kalman(model, z[:, None])
    assert num_columns(model, z) >= 4 and found.ok
    assert_allclose((found.mean - mean) / sds(cov), 0, atol=2e-3)
    assert_allclose(sds(found.cov), sds(cov), rtol=2e-3)


@pytest.mark.slow
def test_derivatives_match_differences(float64):
    (X, _, y), change = data(40), np.random.default_rng(0).normal(size=(40, 5))

    def summary(x):
        model = sunjax.regression(X + x * change, W=0, P0=2 + x) + sunjax.level(0.05 + x / 10)
        found = sunjax.ep_smoother(model, y)
        return jnp.stack([found.log_likelihood, found.mean[7].sum(), found.cov[9].sum()])

    differences = (summary(1e-4) - summary(-1e-4)) / 2e-4
    assert_allclose(jax.jvp(summary, (0.0,), (1.0,))[1], differences, rtol=1e-4)


@pytest.mark.slow
def test_a_traced_zero_keeps_its_derivative(float64):
    X, z, _ = data(40)
    model = sunjax.regression(X, W=0).replace(outcome=sunjax.Continuous())
    slopes = jax.grad(lambda model: sunjax.ep_smoother(model, z).log_likelihood)(model).W
    near = [oracles.kalman(model.replace(W=[0, 0, w, 0, 0]), z[:, None])[-1] for w in (0, 1e-8)]
    assert_allclose(slopes[2, 2], (near[1] - near[0]) / 1e-8, rtol=1e-3)


@pytest.mark.slow
def test_fits_and_draws_agree_with_the_smoother():
    X, _, y = data(40)
    fitted = sunjax.fit(key(), lambda x: interleaved(X, jnp.exp(x)), -2.0, y)
    below, here, above = (
        sunjax.ep_smoother(interleaved(X, np.exp(fitted.params + x)), y) for x in (-0.3, 0, 0.3)
    )
    assert fitted.ok and here.log_likelihood > max(below.log_likelihood, above.log_likelihood)
    assert_allclose(fitted.log_likelihood.value, here.log_likelihood, atol=0.1)
    draws = sunjax.sample_posterior(key(), fitted.model, y, 200)
    assert draws.ok
    assert_moments(draws.samples, here.mean, sds(here.cov))


@pytest.mark.slow
def test_leaving_one_out_agrees_with_the_plain_kalman_filter():
    X, z, _ = data(40)
    model = interleaved(X).replace(outcome=sunjax.Continuous())
    whole, rest = (
        oracles.kalman(model, np.where(np.arange(40) == t, np.nan, z)[:, None])[-1] for t in (-1, 5)
    )
    assert_allclose(sunjax.loo(model, z).log_prob[5], whole - rest, atol=1e-3)


@pytest.mark.slow
def test_joint_draws_have_the_smoothers_moments_when_the_parameter_is_pinned():
    X, z, _ = data(40)

    def build(x):
        return interleaved(X, 0.05 * jnp.exp(1e-3 * x)).replace(outcome=sunjax.Continuous())

    draws = sunjax.sample_joint(key(), build, 0.0, z, 2000, log_prior=lambda x: -(x**2) / 2)
    *_, mean, cov, _ = oracles.kalman(build(0.0), z[:, None])
    assert draws.ok
    assert_moments(draws.samples, mean, sds(cov))
