"""Inputs that break naive filters. Each is filtered correctly, or flagged."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sunjax
from sunjax import EKF, Bootstrap, Lookahead, Optimal, RaoBlackwell
from sunjax.filters.oversampling import favour_the_bound
from tests import cases, oracles
from tests.cases import LONG, MANY, PARTICLE_FILTERS, SINGLE, WIDE, key, quietly, runs

KINDS = [Bootstrap, Optimal, RaoBlackwell, Lookahead]


def assert_likelihood(results, exact):
    """Each step adds about 1 / ESS to the variance of the log likelihood."""
    for x in results:
        assert abs(x.log_likelihood - exact) < 4 * np.sqrt((1 / x.ess).sum())


@pytest.mark.parametrize("name", cases.singular_cases())
@pytest.mark.parametrize("kind", cases.FILTER_NAMES)
def test_singular_models_match_brute_force(dtype, kind, name):
    arrays, y = cases.singular_cases()[name]
    paths, share = cases.brute_force_singular(name)
    result = sunjax.run_filter(key(), *cases.pad(arrays, y, WIDE), PARTICLE_FILTERS[kind](MANY))
    noise = 4 * (1 / len(paths) + 2 / MANY) ** 0.5
    assert result.ok and abs(result.log_likelihood - np.log(share)) < noise
    assert (
        np.abs(result.mean[-1] - paths[:, -1].mean(0)) < noise * paths[:, -1].std(0) + 1e-5
    ).all()


@pytest.mark.parametrize("kind", cases.FILTER_NAMES)
def test_everything_missing_gives_the_prior(dtype, kind):
    model, y, _ = cases.padded_case("general")
    result = sunjax.run_filter(key(), model, y * np.nan, PARTICLE_FILTERS[kind](MANY))
    mean, cov = oracles.prior_moments(model, 8)
    assert abs(result.log_likelihood) < 1e-4
    assert_allclose(result.mean, mean, atol=4 / MANY**0.5)
    assert_allclose(result.cov, cov, atol=6 / MANY**0.5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("A", [[[1, -10], [0, 1]], [[1e-4, 0], [0, 1e-4]]])
def test_shifted_and_rescaled_covariates_change_no_probability(dtype, kind, A):
    arrays, y, truth = cases.case("drifting")
    moved = cases.change_coordinates(arrays, np.array(A))
    result = sunjax.run_filter(key(), *cases.pad(moved, y, SINGLE), kind(MANY))
    # A probability varies by at most a half over the particles that sample θ.
    atol = 1 / MANY**0.5 if issubclass(kind, RaoBlackwell) else 2 / result.ess.min() ** 0.5
    assert result.ok
    assert_allclose(result.predictive_prob[:60], truth.predictive_prob, atol=atol)


@pytest.mark.parametrize("kind", [RaoBlackwell, Lookahead])
@pytest.mark.parametrize(
    ("name", "options", "exact"),
    [
        ("cac40_97", {"P0": 1e4}, -72.333824),
        ("cac40_97", {"P0": 1e6}, -76.938841),
        ("cac40_97", {"W": 0.0}, -63.8296),
        ("cac40_241", {"W": 0.0}, -156.3907),
    ],
)
def test_vague_priors_and_static_states(dtype, kind, name, options, exact):
    X, y = cases.series(name)
    results = runs(*cases.pad(cases.walk(X, **options), y, SINGLE), kind(MANY), count=5)
    assert all(x.ok for x in results)
    assert_likelihood(results, exact)


def test_a_boost_is_the_density_of_the_bent_uniforms():
    u = np.tile((np.arange(2000, dtype=np.float32) + 0.5) / 2000, (3, 1))
    bent, log_oversampling = favour_the_bound(u, np.array([3.0, 12, 1000]))
    assert_allclose(np.cumsum(np.exp(-log_oversampling), 1) / 2000, bent, atol=2e-3)
    assert (bent[0] == u[0]).all() and (bent[2] > 0.998).mean() > 0.1


@quietly
@pytest.mark.parametrize("kind", [RaoBlackwell, Lookahead])
def test_the_defence_against_a_vague_prior_leaves_the_likelihood_unbiased(kind):
    arrays, y = cases.walk(12, P0=1e4), np.array([1, 1, 1, 0, 1, 0, 0, 1, 1, 0, 1, 1])
    # The grid misses most of the prior, but none of it that can explain both outcomes.
    wide = oracles.quadrature(arrays, y)
    results = jax.device_get(runs(*cases.pad(arrays, y, SINGLE), kind(MANY), count=60))
    ratio = np.exp([x.log_likelihood - wide.log_likelihood for x in results])
    assert abs(ratio.mean() - 1) < 4 * ratio.std() / 60**0.5 < 0.05
    means = np.array([x.mean[11, 0] for x in results])
    assert abs(means.mean() - wide.filter_mean[-1, 0]) < 4 * means.std() / 60**0.5
    assert not any(x.state.particles.log_boost.any() for x in results)


@pytest.mark.slow
@quietly
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("P0", [1e4, 1e6])
@pytest.mark.parametrize("start", [0, 100], ids=["covariate", "late_covariate"])
def test_a_vague_prior_is_filtered_or_flagged(dtype, kind, P0, start):
    X, y = (x[:241] for x in cases.series("seattle_rain"))
    arrays = cases.walk(np.where(np.arange(241)[:, None] < start, [1, 0], X), P0=P0)
    exact = sunjax.log_marginal_likelihood(key(), *cases.pad(arrays, y, LONG)).value
    results = runs(*cases.pad(arrays, y, SINGLE), kind(MANY), count=5)
    assert_likelihood([x for x in results if x.ok], exact)
    assert any(x.ok for x in results) == issubclass(kind, RaoBlackwell)


@pytest.mark.parametrize(
    ("arrays", "y"),
    [
        (cases.walk(np.ones((241, 1)) * [1, 0], W=0.0, P0=1e6), np.repeat([0, 1], [41, 200])),
        (cases.walk(np.ones((241, 1)) * [1, 0], W=0.002), np.repeat([0, 1], [141, 100])),
    ],
    ids=["vague_and_static", "change_of_regime"],
)
def test_a_collapse_is_reported(arrays, y):
    with pytest.warns(sunjax.SunjaxWarning, match="collapsed"):
        result = sunjax.run_filter(key(), *cases.pad(arrays, y, SINGLE), Bootstrap(MANY))
    assert not result.ok
    # A later piece may go on from the state only if the particles have caught up.
    right = sunjax.ep_smoother(*cases.pad(arrays, y, SINGLE))
    error = abs(result.mean - right.mean)[-1, 0] / right.cov[-1, 0, 0] ** 0.5
    assert not result.state.ok or (arrays.W.any() and error < 0.2)


@pytest.mark.parametrize("W", [1e-4, 1.0, 100.0])
def test_a_sound_filter_is_not_flagged(W):
    X, y = (x[:241] for x in cases.series("seattle_rain"))
    assert all(x.ok for x in runs(*cases.pad(cases.walk(X, W=W), y, SINGLE), RaoBlackwell(MANY), 3))


@quietly
@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["ones", "rare", "two_regimes", "switching"])
def test_long_runs_are_filtered_or_flagged(dtype, kind, name):
    model, y, truth = cases.padded_case(name)
    n = len(truth.filter_mean)
    results = runs(model, y, kind(MANY), count=3)
    # A switch leaves particles of θ behind, but most runs that integrate θ out must follow it.
    assert sum(x.ok for x in results) >= 2 or kind in (Bootstrap, Optimal)
    for x in results:
        assert x.ok or name in ("two_regimes", "switching")
        if x.ok:  # So at least ten particles count, or three families after a switch.
            error = np.abs(x.mean[:n, :1] - truth.filter_mean) / truth.filter_sd
            assert error.max() < (10 / MANY**0.5 if name in ("ones", "rare") else 3**-0.5)
            assert_likelihood([x], truth.log_likelihood)


@pytest.mark.slow
@pytest.mark.parametrize("method", [Bootstrap(1), Optimal(1), Lookahead(1), Lookahead(MANY, k=9)])
def test_one_particle_and_k_beyond_n(dtype, method):
    arrays, y = cases.walk(4, W=0.3), np.array([1, 0, 0, 1])
    result = sunjax.run_filter(key(), cases.build(arrays), y, method, num_draws=3)
    assert result.ok and result.predictive_prob.shape == (4,) and result.draws.shape == (3, 4, 1)
    if method.num_particles > 1:
        assert_allclose(result.mean, oracles.quadrature(arrays, y).filter_mean, atol=4 / MANY**0.5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_hundred_thousand_steps(dtype, kind):
    arrays = cases.plain(
        [[1, 0.5]], [[0.9, 0.1], [0, 0.8]], 0.02 * np.eye(2), [[1]], [0, 0], np.eye(2)
    )
    model = cases.build(arrays)
    y = sunjax.simulate(key(), model, 100_000).y
    result = sunjax.run_filter(key(), model, y, kind(512))
    cov = np.asarray(result.cov)
    assert result.ok and (cov == cov.mT).all() and (np.linalg.eigvalsh(cov) > 0).all()
    # The sum must be that of the one-step probabilities, taken in float64.
    prob = np.asarray(result.predictive_prob, float)
    total = np.log(np.where(y, prob, 1 - prob)).sum()
    assert_likelihood([result], total)
    if kind is RaoBlackwell:  # Its weights are these very probabilities.
        assert_allclose(result.log_likelihood, total, rtol=1e-6)


@pytest.mark.parametrize("name", cases.singular_cases())
def test_the_ekf_takes_singular_models_as_the_limit_of_regular_ones(dtype, name):
    arrays, y = cases.singular_cases()[name]
    regular = vars(arrays) | {x: getattr(arrays, x) + 1e-6 * np.eye(2) for x in ("W", "P0")}
    a, b = (
        sunjax.run_filter(key(), *cases.pad(x, y, SINGLE), EKF())
        for x in (arrays, cases.plain(**regular))
    )
    assert a.ok
    assert_allclose([a.mean[7], *a.cov[7]], [b.mean[7], *b.cov[7]], atol=1e-4)


@pytest.mark.parametrize("P0", [3.0, 1e6])
@pytest.mark.parametrize("A", [[[1, -10], [0, 1]], [[1e-4, 0], [0, 1e-4]]])
def test_the_ekf_does_not_depend_on_coordinates(dtype, A, P0):
    X, y = (x[:241] for x in cases.series("seattle_rain"))
    arrays = cases.walk(X, P0=P0)
    a, b = (
        sunjax.run_filter(key(), *cases.pad(x, y, SINGLE), EKF())
        for x in (arrays, cases.change_coordinates(arrays, np.array(A)))
    )
    assert a.ok and b.ok
    assert_allclose(a.predictive_prob, b.predictive_prob, atol=1e-3)
