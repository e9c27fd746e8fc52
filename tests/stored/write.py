"""Wrote the files of this folder, when run against a checkout of an earlier commit.

    PYTHONPATH=<checkout of 54e94af> python write.py format_1.npz
    PYTHONPATH=<checkout of 593352f> python write.py format_2.npz release.pickle interface.json
    PYTHONPATH=<checkout of c581666> python write.py c581666
    PYTHONPATH=<checkout of d48cdb0> python write.py d48cdb0

format_3.npz is from the commit that added it. The last two lines write folders.

The files stand for what users hold, so they are never written again by later code.
"""

import functools
import gzip
import inspect
import json
import pickle
import sys
from pathlib import Path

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


def write_interface(path):
    lines = (f"{json.dumps(name)}: {json.dumps(x)}" for name, x in interface().items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]):
        if path.name == "d48cdb0":
            write_reports(path)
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
