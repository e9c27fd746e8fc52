import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sunjax
from tests import cases, oracles
from tests.cases import key


@jax.jit
def moments(sun):
    return sun.mean(), sun.cov()


@pytest.mark.parametrize("name", ["general", "multivariate"])
@pytest.mark.precision
def test_filtering_and_smoothing_laws(dtype, name):
    model, y, truth = cases.padded_case(name)
    exact, smooth = sunjax.sun_filter(model, y), sunjax.sun_smoother(model, y)
    padded = jax.jit(lambda exact, t: exact.filtering(t))
    # The lattice rule is at least as good as 2^14 independent points with an ESS of a half.
    atol = 3 / 2**6.5 / 2
    for t in range(len(y)):
        mean, cov = moments(padded(exact, t))
        assert_allclose(
            [mean, cases.sds(cov)], [truth.filter_mean[t], truth.filter_sd[t]], atol=atol
        )
        mean, cov = moments(smooth.marginal(t))
        assert_allclose(
            [mean, cases.sds(cov)], [truth.smooth_mean[t], truth.smooth_sd[t]], atol=atol
        )
    terms = [exact.observation_log_prob(t) for t in range(len(y))]
    assert_allclose(np.cumsum(terms), truth.cumulative_log_likelihood, atol=atol / 2)


def test_recursions_agree_with_theorem_2(dtype):
    model, y, _ = cases.padded_case("general")
    exact, smooth = sunjax.sun_filter(model, y), sunjax.sun_smoother(model, y)
    blind = sunjax.sun_smoother(model, np.where(np.arange(8)[:, None] < 7, y, np.nan))
    predictive = jax.jit(lambda exact, t: exact.predictive(t))(exact, 7)
    joint = smooth.joint().marginal([14, 15])
    for pair in (
        (exact.filtering(-1), smooth.marginal(7)),
        (predictive, blind.marginal(7)),
        (joint, smooth.marginal(7)),
    ):
        for a, b in zip(*map(jax.tree.leaves, pair), strict=True):
            assert_allclose(a, b, atol=50 * np.finfo(dtype).eps)


def test_the_first_step_is_the_prior_and_then_lemma_1():
    model, y, _ = cases.padded_case("general")
    exact = sunjax.sun_filter(model, y)
    mean, cov = oracles.prior_moments(model, 8)
    prior = exact.predictive(0)
    assert prior.Delta.shape == (2, 0) and exact.filtering(2).Delta.shape == (2, 9)
    assert_allclose(prior.cov(), cov[0], rtol=1e-5)
    assert_allclose(prior.mean(), mean[0], rtol=1e-5)
    cases.assert_moments(prior.sample(key(), 4000).samples[:, None], mean[:1], cases.sds(cov[:1]))
    with pytest.raises(ValueError, match="only 8 steps"):
        exact.filtering(8)


@pytest.mark.slow
def test_parameters_are_differentiable_at_singular_covariances(float64):
    arrays, y = cases.singular_cases()["ar2"]
    model = cases.build(arrays)

    @jax.jit
    def total(scale):
        scaled = model.replace(W=scale * model.W)
        laws = sunjax.sun_filter(scaled, y), sunjax.sun_smoother(scaled, y)
        return sum(x.sum() for x in jax.tree.leaves(laws))

    assert_allclose(jax.grad(total)(1.0), (total(1 + 1e-6) - total(1 - 1e-6)) / 2e-6, rtol=1e-6)


@pytest.mark.parametrize("function", [sunjax.sun_filter, sunjax.sun_smoother])
def test_memory_is_quadratic_and_a_huge_request_is_refused(function):
    model = sunjax.level(0.01)
    shapes = jax.eval_shape(function, model, np.ones(1000))
    assert sum(x.size for x in jax.tree.leaves(shapes)) < 4 * 1000**2
    with pytest.raises(ValueError, match="sample_smoothing"):
        function(model, np.ones(100_000))


def test_the_filter_refuses_a_Delta_that_cannot_fit():
    with pytest.raises(ValueError, match=r"size of Delta.*run_filter"):
        sunjax.sun_filter(sunjax.seasonal(365, 50), np.ones(19_000))


@pytest.mark.parametrize("name", cases.singular_cases())
def test_singular_models_match_brute_force(dtype, name):
    arrays, y = cases.singular_cases()[name]
    paths, share = cases.brute_force_singular(name)
    model, y = cases.pad(arrays, y, cases.WIDE)
    exact = sunjax.sun_filter(model, y)
    for t, law in (7, exact.filtering(7)), (2, sunjax.sun_smoother(model, y).marginal(2)):
        mean, cov = moments(law)
        cases.assert_moments(
            paths[:, t, None], np.array([mean]), cases.sds(np.abs(cov))[None], 2e-3
        )
    total = sum(exact.observation_log_prob(t) for t in range(8))
    assert abs(total - np.log(share)) < 4 / len(paths) ** 0.5


def test_everything_missing_gives_the_prior(dtype):
    model, y, _ = cases.padded_case("general")
    exact, smooth = sunjax.sun_filter(model, y * np.nan), sunjax.sun_smoother(model, y * np.nan)
    mean, cov = oracles.prior_moments(model, 8)
    for law in exact.filtering(7), smooth.marginal(7):
        assert_allclose(np.vstack(moments(law)), [mean[7], *cov[7]], atol=1e-5)
    assert abs(exact.observation_log_prob(7)) < 1e-5


@pytest.mark.parametrize("A", [[[1, -10], [0, 1]], [[1e-4, 0], [0, 1e-4]]])
@pytest.mark.parametrize("function", [sunjax.sun_filter, sunjax.sun_smoother])
def test_shifted_and_rescaled_states_change_no_probability(dtype, function, A):
    arrays, y, _ = cases.case("general")
    a, b = (
        function(cases.build(x), y) for x in (arrays, cases.change_coordinates(arrays, np.array(A)))
    )
    # The shift multiplies the matrices' condition number by 10⁴.
    assert_allclose([a.gamma, *a.Gamma], [b.gamma, *b.Gamma], atol=1e4 * np.finfo(dtype).eps)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "expected"),
    [({"P0": 1e4}, -72.333824), ({"P0": 1e6}, -76.938841), ({"W": 0.0}, -63.8296)],
)
@pytest.mark.precision
def test_vague_and_static_models_are_solved_or_sent_to_float64(dtype, options, expected):
    X, y = cases.series("cac40_97")
    law = sunjax.sun_filter(cases.build(cases.walk(X, **options)), y).filtering(-1)
    box = key(), 0 * law.gamma, law.Gamma, -np.inf, law.gamma, 4000
    if dtype == np.float32 and "P0" in options:
        with pytest.warns(sunjax.SunjaxWarning, match="float64"):
            assert not sunjax.log_box_probability(*box).ok and np.isnan(law.mean()).all()
    else:
        estimate = sunjax.log_box_probability(*box)
        assert abs(estimate.value - expected) < 4 * estimate.stderr < 0.1
