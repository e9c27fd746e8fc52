"""Zero inflation, shared fields, and a user's own likelihood in a formula."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import sunjax
from tests import cases
from tests.cases import key

slow = pytest.mark.slow


class Volatility(sunjax.Likelihood):
    is_log_concave = True

    def log_prob(self, y, signal):
        return -(signal + y**2 * jnp.exp(-signal) + np.log(2 * np.pi)) / 2

    def sample(self, key, signal):
        return jnp.exp(signal / 2) * jax.random.normal(key, signal.shape)

    def mean(self, signal):
        return 0 * signal


class Mixture(sunjax.Likelihood):
    logits: jax.Array = dataclasses.field(metadata={"shared": True})
    sds: jax.Array = dataclasses.field(metadata={"shared": True})

    def log_prob(self, y, signal):
        each = jax.scipy.stats.norm.logpdf((y - signal)[..., None], 0, self.sds)
        return jax.nn.logsumexp(each + jax.nn.log_softmax(self.logits), -1)

    def sample(self, key, signal):
        first, second = jax.random.split(key)
        which = jax.random.categorical(first, self.logits, shape=signal.shape)
        return signal + self.sds[which] * jax.random.normal(second, signal.shape)

    def mean(self, signal):
        return signal


def test_a_shared_field_keeps_its_shape_and_has_the_right_gradient():
    # The signals are independent, so the likelihood has a closed form. There are as many steps as
    # parts, and the first y is missing.
    y, sds = np.array([np.nan, 0.4, -2.5]), np.array([0.5, 1, 3])

    def by_ep(logits):
        return sunjax.ep_likelihood(sunjax.ar1(0, 1).replace(outcome=Mixture(logits, sds)), y).value

    def exact(logits):
        each = stats.norm.logpdf(y[1:, None], 0, np.hypot(sds, 1))
        return jax.nn.logsumexp(each + jax.nn.log_softmax(logits), 1).sum()

    logits = jnp.array([0.5, 0, -1])
    for found, expected in zip(
        *(jax.jit(jax.value_and_grad(f))(logits) for f in (by_ep, exact)), strict=True
    ):
        assert_allclose(found, expected, atol=1e-3)
    again = pickle.loads(pickle.dumps(Mixture(logits, sds)))
    assert again == Mixture(logits, sds) and again.sds.shape == (3,)


@slow
def test_fit_learns_a_shared_field():
    def build(logit):
        outcome = Mixture(jnp.stack([logit, 0]), [0.5, 2.0])
        return sunjax.ar1(0.9, 0.05).replace(outcome=outcome)

    y = sunjax.simulate(key(), build(1.0), 500).y
    fitted = sunjax.fit(key(1), build, 0.0, y)
    assert fitted.ok and abs(fitted.params - 1) < 3 * fitted.stderr < 0.6


def zero_inflated_grid(y, W, probability):
    """The log likelihood with a level, by quadrature."""
    grid = np.linspace(-9, 9, 1201)
    law, total = stats.norm.pdf(grid, 0, 3**0.5) * (grid[1] - grid[0]), 0
    step = stats.norm.pdf(grid[:, None], grid, W**0.5) * (grid[1] - grid[0])
    for seen in y:
        chance = probability * (seen == 0) + (1 - probability) * stats.poisson.pmf(
            seen, np.exp(grid)
        )
        law = step @ law * chance
        total, law = total + np.log(law.sum()), law / law.sum()
    return total


@slow
def test_zero_inflated_counts_with_a_level_match_quadrature():
    model = sunjax.level(0.02).replace(outcome=sunjax.ZeroInflated(sunjax.Poisson(), 0.3))
    y = np.asarray(sunjax.simulate(key(), model.replace(a0=1.0, P0=0.01), 100).y)
    exact, found = zero_inflated_grid(y, 0.02, 0.3), sunjax.log_marginal_likelihood(key(), model, y)
    assert 0.25 < (y == 0).mean() < 0.6
    assert found.ok and abs(found.value - exact) < 4 * found.stderr < 0.2
    assert abs(sunjax.ep_likelihood(model, y).value - exact) < 0.1


@slow
@pytest.mark.parametrize("kind", ["poisson", "negative_binomial"])
def test_a_zero_inflated_regression_matches_statsmodels(kind):
    random = np.random.default_rng(0)
    x = random.normal(size=500)
    rate = np.exp(1 + 0.5 * x) * (1 if kind == "poisson" else random.gamma(4, 1 / 4, 500))
    y = random.poisson(rate) * (random.random(500) > 0.3)
    peer = sm.ZeroInflatedPoisson if kind == "poisson" else sm.ZeroInflatedNegativeBinomialP
    logit, *coefficients = peer(y, sm.add_constant(x)).fit(disp=0, maxiter=200).params[:3]
    result = sunjax.infer("y ~ x", {"y": y, "x": x}, outcome=f"zero_inflated_{kind}")
    table = result.summary().loc[["Intercept", "x", "probability"]]
    assert result.ok
    assert (
        abs(table["median"] - [*coefficients, stats.logistic.cdf(logit)]) < 0.3 * table.sd
    ).all()
    assert abs((result.simulate({"x": x[:100]}) == 0).mean(axis=None) - (y == 0).mean()) < 0.04


def test_zero_inflation_is_checked():
    with pytest.raises(ValueError, match="Poisson or a NegativeBinomial"):
        sunjax.ZeroInflated(sunjax.Binary(), 0.1)
    with pytest.raises(ValueError, match="under 1"):
        sunjax.ZeroInflated(sunjax.Poisson(), 1.0)


@slow
def test_a_formula_takes_a_users_likelihood():
    random = np.random.default_rng(0)
    x = random.normal(size=400)
    y = 0.01 * np.exp(0.4 * x) * random.normal(size=400)
    result = pickle.loads(
        pickle.dumps(sunjax.infer("y ~ x", {"y": y, "x": x}, outcome=Volatility()))
    )
    table = result.summary()
    assert result.ok and (abs(table["mean"] - [2 * np.log(0.01), 0.8]) < 3 * table.sd).all()
    assert_allclose(table.sd, (2 / 400) ** 0.5, rtol=0.15)
    assert_allclose(result.forecast({"x": [0.0]}).upper, 0.0164, rtol=0.2)
    with pytest.raises(ValueError, match="scalars or shared"):
        sunjax.infer("y ~ x", {"y": y, "x": x}, outcome=sunjax.StudentT(4, np.ones(400)))


@slow
def test_the_pounds_volatility_has_the_maximum_of_an_exact_grid():
    y = pd.read_csv(cases.reference_dir() / "data" / "pound_dollar.csv")["percent"]

    def build(x):
        piece = sunjax.ar1(jnp.tanh(x[0]), jnp.exp(2 * x[1]))
        return piece.replace(offset=2 * x[2], outcome=Volatility())

    fitted = sunjax.fit(key(), build, jnp.array([2.0, -2, 0]), y - y.mean())
    exact = np.array([np.arctanh(0.9749), np.log(0.1650), np.log(0.6356)])
    assert fitted.ok and (abs(fitted.params - exact) < fitted.stderr / 4).all()


def level_of(x):
    return sunjax.level(jnp.exp(x))


@slow
def test_units_without_data_of_their_own_are_a_panel():
    y = sunjax.datasets.seattle_rain().y[:400].reshape(4, 100)
    found = sunjax.fit(key(), level_of, -2.0, y, panel=True)
    expected = sunjax.fit(key(), lambda x, _: level_of(x), -2.0, y, panel=np.zeros(4))
    assert found.ok and found.params == expected.params


def test_a_y_of_three_dimensions_is_told_of_panels():
    with pytest.raises(ValueError, match="panel=True"):
        sunjax.fit(key(), level_of, 0.0, np.ones((2, 5, 1)))


def test_a_fit_warns_of_too_many_parameters():
    with pytest.raises(sunjax.SunjaxWarning, match="40 parameters for 160 values"):
        sunjax.fit(
            key(),
            lambda x: sunjax.shared_factor(sunjax.level(0.1), x),
            np.ones(40),
            np.ones((4, 40)),
        )
