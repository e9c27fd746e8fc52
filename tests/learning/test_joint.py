"""Draws of parameters and states together."""

import functools
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import special, stats

import sunjax
from tests import cases, oracles
from tests.cases import key

slow = pytest.mark.slow
R, N = 3000, 40
Y = (
    1
    + np.cumsum(np.random.default_rng(0).normal(0, 0.4, N))
    + np.random.default_rng(1).normal(size=N)
)


def measured(W, V=1.0, F=1.0, offset=0.0):
    """All the tests on measurements share this shape, and so their programs."""
    return sunjax.level(W, a0=0.0).replace(F=[[F]], V=V, offset=offset, outcome=sunjax.Continuous())


def log_likelihood(y, W, V=1.0, F=1.0, offset=0.0):
    """The Kalman filter, for arrays of parameters. Also returns the last state's mean."""
    mean, variance, total = 0, 3, 0
    for value in y:
        variance = variance + W
        S, v = F * F * variance + V, value - offset - F * mean
        total = total + stats.norm.logpdf(v, scale=np.sqrt(S))
        mean, variance = mean + variance * F * v / S, variance * V / S
    return total, mean


def assert_on_grid(draws, grid, log_posterior, cell):
    """The evidence, and the first two moments of each parameter."""
    weights = special.softmax(log_posterior).ravel()
    points = np.stack([np.ravel(x) for x in grid], 1)
    mean = weights @ points
    sd = np.sqrt(weights @ (points - mean) ** 2)
    assert draws.ok
    cases.assert_moments(
        np.reshape(draws.params, (len(draws.samples), 1, -1)), mean[None], sd[None], 1e-3
    )
    error = draws.log_evidence.value - special.logsumexp(log_posterior) - np.log(cell)
    assert abs(error) < 4 * draws.log_evidence.stderr < 0.15


# Each turns two parameters into W, V, F and the offset, and gives the prior and the grid's ends.
HARD = {
    "a variance that is likeliest at zero": (
        lambda xp, a, b: (xp.exp(a), xp.exp(b)),
        np.diff(Y, prepend=0),
        (-4, 3, 0, 1),
    ),
    "two modes": (lambda xp, a, b: (0.2 + 0 * a, xp.exp(b), a), Y, (0.5, 2, 0, 1)),
    "a narrow ridge": (lambda xp, a, b: (1e-3 + 0 * a, xp.exp(12 * (a - b))), Y, (0, 1, 0, 1)),
}


@slow
@pytest.mark.parametrize("name", HARD)
def test_hard_posteriors_match_quadrature(name):
    parts, y, (mean_a, sd_a, mean_b, sd_b) = HARD[name]

    def log_prior(x):
        return norm.logpdf(x[0], mean_a, sd_a) + norm.logpdf(x[1], mean_b, sd_b)

    draws = sunjax.sample_joint(
        key(), lambda x: measured(*parts(jnp, *x)), np.array([1.0, 1.0]), y, R, log_prior=log_prior
    )
    axis = np.linspace(-6, 6, 1601)
    a, b = np.meshgrid(mean_a + sd_a * axis, mean_b + sd_b * axis)
    likelihood = log_likelihood(y, *parts(np, a, b))[0]
    log_posterior = (
        likelihood + stats.norm.logpdf(a, mean_a, sd_a) + stats.norm.logpdf(b, mean_b, sd_b)
    )
    assert_on_grid(draws, (a, b), log_posterior, sd_a * sd_b * (axis[1] - axis[0]) ** 2)
    # Each state goes with its own parameters.
    own = log_likelihood(y, *parts(np, *np.float64(draws.params).T))[1]
    deviation = np.float64(draws.samples[:, -1, 0]) - own
    for x in deviation, deviation * own:
        assert abs(x.mean()) < 4 * x.std() / R**0.5


@slow
def test_invalid_models_and_a_zero_prior_have_no_weight():
    def log_prior(x):
        return jnp.where((jnp.abs(x) < 2).all(), -np.log(16), -jnp.inf)

    draws = sunjax.sample_joint(
        key(), lambda x: measured(*x), np.ones(2), Y, R, log_prior=log_prior
    )
    grid = np.meshgrid(*[(np.arange(400) + 0.5) / 200] * 2)
    assert_on_grid(draws, grid, log_likelihood(Y, *grid)[0] - np.log(16), 200**-2)


@slow
def test_a_start_far_from_a_posterior_in_real_units_is_found():
    def log_prior(x):
        return norm.logpdf(x[0], 0, 1e5) + norm.logpdf(x[1], 0, 1)

    build, y = lambda x: measured(0.1, jnp.exp(x[1]), offset=x[0]), Y + 3000
    draws = sunjax.sample_joint(key(), build, np.zeros(2), y, R, log_prior=log_prior)
    a, b = np.meshgrid(np.linspace(2985, 3015, 301), np.linspace(-3, 3, 301))
    prior = stats.norm.logpdf(a, 0, 1e5) + stats.norm.logpdf(b)
    assert_on_grid(draws, (a, b), log_likelihood(y, 0.1, np.exp(b), 1, a)[0] + prior, 0.1 * 0.02)


@slow
def test_an_improper_prior_is_named():
    build, y = lambda x: measured(*jnp.exp(x)), np.diff(Y, prepend=0)
    with pytest.warns(sunjax.SunjaxWarning, match="improper"):
        assert not sunjax.sample_joint(
            key(), build, np.zeros(2), y, R, log_prior=lambda x: 0 * x[0]
        ).ok


@pytest.mark.parametrize(
    ("start", "log_prior", "message"),
    [
        (1.0, lambda x: jnp.log(x - 1), "log_prior must be finite at the start"),
        (-1.0, norm.logpdf, "build gives no valid model at the start.*W"),
    ],
)
def test_a_bad_start_is_named(start, log_prior, message):
    with pytest.raises(ValueError, match=message):
        sunjax.sample_joint(key(), measured, start, Y, 10, log_prior=log_prior)


def from_logs(x):
    return measured(jnp.exp(x["W"]), jnp.exp(x["V"]))


def log_prior_of_logs(x):
    return norm.logpdf(x["W"], -2) + norm.logpdf(x["V"])


@slow
def test_bands_forecasts_and_plots_give_each_draw_its_own_model(capsys):
    arguments = key(), from_logs, {"W": 0.0, "V": 0.0}, Y, R
    draws = sunjax.sample_joint(*arguments, log_prior=log_prior_of_logs, progress=True)
    assert "proposing" in capsys.readouterr().err
    W, V = (np.exp(np.float64(draws.params[x])) for x in "WV")
    ahead = pickle.loads(pickle.dumps(sunjax.forecast(key(1), from_logs, draws, 5)))
    for change, variance in (
        (ahead.states[:, -1, 0] - draws.samples[:, -1, 0], 5 * W),
        (ahead.y[:, 2, 0] - ahead.states[:, 2, 0], V),
    ):
        assert stats.kstest(change / np.sqrt(variance), "norm").pvalue > 1e-3
        assert abs(np.corrcoef(change**2 / variance, np.log(variance))[0, 1]) < 4 / R**0.5
    for posterior in draws, ahead:
        assert_allclose(
            sunjax.signal_bands(from_logs, posterior), sunjax.state_bands(posterior), atol=1e-5
        )
    bands = sunjax.observation_bands(key(2), from_logs, draws)
    inside = np.diff(
        special.ndtr(
            (np.array([bands.lower[9], bands.upper[9]]) - draws.samples[:, 9, 0]) / V**0.5
        ),
        axis=0,
    )
    assert abs(inside.mean() - 0.9) < 4 * 0.3 / R**0.5
    assert len(sunjax.plot.signal(draws, from_logs, Y, forecast=ahead).lines) == 3
    with pytest.raises(ValueError, match="draws of sample_joint"):
        sunjax.signal_bands(from_logs, draws.samples)


@slow
def test_a_key_fixes_the_draws_and_their_row_says_nothing():
    def sample():
        start = {"W": 0.0, "V": 0.0}
        return sunjax.sample_joint(key(), from_logs, start, Y, R, log_prior=log_prior_of_logs)

    draws = sample()
    chex.assert_trees_all_equal(sample(), draws)
    for x in draws.params["W"], draws.params["V"], draws.samples[:, -1, 0]:
        assert stats.ks_2samp(x[: R // 3], x[-R // 3 :]).pvalue > 1e-3


@slow
def test_a_panel_under_jit_pooled_over_parts(unoptimised):
    y, offsets = np.stack([Y[:10], Y[10:20] + 1]), np.array([0.0, 1.0])
    sample = functools.partial(
        sunjax.sample_joint, log_prior=norm.logpdf, panel=offsets, keep_states=False
    )
    build = lambda x, unit: measured(jnp.exp(x), offset=unit)  # noqa: E731
    draws = sunjax.spread_draws(sample, key(), build, 0.0, y, num_samples=1000, num_parts=2)
    x = np.linspace(-7, 5, 601)
    likelihood = sum(log_likelihood(own, np.exp(x))[0] for own in (Y[:10], Y[10:20]))
    assert draws.samples.shape == (1000, 2, 1, 1)
    assert_on_grid(draws, [x], likelihood + stats.norm.logpdf(x), 0.02)


def with_an_idle_parameter(model, y, count=R):
    return sunjax.sample_joint(key(), lambda _: model, 0.0, y, count, log_prior=norm.logpdf)


@slow
def test_correlated_series_with_every_matrix_varying_match_quadrature():
    model, y, truth = cases.padded_case("general")
    draws = with_an_idle_parameter(model, y)
    assert draws.ok
    assert abs(draws.log_evidence.value - truth.log_likelihood) < 4 * draws.log_evidence.stderr
    cases.assert_moments(draws.samples, truth.smooth_mean, truth.smooth_sd)


@slow
@pytest.mark.parametrize("name", cases.singular_cases())
def test_singular_models_match_brute_force(name):
    arrays, y = cases.singular_cases()[name]
    draws = with_an_idle_parameter(cases.build(arrays), y)
    assert draws.ok
    cases.assert_same_law(draws.samples, cases.brute_force_singular(name)[0])


@slow
def test_binary_units_under_jit_and_vmap_match_quadrature(unoptimised):
    y, x = np.array([[1, 1, 1, 1, 1, 1], [0, 1, 0, 0, np.nan, 1]]), np.linspace(-5, 4, 46)

    def sample(key):
        build, options = lambda x, _: one_level(x), {"log_prior": norm.logpdf, "panel": np.ones(2)}
        return sunjax.sample_joint(key, build, 0.0, y, 1000, **options)

    both = jax.jit(jax.vmap(sample))(jax.random.split(key(), 2))
    likelihood = [
        sum(
            oracles.quadrature(
                cases.walk(6, W), own, limit=12 + 12 * W**0.5, points=501
            ).log_likelihood
            for own in y
        )
        for W in np.exp(x)
    ]
    for i in range(2):
        draws = jax.tree.map(lambda a, i=i: a[i], both)
        assert_on_grid(draws, [x], np.array(likelihood) + stats.norm.logpdf(x), 0.2)


@slow
def test_measurements_that_float32_cannot_hold_are_flagged():
    build, y = lambda x: measured(jnp.exp(x)).replace(a0=[1e7]), Y + 1e7
    with pytest.warns(sunjax.SunjaxWarning, match="Rounding"):
        assert not sunjax.sample_joint(key(), build, 0.0, y, 100, log_prior=norm.logpdf).ok


def assert_as_reference(draws, name):
    truth = cases.reference(name)
    assert draws.ok and abs(draws.log_evidence.value - truth.log_evidence) < 0.05
    params = np.reshape(draws.params, (R, 1, -1))
    cases.assert_moments(params, truth.params_mean[None], truth.params_sd[None], 2e-3)
    cases.assert_moments(draws.samples, truth.smooth_mean, truth.smooth_sd, 2e-3)


def one_level(x):
    return sunjax.level(jnp.exp(x))


@slow
def test_the_boat_race():
    y, log_prior = cases.series("boat_race")[1], lambda x: norm.logpdf(x, -3, 1.5)
    assert_as_reference(
        sunjax.sample_joint(key(), one_level, -3.0, y, R, log_prior=log_prior), "joint_boat_race"
    )


@slow
def test_long_runs_of_one_outcome_with_a_large_W():
    y, x = np.arange(183) // 30 % 2, np.linspace(-5, 4, 46)
    draws = sunjax.sample_joint(key(), one_level, 0.0, y, R, log_prior=norm.logpdf)
    each = [cases.walk(183, W=np.exp(own)) for own in x]
    limits = 12 + 25 * np.exp(x / 2)
    likelihood = [
        oracles.quadrature(model, y, limit=limit, points=801).log_likelihood
        for model, limit in zip(each, limits, strict=True)
    ]
    assert_on_grid(draws, [x], np.array(likelihood) + stats.norm.logpdf(x), 0.2)


@slow
def test_polio():
    def build(x):
        return sunjax.ar1(jnp.tanh(x[0]), jnp.exp(x[1])).replace(outcome=sunjax.Poisson())

    def log_prior(x):
        return norm.logpdf(x[0], 0.5, 0.5) + norm.logpdf(x[1], -1.5, 1)

    y = pd.read_csv(cases.reference_dir() / "data" / "polio.csv").cases
    assert_as_reference(
        sunjax.sample_joint(key(), build, np.zeros(2), y, R, log_prior=log_prior), "joint_polio"
    )
