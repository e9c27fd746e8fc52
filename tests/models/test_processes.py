"""`matern` and `diffusion`, against dense Gaussian processes."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import sunjax
from sunjax.models.continuous_time import MATERN_ORDERS
from tests import cases

slow = pytest.mark.slow
POLYNOMIALS = {0.5: [1], 1.5: [1, 1], 2.5: [1 / 3, 1, 1], 3.5: [1 / 15, 2 / 5, 1, 1]}
# Gaps from 10⁻⁴ to 10⁴ lengths, and ties.
GAPS = np.random.default_rng(0).permutation(np.r_[0, 0, np.logspace(-4, 4, 17), np.full(21, 0.3)])
LENGTH, VARIANCE, NOISE = 2.0, 1.5, 0.1
TIMES = LENGTH * GAPS.cumsum()


def kernel(times, variance, length, order):
    x = (2 * order) ** 0.5 * abs(times[:, None] - times) / length
    return variance * np.polyval(POLYNOMIALS[order], x) * np.exp(-x)


@pytest.mark.precision
@pytest.mark.parametrize(
    "order", [pytest.param(x, marks=[slow] * (x != 1.5)) for x in MATERN_ORDERS]
)
def test_measurements_have_the_dense_likelihood_mean_and_gradient(order, dtype):
    def law(logs):
        cov = kernel(TIMES, *np.exp(logs), order) + NOISE * np.eye(len(TIMES))
        return stats.multivariate_normal(cov=cov)

    def build(logs):
        piece = sunjax.matern(*jnp.exp(logs), order=order, times=TIMES)
        return piece.replace(V=NOISE, outcome=sunjax.Continuous())

    logs = np.log([VARIANCE, LENGTH])
    y, tolerance = law(logs).rvs(random_state=0), 2e-4 if dtype == np.float32 else 1e-7
    found = sunjax.ep_smoother(build(logs), y)
    assert_allclose(found.log_likelihood, law(logs).logpdf(y), atol=tolerance)
    mean = kernel(TIMES, VARIANCE, LENGTH, order) @ np.linalg.solve(law(logs).cov, y)
    assert_allclose(found.mean[:, 0], mean, atol=tolerance)
    slopes = jax.jit(jax.grad(lambda x: sunjax.ep_likelihood(build(x), y).value))(logs)
    expected = [
        (law(logs + h).logpdf(y) - law(logs - h).logpdf(y)) / 2e-5 for h in 1e-5 * np.eye(2)
    ]
    assert_allclose(slopes, expected, atol=tolerance)


SPRING = np.array([[0, 1], [-400.0, -3]])


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("is_traced", [False, True])
def test_a_diffusion_has_the_matrix_exponential_and_its_stationary_law(is_traced):
    def build(A):
        return sunjax.diffusion(A, [0.1, 2], [1, 0], times=TIMES)

    model = (jax.jit(build) if is_traced else build)(SPRING)
    P = linalg.solve_continuous_lyapunov(SPRING, -np.diag([0.1, 2]))
    G = linalg.expm(SPRING * np.diff(TIMES, prepend=TIMES[0] - 1)[:, None, None])
    assert_allclose(model.P0, P, atol=1e-12)
    assert_allclose(model.G, G, atol=1e-10)
    assert_allclose(model.W, P - G @ P @ G.mT, atol=1e-12)


def test_a_diffusion_without_a_stationary_law_needs_P0():
    with pytest.raises(ValueError, match="Give P0"):
        sunjax.diffusion(np.eye(2, k=1), [0.1, 0.01], [1, 0])
    found = sunjax.diffusion(np.eye(2, k=1), [0.1, 0.01], [1, 0], P0=1, times=TIMES)
    trend = sunjax.local_trend([0.1, 0.01], times=TIMES)
    assert_allclose(found.W, trend.W, rtol=1e-6)
    assert_allclose(found.G, trend.G, rtol=1e-6)


@pytest.mark.usefixtures("float64")
def test_a_diffusion_has_the_gradient_of_finite_differences():
    @jax.jit
    def size(x):
        model = sunjax.diffusion(
            x[:4].reshape(2, 2), x[4:6], [1, 0], times=x[6] * np.arange(3.0) ** 4
        )
        return model.G.sum() + model.W.sum() + model.P0.sum()

    x = np.array([-0.2, 1, -4, -0.5, 0.1, 2, 0.7])
    expected = [(size(x + h) - size(x - h)) / 2e-6 for h in 1e-6 * np.eye(7)]
    assert_allclose(jax.grad(size)(x), expected, atol=1e-6)


def by_hand(length, times):
    """A Matérn of order 2.5, as the textbooks build it."""
    rate = 5**0.5 / length
    A = jnp.array([[0, 1, 0], [0, 0, 1], [-(rate**3), -3 * rate**2, -3 * rate]])
    P = jnp.array([[1, 0, -(rate**2) / 3], [0, rate**2 / 3, 0], [-(rate**2) / 3, 0, rate**4]])
    G = jax.vmap(jax.scipy.linalg.expm)(A * np.diff(times, prepend=times[0] - 1)[:, None, None])
    return sunjax.DynamicProbit([[1, 0, 0]], G, P - G @ P @ G.mT, 1, 0, P, outcome=sunjax.Poisson())


@slow
def test_a_W_that_only_rounding_spoils_is_accepted():
    times, y = np.arange(60) / 3, np.random.default_rng(0).poisson(1, 60)
    traced = jax.jit(lambda length: sunjax.ep_likelihood(by_hand(length, times), y).value)
    for length in np.geomspace(3, 100, 8):
        model = sunjax.matern(1, length, order=2.5, times=times).replace(outcome=sunjax.Poisson())
        expected = sunjax.ep_likelihood(model, y).value
        assert_allclose(sunjax.ep_likelihood(by_hand(length, times), y).value, expected, atol=0.01)
        assert_allclose(traced(length), expected, atol=0.01)


def test_any_other_invalid_W_is_refused_with_a_remedy():
    with pytest.raises(ValueError, match=r"eigenvalue.*diffusion"):
        sunjax.DynamicProbit([[1, 0]], 1, [[0.1, 0.2], [0.2, 0.1]], 1, 0, 1e8)


def dense_poisson_ep(K, y, sweeps=40):
    """Each signal's mean and variance."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    precision, slope = np.zeros((2, len(y)))
    for _ in range(sweeps):
        cov = np.linalg.solve(np.eye(len(y)) + K * precision, K)
        mean, variance = cov @ slope, np.diag(cov)
        left = 1 / variance - precision
        z = (mean / variance - slope) / left + nodes[:, None] / left**0.5
        mass = weights[:, None] * np.exp(y * z - np.exp(z))
        first, second = ((mass * z**k).sum(0) / mass.sum(0) for k in (1, 2))
        precision += (1 / (second - first**2) - 1 / variance) / 2
        slope += (first / (second - first**2) - mean / variance) / 2
    return mean, variance


@slow
def test_the_coal_disasters_match_dense_ep_and_have_one_maximum():
    years, y = pd.read_csv(cases.reference_dir() / "data" / "coal_disasters.csv").to_numpy().T

    def build(logs):
        piece = sunjax.matern(*jnp.exp(logs), order=2.5, times=years)
        return piece.replace(outcome=sunjax.Poisson())

    mean, variance = dense_poisson_ep(kernel(years, 1, 20, 2.5), y)
    found = sunjax.ep_smoother(build(np.log([1, 20])), y)
    assert_allclose(found.mean[:, 0], mean, atol=1e-3)
    assert_allclose(found.cov[:, 0, 0], variance, atol=1e-3)
    fits = [sunjax.fit(cases.key(), build, np.log(x), y) for x in ([1, 1], [0.3, 20], [3, 200])]
    for fit in fits:
        assert fit.ok and (abs(fit.params - fits[0].params) < 0.1 * fit.stderr).all()


@slow
def test_the_term_of_a_formula_gives_one_report_in_any_units():
    random = np.random.default_rng(0)
    times = np.sort(random.uniform(0, 50, 120))
    f = random.multivariate_normal(0 * times, kernel(times, 4, 5, 1.5))
    y = 10 + f + 0.5 * random.normal(size=120)
    first, second = (
        sunjax.infer("y ~ matern()", {"t": a * times, "y": b * y}, time="t")
        for a, b in [(1, 1), (3600, 1e-3)]
    )
    table, fitted = first.summary(0.99), first.fitted()
    assert (
        first.ok and (table.lower[1:] < [2, 5, 0.5]).all() and (table.upper[1:] > [2, 5, 0.5]).all()
    )
    _, sd, length, noise = table["median"]
    weights = np.linalg.inv(kernel(times, sd**2, length, 1.5) + noise**2 * np.eye(120)).sum(0)
    assert (
        abs(table["median"].Intercept - np.average(y, weights=weights)) < 0.2 * table.sd.Intercept
    )
    assert 0.8 < ((fitted.lower < 10 + f) & (10 + f < fitted.upper)).mean() < 0.98
    ratios = second.summary()["median"] / table["median"]
    assert_allclose(ratios, [1e-3, 1e-3, 3600, 1e-3], rtol=0.02)
    near, far = first.forecast({"t": [times[-1] + 0.01, 500]}).itertuples()
    assert abs(near.mean - fitted["mean"].iloc[-1]) < 0.1 and far.upper - far.lower > 2 * (
        near.upper - near.lower
    )
