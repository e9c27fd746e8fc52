"""Wrote the files of this folder, when run against a checkout of an earlier commit.

    PYTHONPATH=<checkout of 54e94af> python write.py format_1.npz
    PYTHONPATH=<checkout of 593352f> python write.py format_2.npz release.pickle interface.json

format_3.npz is from the commit that added it.

The files stand for what users hold, so they are never written again by later code.
"""

import functools
import inspect
import json
import pickle
import sys
from pathlib import Path

import jax
import numpy as np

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


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]):
        if path.name == "format_3.npz":  # The top class is out of reach, so the law is the same.
            sunjax.save_state(path, filtered(outcome=sunjax.Ordinal([0, 50])).state)
        elif path.suffix == ".npz":
            sunjax.save_state(path, filtered().state)
        elif path.suffix == ".pickle":
            path.write_bytes(pickle.dumps(everything()))
        else:
            lines = (f"{json.dumps(name)}: {json.dumps(x)}" for name, x in interface().items())
            path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
