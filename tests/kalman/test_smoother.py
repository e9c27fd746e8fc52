"""The smoother in one scan and in lanes, with dense and banded matrices, against dense algebra."""

import re

import chex
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import sunjax
from sunjax.kalman.sites import Sites
from sunjax.kalman.smoother import smooth
from sunjax.kalman.state_space import StateSpace, Steps
from sunjax.numerics import banded
from sunjax.runtime.devices import PLATFORM
from sunjax.runtime.internals import array_bytes
from sunjax.smoothing import ep
from tests import cases
from tests.cases import key

N, M, P = 11, 2, 3


def random_system():
    """G and W have a block of two and one of one. W and P0 are singular. A site is negative."""
    random, blocks = np.random.default_rng(0), linalg.block_diag(np.ones((2, 2)), 1)
    G, root = random.normal(0, 0.7, (2, N, P, P)) * blocks
    root, noise, start = root * [1, 0, 1], random.normal(size=(N, M, M)), random.normal(size=(P, P))
    H, V, start = random.normal(size=(N, M, P)), noise @ noise.mT + np.eye(M), start * [1, 1, 0]
    steps = Steps(G, root @ root.mT, root, H, V, V, random.normal(size=(N, M)))
    precision = random.uniform(0, 2, (N, M))
    precision[3], precision[5, 0] = 0, -0.02
    system = StateSpace(random.normal(size=P), start @ start.T, start, steps)
    return system, Sites(precision, random.normal(size=(N, M)))


def by_dense_algebra(system, sites, xp=np):
    """The states' means and covariances, and log E Π sites."""
    (a0, P0, _, steps), precision = system, sites.precision.ravel()
    join = linalg.block_diag if xp is np else jax.scipy.linalg.block_diag
    shocks, rows = np.eye((N + 1) * P).reshape(N + 1, P, -1), []
    for G, shock in zip(steps.G, shocks[1:], strict=True):
        rows.append(G @ (rows[-1] if rows else shocks[0]) + shock)
    A, H = xp.concatenate(rows), join(*steps.H)
    mean, cov = A[:, :P] @ a0, A @ join(P0, *steps.W) @ A.T
    v = (sites.location - steps.offset).ravel() - H @ mean
    widening = np.eye(N * M) + (H @ cov @ H.T + join(*steps.V)) * precision
    weight = precision[:, None] * xp.linalg.inv(widening)
    mean, cov = mean + cov @ H.T @ weight @ v, cov - cov @ H.T @ weight @ H @ cov
    log_evidence = -(v @ weight @ v + xp.linalg.slogdet(widening)[1]) / 2
    return mean.reshape(N, P), cov.reshape(N, P, N, P)[np.arange(N), :, np.arange(N)], log_evidence


@pytest.mark.parametrize(
    ("platform", "bands"),
    [("cpu", True), ("gpu", False)]
    + [pytest.param(*x, marks=pytest.mark.slow) for x in [("cpu", False), ("gpu", True)]],
)
def test_moments_evidence_and_gradient_match_dense_algebra(unoptimised, float64, platform, bands):
    dense, sites = system, _ = random_system()
    form = (lambda x: banded.bands_of(x, 3)) if bands else (lambda x: x)
    system = system._replace(steps=Steps(*map(form, system.steps[:3]), *system.steps[3:]))

    def read(at):
        return at.state(), at.log_evidence(), at.gradient()

    with PLATFORM(platform):
        (state, terms, gradient), start = jax.jit(lambda *x: smooth(*x, read, states=True))(
            system, sites
        )
    found = *state, terms.sum() + start.log_evidence
    chex.assert_trees_all_close(found, by_dense_algebra(dense, sites), atol=1e-9)
    exact = jax.jit(jax.grad(lambda x: by_dense_algebra(x, sites, jax.numpy)[2]))(dense)
    for name in "G", "W", "H", "V", "offset":
        expected = getattr(exact.steps, name)
        expected = (expected + expected.mT) / 2 if name in "WV" else expected
        expected = form(expected) if name in "GW" else expected
        chex.assert_trees_all_close(getattr(gradient, name), expected, atol=1e-8)
    chex.assert_trees_all_close(
        start.gradient(), (exact.a0, (exact.P0 + exact.P0.T) / 2), atol=1e-8
    )


def longest_loop(n, platform):
    program = jax.jit(sunjax.loo).trace(sunjax.level(0.1), np.ones(n))
    text = program.lower(lowering_platforms=(platform,)).as_text()
    return max(map(int, re.findall(r"cond \{\s+%\w+ = stablehlo.constant dense<(\d+)>", text)))


@pytest.mark.slow
def test_a_long_series_runs_in_lanes():
    assert longest_loop(2**14, "cpu") == 512
    assert longest_loop(2**14, "cuda") == 128


@pytest.mark.slow
def test_a_short_series_runs_in_lanes_only_on_an_accelerator(monkeypatch):
    """It is traced for the device in use alone. The lengths differ, so that no trace is shared."""
    assert longest_loop(200, "cpu") == 200
    monkeypatch.setattr("sunjax.kalman.smoother.is_cpu", lambda: False)
    assert longest_loop(201, "cuda") == 16


@pytest.mark.parametrize("count", [1, 3])
def test_banded_algebra_is_dense_algebra(count):
    random = np.random.default_rng(0)
    blocks = np.eye(5) if count == 1 else linalg.block_diag(1, np.ones((2, 2)), np.ones((2, 2)))
    A, X = random.normal(size=(2, 5, 5)).astype(np.float32)
    A *= blocks
    W = (A * [1, 1, 0, 0, 1]) @ (A * [1, 1, 0, 0, 1]).T
    bands, root = banded.if_banded(A), banded.dense(banded.root(banded.if_banded(W)))
    assert bands.bands.shape == (count, 5) and banded.if_banded(X) is X
    assert_allclose(banded.dense(banded.transposed(bands)), A.T)
    assert_allclose(banded.sandwich(bands, X), A @ X @ A.T, atol=1e-5)
    assert_allclose(banded.sandwich(bands, X, transpose=True), A.T @ X @ A, atol=1e-5)
    assert_allclose(root @ root.T, W, atol=1e-5)
    assert np.isnan(banded.root(banded.if_banded(W - np.eye(5))).bands).any()


def with_gaps(W, n=40, columns=2):
    random = np.random.default_rng(0)
    when = {"times": random.integers(0, 4, n).cumsum() / 2}
    model = sunjax.regression(random.normal(size=(n, columns)), W=W, **when)
    model += sunjax.local_trend([W, 1e-4], **when) + sunjax.seasonal(7, W=W, **when)
    return model + sunjax.ar1(0.8, W, **when), random.integers(0, 2, n)


def test_a_model_with_gaps_holds_no_matrix_for_each_step_and_nor_does_its_fit():
    n, p = 1000, 40
    model, y = with_gaps(0.01, n, p - 5)
    assert max(x.size for x in jax.tree.leaves(vars(model)) if hasattr(x, "size")) <= 3 * n * p
    traced = jax.make_jaxpr(lambda: sunjax.loo(model, y))()
    assert max(array_bytes(traced)) < 4 * n * p * p / 4
    assert model.W.shape == model.G.shape == (n, p, p) == jax.tree.leaves(model)[2].shape


@pytest.mark.slow
def test_bands_give_the_dense_results_and_gradient(unoptimised, float64):
    def summary(W, dense=False):
        model, y = with_gaps(W)
        result = sunjax.ep_smoother(jax.tree.map(lambda x: x, model) if dense else model, y)
        return result.log_likelihood + result.mean.sum(), result

    slope, result = jax.grad(summary, has_aux=True)(0.01)
    chex.assert_trees_all_close(result, summary(0.01, dense=True)[1], rtol=1e-6, atol=1e-8)
    above, below = (summary(0.01 + h, dense=True)[0] for h in (1e-6, -1e-6))
    assert_allclose(slope, (above - below) / 2e-6, rtol=1e-5)


@pytest.mark.slow
def test_measurements_alone_need_no_sweeps_and_no_paths(monkeypatch):
    monkeypatch.delattr(ep, "_sweep_until_converged")
    monkeypatch.delattr("sunjax.smoothing.proposals.backward_pass")
    random = np.random.default_rng(0)
    y = np.where(
        np.arange(40) == 7, np.nan, random.normal(size=40).cumsum() + random.normal(size=40)
    )
    model, seen = sunjax.level(0.5).replace(outcome=sunjax.Continuous()), ~np.isnan(y)
    prior = 3 + 0.5 * np.minimum.outer(np.arange(1, 41), np.arange(1, 41))
    marginal = prior[seen][:, seen] + np.eye(39)
    gain = np.linalg.solve(marginal, prior[seen]).T
    mean, sd = gain @ y[seen], np.diag(prior - gain @ prior[seen]) ** 0.5
    exact = cases.oracles.stats.multivariate_normal(cov=marginal).logpdf(y[seen])

    assert_allclose(sunjax.ep_smoother(model, y).mean[:, 0], mean, atol=1e-5)
    value, stderr, ok = sunjax.log_marginal_likelihood(key(), model, y)
    assert ok and abs(value - exact) < stderr < 1e-3
    draws = sunjax.sample_posterior(key(), model, y, 2000)
    assert draws.ok and draws.distance == 0
    cases.assert_moments(draws.samples, mean[:, None], sd[:, None])
    fitted = sunjax.fit_W(key(), model, y)
    assert fitted.ok and fitted.log_likelihood.value > exact


@pytest.mark.slow
def test_a_slow_level_far_from_zero_keeps_its_digits_over_100_000_steps():
    y = 300 + np.random.default_rng(0).normal(size=100_000)

    def smoothed():
        model = sunjax.level(1e-9, P0=1e6).replace(outcome=sunjax.Continuous())
        return jax.device_get(sunjax.ep_smoother(model, np.float32(y)))

    single = smoothed()
    with jax.enable_x64(True):
        double = smoothed()
    assert single.ok and (np.abs(single.mean - double.mean) < 0.05 * cases.sds(double.cov)).all()
    assert_allclose(single.cov, double.cov, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("measured", [False, True])
@pytest.mark.parametrize(("start", "stop"), [(500, 600), (500, 1500), (0, 1500)])
def test_a_trend_keeps_its_digits_across_a_long_gap(start, stop, measured):
    y = np.float32(np.random.default_rng(0).integers(0, 2, 2000))
    y[start:stop] = np.nan

    def smoothed():
        outcome = sunjax.Continuous() if measured else sunjax.Binary()
        return sunjax.ep_smoother(sunjax.local_trend([0.01, 0.01]).replace(outcome=outcome), y)

    single = jax.device_get(smoothed())
    with jax.enable_x64(True):
        double = jax.device_get(smoothed())
    assert single.ok and (np.abs(single.mean - double.mean) < 1e-3 * cases.sds(double.cov)).all()
    assert_allclose(cases.sds(single.cov), cases.sds(double.cov), rtol=1e-3)
