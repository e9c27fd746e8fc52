"""Wrote 89b47c7/models.pickle.xz, whose models hold notes on their seasons in place of pieces.

    PYTHONPATH=<checkout of 89b47c7> python write_models.py 89b47c7/models.pickle.xz

The file stands for what users hold, so it is never written again by later code.
"""

import lzma
import pickle
import sys
from pathlib import Path

import jax
import numpy as np

import sunjax
from sunjax.models.seasons import seasons_as_columns

N = 12
TIMES = np.array([0, 1, 3, 3, 4, 8, 9, 11, 12, 15, 16, 17])
Y = np.sin(np.arange(N))


def models():
    """Each has a harmonic that drifts, fixed ones, one of a single state, and coefficients."""
    X = np.cos(np.arange(2 * N)).reshape(N, 2)

    def build(**when):
        model = sunjax.seasonal(6.3, 2, W=[0, 0, 0.01, 0.01], **when) + sunjax.level(0.05, **when)
        model += sunjax.seasonal(4, 2, name="quarter", **when) + sunjax.regression(X, W=0, **when)
        return model.replace(outcome=sunjax.Continuous(), offset=0.1)

    even = build()
    # Only a model such as this, whose seasons have been stopped, notes its fixed states.
    stopped, _ = seasons_as_columns(even, N)
    return {"even": even, "timed": build(times=TIMES), "stopped": stopped}


def as_columns(model):
    """The arrays of the model whose fixed seasons stand still, and of what turns them back."""
    return [np.asarray(x) for x in jax.tree.leaves(seasons_as_columns(model, N))]


if __name__ == "__main__":
    records = {
        name: {
            "pickles": [pickle.dumps(model, protocol) for protocol in (0, 4)],
            "as_columns": as_columns(model),
            "rotations": model._rows.rotations,
        }
        for name, model in models().items()
    }
    smoothed = sunjax.ep_smoother(models()["timed"], Y)
    records["timed"]["mean"] = np.asarray(smoothed.mean)
    Path(sys.argv[1]).write_bytes(lzma.compress(pickle.dumps(records)))
