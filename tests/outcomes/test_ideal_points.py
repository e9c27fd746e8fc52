"""The notebook's sampler for ideal points, on the votes of a real court."""

import ast
import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import sunjax
from tests import cases

NOTEBOOK = Path(__file__).parents[2] / "notebooks" / "examples" / "ideal_points.ipynb"


def functions_of_the_notebook():
    scope = {"blackjax": pytest.importorskip("blackjax"), "jax": jax, "jnp": jax.numpy}
    scope["sunjax"] = sunjax
    cells = json.loads(NOTEBOOK.read_text())["cells"]
    tree = ast.parse("\n".join("".join(x["source"]) for x in cells if x["cell_type"] == "code"))
    tree.body = [x for x in tree.body if isinstance(x, ast.FunctionDef)]
    exec(compile(tree, NOTEBOOK.name, "exec"), scope)
    return scope


@pytest.mark.slow
def test_the_supreme_court_matches_gibbs_sampling():
    folder = cases.reference_dir()
    frame = pd.read_csv(folder / "data" / "supreme_court.csv")
    exact = json.loads((folder / "reference" / "supreme_court.json").read_text())
    term, case = frame["term"].factorize(sort=True)[0], frame.groupby("term").cumcount()
    votes = np.full((term.max() + 1, case.max() + 1, 9), np.nan)
    votes[term, case] = frame.drop(columns="term")
    first_means = 1.0 * (frame.columns[:9] == "Thomas") - (frame.columns[:9] == "Stevens")
    mean, sd, _ = functions_of_the_notebook()["draw_ideal_points"](cases.key(), votes, first_means)
    assert np.mean((mean - np.array(exact["mean"])) ** 2) ** 0.5 < 0.15
    assert (abs(sd / np.array(exact["sd"]) - 1) < 0.25).all()
