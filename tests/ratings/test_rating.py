"""Ratings, against plain sweeps in NumPy."""

import pickle

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sunjax
from sunjax.ratings import chains
from tests import oracles

slow = pytest.mark.slow
GIVEN = {"W": 0.01, "P0": 1.0, "outcome": sunjax.Ordinal([-0.3, 0.3]), "coefficients": [0.2]}


def league(n=290, players=12, seed=0):
    """Nobody beats player 0, and the last two play only each other."""
    random = np.random.default_rng(seed)
    first = random.integers(players - 2, size=n)
    second = (first + random.integers(1, players - 2, n)) % (players - 2)
    first[:9], second[:9] = players - 2, players - 1
    y = np.digitize((second - first) / 4 + random.normal(size=n), [-0.3, 0.3]).astype(float)
    y[first == 0], y[second == 0], y[-3:] = 2, 0, np.nan
    return pd.DataFrame(
        {
            "first": first,
            "second": second,
            "y": y,
            "t": random.integers(60, size=n),
            "home": random.integers(2, size=n),
        }
    )


GAMES = league()


def rate(games, **options):
    return sunjax.rate(
        games["first"], games.second, games.y, times=games.t, X=games.home, **GIVEN | options
    )


def plain(games):
    columns = (games[x].to_numpy() for x in ("first", "second", "y", "t"))
    return oracles.rate_by_plain_sweeps(
        *columns, 0.01, 1.0, [-0.3, 0.3], 0.2 * games.home.to_numpy()
    )


@slow
def test_the_skills_are_the_fixed_point_of_plain_sweeps():
    ratings, (mean, sd) = rate(GAMES), plain(GAMES)
    assert ratings.ok
    assert_allclose(ratings.mean, mean, atol=0.005)
    assert_allclose(ratings.sd, sd, rtol=0.005)
    table = ratings.table()
    assert table.index[0] == 0 and table.games.sum() == 2 * GAMES.y.count()
    row = GAMES[GAMES["first"] == 3].index[0]
    assert_allclose(
        ratings.history(3).loc[GAMES.t[row], ["mean", "sd"]], [mean[row, 0], sd[row, 0]], atol=0.005
    )
    assert len(ratings.plot([0, 3]).lines) == 2
    plt.close("all")


@slow
def test_rows_may_come_in_any_order_with_any_names():
    shuffled = GAMES.sample(frac=1, random_state=0)
    expected, found = rate(GAMES), rate(shuffled)
    assert_allclose(found.predictive_prob, expected.predictive_prob[shuffled.index], atol=1e-9)
    named = shuffled.assign(**{x: "team " + shuffled[x].astype(str) for x in ("first", "second")})
    named["t"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(named.t, "D")
    assert_allclose(rate(named).mean, expected.mean[shuffled.index], atol=0.005)


@slow
def test_a_prediction_uses_no_game_of_the_same_time_or_later():
    changed = GAMES.assign(y=GAMES.y.where(GAMES.t < 30, 2 - GAMES.y))
    first, second = rate(GAMES).predictive_prob, rate(changed).predictive_prob
    assert_allclose(first[GAMES.t <= 30], second[GAMES.t <= 30], atol=1e-12)
    assert np.abs(first - second)[GAMES.t > 35].mean() > 0.05
    # At the first time every skill has the prior.
    row = GAMES.t.idxmin()
    expected = np.diff(stats.norm.cdf([-np.inf, -0.3, 0.3, np.inf], 0.2 * GAMES.home[row], 3**0.5))
    assert_allclose(first[row], expected)


@slow
def test_an_update_after_pickling_equals_rating_afresh():
    games = GAMES.copy()
    games.loc[285, "first"] = 99
    old, new = pickle.loads(data := pickle.dumps(rate(games[:284]))), games[284:]
    assert b"sunjax." not in data
    updated = old.update(new["first"], new.second, new.y, times=new.t, X=new.home)
    assert_allclose(updated.mean, plain(games)[0], atol=0.005)
    # A fixture's skills are those from which `predict` works.
    (mean, sd), game = (x[-1] for x in (updated.mean, updated.sd)), games[-1:]
    z = stats.norm(mean[0] - mean[1] + 0.2 * game.home.item(), (1 + (sd**2).sum()) ** 0.5)
    found = updated.predict(game["first"], game.second, times=game.t, X=game.home)
    assert_allclose(found[0], np.diff(z.cdf([-np.inf, -0.3, 0.3, np.inf])))
    assert_allclose(
        updated.predict(["new"], ["newer"], times=70, X=[0])[0, 0], stats.norm.cdf(-0.3 / 3**0.5)
    )


@slow
def test_teams_of_measurements_have_the_exact_means():
    # For Gaussian results, the means at EP's fixed point are exact.
    random, n = np.random.default_rng(0), 60
    picks, y, times = (
        np.array([random.permutation(8)[:5] for _ in range(n)]),
        random.normal(size=n),
        np.arange(n),
    )
    first = [tuple(row[: 2 + i % 2]) for i, row in enumerate(picks)]
    second = [tuple(row[3:]) if i % 3 else row[3] for i, row in enumerate(picks)]
    ratings = sunjax.rate(first, second, y, times=times, outcome=sunjax.Continuous(), W=0.05, P0=2)
    A, B = (np.array([np.isin(np.arange(8), x) for x in side], float) for side in (first, second))
    K = 2 + 0.05 * (np.minimum.outer(times, times)[..., None] - (A + B).argmax(0))
    cov, cross = (np.einsum("sp,stp,tp->st", x, K, A - B) for x in (A - B, A))
    assert_allclose(ratings.mean[:, 0], cross @ np.linalg.solve(cov + np.eye(n), y), atol=0.01)


@slow
def test_the_parameters_are_learnt():
    random, n, players = np.random.default_rng(0), 20_000, 400
    skills = random.normal(0, 0.8, players) + np.cumsum(random.normal(0, 0.05, (200, players)), 0)
    first, t, home = (
        random.integers(players, size=n),
        random.integers(200, size=n),
        random.integers(2, size=n),
    )
    second = (first + random.integers(1, players, n)) % players
    z = skills[t, first] - skills[t, second] + 0.3 * home + random.normal(size=n)
    ratings = sunjax.rate(first, second, np.digitize(z, [-0.4, 0.4]), times=t * 1e3, X=1e-3 * home)
    found = ratings.W, ratings.P0, ratings.coefficients[0], ratings.outcome.cutpoints[1]
    assert (
        ratings.ok
        and (np.abs(np.divide(found, [2.5e-6, 0.64, 300, 0.4]) - 1) < [0.25, 0.25, 0.2, 0.06]).all()
    )


def pure(x):
    outcome = sunjax.Bernoulli(lapse=x[2])
    y = np.where(GAMES.y == 1, np.nan, GAMES.y / 2)
    sides = GAMES["first"].to_numpy(), GAMES.second.to_numpy()
    return sunjax.smooth_skills(
        *sides,
        y,
        GAMES.t.to_numpy(),
        x[0],
        x[1],
        offset=x[3] * GAMES.home.to_numpy(),
        outcome=outcome,
        tolerance=1e-4,
    )


@slow
def test_the_gradient_under_jit_and_vmap_is_that_of_the_values(float64):
    x = np.array([0.01, 1.0, 0.05, 0.2])
    points = np.r_[x + 1e-3 * np.diag(x), x - 1e-3 * np.diag(x)]
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda x: pure(x).log_likelihood)))(points)
    assert_allclose(slopes.mean(0), (values[:4] - values[4:]) / (2e-3 * x), rtol=1e-3)


@slow
def test_traced_games_lower_for_a_gpu_and_equal_concrete_ones():
    def run(first, second, y, t):
        return sunjax.smooth_skills(
            first,
            second,
            y,
            t,
            0.01,
            1.0,
            offset=0.2 * GAMES.home.to_numpy(),
            outcome=GIVEN["outcome"],
        )

    arguments = [GAMES[x].to_numpy() for x in ("first", "second", "y", "t")]
    text = jax.jit(run).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    assert "f64" not in text and "callback" not in text
    compiled = jax.jit(run)
    assert_allclose(compiled(*arguments).mean, plain(GAMES)[0], atol=0.005)
    assert not compiled(arguments[0], arguments[0], *arguments[2:]).ok
    with_known_times = jax.eval_shape(lambda *sides: run(*sides, *arguments[2:]), *arguments[:2])
    assert with_known_times.mean.shape == (len(GAMES), 2)


def test_the_accelerators_scan_equals_the_cpus(monkeypatch):
    order = chains.make_chains(np.array([0, 1, 1, 2, 0, -1, 2, 0]), np.repeat([0.0, 1, 1, 4], 2))
    sites, found = np.random.default_rng(0).random((2, 8)), []
    for i in 0, 1:
        monkeypatch.setattr(chains, "cpu_or_accelerator", lambda *forms, i=i: forms[i]())
        found.append(jax.jit(lambda *x: chains.messages(*x))(order, sites, 0.3, 2.0))
    assert_allclose(*found, rtol=1e-5)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("first", GAMES.second[7], "row 7 a competitor appears twice"),
        ("second", None, "second has no name in row 7"),
        ("t", np.nan, r"times\[7\] is nan"),
        ("y", 3, r"y\[7\] is 3"),
        ("home", np.nan, r"X\[7, 0\] is nan"),
    ],
)
def test_a_bad_row_is_named(column, value, message):
    with pytest.raises(ValueError, match=message):
        rate(GAMES.assign(**{column: GAMES[column].mask(GAMES.index == 7, value)}))


def test_coefficients_without_covariates_are_named():
    with pytest.warns(match="coefficients were given without X"):
        ratings = sunjax.rate(GAMES["first"], GAMES.second, GAMES.y, times=GAMES.t, **GIVEN)
    assert ratings.coefficients.shape == (0,)
