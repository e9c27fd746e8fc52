import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

import sunjax
from sunjax import EKF, Bootstrap, Lookahead, Optimal, RaoBlackwell
from sunjax.numerics.resampling import ancestors
from sunjax.runtime.internals import array_bytes
from tests import cases, oracles
from tests.cases import FEW, MANY, PARTICLE_FILTERS, SINGLE, key, runs


def errors(results, truth):
    """Each run's errors in the likelihood, the means, the sds and the predictive probabilities."""
    n, p = truth.filter_mean.shape
    rows = [
        [
            [x.log_likelihood - truth.log_likelihood],
            (x.mean[:n, :p] - truth.filter_mean).ravel(),
            (cases.sds(x.cov)[:n, :p] - truth.filter_sd).ravel(),
            x.predictive_prob[:n].ravel() - truth.predictive_prob.ravel()
            if hasattr(truth, "predictive_prob")
            else [],
        ]
        for x in jax.device_get(results)
    ]
    return np.array([np.concatenate(row) for row in rows])


def assert_unbiased(error, slack):
    """No mean error beyond its standard error, by a t-test with room for all the comparisons."""
    limit = stats.t.isf(1e-4 / error.shape[1], len(error) - 1)
    standard_error = error.std(0, ddof=1) / len(error) ** 0.5
    np.testing.assert_array_less(np.abs(error.mean(0)), limit * standard_error + slack)


@pytest.mark.parametrize("name", ["general", "multivariate"])
@pytest.mark.parametrize("kind", cases.FILTER_NAMES)
def test_multivariate_error_shrinks_towards_the_exact_answer(kind, name):
    model, y, truth = cases.padded_case(name)
    few = errors(runs(model, y, PARTICLE_FILTERS[kind](FEW), num_draws=FEW), truth)
    many = errors(runs(model, y, PARTICLE_FILTERS[kind](MANY)), truth)
    assert_unbiased(many, cases.reference_error(name))
    # Sixteen times the particles should give a quarter of the error.
    assert np.sqrt((many**2).mean() / (few**2).mean()) < 0.4


@pytest.mark.slow
def test_a_million_equal_particles_average_to_their_value():
    unit, start = np.eye(3), np.array([0.21, 300.3, -0.4])
    model = sunjax.DynamicProbit(unit * [1, 1e-3, 1], unit, 0 * unit, unit, start, 0 * unit)
    result = sunjax.run_filter(key(), model, np.ones((1, 3)), RaoBlackwell(10**6))
    assert_allclose(result.predictive_prob[0], special.ndtr(start * [1, 1e-3, 1]), rtol=1e-6)
    assert_allclose(result.mean[0], start, rtol=1e-6)


@pytest.mark.parametrize("name", ["drifting", "cac40_241", "boat_race"])
@pytest.mark.parametrize("kind", [Bootstrap, Optimal, RaoBlackwell, Lookahead])
@pytest.mark.precision
def test_one_series_matches_the_exact_answer(dtype, kind, name):
    arrays, y, truth = cases.case(name)
    results = runs(*cases.pad(arrays, y, SINGLE), kind(MANY), count=12)
    assert all(x.ok and x.mean.dtype == dtype and x.draws.shape == (0, 241, 2) for x in results)
    error = errors(results, truth)
    assert_unbiased(error, 1e-4)
    assert np.sqrt((error[:, 1:] ** 2).mean()) < 1 / MANY**0.5


@pytest.mark.slow
@pytest.mark.parametrize("kind", cases.FILTER_NAMES)
def test_the_papers_variants_are_consistent(dtype, kind):
    model, y, truth = cases.padded_case("general")
    assert_unbiased(errors(runs(model, y, PARTICLE_FILTERS[kind](MANY).plain()), truth), 1e-4)


@pytest.mark.parametrize("kind", cases.FILTER_NAMES)
def test_likelihood_is_unbiased_and_draws_follow_the_filter(kind):
    model, y, truth = cases.padded_case("general")
    results = jax.device_get(runs(model, y, PARTICLE_FILTERS[kind](FEW), count=400, num_draws=FEW))
    ratio = np.exp([x.log_likelihood - truth.log_likelihood for x in results])
    assert abs(ratio.mean() - 1) < 4 * ratio.std() / 20
    assert 1 <= min(x.ess.min() for x in results) < 0.7 * FEW  # So resampling did happen.
    draws = np.concatenate([x.draws[i % 8 :: 8] for i, x in enumerate(results)])
    cases.assert_moments(draws, truth.filter_mean, truth.filter_sd, slack=1 / FEW)


def test_lookahead_is_exact_while_the_window_holds_the_series():
    model, y, _ = cases.padded_case("general")
    result = sunjax.run_filter(key(), model, y, Lookahead(MANY, k=2))
    assert_allclose(result.ess[:2], MANY, rtol=1e-4)
    assert result.ess[2] < 0.999 * MANY


@pytest.mark.slow
def test_pieces_equal_one_call_across_a_save(tmp_path):
    arrays, y, _ = cases.case("drifting")
    model, y = cases.pad(arrays, y, SINGLE)
    method, state, pieces = Lookahead(MANY), None, []
    whole = sunjax.run_filter(key(), model, y, method)
    for t in range(12):
        pieces.append(
            sunjax.run_filter(key(), model.window(t, t + 1), y[t : t + 1], method, state=state)
        )
        sunjax.save_state(tmp_path / "state.npz", pieces[-1].state)
        state = sunjax.load_state(tmp_path / "state.npz")
    for field in "mean", "cov", "predictive_prob":
        joined = np.concatenate([getattr(x, field) for x in pieces])
        assert_allclose(joined, getattr(whole, field)[:12], atol=2e-3)
    early = sunjax.run_filter(
        key(), model, np.where(np.arange(241)[:, None] < 12, y, np.nan), method
    )
    assert_allclose(sum(x.log_likelihood for x in pieces), early.log_likelihood, atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", [RaoBlackwell(MANY), Lookahead(MANY, k=2)])
def test_warm_start_continues_from_exact_draws(method):
    arrays, y, truth = cases.case("general")
    model, draws = cases.build(arrays), oracles.brute_force(arrays, y[:2], 400_000)[0][:, -1]
    state = sunjax.warm_start(method, draws)
    result = sunjax.run_filter(key(), model.window(2, 8), y[2:], method, state=state)
    rest = truth.log_likelihood - truth.cumulative_log_likelihood[1]
    assert len(draws) > MANY and abs(result.log_likelihood - rest) < 4 / MANY**0.5
    assert_allclose(result.mean, truth.filter_mean[2:], atol=4 / MANY**0.5)


@pytest.mark.parametrize("method", [EKF(iterations=20), EKF().plain()])
@pytest.mark.precision
def test_ekf_is_newtons_method_on_each_step(dtype, method):
    arrays, y = cases.random_model(0, 6, 2, 2)
    arrays.V, y[2, 0] = np.diag([1, 2.0]), np.nan
    result = sunjax.run_filter(key(), cases.build(arrays), y, method)
    a, P = arrays.a0, arrays.P0
    for t, (F, G, W, V) in enumerate(zip(*oracles.matrices(arrays, 6), strict=True)):
        a, P = G @ a, G @ P @ G.T + W
        assert_allclose(
            result.predictive_prob[t], special.ndtr(F @ a / cases.sds(F @ P @ F.T + V)), atol=1e-4
        )
        H, precision = (
            np.nan_to_num(2 * y[t] - 1)[:, None] * F / cases.sds(V)[:, None],
            np.linalg.inv(P),
        )

        def derivatives(x, a=a, H=H, precision=precision):
            ratio = stats.norm.pdf(H @ x) / special.ndtr(H @ x)
            return precision @ (x - a) - ratio @ H, precision + H.T * ratio * (ratio + H @ x) @ H

        slope, curvature = derivatives(
            a if method.iterations == 1 else optimize.root(derivatives, a, jac=True).x
        )
        P = np.linalg.inv(curvature)
        a = a - P @ slope if method.iterations == 1 else optimize.root(derivatives, a, jac=True).x
        assert_allclose(result.mean[t], a, atol=1e-4)
        assert_allclose(result.cov[t], P, atol=1e-4)


@pytest.mark.parametrize("scheme", ["systematic", "multinomial"])
def test_resampling_is_unbiased(scheme):
    weights = np.array([0.0, 0.5, 0.05, 0.0, 0.3, 0.15, 0.0], np.float32)
    seeds = jax.random.bits(key(), (4000, 2), np.uint32)
    picked = np.asarray(jax.jit(jax.vmap(lambda seed: ancestors(seed, weights, 9, scheme)))(seeds))
    counts = (picked[..., None] == np.arange(7)).sum(1)
    assert_allclose(counts.mean(0), 9 * weights, atol=4 * 1.5 / 4000**0.5)
    assert_array_equal(counts[:, weights == 0], 0)
    assert scheme == "multinomial" or np.abs(counts - 9 * weights).max() < 1


def test_a_particle_filter_refuses_derivatives():
    gradient = jax.grad(
        lambda W: sunjax.run_filter(key(), sunjax.level(W), [1], Optimal(9)).log_likelihood
    )
    with pytest.raises(NotImplementedError, match="log_marginal_likelihood"):
        jax.eval_shape(gradient, 0.1)


def test_memory_without_draws_is_not_particles_times_steps():
    traced = jax.make_jaxpr(
        lambda y: sunjax.run_filter(key(), sunjax.level(0.1), y, Lookahead(5000))
    )
    assert max(array_bytes(traced(np.ones(5000)))) < 100 * 5000


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Bootstrap(0), "num_particles"),
        (lambda: Optimal(10.5), "num_particles"),
        (lambda: Lookahead(10, k=-1), "k must be"),
        (lambda: Lookahead(10, k=10**6), "sample_filtering"),
        (
            lambda: sunjax.run_filter(key(), sunjax.level(1), [1], Lookahead(10**8, k=500)),
            "fewer particles",
        ),
        (lambda: RaoBlackwell(10, resampling="residual"), "resampling must be one of"),
        (lambda: sunjax.run_filter(key(), sunjax.level(1), [1], "ekf"), "method must be"),
        (lambda: sunjax.run_filter(0, sunjax.level(1), [1], EKF()), "key must be"),
        (lambda: sunjax.warm_start(EKF(), np.zeros(5)), r"draws has shape \(5,\)"),
        (
            lambda: sunjax.run_filter(
                key(), sunjax.level(1), [1], Optimal(9), state=sunjax.warm_start(EKF(), [[0], [1]])
            ),
            r"has shape \(1, 1\), but the model and the method need \(1, 9\)",
        ),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("scheme", ["systematic", "multinomial"])
def test_a_particle_of_weight_zero_is_never_picked(scheme):
    random, pick = np.random.default_rng(0), jax.jit(ancestors, static_argnums=(2, 3))
    weights = random.random(300_000) * (random.random(300_000) < 0.5)
    weights[:5] = weights[-5:] = 0
    weights = (weights / weights.sum()).astype(np.float32)
    for seed in jax.random.bits(key(), (5, 2), np.uint32):
        assert weights[pick(seed, weights, len(weights), scheme)].min() > 0
