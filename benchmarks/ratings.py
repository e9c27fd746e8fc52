"""How fast and good is `rate`: against kickscore, Elo and the dense model, and as games grow?"""

import resource
import time

import numpy as np
import pandas as pd
import peers
import series
from common import clock
from scipy import optimize, special

import sunjax


def simulated(n, players, W=1e-4, P0=1.0):
    """Wins and losses over 3,000 days."""
    random = np.random.default_rng(0)
    first, times = random.integers(players, size=n), np.sort(random.integers(3000, size=n))
    second = (first + random.integers(1, players, n)) % players
    who = np.c_[first, second].ravel()
    order = np.argsort(who, kind="stable")
    begins, gaps = (
        np.r_[True, np.diff(who[order]) > 0],
        np.diff(np.repeat(times, 2)[order], prepend=0),
    )
    shocks = random.normal(size=2 * n) * np.sqrt(np.where(begins, P0, W * np.abs(gaps)))
    total, skills = np.cumsum(shocks), np.empty(2 * n)
    skills[order] = total - (total - shocks)[begins][np.cumsum(begins) - 1]
    return first, second, skills[::2] - skills[1::2] > random.normal(size=n), times


def scaling(quick):
    for n, players in [(60_000, 2000), (60_000, 20)] + [(600_000, 20_000)] * (not quick):
        first, second, y, times = simulated(n, players)
        timing = clock(lambda x=(first, second, y), t=times: sunjax.rate(*x, times=t), 1)
        found = timing.result
        yield {
            "games": n,
            "players": players,
            "first s": timing.first,
            "later s": timing.seconds,
            "W / true": found.W / 1e-4,
            "P0 / true": found.P0,
            "peak GB of the process": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
            "ok": found.ok,
        }
    if peers.installed("kickscore"):
        model = peers.kickscore_games(first, second, 2 * y, times, 0 * y, 1e-4, 1.0, 0.1)
        sweep = clock(lambda: model.fit(max_iter=1), 1).seconds
        yield {
            "games": n,
            "players": players,
            "later s": timing.seconds,
            "in kickscore's sweeps": timing.seconds / sweep,
        }


def elo_score(first, second, y, home, recent):
    """The best mean log score of the recent games, over K, the home advantage and the link."""

    def loss(x):
        rating, gaps = dict.fromkeys([*first, *second], 0.0), []
        for a, b, result, at_home in zip(first, second, y / 2, home, strict=True):
            gaps.append(gap := rating[a] - rating[b] + x[1] * at_home)
            change = x[0] * (result - 1 / (1 + 2.718281828**-gap))
            rating[a], rating[b] = rating[a] + change, rating[b] - change
        edges = np.array([-np.inf, -x[3], x[3], np.inf])[np.c_[y, y + 1]]
        return -np.log(np.diff(special.expit(edges - x[2] * np.c_[gaps]))[recent]).mean()

    options = {"xatol": 2e-3, "fatol": 1e-5}
    return -optimize.minimize(loss, [0.2, 0.5, 1, 0.6], method="Nelder-Mead", options=options).fun


def football(path):
    games = pd.read_csv(path, parse_dates=["date"])
    y, home = (
        np.sign(games.home_goals - games.away_goals).to_numpy() + 1,
        1 - games.neutral.to_numpy(),
    )

    def rate(rows=slice(None), **given):
        return sunjax.rate(
            games.home[rows],
            games.away[rows],
            y[rows],
            times=games.date[rows],
            X=home[rows],
            **given,
        )

    given = {
        "W": 2.85e-5,
        "P0": 1.27,
        "outcome": sunjax.Ordinal([-0.39, 0.39]),
        "coefficients": 0.4,
    }
    fixed, learnt, last = (
        clock(lambda: rate(**given)),
        clock(rate, 1),
        (games.date == games.date.max()).to_numpy(),
    )
    before, new = rate(~last, **given), games[last]
    update = clock(lambda: before.update(new.home, new.away, y[last], times=new.date, X=home[last]))
    recent = (games.date > games.date.max() - pd.DateOffset(years=10)).to_numpy()
    score = float(sunjax.scores(learnt.result.predictive_prob[recent], y[recent]).log_score)
    yield {"call": "rate, given", "first s": fixed.first, "later s": fixed.seconds}
    yield {"call": "rate, learnt", "later s": learnt.seconds, "log score": f"{score:.4f}"}
    change = float(np.abs(update.result.mean - fixed.result.mean).max())
    yield {
        "call": "update with a day",
        "later s": update.seconds,
        "largest gap from afresh": change,
    }
    score = elo_score(games.home.tolist(), games.away.tolist(), y, home.tolist(), recent)
    yield {"call": "Elo, tuned", "log score": f"{score:.4f}"}
    if peers.installed("kickscore"):
        days = (games.date - games.date[0]).dt.days.to_numpy()
        model, start = (
            peers.kickscore_games(games.home, games.away, y, days, home, 2.85e-5, 1.27, 0.39),
            time.perf_counter(),
        )
        model.fit(max_iter=1)
        compiled = time.perf_counter()
        model.fit()
        seconds = time.perf_counter() - compiled
        yield {
            "call": "kickscore, 100 sweeps",
            "first s": seconds + compiled - start,
            "later s": seconds,
        }


def league(path):
    """Three seasons without a home advantage, where every club's skill starts on its first day."""
    X, days, y = series.matches(path)
    first, second, outcome = X[:, 1:].argmax(1), X[:, 1:].argmin(1), sunjax.Ordinal([-0.32, 0.32])
    ours = sunjax.rate(first, second, y, times=days, W=4e-5, P0=0.2, outcome=outcome)
    W = (
        4e-5
        * np.diff(days, prepend=days[0])[:, None]
        * (np.cumsum(X[:, 1:] != 0, 0) - (X[:, 1:] != 0) > 0)
    )
    dense = sunjax.ep_smoother(sunjax.regression(X[:, 1:], W=W, P0=0.2).replace(outcome=outcome), y)
    at = np.arange(len(y))[:, None], np.c_[first, second]
    others = {"the dense model": (dense.mean[at], np.sqrt(np.diagonal(dense.cov, 0, 1, 2))[at])}
    if peers.installed("kickscore"):
        model = peers.kickscore_games(first, second, y, days, 0 * y, 4e-5, 0.2, 0.32)
        model.fit(tol=1e-7, max_iter=5000)
        moments = np.empty((2, len(y), 2))
        for club in np.unique(at[1]):
            moments[:, at[1] == club] = model.item[str(club)].scores[1:]
        others["kickscore, converged"] = moments[0], np.sqrt(moments[1])
    for name, (mean, sd) in others.items():
        ratios = ours.sd / np.asarray(sd)
        gap = float(np.abs(ours.mean - np.asarray(mean)).max())
        yield {
            "against": name,
            "largest gap in a mean": gap,
            "sd ratios": f"{ratios.min():.2f} to {ratios.max():.2f}",
        }


def tables(options):
    if options.football:
        yield "International football, with draws and a home advantage", football(options.football)
    yield "Simulated games, with W and P0 learnt", scaling(options.quick)
    yield "Three league seasons", league(options.league)
