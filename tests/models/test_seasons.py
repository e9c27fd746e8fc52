"""Fixed seasons as columns, against the plain Kalman filter, in which they turn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sunjax
from sunjax.models.columns import fixed_states
from sunjax.models.seasons import seasons_as_columns
from tests import oracles
from tests.cases import assert_moments, key, sds

N = 40
Z = np.sin(np.arange(N)) + np.random.default_rng(0).normal(size=N)
Z[11:14] = np.nan


def measured(W=0.05):
    """Between the fixed ones lies a harmonic that drifts. The last has a single state."""
    model = sunjax.seasonal(6.3, 2, W=[0, 0, 0.01, 0.01], P0=[1, 2, 1, 1]) + sunjax.level(W)
    model += sunjax.seasonal(4, 2, name="quarter")
    return model.replace(a0=np.arange(8) / 10, outcome=sunjax.Continuous())


def timed(W=0.05):
    """The same at uneven times, some of which are tied."""
    when = {"times": np.cumsum(np.random.default_rng(0).integers(0, 5, N))}
    model = sunjax.seasonal(8.3, 2, W=[0, 0, 0.01, 0.01], **when) + sunjax.level(W, **when)
    model += sunjax.seasonal(4, 2, name="quarter", **when)
    return model.replace(a0=np.arange(8) / 10, outcome=sunjax.Continuous())


def test_only_a_season_that_is_known_not_to_drift_stands_still():
    seen = []

    def look(w):
        season, when = sunjax.seasonal(12, 2), {"times": [0, 1.5, 1.5, 4]}
        models = (
            measured(w),
            (sunjax.ar1(w, w) + season).window(1, 4),
            sunjax.level(0.1) + sunjax.seasonal(12, 2, W=0 * w),
            sunjax.seasonal(12, 3, W=[0, 0, 0, 0.1, 0, 0]),
            season.replace(W=w),
            season.replace(G=0.5 * season.G),
            (uneven := sunjax.level(w, **when) + sunjax.seasonal(12, 2, **when)).window(1, 4),
            uneven.window(1, 4).replace(G=0.5),
        )
        seen.extend(np.flatnonzero(fixed_states(seasons_as_columns(x, 3)[0])) for x in models)

    jax.eval_shape(look, 0.1)
    expected = [[0, 1, 5, 6, 7], [1, 2, 3, 4], [], [0, 1, 4, 5], [], [], [1, 2, 3, 4], []]
    assert list(map(list, seen)) == expected


@pytest.mark.slow
@pytest.mark.parametrize("build", [measured, timed])
def test_moments_draws_and_likelihoods_agree_with_the_plain_kalman_filter(build):
    model = build()
    found, (*_, mean, cov, total) = sunjax.ep_smoother(model, Z), oracles.kalman(model, Z[:, None])
    sd = sds(cov)
    assert_allclose((found.mean - mean) / sd, 0, atol=1e-3)
    assert_allclose((found.cov - cov) / sd[:, None] / sd[..., None], 0, atol=1e-3)
    assert_allclose(found.log_likelihood, total, atol=1e-3)
    assert_allclose(sunjax.log_marginal_likelihood(key(), model, Z).value, total, atol=1e-3)
    assert_moments(sunjax.sample_posterior(key(), model, Z, 2000).samples, mean, sd)


@pytest.mark.slow
@pytest.mark.parametrize("keep_states", [True, False])
def test_joint_draws_are_turned_back(keep_states):
    def build(x):
        return measured(0.05 * jnp.exp(1e-3 * x))

    options = {"log_prior": lambda x: -(x**2) / 2, "keep_states": keep_states}
    draws = sunjax.sample_joint(key(), build, 0.0, Z, 2000, **options)
    *_, mean, cov, _ = oracles.kalman(build(0.0), Z[:, None])
    steps = slice(0 if keep_states else -1, None)
    assert draws.ok
    assert_moments(draws.samples, mean[steps], sds(cov)[steps])
