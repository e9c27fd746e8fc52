import jax
import numpy as np
import pytest
from scipy import stats

import sunjax
from tests import cases, oracles
from tests.cases import LONG, WIDE, assert_moments, assert_same_law, key

R = 2000


def draw(model, y, seed=0, **options):
    return sunjax.sample_posterior(key(seed), model, y, R, **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*cases.REAL, "drifting", "rare"])
@pytest.mark.precision
def test_moments_at_every_step(dtype, name):
    model, y, truth = cases.padded_case(name)
    draws = draw(model, y)
    assert draws.ok and draws.distance <= 0.01 and draws.samples.dtype == dtype
    assert_moments(draws.samples, truth.smooth_mean, truth.smooth_sd)


@pytest.mark.parametrize("name", ["general", "multivariate"])
@pytest.mark.slow
def test_paths_are_independent_and_have_the_exact_samplers_joint_law(name):
    model, y, _ = cases.padded_case(name)
    ours = np.concatenate([draw(model, y, i).samples for i in range(10)])
    exact = [sunjax.sample_smoothing(key(i), model, y, R, num_blocks=4).samples for i in range(10)]
    assert_same_law(ours, np.concatenate(exact))
    flat = (ours - ours.mean(0)).reshape(len(ours), -1) / ours.std(0).ravel()
    for lag in 1, 2, R // 4:
        assert np.abs((flat[lag:] * flat[:-lag]).mean(0)).max() < 4.5 / (len(flat) - lag) ** 0.5


@pytest.mark.parametrize("name", cases.singular_cases())
def test_singular_models_match_brute_force(name):
    draws = draw(*cases.pad(*cases.singular_cases()[name], WIDE))
    assert_same_law(draws.samples, cases.brute_force_singular(name)[0])


def hard_case(name):
    if name != "separated":
        arrays, y, truth = cases.case(name)
        return arrays, y, truth
    x = np.random.default_rng(0).normal(size=(200, 1))
    arrays = cases.walk(x, W=0.05, P0=25.0)
    return arrays, x > 0, oracles.quadrature(arrays, x > 0, limit=40, points=801)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ones", "two_regimes", "separated"])
def test_the_true_error_stays_below_the_distance(name):
    arrays, y, truth = hard_case(name)
    model, y = cases.pad(arrays, y, (600, 1, 1))
    edges = truth.axis + (truth.axis[1] - truth.axis[0]) / 2
    for tolerance in 0.3, 0.1, 0.03:
        results = [draw(model, y, i, tolerance=tolerance) for i in range(5)]
        distance = np.mean([x.distance for x in results])
        assert all(x.ok for x in results) and distance <= tolerance
        paths = np.sort(np.concatenate([x.samples[..., 0] for x in results]), 0)
        # No event's probability may be further off, so neither may any marginal's CDF.
        error = max(
            np.abs(np.searchsorted(paths[:, t], edges) / len(paths) - masses.cumsum()).max()
            for t, masses in list(enumerate(truth.smooth_masses))[::-20]
        )
        assert error < distance + stats.kstwo.isf(1e-3, len(paths))


@pytest.mark.slow
def test_a_spent_budget_is_reported_and_the_draws_are_kept():
    model, y = cases.pad(*cases.case("ones")[:2], (600, 1, 1))
    with pytest.warns(sunjax.SunjaxWarning, match="max_proposals"):
        draws = draw(model, y, max_proposals=R)
    assert not draws.ok and draws.distance > 0.01 and np.isfinite(draws.samples).all()


@pytest.mark.parametrize(("shape", "heavy"), [(0.2, False), (1.0, True)])
def test_the_tail_of_the_weights_is_measured(shape, heavy):
    from sunjax.numerics.importance import fit_tail

    weights = stats.genpareto(shape).ppf((np.arange(2000) + 0.5) / 2000)
    found = jax.jit(fit_tail)(np.float32(weights[:-98:-1])).shape
    assert abs(found - shape) < 0.1 and (found > 0.7) == heavy


@pytest.mark.slow
def test_a_vague_prior():
    X, y = cases.series("seattle_rain")
    model, y = cases.pad(cases.walk(X, P0=1e6), y, LONG)
    ep = sunjax.ep_smoother(model, y)
    assert_moments(draw(model, y).samples, ep.mean, cases.sds(ep.cov), 2e-3)


@pytest.mark.slow
def test_ranks_are_uniform_with_ten_states():
    model = sunjax.regression(np.random.default_rng(0).normal(size=(60, 10)), W=0.01, P0=0.3)
    ranks = []
    for i in range(200):
        states, y = sunjax.simulate(key(1000 + i), model)
        draws = sunjax.sample_posterior(key(i), model, y, 99, tolerance=0.03).samples
        ranks.append(((np.asarray(draws) < np.asarray(states)).sum(0)[::20] + 0.5) / 100)
    cases.assert_calibrated(ranks)


@pytest.mark.slow
def test_fifty_states_over_all_devices():
    model = sunjax.regression(np.random.default_rng(0).normal(size=(100, 50)), W=1e-4, P0=0.02)
    y = sunjax.simulate(key(), model).y
    draws = sunjax.spread_draws(
        sunjax.sample_posterior, key(), model, y, num_samples=500, num_parts=2
    )
    ep = sunjax.ep_smoother(model, y)
    assert draws.ok and draws.distance <= 0.01
    assert_moments(draws.samples[:, -1:], ep.mean[-1:], cases.sds(ep.cov[-1:]))


def test_a_tolerance_must_be_a_distance():
    with pytest.raises(ValueError, match="tolerance must lie"):
        draw(sunjax.level(1), [1], tolerance=0)
