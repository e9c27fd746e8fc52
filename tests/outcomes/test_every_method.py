"""Every method takes every outcome. The mixed model holds all kinds but the choice."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sunjax
from tests import cases, oracles
from tests.cases import MANY, assert_moments, key
from tests.outcomes import kinds

R = 1000
# Censored, continuous and binomial series also stand alone in test_real_series.py.
every_kind = pytest.mark.parametrize(
    "kind",
    ["ordinal", *(pytest.param(x, marks=pytest.mark.slow) for x in ("mixed", "categorical"))],
)
widest_kinds = pytest.mark.parametrize("kind", ["mixed", "categorical"])


def assert_filtered(result, truth):
    noise = 4 * np.sqrt((1 / result.ess).sum())
    assert result.ok and abs(result.log_likelihood - truth.log_likelihood) < noise
    assert (np.abs(result.mean - truth.filter_mean) < noise * truth.filter_sd).all()


@every_kind
def test_random_models_match_quadrature(dtype, kind):
    for seed in range(8):
        model, y, truth = kinds.case(kind, seed)
        ep, estimate = sunjax.ep_smoother(model, y), sunjax.log_marginal_likelihood(key(), model, y)
        assert ep.ok and estimate.ok and ep.mean.dtype == dtype
        assert (np.abs(ep.mean - truth.smooth_mean) < 0.05 * truth.smooth_sd).all()
        assert abs(estimate.value - truth.log_likelihood) < 4 * estimate.stderr + 1e-6 < 0.03
        draws = sunjax.sample_posterior(key(seed), model, y, R)
        assert_moments(draws.samples, truth.smooth_mean, truth.smooth_sd)
        assert_filtered(sunjax.run_filter(key(seed), model, y, sunjax.RaoBlackwell(MANY)), truth)


@every_kind
def test_ranks_are_uniform(dtype, kind):
    model, ranks = kinds.model_of(kind), []
    for i in range(150):
        states, y = sunjax.simulate(key(1000 + i), model)
        draws = sunjax.sample_posterior(key(i), model, y, R).samples
        ranks.append((np.asarray(draws) < np.asarray(states)).mean(0))
    cases.assert_calibrated(ranks)


@pytest.mark.slow
@widest_kinds
def test_both_exact_samplers(kind):
    model, y, truth = kinds.case(kind)
    smoothed = sunjax.sample_smoothing(key(), model, y, 10_000, num_blocks=4)
    assert_moments(smoothed.samples, truth.smooth_mean, truth.smooth_sd)
    filtered = sunjax.sample_filtering(key(), model, y, 10_000, num_blocks=4)
    assert_moments(filtered.samples, truth.filter_mean, truth.filter_sd)


@pytest.mark.slow
def test_the_baseline_filters():
    model, y, truth = kinds.case("mixed")
    for method in sunjax.Bootstrap(MANY), sunjax.Optimal(MANY):
        assert_filtered(sunjax.run_filter(key(), model, y, method), truth)
    ekf = sunjax.run_filter(key(), model, y, sunjax.EKF())
    assert (np.abs(ekf.mean - truth.filter_mean) < 0.3 * truth.filter_sd).all()


@pytest.mark.slow
@widest_kinds
def test_a_stream_is_saved_and_resumed(kind, tmp_path):
    (model, y, truth), method, state, pieces = kinds.case(kind), sunjax.Lookahead(MANY), None, []
    for start in 0, 5:
        part = model.window(start, start + 5), y[start : start + 5]
        pieces.append(sunjax.run_filter(key(), *part, method, state=state))
        sunjax.save_state(tmp_path / "state", pieces[-1].state)
        state = sunjax.load_state(tmp_path / "state")
    joined = {x: np.concatenate([getattr(z, x) for z in pieces]) for x in ("mean", "ess")}
    total = sum(x.log_likelihood for x in pieces)
    assert_filtered(pieces[1]._replace(log_likelihood=total, **joined), truth)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["censored", "binomial", "categorical"])
def test_the_closed_forms_serve_what_is_skew_normal(float64, kind):
    model, y, truth = kinds.case(kind)
    exact = sunjax.sun_filter(model, y)
    assert_allclose(exact.filtering(-1).mean(), truth.filter_mean[-1], atol=0.01)
    assert_allclose(
        sunjax.sun_smoother(model, y).marginal(3).mean(), truth.smooth_mean[3], atol=0.01
    )
    terms = np.diff(truth.cumulative_log_likelihood, prepend=0)
    assert_allclose([exact.observation_log_prob(t) for t in range(len(y))], terms, atol=0.02)


@pytest.mark.parametrize("function", [sunjax.sun_filter, sunjax.sun_smoother])
def test_the_closed_forms_refuse_a_class_with_two_ends(function):
    with pytest.raises(ValueError, match=r"both sides.*not a SUN"):
        function(sunjax.level(0.1).replace(outcome=sunjax.Ordinal([0, 1])), [0, 1, 2])


@pytest.mark.slow
@widest_kinds
def test_loo_is_close_to_leaving_out_by_quadrature(kind):
    model, y, truth = kinds.case(kind)
    expected = np.full(y.shape, np.nan)
    for index in map(tuple, np.argwhere(~np.isnan(y))):
        rest = y.copy()
        rest[index] = np.nan
        expected[index] = truth.log_likelihood - kinds.exact(kind, model, rest).log_likelihood
    assert_allclose(sunjax.loo(model, y).log_prob, expected, atol=0.03)


@pytest.mark.slow
@widest_kinds
def test_probabilities_are_those_of_the_simulated_outcomes(kind):
    model, y, _ = kinds.case(kind)
    count = 40_000
    start = np.random.default_rng(0).normal(model.a0, np.sqrt(model.P0[0]), (count, 1))
    ahead = sunjax.forecast(key(), model, start)
    seen = np.asarray(ahead.y)
    if kind == "categorical":
        shares = (seen[..., None] == np.arange(3)).mean(0)
    else:
        censored, grades = np.isin(seen[..., 0], kinds.LIMITS), seen[..., 1:2] == np.arange(4)
        shares = censored.mean(0), grades.mean(0), seen[..., 2].mean(0) / kinds.TRIALS
    blind = sunjax.run_filter(key(), model, y * np.nan, sunjax.RaoBlackwell(MANY))
    for prob in (
        sunjax.probability_bands(model, ahead).mean,
        sunjax.probability_bands(model, blind).mean,
        sunjax.loo(model, y * np.nan).prob,
        blind.predictive_prob,
    ):
        jax.tree.map(lambda a, b: assert_allclose(a, b, atol=2.5 / count**0.5), prob, shares)


@pytest.mark.slow
def test_gradients_in_every_leaf_match_differences(float64):
    model, y, _ = kinds.case("mixed")

    def values(model):
        estimate = sunjax.log_marginal_likelihood(key(), model, y, 4000)
        return jax.numpy.stack([estimate.value, sunjax.ep_smoother(model, y).log_likelihood])

    def moved(h):
        outcome = (
            sunjax.Censored(kinds.LIMITS[0] - h, kinds.LIMITS[1] + 2 * h),
            sunjax.Ordinal(np.array(kinds.CUTS) + h * np.array([1, -1, 2])),
            model.outcome[2],
        )
        scaled = {
            x: getattr(model, x) * (1 + h) for x in ("F", "G", "W", "V", "a0", "P0", "offset")
        }
        return model.replace(outcome=outcome, **scaled)

    y = np.where(y == kinds.LIMITS[0], y - [1, 0, 0], y + (y == kinds.LIMITS[1]) * [1, 0, 0])
    slopes = jax.jit(jax.jacrev(lambda h: values(moved(h))))(0.0)
    differences = (values(moved(1e-4)) - values(moved(-1e-4))) / 2e-4
    assert_allclose(slopes[0], differences[0], atol=0.02)  # Its sites count as constants.
    assert_allclose(slopes[1], differences[1], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("outcome", [sunjax.Continuous(), sunjax.Censored(-50, 50)], ids=str)
def test_measurements_give_the_kalman_filter_and_smoother(dtype, outcome):
    arrays, y, _ = cases.case("general")
    y = y + np.random.default_rng(0).normal(size=y.shape)
    model, atol = cases.build(arrays, outcome=outcome), 1e-4 if dtype == np.float32 else 1e-9
    filter_mean, filter_cov, mean, cov, total = oracles.kalman(arrays, y)
    ep, estimate = sunjax.ep_smoother(model, y), sunjax.log_marginal_likelihood(key(), model, y)
    assert_allclose(ep.mean, mean, atol=atol)
    assert_allclose(ep.cov, cov, atol=atol)
    assert_allclose([ep.log_likelihood, estimate.value], total, atol=atol)
    for method in [sunjax.RaoBlackwell(16), sunjax.EKF()][: 1 + (outcome == sunjax.Continuous())]:
        result = sunjax.run_filter(key(), model, y, method)
        assert_allclose(result.mean, filter_mean, atol=atol)
        assert_allclose(result.cov, filter_cov, atol=atol)
        assert_allclose(result.log_likelihood, total, atol=atol)
