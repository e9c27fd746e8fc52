"""What do `infer` and its backtest cost, and do `impact`'s intervals cover?"""

import numpy as np
import pandas as pd
from common import clock

import sunjax


def times():
    data = sunjax.datasets.seattle_rain()
    frame = pd.DataFrame({"date": data.dates, "rain": data.y})
    fitted = clock(lambda: sunjax.infer("rain ~ level() + lag(1)", frame, time="date"), 1)
    backtest = clock(lambda: fitted.result.backtest(7, start=data.dates[-101]), 1)
    for name, timing in ("infer", fitted), ("backtest of 100 origins", backtest):
        ratio = timing.seconds / fitted.seconds
        yield {
            "call": name,
            "first s": timing.first,
            "later s": timing.seconds,
            "later / infer": ratio,
        }


def coverage(count):
    """Counts near 20 with a drifting level and a control series, and no intervention."""
    covered = flagged = 0
    for seed in range(count):
        random = np.random.default_rng(seed)
        x, level = (
            random.normal(size=100),
            np.cumsum(random.normal(0, random.uniform(0, 0.05), 100)),
        )
        frame = {"y": random.poisson(np.exp(3 + level + 0.2 * x)), "x": x}
        result = sunjax.impact("y ~ level() + x", frame, start=80, outcome="poisson", seed=seed)
        row = result.summary().loc["cumulative"]
        covered, flagged = covered + bool(row.lower <= 0 <= row.upper), flagged + (not result.ok)
    yield {"series": count, "90% intervals that cover zero": covered, "flagged": flagged}


def tables(options):
    yield "A level and a lag on Seattle's rain", times()
    yield "impact without an intervention", coverage(20 if options.quick else 100)
