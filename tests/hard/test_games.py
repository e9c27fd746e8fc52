"""Lists of games that could be misread. Any warning that a test does not expect fails it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sunjax
from sunjax.ratings import doubts
from sunjax.ratings.records import read_record
from tests.cases import said

slow, N = pytest.mark.slow, 2000
RANDOM = np.random.default_rng(0)
SKILLS, NOISE = RANDOM.normal(size=60), RANDOM.normal(size=N)
PICKS = RANDOM.random((N, 60)).argsort(1)
FIRST, SECOND, TIMES = PICKS[:, 0], PICKS[:, 1], np.arange(N) // 10
EDGE = SKILLS[FIRST] - SKILLS[SECOND]


def record_of(first, second):
    return read_record(first, second, np.zeros(len(first)), "day", None)


@slow
def test_the_noise_of_a_margin_is_learnt_in_any_unit():
    y, outcome = 6 * EDGE + 12 * NOISE, sunjax.Continuous()
    points, small = (
        sunjax.rate(FIRST, SECOND, y * x, times=TIMES, outcome=outcome) for x in (1, 1e-3)
    )
    assert points.ok and abs(points.V**0.5 - 12) < 3 * 12 / (2 * N) ** 0.5 and points.W < 0.05
    assert_allclose([small.V, small.P0], [points.V / 1e6, points.P0 / 1e6], rtol=0.01)
    means = points.table()["mean"]
    assert_allclose(points.predict([3], [5], times=TIMES[-1]), means[3] - means[5])
    assert abs(np.polyfit(points.predictive_prob, y, 1)[0] - 1) < 0.15
    given = sunjax.rate(FIRST, SECOND, y, times=TIMES, outcome=outcome, W=0, P0=36)
    assert pytest.approx(points.V, 0.02) == given.V


@slow
def test_games_on_one_date_show_no_drift():
    ratings, message = said(sunjax.rate, FIRST, SECOND, EDGE + NOISE > 0, times=["2024-05-01"] * N)
    assert ratings.W == 0 and "not to drift" in message and "not to drift" in repr(ratings)
    assert_allclose(*ratings.predict([1, 1], [2, 2], times=["2024-05-01", "2025-05-01"]))


@slow
@pytest.mark.parametrize("given", [{}, {"W": 0, "P0": 0.1}])
def test_a_larger_side_is_stronger(given):
    first, second = PICKS[:, :4], PICKS[:, 4:7]
    y = 1.3 + (SKILLS[first].sum(1) - SKILLS[second].sum(1)) * 0.3 + NOISE > 0
    ratings = sunjax.rate(pd.Series(list(first)), list(second), y, times=TIMES, **given)
    prob = ratings.predict(first, second, times=TIMES[-1])
    assert_allclose([prob.mean(), ratings.predictive_prob.mean()], y.mean(), atol=0.02)
    assert abs(ratings.a0 - 1.3) < 0.2 and abs(ratings.table()["mean"].mean() - ratings.a0) < 0.05
    assert_allclose(ratings.mean[-1, 0], ratings.table()["mean"][first[-1]].sum())


@slow
def test_teams_are_filtered_as_trueskill_does():
    first = [tuple(row[: 1 + i % 3]) for i, row in enumerate(PICKS[:200] % 60)]
    second, y = list(map(tuple, PICKS[:200, 3:5])), NOISE[:200] > 0
    ratings = sunjax.rate(first, second, y, times=np.arange(200), W=0, P0=0.5, a0=0.2)
    mean, variance, expected = np.full(60, 0.2), np.full(60, 0.5), []
    for one, other, won in zip(first, second, y, strict=True):
        who, sign = [*one, *other], np.r_[[1] * len(one), -1, -1] * (2 * won - 1)
        sd = (1 + variance[who].sum()) ** 0.5
        t = sign @ mean[who] / sd
        expected.append(stats.norm.cdf(t if won else -t))
        hazard = stats.norm.pdf(t) / stats.norm.cdf(t)
        mean[who] += sign * variance[who] / sd * hazard
        variance[who] *= 1 - variance[who] / sd**2 * hazard * (hazard + t)
    assert_allclose(ratings.predictive_prob, expected, rtol=1e-6)


def test_one_huge_game_costs_only_its_appearances():
    record = record_of([*FIRST, tuple(range(100))], [*SECOND, tuple(range(100, 200))])
    assert all(len(x) == 2 * N + 200 for x in record.appearances())


@slow
def test_results_that_name_the_winner_are_flagged():
    y, options = np.digitize(EDGE + NOISE, [-0.3, 0.3]), {"times": TIMES, "W": 0, "P0": 1}
    assert "pass 2 - y" in said(sunjax.rate, FIRST, SECOND, np.maximum(y, 1), **options)[1]
    assert sunjax.rate(FIRST, SECOND, y, **options).ok


def test_fixed_partners_are_flagged():
    for size in 2, 11:
        clubs = [
            [tuple(range(size * x, size * x + size)) for x in side] for side in (FIRST, SECOND)
        ]
        assert "Give each team one name" in doubts.about_line_ups(record_of(*clubs))[0]
        assert not doubts.about_line_ups(record_of(PICKS[:, :size], PICKS[:, -size:]))


def test_names_that_look_alike_are_flagged():
    names = record_of(["T1", "t1", "T2", 7], ["T1 ", "T3", "T3", "7"]).names
    assert "['T1', 't1', 'T1 ', 7, '7']" in doubts.about_names(names)[0]
    assert not doubts.about_names(names, len(names)) and not doubts.about_names({"T1": 0, "T2": 1})


def test_leagues_that_never_meet_are_flagged():
    apart, played = 100 * (np.arange(N) % 2), np.arange(N + 1) < N
    record = record_of([*(FIRST + apart), 0], [*(SECOND + apart), 100])
    assert "2 leagues that never meet" in doubts.about_leagues(record, played)[0]
    assert not doubts.about_leagues(record, played | True)


@slow
def test_an_empty_row_is_no_game():
    games = pd.DataFrame({"a": FIRST, "b": SECOND, "y": EDGE + NOISE > 0, "home": 1.0})
    games["t"] = pd.date_range("2020", periods=N).astype(str)
    tidy, holed = (
        sunjax.rate(x.a, x.b, x.y, times=x.t, X=x.home, W=0, P0=1, coefficients=[0.1])
        for x in (games.drop([0, 7]), games.drop([0, 7]).reindex(range(N)))
    )
    assert np.isnan(holed.predictive_prob[[0, 7]]).all()
    assert_allclose(np.delete(holed.mean, [0, 7], 0), tidy.mean, atol=1e-6)
