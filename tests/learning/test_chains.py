"""The parts of the chains for a hierarchy, each against something independent."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

from sunjax.frames.design import make_design
from sunjax.frames.reading.rows import read
from sunjax.frames.series.hierarchy import Panel
from sunjax.learning.chains import likelihood
from sunjax.learning.chains.adaptation import Visit, _fit_units
from sunjax.learning.chains.chain import evaluate
from sunjax.learning.chains.diagnostics import Mixing, relative_error_of_sd
from sunjax.learning.chains.hierarchy import UnitSites
from sunjax.learning.chains.search import first_state
from sunjax.learning.chains.shared import SharedLaw, SharedModel, SharedPrior, SharedSite
from sunjax.learning.chains.whitening import Conditional, Population, UnitWhitening

RANDOM = np.random.default_rng


def test_effective_draws_are_those_of_an_autoregression():
    draws = signal.lfilter([1], [1, -0.8], RANDOM(0).normal(size=(4, 10_000)))
    found = Mixing.of([np.exp(5 * draws)])
    assert found.ok and found.r_hat < 1.01
    assert_allclose(found.effective_draws, draws.size * 0.2 / 1.8, rtol=0.15)


def test_chains_that_lie_apart_or_drift_or_stick_are_not_ok():
    noise = RANDOM(0).normal(size=(4, 200))
    each = np.arange(4)[:, None]
    assert Mixing.of([noise, 0 * noise]).ok
    for draws in noise + each, noise + np.linspace(0, 3, 200), 0 * noise + each, np.nan * noise:
        assert not Mixing.of([noise, draws]).ok


def test_one_stay_in_a_tail_shows_in_the_error_of_the_sd():
    draws = RANDOM(0).normal(size=(4, 500))
    assert_allclose(relative_error_of_sd(draws), (2 * draws.size) ** -0.5, rtol=0.15)
    draws[0, :20] = 6
    assert relative_error_of_sd(draws) > 0.1


def test_a_units_conditional_law_is_the_prior_times_its_site():
    random = RANDOM(0)
    root, half = random.normal(size=(2, 3, 3))
    precision = half @ half.T
    slope, e = random.normal(size=(2, 3))
    law = Conditional.of(precision[..., None], slope[:, None], root[..., None], 0.5)
    cov = np.linalg.inv(0.5 * np.linalg.inv(root @ root.T) + precision)
    mean, *moved = (root @ law.coloured(x[:, None])[:, 0] for x in np.eye(4, 3, -1))
    assert_allclose(mean, cov @ slope)
    assert_allclose((moved - mean).T @ (moved - mean), cov)
    assert_allclose(law.whitened(law.coloured(e[:, None]))[:, 0], e)
    phi = random.normal(size=9)
    assert_allclose(Population.at(phi, 3).phi, phi)


def test_a_narrow_direction_that_a_units_site_missed_is_learnt_in_one_window():
    random = RANDOM(0)
    count = 400
    axes = np.array([[1, 1], [1, -1]]) / 2**0.5
    precision = axes @ np.diag([1e4, 1]) @ axes.T
    x = random.multivariate_normal(np.zeros(2), np.linalg.inv(precision), count)
    unused = dict.fromkeys(["whitened_phi", "slope_in_phi", "w"])
    visits = Visit(
        x=x[..., None],
        slope_in_x=-(x @ precision)[..., None],
        squared_lengths=np.ones((count, 1)),
        **unused,
    )
    old = UnitWhitening(UnitSites(np.eye(2)[..., None], np.zeros((2, 1))), np.ones(1))
    wide = Population(np.zeros(2), 100 * np.eye(2))
    fitted = _fit_units(old, visits, wide.phi).sites.precision[..., 0]
    assert_allclose(np.linalg.eigvalsh(fitted), [1, 1e4], rtol=4 * (2 / count) ** 0.5)


def test_the_shared_law_is_the_dense_one():
    random = RANDOM(0)
    times = 5
    U = random.normal(size=(times + 1, times + 1))
    c = random.normal(size=times + 1)

    def prior_at(x):
        steps = np.ones((times, 1, 1))
        return SharedPrior(
            np.ones(1), 2 * np.eye(1), np.zeros(1), np.eye(1), steps, np.exp(x) * steps
        )

    def dense(x):
        cov = np.zeros((times + 1, times + 1))
        cov[0, 0] = 4
        cov[1:, 1:] = 1 + np.exp(2 * x) * np.minimum.outer(*[np.arange(1, times + 1)] * 2)
        S = U @ cov @ U.T + np.eye(times + 1)
        miss = c - U[:, 0]
        gain = cov @ U.T @ np.linalg.inv(S)
        log_evidence = -(miss @ np.linalg.solve(S, miss) + np.linalg.slogdet(S)[1]) / 2
        return np.eye(times + 1)[0] + gain @ miss, cov - gain @ U @ cov, log_evidence

    none = np.zeros(0, int)
    model = SharedModel(prior_at, lambda x: 0.0, np.zeros(1), np.ones((times, 1, 1)), none)
    law = SharedLaw(model, SharedSite(U, c), np.array([-0.5]), none)
    mean, root, _ = law.whitening
    for found, expected in zip((mean, root @ root.T, law.log_density), dense(-0.5), strict=True):
        assert_allclose(found, expected, atol=1e-9)
    e = random.normal(size=root.shape[1])
    assert_allclose(np.concatenate(law.coefficients(e), None), mean + root @ e)


def test_shared_parameters_on_a_ridge_move_along_it():
    cov = np.array([[1, 0.995], [0.995, 1]])
    steps = np.ones((1, 1, 1))
    prior = SharedPrior(np.zeros(0), np.eye(0), np.zeros(1), np.eye(1), steps, steps)
    none = np.zeros(0, int)
    log_prior = stats.multivariate_normal(cov=cov).logpdf
    model = SharedModel(lambda x: prior, log_prior, np.zeros(2), steps, none)
    law = SharedLaw(model, SharedSite(np.eye(1), np.zeros(1)), model.start, none)
    spans = 8 * law.principal_axes()
    random = RANDOM(0)
    draws = np.array([(law := law.moved(random, spans)).params for _ in range(1000)])
    assert Mixing.of(draws.T[:, None]).effective_draws > 400  # One at a time would give 5.
    assert_allclose(np.cov(draws.T), cov, atol=4 * (2 / 400) ** 0.5)


@pytest.mark.slow
@pytest.mark.usefixtures("float64", "unoptimised")
@pytest.mark.parametrize(
    ("terms", "outcome"),
    [("x + level() + (ar1() + x | g)", "continuous"), ("x + (level() | g)", "ordinal")],
)
def test_the_gradient_matches_finite_differences(terms, outcome, monkeypatch):
    monkeypatch.setattr(likelihood, "_STRICT_MISMATCH", 1e-16)
    random = RANDOM(0)
    g, t = np.indices((4, 8)).reshape(2, -1)
    y = random.normal(size=32) if outcome == "continuous" else random.integers(3, size=32) * (g > 0)
    frame = pd.DataFrame({"g": g, "t": t, "x": random.normal(size=32), "y": y}).drop([3, 12, 31])
    reader, rows = read(f"y ~ {terms}", frame, "t", outcome)
    hierarchy = Panel(make_design(reader, rows, None), rows).hierarchy()
    hierarchy = hierarchy._replace(batches=jax.device_put(hierarchy.batches))
    with np.errstate(all="ignore"):
        state = first_state(random, hierarchy)
    state = evaluate(hierarchy, state, state.point.position)
    position = state.point.position

    def log_density(name, part):
        return evaluate(hierarchy, state, position._replace(**{name: part})).point.log_density

    for name, part, gradient in zip(position._fields, position, state.point.gradient, strict=True):
        change = 1e-4 * random.normal(size=part.shape)
        up = log_density(name, part + change)
        down = log_density(name, part - change)
        assert_allclose((gradient * change).sum(), (up - down) / 2, rtol=2e-3, atol=1e-7)
