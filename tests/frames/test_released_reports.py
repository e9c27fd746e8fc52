"""Reports that d48cdb0 pickled keep working, and today's agree with what it found."""

import functools
import gzip
import pickle
import pickletools
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sunjax
from tests import cases
from tests.stored import write

pytestmark = pytest.mark.skipif(
    pd.__version__ < "3", reason="That release needed pandas 3, whose pickles pandas 2 cannot open."
)
FOLDER = Path(write.__file__).parent / "d48cdb0"
AHEAD = write.table()[:3].drop(columns=["uneven", "month"])
R, THEIR_R = 1000, 4000
# The 5% and 95% points of the "continuous" report's parameters, from 200,000 draws of the prior,
# weighted by a plain Kalman filter's likelihood. 3,900 of them were effective.
BY_PRIOR_DRAWS = [[0.14, 4.05], [0.005, 0.236], [0.071, 2.1], [-0.89, 0.526], [1.82, 11.5]]
BY_PRIOR_DRAWS += [[0.287, 7.95]]


@functools.cache
def stored(name):
    return pickle.loads(gzip.decompress((FOLDER / f"{name}.pickle.gz").read_bytes()))


def assert_table(table, old):
    columns, values = write.as_arrays(table.iloc[:, : len(old[0])])  # New columns come last.
    assert columns == old[0]
    assert_allclose(values, old[1], rtol=1e-4, atol=1e-4)


def assert_model(result, old):
    """`build` and `log_prior` take the same coordinates, and give the same states."""
    x, (labels, leaves) = old["draws"][0][0], old["model"]
    model = result.build(x)
    assert model.labels == labels
    for ours, theirs in zip(jax.tree.leaves(model), leaves, strict=True):
        assert ours.shape == theirs.shape
        assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6)
    assert_allclose(result.log_prior(x), old["log_prior"], rtol=1e-5)
    assert_allclose(result.y, old["y"])


@pytest.mark.parametrize("outcome", write.REPORTS)
def test_an_old_pickle_gives_its_tables_draws_and_model(outcome):
    old = stored("answers")[outcome]
    for result in (loaded := stored("reports")[outcome]), pickle.loads(pickle.dumps(loaded)):
        assert_table(result.summary(), old["tables"][0])
        assert_table(result.components(), old["tables"][1])
        assert (result.draws.params == old["draws"][0]).all()
        # Fixed coefficients were kept at every step, where they differed by rounding.
        assert_allclose(result.draws.samples[:, ::8], old["draws"][1], atol=1e-4)
        assert_model(result, old)


@pytest.mark.slow
@pytest.mark.parametrize("outcome", write.REPORTS)
def test_an_old_pickle_forecasts_and_plots(outcome):
    result = stored("reports")[outcome]
    assert_table(result.fitted(), stored("answers")[outcome]["tables"][2])
    assert np.isfinite(result.forecast(AHEAD).to_numpy()).all()
    assert len(result.plot(AHEAD)) > 1 and "Log evidence" in repr(result)
    plt.close("all")


def test_old_impacts_ratings_and_functions_load():
    objects, old = stored("reports"), stored("answers")
    for found in objects, pickle.loads(pickle.dumps(objects)):
        assert_table(found["impact"].summary(), old["impact"])
        assert_table(found["ratings"].table(), old["ratings"])
        build, log_prior = found["functions"]
        x = old["binary"]["draws"][0][0]
        assert_allclose(build(x).W, old["binary"]["model"][1][2], rtol=1e-5)
        assert_allclose(log_prior(x), old["binary"]["log_prior"], rtol=1e-5)


def test_a_new_pickle_is_versioned_and_names_no_private_class():
    objects = stored("reports")
    results = [objects[name] for name in ("continuous", "poisson", "impact", "ratings")]
    texts = {x for _, x, _ in pickletools.genops(pickle.dumps(results)) if isinstance(x, str)}
    assert not [x for x in texts if x.startswith("sunjax.")]
    assert {x for x in texts if x[:1] == "_" and hasattr(sunjax, x)} == {"_restore"}
    restore, (dictionary,) = sunjax._pickled_reports._store(results[0])
    with pytest.raises(ValueError, match="later version"):
        restore(dictionary | {"version": dictionary["version"] + 1})


@pytest.mark.slow
@pytest.mark.parametrize("outcome", write.REPORTS)
def test_every_outcome_agrees_with_the_release(outcome):
    result, old = write.report(outcome, R), stored("answers")[outcome]
    table, (summary, forecast) = cases.said(result.summary)[0], old["posterior"]
    assert result.ok and [list(table.index), list(table.prior)] == old["rows"]
    assert_model(result, old)
    error, ends = 4.5 * (1 / R + 1 / THEIR_R) ** 0.5, summary[:, 2:].copy()
    if not old["evidence"][2]:  # The release flagged these draws, and missed a tail.
        ends[-len(BY_PRIOR_DRAWS) :] = BY_PRIOR_DRAWS
    # The mean of a parameter with a heavy tail says little, so its rank among ours does.
    for (x, _), (lower, upper) in zip(result._fit.scalars().values(), ends, strict=True):
        assert abs((x < lower).mean() - 0.05) < 0.22 * error > abs((x > upper).mean() - 0.05)
    mean, sd = old["states"]
    assert (abs(result.draws.samples.mean(0) - mean) < error * sd).all()
    assert_allclose(result.draws.samples.std(0), sd, rtol=1.5 * error)
    value, stderr, _ = result.log_evidence
    assert abs(value - old["evidence"][0]) < 4 * np.hypot(stderr, old["evidence"][1])
    ours = write.as_arrays(cases.said(result.forecast, AHEAD)[0])[1].copy()
    spread = 0.5 if outcome in ("ordinal", "categorical") else (ours[:, 2] - ours[:, 1]) / 3
    if outcome in ("poisson", "negative_binomial"):  # Their sd is far wider than that.
        spread = result.simulate(AHEAD).std(axis=1)
        ours[:, 0] = np.where(np.isnan(ours[:, 0]), result.simulate(AHEAD).mean(axis=1), ours[:, 0])
    assert (abs(ours[:, 0] - forecast[:, 0]) < error * spread).all()
