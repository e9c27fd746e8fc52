import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sunjax
from tests.cases import assert_moments, key, reference, sds

PARAMETERS = dict(
    xi=np.array([1.0, -0.5, 0.0]),
    Omega=np.array([[3, -0.8, 0.4], [-0.8, 1, 0.1], [0.4, 0.1, 0.6]]),
    Delta=np.array([[0.6, -0.2], [-0.1, 0.5], [0.3, 0.3]]),
    gamma=np.array([-0.4, 0.2]),
    Gamma=np.array([[1, -0.3], [-0.3, 1]]),
)
POINTS = np.array([[1, 0, 0], [2.5, -1, 1], [0, 0.5, np.inf]])


@functools.cache
def selected():
    """Draws by the definition: keep the Gaussian part where z + gamma > 0."""
    xi, Omega, Delta, gamma, Gamma = PARAMETERS.values()
    cross = sds(Omega)[:, None] * Delta
    joint = np.block([[Omega, cross], [cross.T, Gamma]])
    x = np.random.default_rng(0).multivariate_normal(np.zeros(5), joint, 2_000_000)
    return xi + x[(x[:, 3:] + gamma > 0).all(1), :3]


@pytest.mark.precision
def test_reference_values(dtype):
    truth = reference("sun")
    sun = sunjax.SUN(truth.xi, truth.Omega, truth.Delta, truth.gamma, truth.Gamma)
    assert_allclose(sun.log_prob(truth.x), truth.log_prob, atol=1e-4)
    assert_allclose(sun.cdf(truth.x), truth.cdf, atol=1e-4)
    mapped = sun.affine(truth.affine["A"], truth.affine["b"])
    given = sun.condition(truth.condition["index"], truth.condition["value"])
    for law, expected in (sun, vars(truth)), (mapped, truth.affine), (given, truth.condition):
        assert_allclose(law.mean(), expected["mean"], atol=1e-4)
        assert_allclose(law.cov(), expected["cov"], atol=1e-4)


def test_moments_cdf_and_draws_match_the_definition(dtype):
    sun, x = sunjax.SUN(**PARAMETERS), selected()
    assert_moments(x[:, None], np.array([sun.mean()]), sds(sun.cov())[None])
    assert_allclose(sun.cdf(POINTS), (x[:, None] <= POINTS).all(2).mean(0), atol=2 / len(x) ** 0.5)
    assert (sun.mean() == sun.mean()).all()
    assert_allclose(sun.mean(key=key(1)), sun.mean(), atol=1e-4)
    draws = sun.sample(key(), 20_000)
    assert draws.ok and draws.samples.dtype == dtype
    for direction in [1, 0, 0], [0, 1, 0], [1, 2, -3]:
        assert stats.ks_2samp(np.asarray(draws.samples) @ direction, x @ direction).pvalue > 1e-3


def density(sun, x):
    """Equation (6), with SciPy."""
    xi, Omega, Delta, gamma, Gamma = (np.asarray(getattr(sun, name), float) for name in PARAMETERS)
    cross = sds(Omega)[:, None] * Delta
    gain = np.linalg.solve(Omega, cross)
    skew = stats.multivariate_normal(cov=Gamma - cross.T @ gain).cdf(gamma + (x - xi) @ gain)
    return (
        stats.multivariate_normal(xi, Omega).pdf(x)
        * skew
        / stats.multivariate_normal(cov=Gamma).cdf(gamma)
    )


def test_density_and_closure(dtype):
    sun, x = sunjax.SUN(**PARAMETERS), POINTS[:2]
    assert_allclose(sun.log_prob(POINTS), [*np.log(density(sun, x)), -np.inf], atol=2e-4)
    for point in x:
        factors = density(sun.marginal([2, 0]), point[[2, 0]])
        factors *= density(sun.condition([2, 0], point[[2, 0]]), point[[1]])
        assert_allclose(factors, density(sun, point), rtol=5e-4)
    A, b = np.array([[1, 2, 0], [0, -1, 1], [0.5, 0, 3]]), np.array([1, 0, -1])
    jacobian = abs(np.linalg.det(A))
    assert_allclose(density(sun.affine(A, b), x @ A.T + b) * jacobian, density(sun, x), rtol=5e-4)


def test_a_singular_law_has_moments_but_no_density():
    flat = sunjax.SUN(**PARAMETERS).affine([[1, 0, 0], [2, 0, 0], [0, 0, 0]])
    assert_allclose(flat.mean(), selected()[:, 0].mean() * np.array([1, 2, 0]), atol=0.02)
    with pytest.warns(sunjax.SunjaxWarning, match="singular"):
        assert np.isnan(flat.log_prob(POINTS)).all()


@pytest.mark.slow
def test_a_skewness_beyond_float32_is_reported():
    def law():
        model = sunjax.regression([[1, 0]], W=0.0, P0=1e6)
        return sunjax.sun_filter(model, [1]).filtering(0)

    for call in lambda: law().log_prob([-3, 0]), lambda: law().condition([0], [-3]).gamma:
        with pytest.warns(sunjax.SunjaxWarning, match="float64"):
            assert np.isnan(call()).all()
    with jax.enable_x64(True):
        exact = np.log(2) + stats.norm.logpdf([-3, 0], scale=1e3).sum() + stats.norm.logcdf(-3)
        assert_allclose(law().log_prob([-3, 0]), exact, atol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda sun: sunjax.SUN(**PARAMETERS | {"Delta": np.ones((3, 2))}),
            "positive semidefinite",
        ),
        (
            lambda sun: sunjax.SUN(**PARAMETERS | {"Delta": np.ones((2, 2))}),
            r"Delta has shape \(2, 2\)",
        ),
        (lambda sun: sun.log_prob([0, 0]), r"x has shape \(2,\), but must have shape \(3,\)"),
        (lambda sun: sun.marginal([3]), "indices must be below 3"),
        (lambda sun: sun.marginal([1, 1]), "distinct"),
        (lambda sun: sun.condition([0, 1, 2], [0, 0, 0]), "at least one"),
        (lambda sun: sun.affine(np.eye(2)), "A has shape"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(sunjax.SUN(**PARAMETERS))
