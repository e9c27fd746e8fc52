"""How well and how soon are hospital series forecast, with their last year held out?

Each fit runs in a new process with no compilation cache, and its time includes the forecast. The
peers are the package of `--baseline`, and statsforecast's AutoETS on all cores.
"""

import json
import sys
import time

import jobs
import numpy as np
import pandas as pd
import peers

FORMULA = "cases ~ season(12) + (level() + season(12) | ward)"
LEVELS = np.r_[0.05, np.arange(1, 10) / 10, 0.95]  # The deciles, between the ends of an interval.


def by_infer(past, held):
    """The quantiles (levels, rows) of the held rows, and the fit's flag."""
    import sunjax

    result = sunjax.infer(FORMULA, past, time="month", outcome="negative_binomial")
    return np.quantile(result.simulate(held), LEVELS, 1, method="inverted_cdf"), result.ok


def by_autoets(past, held):
    from statsforecast import StatsForecast
    from statsforecast.models import AutoETS

    def renamed(frame):
        return pd.DataFrame({"unique_id": frame.ward, "ds": pd.to_datetime(frame.month)})

    widths = [20, 40, 60, 80, 90]
    forecaster = StatsForecast([AutoETS(season_length=12)], freq="MS", n_jobs=-1)
    table = forecaster.forecast(df=renamed(past).assign(y=past.cases), h=12, level=widths)
    lower = [f"AutoETS-lo-{width}" for width in reversed(widths)]
    upper = [f"AutoETS-hi-{width}" for width in widths]
    in_order = renamed(held).merge(table, how="left")
    return in_order[[*lower, "AutoETS", *upper]].to_numpy().T, None


def run_job(method, path, count):
    frame = (
        pd.read_csv(path).iloc[:, : count + 1].melt("month", var_name="ward", value_name="cases")
    )
    past, held = frame[frame.month < "2006"], frame[frame.month >= "2006"]
    start = time.perf_counter()
    quantiles, ok = (by_autoets if method == "AutoETS" else by_infer)(past, held)
    seconds = time.perf_counter() - start
    y, q = held.cases.to_numpy(), LEVELS[1:-1, None]
    error = y - quantiles[1:-1]
    loss = 2 * np.maximum(q * error, (q - 1) * error).mean() / y.mean()
    return {
        "weighted quantile loss": f"{loss:.4f}",
        "90% intervals cover": ((quantiles[0] <= y) & (y <= quantiles[-1])).mean(),
        "ok": "" if ok is None else bool(ok),
        "seconds": seconds,
    }


def rows(options):
    methods = ["infer"]
    if options.baseline:
        methods.append("baseline")
    if peers.installed("statsforecast"):
        methods.append("AutoETS")
    for count in (30,) if options.quick else (30, 767):
        for method in methods:
            job = [__file__, json.dumps([method, options.hospital, count])]
            text = jobs.in_new_process(options, job, baseline=method == "baseline")
            yield {"series": count, "by": method, **json.loads(text)}


def tables(options):
    if options.hospital:
        yield "Hospital series, a year ahead", rows(options)


if __name__ == "__main__":
    print(json.dumps(run_job(*json.loads(sys.argv[1]))))
