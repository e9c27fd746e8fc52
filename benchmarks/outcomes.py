"""What do grades cost beside signs, and how does a league compare with kickscore?"""

import time

import numpy as np
import peers
import series
from common import KEY, clock, in_turn, measure

import sunjax

CALLS = {
    "RaoBlackwell(10,000)": lambda *x: sunjax.run_filter(KEY, *x, sunjax.RaoBlackwell(10_000)),
    "Lookahead(10,000)": lambda *x: sunjax.run_filter(KEY, *x, sunjax.Lookahead(10_000)),
    "sample_posterior, 1,000": lambda *x: sunjax.sample_posterior(KEY, *x, 1000),
}


def against_binary():
    """1,000 steps of signs, and 1,000 of four grades."""
    X = np.asarray(series.seattle(1000)[0].F)[:, 0]
    models = {
        "binary": sunjax.regression(X, W=0.001, P0=0.1),
        "ordinal": sunjax.regression(X, W=0.001, P0=0.1).replace(
            outcome=sunjax.Ordinal([-0.5, 0.3, 1.0])
        ),
    }
    for name, call in CALLS.items():
        binary, ordinal = in_turn(
            *(measure(call, x, sunjax.simulate(KEY, x).y, repeats=1) for x in models.values())
        )
        yield {
            "call": name,
            "binary s": binary,
            "ordinal / binary": ordinal / binary,
        }


def against_kickscore(path):
    X, days, results = series.matches(path)
    model = sunjax.regression(X, W=4e-5, P0=0.2, times=days)
    model = model.replace(outcome=sunjax.Ordinal([-0.32, 0.32]))

    def row(name, smooth, forecast):
        smoothing, start = clock(smooth), time.perf_counter()
        prob = np.asarray(forecast())
        return {
            "library": name,
            "smoothing, first s": smoothing.first,
            "later s": smoothing.seconds,
            "all forecasts, first s": time.perf_counter() - start,
            "log score ahead": f"{sunjax.scores(prob, results).log_score:.4f}",
        }

    yield row(
        "ep_smoother and RaoBlackwell(2,000)",
        lambda: sunjax.ep_smoother(model, results),
        lambda: sunjax.run_filter(KEY, model, results, sunjax.RaoBlackwell(2000)).predictive_prob,
    )
    if peers.installed("kickscore"):
        yield row(
            "kickscore",
            lambda: peers.kickscore_league(X, days, results),
            lambda: peers.kickscore_league(X, days, results, ahead=True),
        )


def tables(options):
    yield "Other outcomes against as many binary steps, float32", against_binary()
    yield "Three league seasons, by date and with draws", against_kickscore(options.league)
