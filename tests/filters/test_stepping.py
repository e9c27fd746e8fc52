"""A filter inside the user's own loop, and a state that is moved by a known offset."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sunjax
from tests.cases import key

slow, N = pytest.mark.slow, 10
RANDOM = np.random.default_rng(0)
F, C = RANDOM.normal(size=(N, 1, 2)), RANDOM.normal(size=(N, 2))
G, Y = np.array([[0.9, 0.2], [-0.1, 0.7]]), np.array([1, 0, np.nan, 1, 1, 0, 1, np.nan, 0, 1])
MODEL = sunjax.DynamicProbit(F, G, 0.2, 1.0, 0.1, 1.5, state_offset=C)
KINDS = sunjax.Bootstrap, sunjax.Optimal, sunjax.RaoBlackwell, sunjax.Lookahead
METHODS = [sunjax.EKF(), *(kind(500) for kind in KINDS)]


def with_a_constant_state(model):
    """The same model, in which c is a column of G and a last state is always 1."""
    whole = np.tile(np.eye(3), (N, 1, 1))
    whole[:, :2, :2], whole[:, :2, 2] = G, C
    W, P0 = (np.pad(x, (0, 1)) for x in (model.W, model.P0))
    wider = np.pad(F, [(0, 0), (0, 0), (0, 1)])
    return sunjax.DynamicProbit(wider, whole, W, 1.0, [0.1, 0.1, 1], P0, outcome=model.outcome)


def scan(model, y, method, state):
    def step(state, t):
        return sunjax.filter_step(key(), model.at(t), jnp.asarray(y)[t], method, state)

    return jax.lax.scan(step, state, jnp.arange(len(y)))


def test_a_model_keeps_its_leaves_and_gives_its_steps():
    assert len(jax.tree.leaves(MODEL)) == len(jax.tree.leaves(MODEL.replace(state_offset=None))) + 1
    assert (1.5 * np.eye(2) == MODEL.P0).all() and MODEL.a0.shape == (2,)
    counts = MODEL.replace(outcome=sunjax.Poisson(np.arange(1.0, N + 1)))
    for step in counts.at(3), jax.jit(counts.at)(3), counts.window(2, 5).at(1):
        assert step.num_steps is None and step.outcome.exposure == 4
        assert_allclose(np.r_[step.F[0], step.state_offset], np.r_[F[3, 0], C[3]], rtol=1e-6)
    assert_allclose((sunjax.level(1) + MODEL).state_offset, np.c_[np.zeros(N), C], rtol=1e-6)
    with pytest.raises(ValueError, match=r"Pass model.at\(t\)"):
        sunjax.filter_step(key(), MODEL, 1, METHODS[0], None)
    with pytest.raises(ValueError, match="state_offset"):
        MODEL.replace(state_offset=C[:4])


@slow
@pytest.mark.parametrize("method", METHODS, ids=lambda x: type(x).__name__)
def test_a_scan_of_steps_is_the_filter_and_c_moves_the_state(method):
    start, ys = sunjax.start_filter(key(), MODEL.at(0), method), np.stack([Y, 1 - Y])
    steps = jax.vmap(lambda y: scan(MODEL, y, method, start)[1])(ys)
    whole = sunjax.run_filter(key(), MODEL, Y, method)
    assert steps.ok.all() and steps.draws.shape == (2, N, 0, 2)
    assert_allclose(steps.mean[0], whole.mean, atol=0.02)
    assert_allclose(steps.predictive_prob[0], whole.predictive_prob, atol=0.01)
    assert_allclose(steps.log_likelihood[0].sum(), whole.log_likelihood, atol=0.02)
    for i, y in enumerate(ys):
        expected = sunjax.ep_smoother(with_a_constant_state(MODEL), y)
        sd = np.diag(expected.cov[-1])[:2] ** 0.5
        assert (abs(steps.mean[i, -1] - expected.mean[-1, :2]) < 0.3 * sd).all()
    warm = sunjax.warm_start(method, RANDOM.normal(size=(500, 2)))
    assert jax.tree.structure(warm) == jax.tree.structure(start)
    assert jax.eval_shape(lambda state: scan(MODEL, Y, method, state)[0].time, warm).shape == ()


@slow
def test_the_gradient_through_the_steps_of_an_ekf(float64):
    @jax.jit
    @jax.value_and_grad
    def total(x):
        model = sunjax.DynamicProbit(F, G, x[0], 1.0, x[1], 1.5, state_offset=x[2] * C)
        start = sunjax.start_filter(key(), model, method := sunjax.EKF(iterations=3))
        return scan(model, Y, method, start)[1].log_likelihood.sum()

    x = np.array([0.2, 0.1, 0.8])
    slopes = [(total(x + h)[0] - total(x - h)[0]) / 2e-5 for h in 1e-5 * np.eye(3)]
    assert_allclose(total(x)[1], slopes, rtol=1e-6)


@slow
def test_every_method_takes_c():
    wider = with_a_constant_state(MODEL)
    expected = sunjax.ep_smoother(wider, Y)
    mean, sd = expected.mean[:, :2], np.diagonal(expected.cov, 0, 1, 2)[:, :2] ** 0.5
    found = sunjax.ep_smoother(MODEL, Y)
    assert_allclose(found.mean, mean, atol=1e-3)
    assert_allclose(found.log_likelihood, expected.log_likelihood, atol=1e-3)
    draws = sunjax.sample_posterior(key(), MODEL, Y, 1000).samples
    assert (abs(draws.mean(0) - mean) < 0.15 * sd).all()
    for own in MODEL, MODEL.replace(outcome=sunjax.Censored(lower=0)):
        ours, theirs = (
            sunjax.sun_filter(x, Y).filtering(6) for x in (own, with_a_constant_state(own))
        )
        assert_allclose(np.r_[ours.xi, ours.gamma], np.r_[theirs.xi[:2], theirs.gamma], atol=1e-3)
    assert_allclose(
        sunjax.sun_smoother(MODEL, Y).xi, sunjax.sun_smoother(wider, Y).xi[:, :2], atol=1e-5
    )
    still = MODEL.replace(W=0.0, P0=0.0)
    path = sunjax.sun_smoother(MODEL, Y).xi
    assert_allclose(sunjax.simulate(key(), still).states, path, atol=1e-5)
    assert_allclose(sunjax.forecast(key(), still, [[0.1, 0.1]]).states[0], path, atol=1e-5)


@slow
def test_joint_draws_learn_an_intercept_of_the_state():
    def build(c):
        return sunjax.DynamicProbit(
            [[1.0]], 0.5, 0.0, 1.0, 0.0, 0.0, state_offset=c, outcome=sunjax.Continuous()
        )

    path, y = 2 - 0.5 ** np.arange(N), C[:, 0] + 3
    draws = sunjax.sample_joint(key(), build, 0.0, y, 1000, log_prior=lambda c: -(c**2) / 2)
    precision = 1 + path @ path
    assert abs(draws.params.mean() - path @ y / precision) < 4 / (1000 * precision) ** 0.5
    assert_allclose(draws.samples[..., 0], np.outer(draws.params, path), atol=1e-4)


@slow
def test_a_window_with_c_is_saved(tmp_path):
    method, path = sunjax.Lookahead(500), tmp_path / "state.npz"
    first = sunjax.run_filter(key(), MODEL.window(0, 5), Y[:5], method)
    sunjax.save_state(path, first.state)
    assert np.load(path)["format"] == 5
    rest = sunjax.run_filter(
        key(), MODEL.window(5, N), Y[5:], method, state=sunjax.load_state(path)
    )
    assert_allclose(rest.mean, sunjax.run_filter(key(), MODEL, Y, method).mean[5:], atol=0.02)
