"""How long does a report take, beside the peers', and do `impact`'s intervals cover?

Each report is a job of `reports.py`, in a new process with no compilation cache. With `--baseline`,
times are also given in units of that checkout's first `infer` on Seattle.
"""

import json
import time
from pathlib import Path

import jobs
import numpy as np
import pandas as pd
import peers
from common import clock

import sunjax

# Each model's number of rows, and the peers that can fit it.
MODELS = {
    "seattle": (1461, ["nuts"]),
    "vans": (192, ["nuts"]),
    "classes": (500, ["statsmodels", "nuts"]),
    "daily": (1826, ["statsmodels", "prophet"]),
    "zeros": (100, []),
    "spells": (350, []),
    "counts": (1000, []),
}


def job(options, method, data, n, again=True, baseline=False):
    given = json.dumps([method, data, n, options.seatbelts, time.time(), again])
    script = Path(__file__).with_name("reports.py")
    return json.loads(jobs.in_new_process(options, [script, given], baseline))


def reports(options):
    unit = options.baseline and job(options, "infer", "seattle", 0, baseline=True)
    if unit:
        yield {"model": "seattle", "by": "the baseline", **unit}
    for data, (n, others) in list(MODELS.items())[: 3 if options.quick else None]:
        row = job(options, "infer", data, n)
        if unit:
            times = row["first s"], row["first s"] + row["plot s"], row["later s"]
            row["first, with plot, later in units"] = ", ".join(
                f"{x / unit['first s']:.2f}" for x in times
            )
        yield {"model": data, "by": "infer", **row}
        for peer in others:
            if peers.installed("numpyro" if peer == "nuts" else peer):
                yield {"model": data, "by": peer, **job(options, peer, data, n)}


def scaling(options):
    for data in "daily", "zeros", "spells", "counts":
        n = MODELS[data][0]
        short, long = (job(options, "infer", data, x, again=False) for x in (n, 10 * n))
        ratios = {f"{x} / short": long[x] / short[x] for x in ("first s", "MB")}
        yield {"model": data, "rows": 10 * n, **long, **ratios}


def backtest():
    data = sunjax.datasets.seattle_rain()
    frame = pd.DataFrame({"date": data.dates, "rain": data.y})
    fitted = clock(lambda: sunjax.infer("rain ~ level() + lag(1)", frame, time="date"), 1)
    tested = clock(lambda: fitted.result.backtest(7, start=data.dates[-101]), 1)
    ratio = tested.seconds / fitted.seconds
    yield {"first s": tested.first, "later s": tested.seconds, "later / infer": ratio}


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
    yield "A report with its table, in a new process", reports(options)
    if not options.quick:
        yield "Ten times as many rows", scaling(options)
    yield "A backtest of Seattle's last 100 days", backtest()
    yield "impact without an intervention", coverage(20 if options.quick else 100)
