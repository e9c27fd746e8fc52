"""Textbook models that are hard on a sampler, through `infer` with its defaults."""

import functools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special, stats
from statsmodels.genmod.families import Poisson

import sunjax
from tests import cases, oracles

slow, R = pytest.mark.slow, 1000


infer = functools.partial(cases.said, sunjax.infer)


def assert_near(table, mean, sd, slack=0.0):
    """Within 4.5 standard errors. An sd's is that of a law with an exponential tail."""
    assert (abs(table["mean"] - mean) < (4.5 / R**0.5 + slack) * sd).all()
    assert (abs(table["sd"] / sd - 1) < 4.5 * (2 / R) ** 0.5 + slack).all()


def assert_on_grid(result, names, values, log_posterior, cell):
    weights = special.softmax(log_posterior).ravel()
    points = np.stack([np.broadcast_to(x, log_posterior.shape).ravel() for x in values], 1)
    mean, (evidence, stderr, ok) = weights @ points, result.log_evidence
    assert ok and result.distance < 0.02
    assert_near(result.summary().loc[names], mean, np.sqrt(weights @ (points - mean) ** 2))
    assert abs(evidence - special.logsumexp(log_posterior) - np.log(cell)) < 4 * stderr + 0.01


def grid(*ranges, points=501):
    axes = [np.linspace(*x, points) for x in ranges]
    return *np.meshgrid(*axes, sparse=True), np.prod([x[1] - x[0] for x in axes])


def default_prior(intercept, slope, x, middle=0.0):
    at_mean = stats.norm.logpdf(intercept + slope * x.mean(), middle, 5)
    return at_mean + stats.norm.logpdf(slope, 0, 5 / x.std())


@slow
def test_the_airline_passengers_on_every_seed():
    frame = pd.read_csv(cases.reference_dir() / "data" / "air_passengers.csv")
    for seed in range(8):
        result = sunjax.infer("np.log(passengers) ~ trend() + season(12)", frame, seed=seed)
        assert result.ok and result.distance <= 0.02
        # By quadrature over the three sds, to the digits shown.
        exact = np.array([[0.0287, 0.00043, 0.0185], [0.0043, 0.0004, 0.0044]])
        assert_near(result.summary(), *exact, slack=0.02)


@slow
def test_fifty_classes_match_least_squares():
    random = np.random.default_rng(0)
    g = random.integers(0, 50, 500)
    frame = pd.DataFrame({"g": [f"c{i}" for i in g], "y": random.normal(size=(2, 500))[0, g]})
    frame.y += random.normal(size=500)
    result, peer = sunjax.infer("y ~ g", frame), smf.ols("y ~ g", frame).fit()
    assert result.ok and result._fit.draws.samples.size == 0
    assert_near(result.summary()[:-1], peer.params, peer.bse)


@slow
def test_a_class_of_zero_counts_is_bounded_from_above():
    y, x = np.r_[[4, 5, 6] * 30, [0] * 10], np.arange(100) >= 90
    result, said = infer("y ~ g", {"y": y, "g": np.where(x, "b", "a")}, outcome="poisson")
    a, b, cell = grid((1.3, 1.9), (-90, 1))
    likelihood = sum(
        stats.poisson.logpmf(own, np.exp(a + b * i)) for own, i in zip(y, x, strict=True)
    )
    prior = default_prior(a, b, x, np.log(450.5 / 100))
    assert_on_grid(result, ["Intercept", "g[T.b]"], (a, b), likelihood + prior, cell)
    assert said.startswith("g[T.b] is bounded only from above") and "g[T.b] is" in repr(result)


@slow
@pytest.mark.parametrize("events", [0, 2])
def test_few_events_or_none(events):
    y = 1 * (np.arange(100) < events)
    result, said = infer("y ~ 1", {"y": y}, outcome="poisson")
    a, cell = grid((-35, 0))
    prior = stats.norm.logpdf(a, np.log((events + 0.5) / 100), 5)
    assert_on_grid(result, ["Intercept"], [a], events * a - 100 * np.exp(a) + prior, cell)
    assert ("Intercept is bounded only from above" in said) == (events == 0) == bool(said)


@slow
def test_a_covariate_that_separates():
    x = np.random.default_rng(0).normal(size=100)
    result, said = infer("y ~ x", {"y": x > 0.2, "x": x})
    a, b, cell = grid((-9, 2), (0, 35))
    likelihood = sum(special.log_ndtr(np.sign(own - 0.2) * (a + b * own)) for own in x)
    assert_on_grid(result, ["Intercept", "x"], (a, b), likelihood + default_prior(a, b, x), cell)
    assert "x is bounded only from below" in said


@slow
@pytest.mark.parametrize("name", ["one huge count", "huge means", "and overdispersed"])
def test_huge_counts_match_the_glm(name):
    random = np.random.default_rng(0)
    x, noise = random.normal(size=(2, 100))
    y = random.poisson(1e7 * np.exp(0.3 * x + 0.1 * noise * (name == "and overdispersed")))
    y = np.where(np.arange(100) == 50, 10**5, y % 5) if name == "one huge count" else y
    frame = pd.DataFrame({"y": y, "x": x})
    result = sunjax.infer("y ~ x", frame, outcome="poisson")
    peer = smf.glm("y ~ x", frame, family=Poisson()).fit()
    assert result.ok
    assert_near(result.summary(), peer.params, peer.bse)


@slow
def test_seven_long_spells():
    y, (sd, cell) = np.arange(160) // 23 % 2, grid((0.3, 3.3), points=31)
    result, said = infer("y ~ level()", {"y": y})
    models = (cases.walk(160, own**2, 25) for own in sd)
    likelihood = [oracles.quadrature(x, y, limit=60, points=1001).log_likelihood for x in models]
    prior = stats.expon.logpdf(sd, scale=2 / 160**0.5)
    assert_on_grid(result, ["sd(level)"], [sd], likelihood + prior, cell)
    assert not said


@slow
def test_outliers_under_students_t():
    random = np.random.default_rng(0)
    y = random.normal(size=60) + 15 * (np.arange(60) % 13 == 0)
    priors = {"df": stats.uniform(2.99, 0.02)}
    result = sunjax.infer("y ~ 1", {"y": y}, outcome="student", priors=priors)
    a, sd, cell = grid((-1.5, 1.5), (0.3, 3))
    posterior = sum(stats.t.logpdf(own, 3, a, sd) for own in y)
    posterior += stats.norm.logpdf(a, y.mean(), 10 * y.std()) + stats.expon.logpdf(sd, 0, y.std())
    assert_on_grid(result, ["Intercept", "sd(noise)"], (a, sd), posterior, cell)


@slow
def test_sixty_covariates_and_a_level_match_generalised_least_squares():
    random = np.random.default_rng(0)
    X = random.normal(size=(400, 60))
    y = X[:, 0] + np.cumsum(random.normal(0, 0.1, 400)) + random.normal(size=400)
    frame = pd.DataFrame(X).add_prefix("x")
    priors = {"sd(level)": (0.1, 0.001), "sd(noise)": (1, 0.005)}
    result = sunjax.infer(f"y ~ level() + {'+'.join(frame)}", frame.assign(y=y), priors=priors)
    t = np.arange(400)
    weighted = np.linalg.solve(1e4 + 0.01 * np.minimum.outer(t, t) + np.eye(400), X)
    cov = np.linalg.inv(X.T @ weighted)
    assert result.ok
    assert_near(result.summary()[:60], cov @ weighted.T @ y, np.diag(cov) ** 0.5)


@slow
def test_twenty_stations_that_share_their_days():
    random = np.random.default_rng(0)
    day, station = np.divmod(np.arange(20 * 56), 20)
    effects = np.r_[0, random.normal(0, 0.5, 19)]
    mean = np.exp(2 + effects[station] + np.cumsum(random.normal(0, 0.05, 56))[day])
    frame = {"y": random.poisson(mean * random.gamma(5, 0.2, len(day))), "day": day}
    frame["station"] = [f"s{i:02}" for i in station]
    formula = "y ~ level() + station + season(7)"
    result = sunjax.infer(formula, frame, time="day", outcome="negative_binomial")
    table = result.summary()
    assert result.ok and (abs(table["mean"] - [*effects[1:], 0.05, 5]) < 4 * table.sd).all()


@pytest.mark.parametrize("options", [{}, {"outcome": "student"}, {"lower": 2.5}])
def test_a_constant_measurement_is_refused(options):
    with pytest.raises(ValueError, match="'y' is constant"):
        sunjax.infer("y ~ level()", {"y": [2.5] * 20}, **options)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ trend()"])
def test_an_exact_fit_is_refused(formula):
    with pytest.raises(ValueError, match="give 'y' exactly"):
        sunjax.infer(formula, {"y": 0.3 * np.arange(20) + 1, "x": np.arange(20)})


@slow
def test_the_default_wait_is_bounded_and_a_given_tolerance_is_pursued():
    frame = {"y": np.r_[[4, 5, 6] * 30, [0] * 160], "g": np.r_[[0] * 90, np.arange(160) // 10 + 1]}
    bounded, said = infer("y ~ C(g)", frame, outcome="poisson")
    assert 0.01 < bounded.distance < 1 and bounded.ok == (bounded.distance <= 0.1)
    assert "tolerance=" in repr(bounded)
    pursued, said = infer("y ~ C(g)", frame, outcome="poisson", tolerance=0.01)
    assert pursued.draws.acceptance_rate < bounded.draws.acceptance_rate / 2
    assert pursued.distance < bounded.distance and pursued.ok == (pursued.distance <= 0.01)
    assert "max_proposals" not in said and "P0" not in said
    assert pursued.ok or "tolerance=0.01 is spent" in said
