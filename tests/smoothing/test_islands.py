import jax
import numpy as np
import pytest
from scipy import stats

import sunjax
from sunjax.smoothing import ancestry, islands
from tests import cases, oracles
from tests.cases import key


@pytest.mark.parametrize("size", [2, 8])
def test_resampling_is_unbiased_and_stays_within_each_island(size):
    log_weight = np.float32(np.random.default_rng(0).normal(size=16) + np.repeat([0, -200], 8))
    log_weight[[2, 9]] = -np.inf
    u = np.float32(np.arange(500) + 0.5) / 500
    resample = jax.jit(jax.vmap(ancestry.resample_in_islands, (None, 0, None)))
    picked, log_mean = map(np.asarray, resample(log_weight, u, np.uint32(size)))
    weight = np.exp(np.float64(log_weight)).reshape(-1, size)
    assert (picked // size == np.arange(16) // size).all()
    copies = np.bincount(picked.ravel(), minlength=16) / len(u)
    np.testing.assert_allclose(copies, (weight / weight.mean(1)[:, None]).ravel(), atol=2 / 500)
    assert not copies[[2, 9]].any()
    np.testing.assert_allclose(log_mean[0, ::size], np.log(weight.mean(1)), atol=1e-4)


def test_each_member_of_a_batch_resamples_without_bias():
    weight = np.float32([[1, 0], [2, 5], [5, 1], [0, 10]])
    u = np.float32(np.arange(500) + 0.5) / 500
    resample = jax.jit(jax.vmap(lambda u: ancestry.resample(jax.numpy.log(weight), u, 3)))
    picked, log_mean = map(np.asarray, resample(np.tile(u[:, None, None], 2)))
    copies = (picked[:, :, None] == np.arange(4)[:, None]).sum(1).mean(0)
    np.testing.assert_allclose(copies, 3 * weight / weight.sum(0), atol=2 / 500)
    np.testing.assert_allclose(log_mean[0], np.log(weight.mean(0)), atol=1e-6)


@pytest.mark.parametrize("backward", [False, True])
def test_a_lineage_finds_the_paths_that_copying_them_whole_would_give(backward):
    ancestors = np.random.default_rng(0).integers(0, 6, (4, 6), np.int32)
    paths = np.zeros((4, 6), np.int32)
    for segment in reversed(range(4)) if backward else range(4):
        paths[segment] = np.arange(6)
        paths = paths[:, ancestors[segment]]
    survivors = np.int32([5, 0, 2])
    lineage = ancestry.trace_lineage(ancestors, survivors, drawn_backward=backward)
    np.testing.assert_array_equal(lineage, paths[:, survivors])


@pytest.mark.parametrize(("sd", "most", "size"), [(0.5, 99, 1), (2, 99, 8), (2, 5, 4), (2, 3, 1)])
def test_islands_grow_with_the_variance_within_the_budget(sd, most, size):
    log_weight = np.float32(sd * stats.norm.ppf((np.arange(512) + 0.5) / 512))
    assert islands.island_size(np.zeros(2, np.uint32), log_weight, float(most)) == size


def test_a_long_lower_tail_makes_no_islands():
    log_weight = -np.float32(stats.lognorm.ppf((np.arange(512) + 0.5) / 512, 1.2))
    assert log_weight.var() > 5
    assert islands.island_size(np.zeros(2, np.uint32), log_weight, 99.0) == 1


@pytest.mark.slow
@pytest.mark.parametrize("jit", [False, True])
def test_counts_that_defeat_single_paths_have_the_posteriors_skew(jit):
    # A single path's signal is Gaussian, with the right mean and variance but no skew.
    y = np.random.default_rng(0).poisson(2.0 + np.sin(np.arange(950) / 9)).astype(float)
    arrays = cases.walk(len(y), W=0.3)
    model = cases.build(arrays, outcome=sunjax.Poisson())
    truth = oracles.quadrature(arrays, y, limit=8, points=641, factor=poisson)

    def draw(key):
        return sunjax.sample_posterior(key, model, y, 2000, tolerance=0.02)

    draws = (jax.jit(draw) if jit else draw)(key())
    assert draws.ok and draws.distance <= 0.02
    paths = np.asarray(draws.samples[..., 0], float)
    cases.assert_moments(draws.samples, truth.smooth_mean, truth.smooth_sd)
    mean, sd = truth.smooth_mean[:, 0], truth.smooth_sd[:, 0]
    skew = (truth.smooth_masses * ((truth.axis - mean[:, None]) / sd[:, None]) ** 3).sum(1).mean()
    each = (((paths - mean) / sd) ** 3).mean(1)
    error = each.std() / len(each) ** 0.5
    assert abs(each.mean() - skew) < 4 * error and abs(skew) > 20 * error
    assert len(np.unique(paths[:, 0])) > 0.99 * len(paths)  # No two share an ancestor.


def poisson(signal, V, y):
    return stats.poisson.pmf(y[0], np.exp(signal[:, 0]))


@pytest.mark.slow
def test_fifty_coefficients_that_drift_fast():
    model = sunjax.regression(np.random.default_rng(0).normal(size=(1000, 50)), W=0.01)
    y = sunjax.simulate(key(), model).y
    draws, ep = sunjax.sample_posterior(key(), model, y, 500), sunjax.ep_smoother(model, y)
    assert draws.ok and draws.distance <= 0.01
    cases.assert_moments(draws.samples[:, -1:], ep.mean[-1:], cases.sds(ep.cov[-1:]))
