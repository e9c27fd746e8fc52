"""Measurements and times in their own units."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import sunjax
from sunjax.models.scales import less
from tests.cases import key, quietly

NILE = sm.datasets.nile.load_pandas().data.volume.to_numpy()
NOISE = np.random.default_rng(0).normal(size=100)


def measured(model, **changes):
    return model.replace(outcome=sunjax.Continuous(), **changes)


def local_level(logs, **prior):
    return measured(sunjax.level(jnp.exp(logs[1]), **prior), V=jnp.exp(logs[0]))


@pytest.mark.parametrize("y", [NILE, NOISE + 20, 1000 * NOISE], ids=["nile", "shifted", "wide"])
def test_a_default_prior_far_from_a_measured_y_is_flagged_with_the_one_to_use(y):
    with pytest.warns(sunjax.SunjaxWarning, match=rf"default prior.*a0={y[0]:.4g} and P0="):
        sunjax.ep_smoother(measured(sunjax.level(y.var()), V=y.var()), y)
    sunjax.ep_smoother(measured(sunjax.level(y.var(), a0=y[0], P0=100 * y.var()), V=y.var()), y)
    sunjax.ep_smoother(measured(sunjax.level(0.1)), NOISE)


@pytest.mark.slow
def test_the_nile_has_the_textbooks_variances_under_a_vague_prior_and_else_warns():
    with pytest.warns(sunjax.SunjaxWarning, match="default prior"):
        sunjax.fit(key(), local_level, np.zeros(2), NILE)
    result = sunjax.fit(key(), lambda x: local_level(x, P0=1e9), np.zeros(2), NILE)
    assert result.ok
    assert_allclose(np.exp(result.params), [15_099, 1469], rtol=0.005)
    assert sunjax.fit_W(key(), result.model, NILE).model.V == result.model.V


@pytest.mark.slow
@pytest.mark.parametrize("unit", 10.0 ** np.array([-6, -3, 0, 2, 4, 6, 9, 13]))
def test_a_mean_is_found_from_zero_in_any_unit(unit):
    def build(x):
        return measured(sunjax.level(0, P0=0), offset=x[0], V=jnp.exp(x[1]))

    result = sunjax.fit(key(), build, np.zeros(2), unit * (5 + (-1.0) ** np.arange(100)))
    assert result.ok
    assert_allclose([result.params[0], result.stderr[0]], [5 * unit, unit / 10], rtol=0.01)
    assert_allclose(result.log_likelihood.value, -1062.93 - 100 * np.log(unit / 1e4), atol=0.02)


@pytest.mark.parametrize("limited", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_large_mean_in_the_offset_is_as_the_centred_series(limited):
    def fitted(mean):
        outcome = sunjax.Censored(mean - 0.1) if limited else sunjax.Continuous()
        model = sunjax.level(1e-4, P0=0.01).replace(V=0.01, offset=mean, outcome=outcome)
        model = (model + sunjax.level(0, P0=0)).replace(a0=[0.01, 0])
        return sunjax.ep_smoother(model, np.maximum(mean + 0.1 * NOISE, mean - 0.1))

    far, near = fitted(5e6 + 0.123), fitted(0.0)
    assert far.ok and abs(far.log_likelihood - near.log_likelihood) < 1e-3
    assert_allclose(far.mean, near.mean, atol=1e-5)


@pytest.mark.slow
def test_where_the_digits_of_y_are_gone_the_result_says_so():
    model = measured(sunjax.level(1e-4, P0=0.01), V=0.01, offset=5e6)
    assert not jax.jit(sunjax.ep_smoother)(model, 5e6 + 0.1 * NOISE).ok


def test_a_tiny_noise_survives_a_sum_in_either_order():
    a, b = sunjax.level(1), sunjax.level(1).replace(V=[[4e-8]])
    assert (a + b).V == (b + a).V == np.float32(4e-8)
    assert jax.jit(lambda a, b: (a + b).V)(a, b) == np.float32(4e-8)


@pytest.mark.slow
@pytest.mark.parametrize("times", [None, np.arange(3650)], ids=["steps", "times"])
def test_a_strong_fixed_season_is_least_squares(times):
    angle = 2 * np.pi * np.arange(1, 3651) / 365.25
    X = np.column_stack([np.cos(angle), np.sin(angle)])
    y = X @ [800, 600] + np.random.default_rng(0).normal(size=3650)
    result = sunjax.ep_smoother(measured(sunjax.seasonal(365.25, P0=1e8, times=times)), y)
    assert result.ok and np.abs(result.mean[:, 0] - X @ np.linalg.lstsq(X, y)[0]).max() < 0.02


@pytest.mark.precision
def test_an_autoregression_in_seconds_keeps_its_memory(dtype):
    month = 30 * 86_400
    coefficient = np.exp(-1 / month).item()
    model = sunjax.ar1(coefficient, 1 - coefficient**2, times=month * np.arange(3))
    assert_allclose([model.G[1], model.W[1], model.P0], [[[1 / np.e]], [[0.8647]], [[1]]], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["seconds", "milliseconds", "dates"])
def test_a_panels_times_may_be_far_from_zero_and_end_early(form):
    random = np.random.default_rng(0)
    seconds = random.integers(1, 10, (12, 30)).cumsum(1)
    y = random.normal(0, np.sqrt(0.2 * np.diff(seconds, prepend=0))).cumsum(1)
    y[::2, 20:] = np.nan

    def fitted(times, divisor=None):
        def build(log_W, times):
            own = times if divisor is None else times / divisor
            return measured(sunjax.level(jnp.exp(log_W), times=own, unit="second"), V=0.1)

        return sunjax.fit(key(), build, 0.0, y, panel=times)

    epoch = seconds + 1_700_000_000
    far = {
        "seconds": [np.where(np.isnan(y), np.nan, epoch)],
        "milliseconds": [1000 * epoch, 1000],
        "dates": [np.where(np.isnan(y), np.datetime64("NaT", "s"), epoch.astype("M8[s]"))],
    }
    result, near = fitted(*far[form]), fitted(seconds)
    assert (
        result.ok and abs(result.params - near.params) < 1e-3 and result.model.W.dtype == "float32"
    )
    assert abs(result.params - np.log(0.2)) < 3 * result.stderr


def test_traced_times_that_have_lost_their_gaps_give_no_model():
    build = jax.jit(lambda times: sunjax.level(1.0, times=times).W)
    assert np.isnan(build(1.7e9 + 50.0 * np.arange(9))).all()
    assert_allclose(build(1e7 + 5.0 * np.arange(9))[1:], 5)


def answers(seed, scale, shift, time_unit, origin):
    """Each method's flag and figures, in the units of the plain problem."""
    random = np.random.default_rng(seed)
    times = random.integers(1, 4, 100).cumsum()
    y = random.normal(0, np.sqrt(0.1 * np.diff(times, prepend=0))).cumsum() + random.normal(
        size=100
    )
    y, where = scale * (y + shift), {"times": origin + time_unit * times, "since": origin}
    centre = {"offset" if seed % 2 else "a0": scale * shift}

    def build(logs):
        W, prior = jnp.exp(logs[1]) / time_unit, {"a0": centre.get("a0", 0.0), "P0": 4 * scale**2}
        model = sunjax.level(W, **prior, **where)
        return measured(model, V=jnp.exp(logs[0]), offset=centre.get("offset", 0.0))

    model, jacobian = build(np.log(scale**2 * np.array([1, 0.1]))), 100 * np.log(scale)

    def figures(x):
        return x.ok, [x.log_likelihood + jacobian, (x.mean[-1, 0].item() - model.a0.item()) / scale]

    fitted = sunjax.fit(key(), build, np.zeros(2), y)
    # At a boundary the variance is zero, and any very low log stands for that.
    logs = np.where(np.isnan(fitted.stderr), -np.inf, fitted.params - 2 * np.log(scale))
    likelihood = sunjax.log_marginal_likelihood(key(), model, y)
    return {
        "fit": (fitted.ok, [*logs, fitted.log_likelihood.value + jacobian]),
        "ep": figures(sunjax.ep_smoother(model, y)),
        "likelihood": (likelihood.ok, [likelihood.value + jacobian]),
        "ekf": figures(sunjax.run_filter(key(), model, y, sunjax.EKF(iterations=1))),
        "particles": figures(sunjax.run_filter(key(), model, y, sunjax.RaoBlackwell(100))),
    }


@quietly
@pytest.mark.slow
def test_other_units_and_origins_give_the_right_answer_or_a_flag():
    right, random = collections.Counter(), np.random.default_rng(0)
    for seed in range(40):
        scale, time_unit, origin = 10 ** random.uniform([-6, -3, 0], [9, 5, 9])
        shift = 0 if seed < 20 else 10 ** random.uniform(0, 8)
        plain = answers(seed, 1, 0, 1, 0)
        for name, (ok, figures) in answers(seed, scale, shift, time_unit, origin).items():
            assert plain[name][0]
            if ok:
                assert_allclose(figures, plain[name][1], atol=0.03, err_msg=f"{name}, seed {seed}")
                right[name, shift > 0] += 1
    print(dict(right))
    assert all(right[name, False] >= 18 and right[name, True] >= 10 for name in plain)


def test_limits_keep_their_digits_beside_a_traced_offset():
    def limit(offset):
        model = sunjax.level(1).replace(outcome=sunjax.Censored(5e6 + 0.1), offset=offset)
        return less(model, np.full((1, 1), 5e6)).outcome.lower

    assert_allclose(jax.jit(limit)(5e6), 0.1, rtol=1e-6)
