"""Filters and batches on input that once gave a wrong number, or no answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sunjax
from tests.cases import key, said

slow = pytest.mark.slow


@slow
@pytest.mark.parametrize("method", [sunjax.RaoBlackwell(50_000), sunjax.Lookahead(50_000)])
def test_a_filter_finds_both_modes_of_students_t(method):
    grid, model = (
        np.linspace(-8, 8, 1601),
        sunjax.level(0.01).replace(outcome=sunjax.StudentT(3, 0.3)),
    )
    for y in [0, 3], [0.5, -2.5]:
        first = stats.norm.pdf(grid, 0, 3.01**0.5) * stats.t.pdf(y[0], 3, grid, 0.3)
        second = stats.norm.pdf(grid[:, None], grid, 0.1) @ first * stats.t.pdf(y[1], 3, grid, 0.3)
        mean = np.average(grid, weights=second)
        sd = np.average((grid - mean) ** 2, weights=second) ** 0.5
        for seed in range(3):
            found = sunjax.run_filter(key(seed), model, y, method)
            error = 4 * sd / found.ess.min() ** 0.5
            assert found.ok and abs(found.mean[1, 0] - mean) < error < 0.15
            assert abs(found.cov[1, 0, 0] ** 0.5 - sd) < error


@slow
@pytest.mark.parametrize("method", [sunjax.RaoBlackwell(8000), sunjax.Lookahead(8000)])
def test_a_binomial_with_fixed_coefficients_keeps_its_particles(method):
    random = np.random.default_rng(0)
    X = np.c_[np.ones(300), random.normal(size=(300, 2))]
    for trials in np.full(300, 5), random.integers(0, 40, 300):
        y = random.binomial(trials, stats.norm.cdf(X @ [0.3, -0.5, 0.4])).astype(float)
        y[::17] = np.nan
        model = sunjax.regression(X, W=0).replace(outcome=sunjax.Binomial(trials))
        found, expected = sunjax.run_filter(key(), model, y, method), sunjax.ep_smoother(model, y)
        sd = np.diag(expected.cov[-1]) ** 0.5
        assert found.ok and (abs(found.mean[-1] - expected.mean[-1]) < 0.1 * sd).all()
        assert_allclose(np.diag(found.cov[-1]) ** 0.5, sd, rtol=0.05)
        assert abs(found.log_likelihood - expected.log_likelihood) < 0.5


def stream(model, y, method, size):
    state, found = None, []
    for piece in y.reshape(-1, size):
        found.append(said(sunjax.run_filter, key(), model, piece, method, state=state)[0])
        state = found[-1].state
    return found


@slow
def test_a_stream_recovers_from_a_collapse_if_its_state_drifts():
    y, method = np.random.default_rng(0).poisson(60, 200), sunjax.RaoBlackwell(1000)
    y[90] = 236
    model = sunjax.level(0.001, a0=4).replace(outcome=sunjax.Poisson())
    pieces, expected = stream(model, y, method, 40), sunjax.ep_smoother(model, y)
    assert [bool(x.ok) for x in pieces] == [True, True, False, True, True]
    assert abs(pieces[-1].mean[-1] - expected.mean[-1]) < 0.2 * expected.cov[-1] ** 0.5
    y[90] = 2000
    assert not any(x.ok for x in stream(model.replace(W=[[1e-9]]), y, method, 40)[2:])


@slow
def test_residuals_go_on_from_a_state():
    y = np.random.default_rng(0).normal(size=40)
    model = sunjax.level(0.1).replace(outcome=sunjax.Continuous())
    whole = sunjax.residuals(key(), model, y)
    for method in sunjax.EKF(), sunjax.Lookahead(100):
        state = sunjax.run_filter(key(), model, y[:20], method).state
        rest = sunjax.residuals(key(), model, y[20:], state=state)
        assert_allclose(np.stack(rest[:2]), np.stack(whole[:2])[:, 20:], atol=1e-3)


@slow
@pytest.mark.parametrize(
    ("method", "outcome"),
    [
        ("ep_smoother", sunjax.Binary()),
        ("log_marginal_likelihood", sunjax.Poisson()),
        ("EKF", sunjax.Poisson()),
    ],
)
def test_a_masked_member_leaves_the_gradient_of_the_others(method, outcome):
    ys = np.random.default_rng(0).integers(0, 2, (3, 12)).astype(np.float32)
    ys[1, 4] = -1

    def one(log_W, y):
        model = sunjax.level(jnp.exp(log_W)).replace(outcome=outcome)
        if method == "log_marginal_likelihood":
            return sunjax.log_marginal_likelihood(key(), model, y, 20)[::2]
        found = (
            sunjax.run_filter(key(), model, y, sunjax.EKF(iterations=2))
            if method == "EKF"
            else sunjax.ep_smoother(model, y)
        )
        return found.log_likelihood, found.ok

    @jax.jit
    @jax.grad
    def slope(log_W, wanted, masked):
        value, ok = jax.vmap(one, (None, 0))(log_W, jnp.where(wanted[:, None], ys, jnp.nan))
        return jnp.where(ok | ~masked, value, 0).sum()

    every, others = np.ones(3, bool), np.array([True, False, True])
    assert_allclose(slope(-1.0, every, True), slope(-1.0, others, False), rtol=1e-4)
    assert np.isnan(slope(-1.0, every, False))


@slow
@pytest.mark.parametrize("size", [1, 500])
def test_a_large_fixed_season_is_right_or_flagged(size):
    n, angles = 6000, 2 * np.pi * np.arange(1, 6001) / 365.25
    X = np.c_[np.cos(angles), np.sin(angles)]
    y = size * X[:, 0] + np.random.default_rng(0).normal(size=n)
    expected = X[-1] @ np.linalg.lstsq(X, y)[0]
    model = sunjax.seasonal(365.25, P0=1e6).replace(outcome=sunjax.Continuous())
    for found in (
        jax.jit(sunjax.ep_smoother)(model, y),
        stream(model, y, sunjax.EKF(iterations=1), 200)[-1],
    ):
        assert found.ok == (size == 1)
        assert not found.ok or abs(found.mean[-1, 0] - expected) < 0.1 * (2 / n) ** 0.5
    direct = sunjax.ep_smoother(model, y)
    assert direct.ok and abs(direct.mean[-1, 0] - expected) < 0.2 * (2 / n) ** 0.5


@slow
def test_a_state_that_invalid_input_spoilt_is_not_saved(tmp_path):
    run = jax.jit(lambda y: sunjax.run_filter(key(), sunjax.level(0.1), y, sunjax.EKF()).state)
    sunjax.save_state(path := tmp_path / "state.npz", run(np.ones(3)))
    before = path.read_bytes()
    with pytest.raises(ValueError, match="holds NaN"):
        sunjax.save_state(path, run(np.array([1.0, 2, 1])))
    assert path.read_bytes() == before
