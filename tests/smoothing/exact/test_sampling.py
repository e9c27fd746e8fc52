import inspect
import signal
import threading
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import sunjax
from sunjax.runtime.compiling import compiled
from sunjax.smoothing.exact import deferring
from tests import cases, oracles
from tests.cases import LONG, WIDE, assert_moments, assert_same_law, key


def long_draws(model, y, seed=0, **options):
    return sunjax.sample_smoothing(key(seed), model, y, 1000, **options)


def forced_draws(model, y, calls=10):
    """Draws of a short series that is cut into four blocks."""
    draws = [sunjax.sample_smoothing(key(i), model, y, 2000, num_blocks=4) for i in range(calls)]
    assert all(x.ok for x in draws)
    return np.concatenate([x.samples for x in draws]).astype(float)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [*cases.REAL, "drifting", "ones", "two_regimes", "rare", "switching"]
)
@pytest.mark.precision
def test_smoothing_moments_at_every_step(dtype, name):
    model, y, truth = cases.padded_case(name)
    draws = long_draws(model, y)
    assert draws.ok and draws.samples.shape == (1000, 1460, 2) and draws.samples.dtype == dtype
    assert draws.acceptance_rate > 0.01
    assert_moments(draws.samples, truth.smooth_mean, truth.smooth_sd)


@pytest.mark.parametrize("name", ["general", "multivariate"])
def test_multivariate_moments_across_forced_cuts(dtype, name):
    model, y, truth = cases.padded_case(name)
    draws = forced_draws(model, y)
    assert_moments(draws, truth.smooth_mean, truth.smooth_sd, cases.reference_error(name))
    flat = (draws - draws.mean(0)).reshape(len(draws), -1) / draws.std(0).ravel()
    for lag in 1, 2, 2000:
        assert np.abs((flat[lag:] * flat[:-lag]).mean(0)).max() < 4.5 / (len(flat) - lag) ** 0.5
    assert len(np.unique(draws[:, 0], axis=0)) == len(draws)


def test_joint_law_matches_algorithm_1_and_brute_force(dtype):
    arrays, y, _ = cases.case("general")
    y = np.where(np.arange(24).reshape(8, 3) % 5 < 2, y, np.nan)
    model, _ = cases.pad(arrays, y, WIDE)
    draws = forced_draws(model, y)
    assert_same_law(draws, sunjax.sun_smoother(model, y).joint().sample(key(), 20_000).samples)
    assert_same_law(draws, oracles.brute_force(arrays, y, 1_000_000)[0])


@pytest.mark.parametrize("name", cases.singular_cases())
def test_singular_models_match_brute_force(dtype, name):
    arrays, y = cases.singular_cases()[name]
    draws = forced_draws(*cases.pad(arrays, y, WIDE), calls=5)
    assert_same_law(draws, cases.brute_force_singular(name)[0])


@pytest.mark.slow
def test_deferred_constraints_leave_the_law_exact(monkeypatch):
    # Offer only a strategy that defers much, so that its rejection step does real work.
    monkeypatch.setattr("sunjax.smoothing.exact.deferring._ALLOWANCES", (0.0, 1.5))
    for name in "_defer", "_compare":  # Their programs hold the constants, so they get new ones.
        monkeypatch.setattr(deferring, name, compiled()(inspect.unwrap(getattr(deferring, name))))
    monkeypatch.setattr("sunjax.smoothing.exact.deferring._WORTH_TRYING", 1e-9)
    monkeypatch.setattr("sunjax.smoothing.exact.deferring._is_cheaper", lambda new, best: True)
    model, y, truth = cases.padded_case("general")
    draws = sunjax.sample_smoothing(key(), model, y, 20_001, num_blocks=2)
    assert draws.ok and draws.acceptance_rate < 0.25
    assert_moments(draws.samples, truth.smooth_mean, truth.smooth_sd)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["vague", "very_vague", "static", "uncentred", "rescaled"])
@pytest.mark.precision
def test_ill_conditioned_models_agree_with_ep(dtype, kind):
    X, y = cases.series("seattle_rain")
    A = {"uncentred": np.array([[1, -10], [0, 1]]), "rescaled": 1e-4 * np.eye(2)}.get(
        kind, np.eye(2)
    )
    options = {"vague": {"P0": 1e4}, "very_vague": {"P0": 1e6}, "static": {"W": 0.0}}.get(kind, {})
    arrays = cases.walk(X, **options)
    draws = long_draws(*cases.pad(cases.change_coordinates(arrays, A), y, LONG))
    ep = sunjax.ep_smoother(*cases.pad(arrays, y, LONG))
    assert draws.ok
    assert_moments(np.asarray(draws.samples) @ np.linalg.inv(A).T, ep.mean, cases.sds(ep.cov), 2e-3)


def test_everything_missing_gives_the_prior(dtype):
    model, y, _ = cases.padded_case("general")
    mean, cov = oracles.prior_moments(model, 8)
    assert_moments(forced_draws(model, y * np.nan, calls=3), mean, cases.sds(cov))


@pytest.mark.slow
def test_a_small_budget_fails_and_returns_no_draws():
    model, y, _ = cases.padded_case("switching")
    with pytest.warns(sunjax.SunjaxWarning, match="max_proposals.*sample_posterior"):
        draws = long_draws(model, y, max_proposals=3000)
    assert not draws.ok and np.isnan(draws.samples).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["general", "multivariate"])
def test_filtering_draws(name):
    model, y, truth = cases.padded_case(name)
    draws = [sunjax.sample_filtering(key(i), model, y, 2000, num_blocks=2) for i in range(10)]
    assert all(x.ok for x in draws)
    assert_moments(
        np.concatenate([x.samples for x in draws]),
        truth.filter_mean,
        truth.filter_sd,
        cases.reference_error(name),
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["drifting", "cac40_97", "boat_race"])
def test_filtering_draws_of_one_series(dtype, name):
    arrays, y, truth = cases.case(name)
    draws = sunjax.sample_filtering(key(), *cases.pad(arrays, y, (183, 1, 2)), 2000)
    assert_moments(draws.samples, truth.filter_mean, truth.filter_sd)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ones", "two_regimes", "vague", "static", "rescaled"])
def test_filtering_draws_of_hard_series(dtype, name):
    y = {"ones": np.ones(60), "two_regimes": np.repeat([0.0, 1], 30)}.get(name)
    y = cases.case("drifting")[1] if y is None else y
    options = {"vague": {"P0": 1e6}, "static": {"W": 0.0}}.get(name, {})
    arrays, scale = cases.walk(60, **options), 1e-4 if name == "rescaled" else 1.0
    moved = cases.change_coordinates(arrays, np.array([[scale]]))
    draws = sunjax.sample_filtering(key(), *cases.pad(moved, y, (183, 1, 2)), 2000)
    if name == "static":  # The posterior is the prior times the likelihood.
        grid = np.linspace(-3, 3, 601)
        mass = np.exp(-(grid**2) / 6) * special.ndtr(np.outer(2 * y[y >= 0] - 1, grid)).prod(0)
        mean = np.average(grid, weights=mass)
        mean, sd = np.array([[[mean]], [[np.average((grid - mean) ** 2, weights=mass) ** 0.5]]])
    else:  # The grid holds a vague prior's posterior only once both outcomes have been seen.
        truth = oracles.quadrature(arrays, y, limit=12, points=401)
        mean, sd = truth.filter_mean[20:], truth.filter_sd[20:]
    assert draws.ok
    assert_moments(draws.samples[:, 60 - len(mean) : 60] / scale, mean, sd)


@pytest.mark.slow
@pytest.mark.parametrize("name", cases.singular_cases())
def test_filtering_draws_of_singular_models(name):
    arrays, y = cases.singular_cases()[name]
    draws = sunjax.sample_filtering(key(), *cases.pad(arrays, y, WIDE), 2000, num_blocks=2)
    assert_same_law(draws.samples[:, -1], cases.brute_force_singular(name)[0][:, -1])


@pytest.mark.slow
def test_default_call_on_a_larger_simulated_model():
    m, p, n, count = 3, 2, 300, 500
    F = np.random.default_rng(0).normal(size=(n, m, p))
    unit = np.eye(p)
    model = sunjax.DynamicProbit(F, unit, 0.01 * unit, 0.6 * np.eye(m) + 0.4, 0 * unit[0], 3 * unit)
    y = sunjax.simulate(key(1), model).y
    draws, ep = sunjax.sample_smoothing(key(), model, y, count), sunjax.ep_smoother(model, y)
    assert draws.ok
    standard = (np.asarray(draws.samples) - ep.mean) / cases.sds(ep.cov)
    assert np.abs(standard.mean(0)).max() < 5 / count**0.5
    assert_allclose(standard.var(), 1, atol=2 / count**0.5)


@pytest.mark.slow
def test_a_hundred_thousand_steps(dtype):
    W = np.diag([1e-5, 0.02])
    model = sunjax.DynamicProbit([[1, 0.5]], np.diag([1, 0.8]), W, [[1]], [0, 0], np.eye(2))
    y = sunjax.simulate(key(), model, 100_000).y
    with pytest.raises(ValueError, match=r"above the limit.*run_filter"):
        sunjax.sample_filtering(key(), model, y, 64)
    draws, ep = sunjax.sample_smoothing(key(), model, y, 64), sunjax.ep_smoother(model, y)
    standard = (np.asarray(draws.samples, float) - ep.mean) / cases.sds(ep.cov)
    assert draws.ok and np.abs(standard.mean(0)).max() < 5.5 / 64**0.5  # Of 200,000 means.
    # Steps are correlated but draws are not, so the error is measured between draws.
    squares = (np.asarray(standard) ** 2).mean(1)
    assert (np.abs(squares.mean(0) - 1) < 4 * squares.std(0) / 64**0.5).all()


@pytest.mark.slow
def test_one_step_and_one_draw():
    draws = sunjax.sample_smoothing(key(), sunjax.level(1e-6, P0=1e4), [1], 1)
    assert draws.ok and draws.samples.shape == (1, 1, 1) and draws.samples[0, 0, 0] > -5


@pytest.mark.parametrize(
    ("count", "options", "message"),
    [
        (0, {}, "num_samples must be an integer of at least 1"),
        (10**12, {}, "fewer draws"),
        (10, {"num_blocks": 3}, "power of two"),
        (10, {"max_proposals": np.inf}, "finite"),
    ],
)
def test_bad_requests_are_refused(count, options, message):
    with pytest.raises(ValueError, match=message):
        sunjax.sample_smoothing(key(), sunjax.level(0.1), np.ones(20), count, **options)


def test_a_long_wait_is_announced_and_progress_is_shown(monkeypatch, capsys):
    model, y, _ = cases.padded_case("general")
    monkeypatch.setattr("sunjax.runtime.waiting.PATIENCE", 0.0)
    with pytest.warns(sunjax.SunjaxWarning, match="predicted to take.*sample_posterior"):
        assert sunjax.sample_smoothing(key(), model, y, 2000, num_blocks=4, progress=True).ok
    assert "2000/2000" in capsys.readouterr().err


@pytest.mark.slow
def test_a_hard_problem_warns_before_it_starts_and_ctrl_c_stops_it(request):
    # A process that was started in the background ignores the signal.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    model = sunjax.regression(np.random.default_rng(0).normal(size=(1000, 5)), W=0.01)
    y, announced = sunjax.simulate(key(), model).y, []

    def interrupt_soon(message, *_):
        announced.append(str(message))
        threading.Timer(20, signal.raise_signal, [signal.SIGINT]).start()

    with warnings.catch_warnings(action="always"), pytest.raises(KeyboardInterrupt):
        warnings.showwarning = interrupt_soon
        sunjax.sample_smoothing(key(), model, y, 20_000)
    assert "sample_posterior" in announced[0]
