"""Likelihoods with a narrow spike and a wide tail, against sums on fine grids."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import special, stats

import sunjax
from tests.cases import key


class Outliers(sunjax.Likelihood):
    """y is near slope × signal + bias, unless it is an outlier, which says nothing."""

    scale: float = 0.02
    share: float = 0.2
    slope: float = 1.0
    bias: float = 0.0

    def log_prob(self, y, signal):
        usual = jnp.log1p(-self.share) + norm.logpdf(y, self.slope * signal + self.bias, self.scale)
        return jnp.logaddexp(usual, jnp.log(self.share) + norm.logpdf(y, 0, 5))

    def sample(self, key, signal):
        u, e = jax.random.normal(key, (2, *signal.shape), signal.dtype)
        usual = self.slope * signal + self.bias + self.scale * e
        return jnp.where(norm.cdf(u) < self.share, 5 * e, usual)

    def mean(self, signal):
        return (1 - self.share) * (self.slope * signal + self.bias)


class Located(Outliers):
    def starting_signal(self, y):
        return (y - self.bias) / self.slope


class Cusp(sunjax.Likelihood):
    """A Laplace law, with a little of one that is `ratio` times as wide."""

    scale: float
    ratio: float

    def log_prob(self, y, signal):
        narrow, wide = (-jnp.abs(y - signal) / s - jnp.log(2 * s) for s in self.scales())
        return jnp.logaddexp(np.log(0.9) + narrow, np.log(0.1) + wide)

    def scales(self):
        return self.scale, self.ratio * self.scale

    def sample(self, key, signal):
        u, e = jax.random.laplace(key, (2, *signal.shape), signal.dtype)
        return signal + e * jnp.where(u < -np.log(0.2), *self.scales())

    def mean(self, signal):
        return signal


class Normal(sunjax.Likelihood):
    """It is log-concave, but does not say so."""

    scale: float

    def log_prob(self, y, signal):
        return norm.logpdf(y, signal, self.scale)

    def sample(self, key, signal):
        return signal + self.scale * jax.random.normal(key, signal.shape, signal.dtype)

    def mean(self, signal):
        return signal


class VonMises(sunjax.Likelihood):
    def log_prob(self, y, signal):
        return 5 * jnp.cos(y - signal) - np.log(2 * np.pi * special.i0(5))

    def sample(self, key, signal):
        table = stats.vonmises.ppf((np.arange(256) + 0.5) / 256, 5).astype(signal.dtype)
        return (signal + jax.random.choice(key, table, signal.shape) + np.pi) % (2 * np.pi) - np.pi

    def mean(self, signal):
        return signal


def independent(outcome):
    return sunjax.ar1(0.0, 1.0).replace(outcome=outcome)


def by_grid(outcome, y, mean=0.0, sd=1.0):
    """The log likelihood, mean and sd of one observation, by the trapezoid rule."""
    near = np.geomspace(1e-7, 20, 20_000) * sd
    x = np.unique(np.r_[mean + sd * np.linspace(-20, 20, 20_001), y - near, y, y + near])
    with jax.enable_x64(True):
        log_density = np.asarray(outcome.log_prob(np.float64(y), x)) + stats.norm.logpdf(
            x, mean, sd
        )
    density = np.exp(log_density - log_density.max())
    mass = np.trapezoid(density, x)
    centre = np.trapezoid(density * x, x) / mass
    variance = np.trapezoid(density * (x - centre) ** 2, x) / mass
    return np.log(mass) + log_density.max(), centre, variance**0.5


def log_likelihood_by_grid(outcome, y, g, variance):
    """Under a stationary autoregression, by a filter on a grid."""
    sd = (variance / (1 - g * g)) ** 0.5
    x, h = np.linspace(-8 * sd, 8 * sd, 2001, retstep=True)
    transition = h * stats.norm.pdf(x[:, None], g * x, variance**0.5)
    factors = np.exp(np.asarray(outcome.log_prob(np.asarray(y)[:, None], x), float))
    law, total = h * stats.norm.pdf(x, 0, sd), 0.0
    for factor in factors:
        law = factor * (transition @ law)
        total += np.log(law.sum())
        law /= law.sum()
    return total


@pytest.mark.parametrize(
    ("outcome", "y", "sd"),
    [
        (sunjax.StudentT(4, 0.05), 5.0, 0.693),
        (sunjax.StudentT(1, 0.02), 0.5, 0.134),
        pytest.param(Outliers(), 2.0, 1.006, marks=pytest.mark.slow),
    ],
)
def test_ep_is_exact_for_one_observation(outcome, y, sd):
    found = sunjax.ep_smoother(independent(outcome), [y])
    assert found.ok
    figures = found.log_likelihood, found.mean[0, 0], found.cov[0, 0, 0] ** 0.5
    assert_allclose(figures, by_grid(outcome, y), atol=1e-3)
    assert_allclose(figures[2], sd, atol=1e-3)


KINDS = {
    "student": lambda random, scale: sunjax.StudentT(random.uniform(0.5, 30), scale),
    "outliers": lambda random, scale: Outliers(scale, 10 ** random.uniform(-4, -0.2)),
    "cusp": lambda random, scale: Cusp(scale, 10 ** random.uniform(0.5, 3)),
    "no tail": lambda random, scale: Normal(scale),
}


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("kind", KINDS)
def test_ep_matches_a_grid_for_any_cavity_and_spike(kind):
    random = np.random.default_rng(0)
    for _ in range(40):
        mean, sd = 3 * random.normal(), 10 ** random.uniform(-2, 2)
        outcome = KINDS[kind](random, sd * 10 ** random.uniform(-3, 0))
        y = mean + sd * random.uniform(-12, 12) * random.uniform()
        found = sunjax.ep_smoother(
            sunjax.ar1(0.0, sd**2).replace(outcome=outcome, offset=mean), [y]
        )
        log_likelihood, centre, spread = by_grid(outcome, y, mean, sd)
        assert found.ok
        assert_allclose(found.log_likelihood, log_likelihood, atol=1e-3)
        assert_allclose(mean + found.mean[0, 0], centre, atol=1e-3 * spread, rtol=0)
        assert_allclose(found.cov[0, 0, 0] ** 0.5, spread, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "outcome",
    [sunjax.StudentT(4, 0.05), sunjax.StudentT(1, 0.001), sunjax.StudentT(3, 0.7), Outliers()],
    ids=repr,
)
def test_the_standard_error_of_many_independent_steps_is_small_and_true(outcome):
    model = independent(outcome)
    y = np.asarray(outcome.sample(key(), jax.random.normal(jax.random.key(1), (200,))))
    exact = sum(by_grid(outcome, value)[0] for value in y)
    for seed in range(20):
        found = sunjax.log_marginal_likelihood(jax.random.key(seed), model, y)
        assert found.ok
        assert abs(found.value - exact) < 4 * found.stderr < 2


@pytest.mark.slow
def test_paths_visit_both_the_spike_and_the_tail():
    model, y = independent(Outliers()), np.full(5, 0.5)
    found = sunjax.log_marginal_likelihood(key(), model, y)
    assert abs(found.value - -6.062) < 4 * found.stderr + 5e-4 < 0.05
    draws = sunjax.sample_posterior(key(), model, y, 4000)
    assert draws.ok
    in_tail = 0.2 * stats.norm.pdf(0.5, 0, 5) / np.exp(by_grid(model.outcome, 0.5)[0])
    strays = in_tail * (1 - stats.norm.cdf(0.7) + stats.norm.cdf(0.3))
    expected = 1 - (1 - strays) ** 5
    share = (np.abs(draws.samples[..., 0] - 0.5) > 0.2).any(1).mean()
    assert abs(share - expected) < 4 * (expected * (1 - expected) / 4000) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize("outcome", [sunjax.StudentT(3, 0.05), Outliers(), VonMises()], ids=repr)
def test_dependent_steps_match_a_filter_on_a_grid(outcome):
    model = sunjax.ar1(0.9, 0.1).replace(outcome=outcome)
    y = sunjax.simulate(key(), model, 200).y
    found = sunjax.log_marginal_likelihood(key(), model, y)
    assert found.ok
    assert (
        abs(found.value - log_likelihood_by_grid(outcome, y.ravel(), 0.9, 0.1)) < 4 * found.stderr
    )


@pytest.mark.slow
def test_a_spike_that_is_not_found_is_flagged_until_the_likelihood_says_where_it_is():
    with pytest.warns(sunjax.SunjaxWarning, match="starting_signal"):
        assert not sunjax.ep_smoother(independent(Outliers(0.002, slope=2, bias=1)), [2.0]).ok
    found = sunjax.ep_smoother(independent(Located(0.002, slope=2, bias=1)), [2.0])
    exact = np.log(0.8 * stats.norm.pdf(2, 1, 2) + 0.2 * stats.norm.pdf(2, 0, 5))
    assert found.ok
    assert_allclose(found.log_likelihood, exact, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("share", "is_reached"), [(1e-4, False), (0.0, True)])
def test_the_joint_sampler_counts_the_tail_that_it_cannot_reach(share, is_reached):
    outcome = Outliers(0.02, share + 1e-12)
    y = np.random.default_rng(0).normal(size=200)

    def build(x):
        return sunjax.ar1(0.0, 1.0).replace(outcome=outcome, offset=0 * x)

    with warnings.catch_warnings(record=True, action="always") as seen:
        draws = sunjax.sample_joint(
            key(), build, 0.0, y, 200, log_prior=norm.logpdf, max_proposals=1024
        )
    usual = (1 - share) * stats.norm.pdf(y, 0, np.hypot(1, 0.02))
    exact = np.log(usual + share * stats.norm.pdf(y, 0, 5)).sum()
    assert abs(draws.log_evidence.value - exact) < 4 * draws.log_evidence.stderr
    assert bool(draws.ok) == is_reached
    assert any("wide tail" in str(warning.message) for warning in seen) != is_reached
