"""Wrote the files of this folder, when run against a checkout of an earlier commit.

    PYTHONPATH=<checkout of 54e94af> python write.py format_1.npz
    PYTHONPATH=<checkout of 593352f> python write.py format_2.npz release.pickle interface.json
    PYTHONPATH=<checkout of c581666> python write.py c581666
    PYTHONPATH=<checkout of d48cdb0> python write.py d48cdb0
    PYTHONPATH=<checkout of 89b47c7> python write.py 89b47c7
    PYTHONPATH=<checkout of 89b47c7>:<holidays 0.80> python write.py 89b47c7/renamed.pickle.xz

format_3.npz is from the commit that added it. A name with no suffix is a folder. 89b47c7's files
were written with holidays 0.111 unless stated, and with pandas 2.2, whose pickles pandas 3 opens.

The files stand for what users hold, so they are never written again by later code.
"""

import functools
import gzip
import inspect
import json
import lzma
import pickle
import sys
from pathlib import Path
from typing import NamedTuple

import holidays
import jax
import numpy as np
import pandas as pd

import sunjax

Y = np.array([1, 0, 1, 1, np.nan, 1, 0, 0, 1, 0, 0, 0])
SAVED_AT, PARTICLES = 6, 400


def interface():
    """The parameters of each public function and method, and the fields of each result."""

    def parameters(function):
        found = inspect.signature(function).parameters.values()
        return [
            [x.name, x.kind.name, None if x.default is x.empty else repr(x.default)] for x in found
        ]

    found = {}
    for prefix, module in ("", sunjax), ("plot.", sunjax.plot), ("datasets.", sunjax.datasets):
        for name in module.__all__:
            item = getattr(module, name)
            if inspect.ismodule(item) or item is sunjax.SunjaxWarning:
                found[prefix + name] = None
                continue
            found[prefix + name] = item._fields if hasattr(item, "_fields") else parameters(item)
            for member, value in inspect.getmembers(item) if inspect.isclass(item) else ():
                if member[0] != "_" and inspect.isfunction(value):
                    found[f"{prefix}{name}.{member}"] = parameters(value)
                elif member[0] != "_" and isinstance(value, property):
                    found[f"{prefix}{name}.{member}"] = None
    return json.loads(json.dumps(found))


def filtered(**changes):
    method, model = sunjax.Lookahead(PARTICLES), sunjax.level(0.1).replace(**changes)
    return sunjax.run_filter(jax.random.key(0), model, Y[:SAVED_AT], method)


def everything():
    """One of each public class, and every public function."""
    key, model, y = jax.random.key(0), sunjax.level(0.1), Y[:SAVED_AT]
    draws, exact = sunjax.sample_smoothing(key, model, y, 5), sunjax.sun_filter(model, y)
    kinds = sunjax.Bootstrap, sunjax.Optimal, sunjax.RaoBlackwell, sunjax.Lookahead
    return {
        "model": model,
        "filtered": filtered(),
        "methods": [sunjax.EKF(), *(kind(PARTICLES) for kind in kinds)],
        "draws": draws,
        "exact": exact,
        "sun": exact.filtering(2),
        "smoother": sunjax.sun_smoother(model, y),
        "ep": sunjax.ep_smoother(model, y),
        "fit": sunjax.fit_W(key, model, y, max_steps=30),
        "simulation": sunjax.simulate(key, model, 3),
        "forecast": sunjax.forecast(key, model, draws.samples[:, -1], 2),
        "bands": sunjax.state_bands(draws),
        "scores": sunjax.scores(0.5, y),
        "dataset": sunjax.datasets.Dataset(y, y[:, None], np.arange(6)),
        "warning": sunjax.SunjaxWarning("kept"),
        "partial": functools.partial(sunjax.ep_smoother, model),
        "names": {name: getattr(sunjax, name) for name in sunjax.__all__ if name != "datasets"},
    }


def outcomes():
    """A model and its y for each outcome whose saved state differs from a binary one's."""
    measured = np.array([0.4, -0.9, 1.3, 0.2, np.nan, 0.0, 0.7, -0.2, 1.6, 0.1, -0.6, 0.3])
    kinds = {
        "ordinal": (sunjax.Ordinal([0.0, 0.8]), Y * (1 + np.arange(len(Y)) % 2)),
        "censored": (sunjax.Censored(0.0, 1.5), measured),
        "binomial": (sunjax.Binomial(3), Y + np.arange(len(Y)) % 3),
    }
    return {name: (sunjax.level(0.1).replace(outcome=x), y) for name, (x, y) in kinds.items()}


def timed():
    """A model whose G and W vary with the gaps."""
    times = np.array([0, 1, 3, 3, 7, 8.5])
    return sunjax.local_trend([0.1, 0.01], times=times) + sunjax.seasonal(7, W=0.1, times=times)


def write_release(folder):
    """The interface, one of each public object, and the saved states of the other outcomes."""
    key, method, objects = jax.random.key(0), sunjax.Lookahead(PARTICLES), everything()
    folder.mkdir()
    for name, (model, y) in outcomes().items():
        result = sunjax.run_filter(key, model, y[:SAVED_AT], method)
        sunjax.save_state(folder / f"{name}.npz", result.state)
        objects[name] = {"model": model, "filtered": result}
        if name != "ordinal":
            objects[name]["exact"] = sunjax.sun_filter(model, y[:3])
            objects[name]["smoother"] = sunjax.sun_smoother(model, y[:3])
    model, y = objects["model"], Y[:SAVED_AT]
    lagging = sunjax.regression(np.ones((2, 1)), W=0.1)
    pair = sunjax.shared_factor(model, [1, -1])
    objects |= {
        "posterior": sunjax.sample_posterior(key, model, y, 5),
        "loo": sunjax.loo(model, y),
        "timed": timed(),
        "fed_back": sunjax.forecast(key, lagging, np.ones((3, 1)), lagged={0: 1}, history=y),
        "choice": pair.replace(outcome=sunjax.Categorical()),
        "mixed": pair.replace(outcome=(sunjax.Continuous(), sunjax.Binary()), offset=[1, 2]),
    }
    (folder / "release.pickle").write_bytes(pickle.dumps(objects))
    write_interface(folder / "interface.json")


def table():
    """48 rows at uneven times, some of them repeated, with a y of each kind."""
    random, n = np.random.default_rng(0), 48
    x, z = random.normal(10, 2, n), random.normal(size=n)
    signal = np.cumsum(random.normal(0, 0.15, n)) + 0.3 * (x - 10)
    noisy = signal + random.normal(size=n)
    return pd.DataFrame(
        {
            "uneven": np.cumsum(random.choice([0, 1, 1, 1, 1, 2.5], n)),
            "month": pd.date_range("2020-01-01", periods=n, freq="MS"),
            "x": x,
            "z": z,
            "g": random.choice(list("abc"), n),
            "size": random.integers(5, 30, n),
            "amount": np.where(np.arange(n) == 7, np.nan, 100 + 8 * noisy),
            "yes": noisy > 0,
            "grade": pd.cut(noisy, [-99, -0.6, 0.6, 99], labels=["low", "mid", "high"]),
            "choice": np.array(list("uvw"))[np.argmax([0 * z, noisy, z], 0)],
            "count": random.poisson(np.exp(1 + signal / 2)),
            "hits": random.binomial(5, 1 / (1 + np.exp(-signal))),
        }
    )


# Each outcome, and each term. The first two have every kind of state between them.
REPORTS = {
    "continuous": ("amount ~ ar1() + x + trend() + season(4) + drift(z) + lag(1)", "month", {}),
    "poisson": (
        "count ~ g + level() + season('year', harmonics=1, drift=True) + offset(z / 9)",
        "month",
        {"exposure": "size"},
    ),
    "binary": ("yes ~ level() + x", "uneven", {}),
    "logit": ("yes ~ trend() + x", "uneven", {}),
    "ordinal": ("grade ~ x + ar1()", "uneven", {}),
    "categorical": ("choice ~ level() + z", "uneven", {}),
    "student": ("amount ~ level() + x", "uneven", {"priors": {"x": (2, 1), "sd(level)": (1, 0.5)}}),
    "censored": ("amount ~ trend() + x", "uneven", {"lower": 95, "upper": 108}),
    "negative_binomial": ("count ~ level() + x", "uneven", {}),
    "binomial": ("hits ~ x + g", "uneven", {"trials": 5}),
}


def report(outcome, num_samples):
    formula, time, options = REPORTS[outcome]
    return sunjax.infer(
        formula, table(), time=time, outcome=outcome, num_samples=num_samples, **options
    )


def as_arrays(frame):
    """A table in a form that does not depend on the version of pandas."""
    return list(frame.columns), frame.select_dtypes("number").to_numpy()


def answers(outcome):
    """A small result, what it gave, and the summaries of 4,000 draws."""
    small, large = report(outcome, 25), report(outcome, 4000)
    x, ahead = small.draws.params[0], table()[:3].drop(columns=["uneven", "month"])
    model = small.build(x)
    return small, {
        "tables": [as_arrays(f()) for f in (small.summary, small.components, small.fitted)],
        "draws": (small.draws.params, small.draws.samples[:, ::8]),
        "model": (model.labels, [np.asarray(leaf) for leaf in jax.tree.leaves(model)]),
        "log_prior": float(small.log_prior(x)),
        "y": small.y,
        "rows": [list(large.summary().index), list(large.summary().prior)],
        "posterior": [as_arrays(x)[1] for x in (large.summary(), large.forecast(ahead))],
        "states": (large.draws.samples.mean(0), large.draws.samples.std(0)),
        "evidence": tuple(large.log_evidence),
    }


def write_reports(folder):
    """The interface, results of each kind, and their answers."""
    folder.mkdir()
    write_interface(folder / "interface.json")
    objects, gave = {}, {}
    for outcome in REPORTS:
        with jax.enable_x64(outcome == "student"):  # In float32 the release failed on it.
            objects[outcome], gave[outcome] = answers(outcome)
    options = {"start": "2023-06", "time": "month", "num_samples": 25}
    effect = objects["impact"] = sunjax.impact("amount ~ level() + x", table(), **options)
    games = ["Ada", "Bo", ("Ada", "Cy"), "Cy"], ["Bo", "Cy", "Di", "Ada"], [2, 1, 0, 2]
    ratings = objects["ratings"] = sunjax.rate(*games, times=table().month[:4], W=0.01, P0=1)
    gave |= {"impact": as_arrays(effect.summary()), "ratings": as_arrays(ratings.table())}
    objects["functions"] = objects["binary"].build, objects["binary"].log_prior
    for name, value in ("reports", objects), ("answers", gave):
        (folder / f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(value)))


def shops():
    """Four shops over 18 months, with a y of each kind. The last shop opens three months late."""
    random = np.random.default_rng(1)
    months = pd.date_range("2022-01-01", periods=18, freq="MS")
    frame = pd.DataFrame({"month": months.repeat(4), "shop": list("abcd") * len(months)})
    n = len(frame)
    frame["x"] = random.normal(size=n)
    frame["z"] = random.normal(size=n)
    frame["w"] = random.normal(size=n)
    frame["clerk"] = random.choice(["Ada", "Bo", "Cy"], n)
    frame["receipt"] = np.arange(n)
    levels = random.normal(size=4) + random.normal(0, 0.2, (len(months), 4)).cumsum(0)
    signal = levels.ravel() + 0.5 * frame.x
    frame["amount"] = 50 + 5 * (signal + random.normal(0, 0.5, n))
    frame["yes"] = signal + random.normal(size=n) > 0
    frame["count"] = random.poisson(np.exp(1 + signal / 2))
    frame["cost"] = random.gamma(8, np.exp(signal / 2) / 8)
    mean_share = 1 / (1 + np.exp(-signal))
    frame["share"] = random.beta(20 * mean_share, 20 * (1 - mean_share))
    return frame[(frame.shop != "d") | (frame.month >= months[3])].reset_index(drop=True)


def sales(first, last, freq, busy):
    """Sales near 100, and near 130 at the `busy` dates."""
    days = pd.date_range(first, last, freq=freq)
    noise = np.random.default_rng(2).normal(size=len(days))
    return pd.DataFrame({"day": days, "y": 100 + 30 * days.isin(pd.to_datetime(busy)) + noise})


class Case(NamedTuple):
    """A call of `infer`. It sees the rows before `cut`, and forecasts the others."""

    formula: str
    frame: pd.DataFrame
    time: str
    cut: str
    outcome: str | None = None

    @property
    def later(self):
        return self.frame[self.frame[self.time] >= self.cut]

    def fit(self):
        data = self.frame[self.frame[self.time] < self.cut]
        options = {"time": self.time, "outcome": self.outcome, "num_samples": 32}
        return sunjax.infer(self.formula, data, **options)


def cases_of_89b47c7():
    """What that release added to formulas."""
    panel = {"frame": shops(), "time": "month", "cut": "2023-05-01"}
    single = panel | {"frame": shops().query("shop == 'a'")}
    # Eid al-Fitr is "(estimated)" from 2027 on, and Independence Day of 2020 is "(observed)".
    eid = sales("2026-03-01", "2026-04-30", "D", ["2026-03-20"])
    next_eid = sales("2027-03-05", "2027-03-14", "D", [])
    weekdays = sales("2020-05-11", "2020-07-10", "B", ["2020-05-25", "2020-07-03"])
    sundays = sales("2021-11-07", "2022-12-25", "W", ["2021-11-21", "2022-11-20"])
    golden_week = sales("2023-08-15", "2023-10-10", "D", ["2023-09-29", "2023-10-05"])
    return {
        "series": Case("amount ~ x + season(4) + (level() | shop)", **panel),
        "shared_drift": Case("yes ~ level() + (ar1() + x | shop)", **panel),
        "groups": Case("amount ~ x + (x | shop) + (1 | clerk)", **panel),
        "row_effects": Case("count ~ x + (1 | receipt)", **panel, outcome="poisson"),
        "sparse": Case("amount ~ level() + sparse(x + z + w)", **single),
        "new_terms": Case("amount ~ trend(damped=True) + ar(2) + lag(x, 2)", **single),
        "gamma": Case("cost ~ x + noise()", **panel, outcome="gamma"),
        "beta": Case("share ~ x", **panel, outcome="beta"),
        "estimated": Case('y ~ holidays("AE")', pd.concat([eid, next_eid]), "day", "2027"),
        "observed": Case('y ~ holidays("US", after=1)', weekdays, "day", "2020-07-01"),
        "weekly": Case('y ~ holidays("US")', sundays, "day", "2022-11-01"),
        "substituted": Case('y ~ holidays("CN")', golden_week, "day", "2023-10-06"),
        "holidays_by_group": Case('amount ~ (holidays("DE", subdiv="BY") | clerk)', **panel),
    }


def renamed_case():
    """Between holidays 0.80 and 0.111, Whit Monday became Pentecost Monday."""
    frame = sales("2023-05-01", "2023-06-30", "D", ["2023-05-18", "2023-05-29"])
    next_year = sales("2024-05-08", "2024-05-21", "D", [])
    return Case('y ~ holidays("DE")', pd.concat([frame, next_year]), "day", "2024")


def tables_of(result, case):
    """The tables that need no new fit, by the name of their method."""
    tables = {"summary": result.summary(), "components": result.components()}
    tables |= {"fitted": result.fitted(), "forecast": result.forecast(case.later)}
    if "| shop" in case.formula:
        tables["groups"] = result.groups("shop")
    return {name: as_arrays(table) for name, table in tables.items()}


def record_of(case):
    """A result, the rows of its summary, and its tables."""
    result = case.fit()
    return {"result": result, "rows": list(result.summary().index), **tables_of(result, case)}


def drifting_model():
    """Its state offset is what format 5 added to a saved state."""
    return sunjax.level(0.1).replace(state_offset=-0.2)


def margins():
    """The arguments of `rate` for games with margins, between sides of one and of two."""
    random = np.random.default_rng(3)
    line_ups = [random.permutation(list("ABCDEF")).tolist() for _ in range(40)]
    first = [tuple(names[: 1 + i % 2]) for i, names in enumerate(line_ups)]
    second = [names[-1] for names in line_ups]
    return first, second, 2 * (np.arange(40) % 2) + random.normal(0, 3, 40)


def write_xz(path, value):
    """Unlike gzip, xz finds the priors' tables that results have in common."""
    path.write_bytes(lzma.compress(pickle.dumps(value)))


def write_calendars(path):
    """The holidays that the results were fitted with, since later versions change their labels."""
    calendars = {}
    for place in ("AE", None), ("US", None), ("CN", None), ("DE", None), ("DE", "BY"):
        calendars[place] = dict(
            holidays.country_holidays(*place, years=range(2019, 2033), language="en_US")
        )
    write_xz(path, calendars)


def write_89b47c7(folder):
    """The interface, a state of format 5, and results with their answers."""
    folder.mkdir()
    write_interface(folder / "interface.json")
    write_calendars(folder / "calendars.pickle.xz")
    key = jax.random.key(0)
    method = sunjax.Lookahead(PARTICLES)
    stream = sunjax.run_filter(key, drifting_model(), Y[:SAVED_AT], method)
    sunjax.save_state(folder / "format_5.npz", stream.state)

    objects = everything()
    objects["drifting"] = {"model": drifting_model(), "filtered": stream}
    objects["step"] = sunjax.filter_step(key, drifting_model(), 1, method, stream.state)[1]
    objects["outcomes"] = [sunjax.Gamma(2.0), sunjax.Beta(5.0)]
    objects["ekf_means"] = np.asarray(
        sunjax.run_filter(key, objects["model"], Y, sunjax.EKF()).mean
    )
    (folder / "release.pickle").write_bytes(pickle.dumps(objects))

    records = {name: record_of(case) for name, case in cases_of_89b47c7().items()}
    weekly = records["weekly"]["result"]
    updated = weekly.update(cases_of_89b47c7()["weekly"].later)
    records["weekly"]["updated"] = as_arrays(updated.fitted())
    records["weekly"]["backtest"] = as_arrays(updated.backtest(1, start="2022-11-01"))
    effect = sunjax.impact(
        "np.log(amount) ~ level() + sparse(x + z + w)",
        shops().query("shop == 'a'"),
        start="2023-04",
        time="month",
        num_samples=32,
        original=True,
    )
    records["impact"] = {
        "result": effect,
        "summary": as_arrays(effect.summary()),
        "effects": as_arrays(effect.effects()),
    }
    ratings = sunjax.rate(*margins(), times=np.arange(40), outcome=sunjax.Continuous())
    records["ratings"] = {
        "result": ratings,
        "table": as_arrays(ratings.table()),
        "predict": np.asarray(ratings.predict([("A", "B")], ["C"], times=[41])),
    }
    write_xz(folder / "reports.pickle.xz", records)


def write_interface(path):
    lines = (f"{json.dumps(name)}: {json.dumps(x)}" for name, x in interface().items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]):
        if path.name == "d48cdb0":
            write_reports(path)
        elif path.name == "89b47c7":
            write_89b47c7(path)
        elif path.name == "renamed.pickle.xz":
            write_xz(path, record_of(renamed_case()))
        elif not path.suffix:
            write_release(path)
        elif path.name == "format_3.npz":  # The top class is out of reach, so the law is the same.
            sunjax.save_state(path, filtered(outcome=sunjax.Ordinal([0, 50])).state)
        elif path.suffix == ".npz":
            sunjax.save_state(path, filtered().state)
        elif path.suffix == ".pickle":
            path.write_bytes(pickle.dumps(everything()))
        else:
            write_interface(path)
