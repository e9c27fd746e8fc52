import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import sunjax
from tests import cases, oracles
from tests.cases import LONG, SINGLE, WIDE, key

likelihood = sunjax.log_marginal_likelihood


@jax.jit
def gradient(key, model, y):
    return jax.grad(lambda model: likelihood(key, model, y).value)(model)


def mean_gradient(model, y, project, calls=8):
    """A projection of the gradient, averaged over keys, and that mean's standard error."""
    values = np.array([project(gradient(key(i), model, y)) for i in range(calls)])
    return values.mean(0), values.std(0, ddof=1) / calls**0.5


@pytest.mark.parametrize("name", [*cases.REAL, "drifting", "general", "multivariate"])
@pytest.mark.precision
def test_value_matches_the_exact_answer(dtype, name):
    model, y, truth = cases.padded_case(name)
    estimate = likelihood(key(), model, y)
    assert estimate.ok and estimate.value.dtype == dtype and estimate.stderr < 0.004
    assert abs(estimate.value - truth.log_likelihood) < 4 * estimate.stderr + cases.reference_error(
        name
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", cases.REAL)
def test_gradient_in_log_W_matches_the_reference(dtype, name):
    model, y, truth = cases.padded_case(name)
    slope, error = mean_gradient(model, y, lambda g: np.diag((g.W * model.W).sum(0)))
    p = len(truth.grad_log_W)
    np.testing.assert_array_less(np.abs(slope[:p] - truth.grad_log_W), 5 * error[:p] + 1e-4)
    assert error.max() < 0.003


def test_gradient_in_every_matrix_matches_quadrature():
    arrays, y = cases.random_model(5, 8, 3, 1)
    model, y = cases.pad(arrays, y, WIDE)
    for name, direction in cases.directions(arrays):
        if name == "V":  # Scaling rows and columns keeps the structure that the quadrature needs.
            scale = np.diagonal(direction, axis1=1, axis2=2)
            moved = [
                arrays.V * np.exp(h * (scale[:, :, None] + scale[:, None])) for h in (1e-4, -1e-4)
            ]
        else:
            moved = [getattr(arrays, name) + h * direction for h in (1e-4, -1e-4)]
        up, down = (oracles.quadrature(cases.plain(**vars(arrays) | {name: x}), y) for x in moved)
        step = (moved[0] - moved[1]) / 2e-4
        corner = tuple(map(slice, step.shape))
        slope, error = mean_gradient(model, y, lambda g: (getattr(g, name)[corner] * step).sum())  # noqa: B023
        assert abs(slope - (up.log_likelihood - down.log_likelihood) / 2e-4) < 5 * error < 0.05


@pytest.mark.slow
def test_gradient_at_zero_W_is_the_limit_of_small_W(dtype):
    X, y = cases.series("seattle_rain")
    slopes = [
        gradient(key(), *cases.pad(cases.walk(X[:100], W=W), y[:100], LONG))
        for W in (0.0, 1e-30, 1e-8)
    ]
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(slopes))
    low, high = (
        likelihood(key(), *cases.pad(cases.walk(X[:100], W=W), y[:100], LONG)).value
        for W in (0, 2e-5)
    )
    assert_allclose([np.trace(x.W.sum(0)) for x in slopes], (high - low) / 2e-5, rtol=0.02, atol=1)


@pytest.mark.slow
def test_value_is_smooth_for_a_fixed_key(float64):
    model, y, _ = cases.padded_case("general")
    values = [
        likelihood(key(), model.replace(W=s * model.W), y).value for s in np.linspace(1, 1.01, 11)
    ]
    assert np.abs(np.diff(values, 3)).max() < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("name", ["drifting", "ones", "two_regimes", "rare", "switching"])
def test_standard_error_is_honest(dtype, name):
    model, y, truth = cases.padded_case(name)
    value, stderr, _ = np.array([likelihood(key(i), model, y) for i in range(30)], float).T
    score = (value - truth.log_likelihood) / stderr
    assert 0.5 < np.sqrt((score**2).mean()) < 1.5 and np.abs(score).max() < 4.5


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("cac40_97", {"P0": 1e4}, -72.333824),
        ("cac40_97", {"P0": 1e6}, -76.938841),
        ("cac40_97", {"W": 0.0}, -63.8296),
        ("cac40_241", {"W": 0.0}, -156.3907),
    ],
)
@pytest.mark.precision
def test_vague_priors_and_static_states(dtype, name, options, expected):
    X, y = cases.series(name)
    estimate = likelihood(key(), *cases.pad(cases.walk(X, **options), y, LONG))
    assert abs(estimate.value - expected) < 4 * estimate.stderr + 5e-5 < 0.002


@pytest.mark.parametrize("A", [[[1, -10], [0, 1]], [[1e-4, 0], [0, 1e-4]]])
def test_shifted_and_rescaled_covariates_change_nothing(dtype, A):
    X, y = cases.series("seattle_rain")
    estimate = likelihood(
        key(), *cases.pad(cases.change_coordinates(cases.walk(X), np.array(A)), y, LONG)
    )
    assert abs(estimate.value + 850.877038) < 4 * estimate.stderr < 0.01


@pytest.mark.parametrize("name", cases.singular_cases())
def test_singular_models_match_brute_force(dtype, name):
    arrays, y = cases.singular_cases()[name]
    paths, share = cases.brute_force_singular(name)
    model, y = cases.pad(arrays, y, WIDE)
    assert abs(likelihood(key(), model, y).value - np.log(share)) < 4 / len(paths) ** 0.5
    if dtype == np.float32:
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(gradient(key(), model, y)))


def test_one_step_has_the_closed_form(dtype):
    arrays = cases.plain([[2]], [[1]], [[0.5]], [[1]], [0.7], [[3]])
    estimate = likelihood(key(), *cases.pad(arrays, [0], WIDE))
    assert abs(estimate.value - special.log_ndtr(-1.4 / 15**0.5)) < 4 * estimate.stderr < 1e-4


def test_everything_missing_has_likelihood_one(dtype):
    model, y, _ = cases.padded_case("general")
    estimate = likelihood(key(), model, y * np.nan)
    assert estimate.ok and abs(estimate.value) < 10 * np.finfo(dtype).eps


def test_invalid_values_under_jit_fail():
    model, y, _ = cases.padded_case("general")
    with pytest.warns(sunjax.SunjaxWarning, match="must be covariances"):
        estimate = likelihood(key(), jax.tree.map(lambda x: -x, model), y)
    assert not estimate.ok and np.isnan(estimate.value)
    assert np.isnan(gradient(key(), model, 2 * y).W).all()


def vague_model(seed):
    """Sharp data on three random walks or a trend, whose vague prior has rank 1, 2 or 3."""
    random = np.random.default_rng(seed)
    F = random.normal(size=(30, 2, 3)) * [1, 3, 10]
    root = random.normal(size=(3, 1 + seed % 3)) * random.permutation([[500], [100], [1]])
    G = np.eye(3) + seed % 2 * np.eye(3, k=1)
    V = [[0.1, -0.09], [-0.09, 0.1]]
    arrays = cases.plain(F, G, np.diag([0.02, 1e-4, 0]), V, np.zeros(3), root @ root.T)
    return arrays, random.random((30, 2)) < 0.5


@pytest.mark.slow
def test_float32_agrees_with_float64_under_vague_correlated_priors():
    @jax.jit
    def run(model, y):
        def values(log_W):
            scaled = model.replace(W=jax.numpy.exp(log_W) * model.W)
            estimate, ep = likelihood(key(), scaled, y), sunjax.ep_smoother(scaled, y)
            return (estimate.value, ep.log_likelihood), (estimate, ep)

        return jax.jacfwd(values, has_aux=True)(0.0)

    for arrays, y in map(vague_model, range(30)):
        slopes, (estimate, ep) = jax.device_get(run(cases.build(arrays), y))
        with jax.enable_x64(True):
            exact_slopes, (exact, exact_ep) = jax.device_get(run(cases.build(arrays), y))
        # Both precisions see the same uniforms, so only rounding parts them.
        assert estimate.ok and abs(estimate.value - exact.value) < estimate.stderr
        assert_allclose(slopes, exact_slopes, rtol=1e-2, atol=1e-2)
        assert (np.abs(ep.mean - exact_ep.mean) < 0.01 * cases.sds(exact_ep.cov)).all()


@pytest.mark.slow
def test_a_derivative_is_nan_where_the_posterior_is_too_vague_for_float32():
    vague, vaguer = (cases.pad(cases.walk(30, P0=x), np.ones(30), SINGLE) for x in (1e7, 1e10))
    # A run of ones says little more than that the first state is positive.
    slope, error = mean_gradient(*vague, lambda slopes: slopes.a0[0])
    assert abs(slope - (2 / np.pi / 1e7) ** 0.5) < 4 * error < slope / 2
    assert likelihood(key(), *vaguer).ok and np.isnan(gradient(key(), *vaguer).a0[0])


@pytest.mark.slow
def test_the_standard_error_covers_rounding_where_y_contradicts_the_model():
    V, y = [[1, -0.999], [-0.999, 1]], np.ones((20, 2))
    arrays = cases.plain([[1], [1]], [[1]], [[0]], V, [-1], [[0]])
    single = likelihood(key(), cases.build(arrays), y)
    with jax.enable_x64(True):
        double = jax.device_get(likelihood(key(), cases.build(arrays), y))
    assert abs(float(single.value) - double.value) < 4 * single.stderr < -1e-3 * double.value


@pytest.mark.slow
def test_ten_thousand_draws_on_cac40(dtype):
    arrays, y, truth = cases.case("cac40_241")
    estimate = likelihood(key(), cases.build(arrays), y, 10_000)
    assert abs(estimate.value - truth.log_likelihood) < 4 * estimate.stderr < 4 * 0.0005


@pytest.mark.slow
def test_a_hundred_thousand_steps_keep_their_digits_in_float32():
    arrays = cases.plain([[1]], [[0.98]], [[0.01]], [[1]], [0], [[0.25]])
    y = np.asarray(sunjax.simulate(key(), cases.build(arrays), 100_000).y)

    def run():
        model = cases.build(arrays)
        slope = jax.grad(lambda model: likelihood(key(), model, y, 100).value)(model).W
        filtered = sunjax.run_filter(key(), model, y, sunjax.EKF(iterations=2))
        ep = sunjax.ep_smoother(model, y)
        assert (filtered.cov > 0).all() and (ep.cov > 0).all()
        values = likelihood(key(), model, y, 100).value, ep.log_likelihood, filtered.log_likelihood
        return np.array(values, float), np.asarray(slope)

    single = run()
    with jax.enable_x64(True):
        double = run()
    assert_allclose(single[0], double[0], rtol=1e-6)
    assert_allclose(0.01 * single[1], 0.01 * double[1], atol=0.05)
