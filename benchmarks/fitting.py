"""What does a fit cost: against PsyTrack, over a panel, and as the data grow?"""

import time

import numpy as np
import peers
import series
from common import KEY, clock, measure
from first_calls import SERIES, fit_panel, in_new_process

import sunjax


def against_psytrack(options):
    """The time on all 10,000 trials, and the log score when a tenth of them is held out."""
    name = "rat, 10,000, p = 3"
    model, y = SERIES[name](vars(options))
    X, held_out = np.asarray(model.F, float)[:, 0], np.random.default_rng(0).random(len(y)) < 0.1
    held_out[0] = False
    training, test = np.where(held_out, np.nan, y), np.where(held_out, y, np.nan)

    def row(method, W, prob):
        score = f"{sunjax.scores(prob, test).log_score:.4f}"
        return {"fit": method, "W": ", ".join(f"{x:.2e}" for x in W), "held-out log score": score}

    prob = sunjax.loo(sunjax.fit_W(KEY, model, training).model, training).prob
    ours = row("fit_W", sunjax.fit_W(KEY, model, y).params, prob)
    ours |= in_new_process(options, "fit_W", name)
    if peers.installed("psytrack"):
        start = time.perf_counter()
        W = peers.psytrack_fit(X, y)[0]
        seconds = time.perf_counter() - start
        yield row("PsyTrack", W, peers.psytrack_fit(X, training)[1]) | {"first s": seconds}
        ours |= {f"{x}, times faster": seconds / ours[f"{x} s"] for x in ("first", "later")}
    yield ours


def panel(units, n):
    X, y = series.panel(units, n)
    timing = clock(lambda: fit_panel(X, y), 2)
    return {
        "units": units,
        "n": n,
        "first s": timing.first,
        "later s": timing.seconds,
        "steps": int(timing.result.num_steps),
        "MB under jit": measure(fit_panel, X, y, repeats=1).megabytes,
        "ok": bool(timing.result.ok),
    }


def ep_against_n(n):
    return {"n": n, **measure(sunjax.ep_smoother, *series.rat(None, n, 5)).columns}


def tables(options):
    yield "Three drift variances from 10,000 choices of a rat", against_psytrack(options)
    shapes = [(1, 10_000), (100, 100)] + [(1, 100_000), (1000, 100)] * (not options.quick)
    yield "Fitting one series and a panel, with standard errors", (panel(*x) for x in shapes)
    yield "ep_smoother at p = 5", map(ep_against_n, [10_000, 100_000])
