"""Each likelihood's own methods, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import sunjax
from tests.cases import key

# Each outcome, a signal, and the law of y there.
LAWS = {
    "poisson": (sunjax.Poisson(2), 0.5, stats.poisson(2 * np.exp(0.5))),
    "a million events": (sunjax.Poisson(), 14.0, stats.poisson(np.exp(14.0))),
    "negative binomial": (
        sunjax.NegativeBinomial(0.5),
        2.0,
        stats.nbinom(0.5, 0.5 / (0.5 + np.exp(2))),
    ),
    "nearly poisson": (
        sunjax.NegativeBinomial(1e5),
        9.0,
        stats.nbinom(1e5, 1e5 / (1e5 + np.exp(9))),
    ),
    "probit": (sunjax.Binomial(7), -0.5, stats.binom(7, special.ndtr(-0.5))),
    "many trials": (
        sunjax.Binomial(1e7, link="logit"),
        0.25,
        stats.binom(10**7, special.expit(0.25)),
    ),
    "rare": (sunjax.Binomial(1e7), -4.5, stats.binom(10**7, special.ndtr(-4.5))),
    "lapse": (sunjax.Bernoulli(lapse=0.1), 3.0, stats.bernoulli(0.05 + 0.9 * special.expit(3))),
    "student": (sunjax.StudentT(3, 2), 1.0, stats.t(3, 1, 2)),
    "nearly normal": (sunjax.StudentT(1e6, 2), 1.0, stats.t(1e6, 1, 2)),
}


@pytest.mark.parametrize("name", LAWS)
def test_the_density_and_the_cdf_keep_their_digits(name):
    outcome, signal, law = LAWS[name]
    y = law.ppf([0.001, 0.03, 0.3, 0.5, 0.9, 0.999]).astype(np.float32)
    log_prob, cdf = jax.jit(
        lambda y: (outcome.log_prob(y, signal + 0 * y), outcome.cdf(y, signal + 0 * y))
    )(y)
    y = y.astype(float)
    assert_allclose(log_prob, law.logpdf(y) if hasattr(law, "pdf") else law.logpmf(y), atol=5e-3)
    assert_allclose(cdf, law.cdf(y), atol=1e-3)


@pytest.mark.usefixtures("float64")
def test_the_negative_binomial_and_its_slopes_hold_from_no_events_to_far_in_the_tails():
    axes = [0.0, 1, 3, 20, 5000], [1e-4, 0.3, 3, 20, 1e4], [-200, -9, 0.5, 8.5, 200]
    y, k, signal = (x.ravel() for x in np.meshgrid(*axes))

    def log_prob(y, k, signal):
        return sunjax.NegativeBinomial(k).log_prob(y, signal)

    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_prob, (1, 2))))(y, k, signal)
    log_odds = signal - np.log(k)
    log_p, log_q = special.log_expit(log_odds), special.log_expit(-log_odds)
    ways = special.gammaln(y + k) - special.gammaln(k) - special.gammaln(y + 1)
    in_signal = y * np.exp(log_q) - k * np.exp(log_p)
    in_k = special.digamma(y + k) - special.digamma(k) + log_q - in_signal / k
    assert_allclose(found, ways + y * log_p + k * log_q, rtol=1e-10, atol=1e-10)
    assert_allclose(slopes, [in_k, in_signal], rtol=1e-9, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_draws_have_the_law(name):
    (outcome, signal, law), count = LAWS[name], 20_000
    draws = np.asarray(jax.jit(outcome.sample)(key(), jnp.full(count, signal)), float)
    points = law.ppf([0.01, 0.2, 0.5, 0.8, 0.99])
    prob = law.cdf(points)
    error = np.abs((draws[:, None] <= points).mean(0) - prob)
    assert (error <= 4 * np.sqrt(prob * (1 - prob) / count)).all()


class Laplace(sunjax.Likelihood):
    scale: float

    def log_prob(self, y, signal):
        return -jnp.abs(y - signal) / self.scale - jnp.log(2 * self.scale)

    def sample(self, key, signal):
        return signal + self.scale * jax.random.laplace(key, signal.shape)

    def mean(self, signal):
        return signal


@pytest.mark.parametrize(
    ("outcome", "y", "mean", "variance", "density"),
    [
        (Laplace(1e-3), 5e-3, 4e-3, 1e-6, lambda x: stats.laplace.pdf(5e-3, x, 1e-3)),
        (sunjax.Bernoulli(), 1.0, -300.0, 1e6, special.expit),
        (sunjax.Poisson(), 0.0, 20.0, 1.0, lambda x: np.exp(-np.exp(x))),
    ],
    ids=["a kink in small units", "a vague prior", "a start far from the data"],
)
def test_moments_against_a_gaussian(outcome, y, mean, variance, density):
    x = mean + variance**0.5 * np.linspace(-22, 9, 400_001)
    tilted = stats.norm.pdf(x, mean, variance**0.5) * density(x)
    centre = np.average(x, weights=tilted)
    spread = np.average((x - centre) ** 2, weights=tilted)
    found = jax.jit(outcome.moments)(y, mean, variance)
    assert_allclose(found[0], np.log(integrate.trapezoid(tilted, x)), atol=5e-3)
    assert_allclose([(found[1] - centre) / spread**0.5, found[2] / spread], [0, 1], atol=0.01)


def test_scores_of_a_mean_are_those_of_the_law_with_that_mean():
    mean, y = np.array([2.0, 0.5, 7.0]), np.array([3, np.nan, 4])
    found = sunjax.scores(mean, y, outcome=sunjax.Poisson([1, 2, 3]))
    assert_allclose(found[:2], [np.nanmean(stats.poisson.logpmf(y, mean)), 5], rtol=1e-5)
    found = sunjax.scores(mean, y, outcome=Laplace(2.0))
    assert_allclose(found.log_score, np.nanmean(stats.laplace.logpdf(y, mean, 2)), rtol=1e-5)


def broken(**methods):
    return sunjax.level(0.1).replace(outcome=type("Own", (Laplace,), methods)(1.0))


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        (
            {"log_prob": lambda self, y, x: jnp.log(2 - y) - x * x},
            r"Own.log_prob gives nan.*y\[1\] is 3",
        ),
        (
            {"log_prob": lambda self, y, x: -((y - x) ** 2).sum()},
            r"Own.log_prob must be elementwise",
        ),
        (
            {"sample": lambda self, key, x: jax.random.normal(key)},
            r"Own.sample must be elementwise",
        ),
        ({"mean": lambda self, x: np.exp(x)}, r"Own.mean must take JAX arrays"),
    ],
)
def test_a_broken_method_is_named(methods, message):
    with pytest.raises(ValueError, match=message):
        sunjax.ep_smoother(broken(**methods), [1.0, 3.0])


def test_a_missing_method_is_named():
    with pytest.raises(TypeError, match="sample"):
        type("Own", (sunjax.Likelihood,), {"log_prob": Laplace.log_prob, "mean": Laplace.mean})()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sunjax.Poisson([1, -1]), r"exposure\[1\] is -1"),
        (lambda: sunjax.NegativeBinomial(0), "concentration must be positive"),
        (lambda: sunjax.Bernoulli(lapse=1.5), "lapse must lie in"),
        (lambda: sunjax.Binomial(3, link="log"), "link must be"),
        (lambda: sunjax.StudentT(3, -1), "scale must be positive"),
    ],
)
def test_a_field_out_of_range_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
