"""Do `sparse` intervals cover, and how do forecasts with holidays compare with Prophet's?"""

import time

import numpy as np
import pandas as pd
import peers

import sunjax


def interventions(count):
    """70 steps before and 30 after, with 40 controls of which three matter, and an effect of 2."""
    covered, flagged, ratios = 0, 0, []
    for seed in range(count):
        random = np.random.default_rng(seed)
        X = random.normal(size=(100, 40)) + 0.3 * random.normal(size=(100, 40)).cumsum(0)
        level = 50 + random.normal(0, random.uniform(0, 0.3), 100).cumsum()
        y = level + X[:, :3] @ [1, -0.8, 0.6]
        y += random.normal(0, 0.5, 100) + 2 * (np.arange(100) >= 70)
        frame = pd.DataFrame(X).add_prefix("x").assign(y=y)
        found, known = (
            sunjax.impact(f"y ~ level() + {terms}", frame, start=70, seed=seed)
            for terms in ("sparse(.)", "x0 + x1 + x2")
        )
        row = found.summary().loc["average"]
        covered, flagged = covered + bool(row.lower <= 2 <= row.upper), flagged + (not found.ok)
        ratios.append(row.sd / known.summary().sd["average"])
    yield {
        "series": count,
        "90% intervals that cover": covered,
        "flagged": flagged,
        "mean sd over that with the three known": np.mean(ratios),
    }


def by_infer(past, future):
    formula = 'y ~ level() + ar1() + season("week") + season("year", 10) + holidays("US")'
    table = sunjax.infer(formula, past, time="ds").forecast(future, 0.8)
    return table[["mean", "lower", "upper"]].to_numpy().T


def by_prophet(past, future):
    from prophet import Prophet

    table = Prophet().fit(past).predict(future)
    return table[["yhat", "yhat_lower", "yhat_upper"]].to_numpy().T


def page_views(path):
    """A year ahead, from six origins 360 days apart."""
    frame = pd.read_csv(path, parse_dates=["date"]).set_axis(["ds", "y"], axis=1)
    for method in [by_infer] + [by_prophet] * bool(peers.installed("prophet")):
        each, start = [], time.time()
        for origin in pd.date_range(end="2015-01-20", periods=6, freq="360D"):
            days = (frame.ds - origin).dt.days
            future = frame[days.between(1, 365)]
            each.append([future.y, *method(frame[days <= 0], future[["ds"]])])
        y, mean, lower, upper = np.hstack(each)
        yield {
            "by": method.__name__[3:],
            "mean relative error": np.mean(abs(mean - y) / y),
            "80% intervals cover": np.mean((lower <= y) & (y <= upper)),
            "seconds a fit": (time.time() - start) / 6,
        }


def tables(options):
    if options.page_views:
        yield "Views of a Wikipedia page", page_views(options.page_views)
    yield "impact with many controls", interventions(10 if options.quick else 100)
