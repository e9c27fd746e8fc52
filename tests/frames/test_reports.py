"""What `infer` and `impact` find. Frames of one size and form share their programs."""

import functools
import pickle
import subprocess
import sys

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import sunjax
from tests import cases

pytestmark = pytest.mark.slow
NAME, R = "<b>$dam$", 1000
NILE = sm.datasets.nile.load_pandas().data.assign(**{NAME: lambda x: 1.0 * (x.year > 1898)})
FORMULA = f"volume ~ level() + `{NAME}`"


@functools.cache
def nile():
    return sunjax.infer(FORMULA, NILE, time="year")


def dense(frame, sd_level, sd_noise):
    """The mean and covariance of y and of the coefficient, last, under the default priors."""
    x, t, sd = frame[NAME].to_numpy(), np.arange(1, len(frame) + 1), NILE.volume.std(ddof=0)
    centred, prior = np.r_[x - NILE[NAME].mean(), 1], (10 * sd / NILE[NAME].std(ddof=0)) ** 2
    cov = 100 * sd**2 + sd_level**2 * np.minimum.outer(t, t) + sd_noise**2 * np.eye(len(t))
    return NILE.volume.mean(), np.pad(cov, (0, 1)) + prior * np.outer(centred, centred)


def test_the_nile_matches_quadrature_in_its_own_units():
    sd, y, rows = NILE.volume.std(ddof=0), NILE.volume.to_numpy(), []
    future = pd.concat([NILE, NILE[-1:]])
    for level in np.arange(0.5, 120, 2):
        for noise in np.arange(70, 190, 4):
            mean, cov = dense(future, level, noise)
            log_weight = stats.multivariate_normal.logpdf(y - mean, cov=cov[:100, :100])
            log_weight += stats.expon.logpdf([level, noise], scale=[0.2 * sd, sd]).sum()
            gain = np.linalg.solve(cov[:100, :100], cov[:100, 100:])
            rows.append([log_weight, *((y - mean) @ gain + [mean, 0]), level, noise])
    log_weight, *values = np.transpose(rows)
    ahead, *expected = np.average(values, 1, np.exp(log_weight - log_weight.max()))
    result, table = nile(), nile().summary()
    assert list(table.index) == [NAME, "sd(level)", "sd(noise)"] and result.ok
    assert (np.abs(table["mean"] - expected) < 4 * table.sd / R**0.5 + 0.5).all()
    assert abs(result.log_evidence.value - np.logaddexp.reduce(log_weight) - np.log(8)) < 0.1
    forecast = result.forecast(pd.DataFrame({NAME: [1.0]}))
    assert (
        forecast.index.tolist() == [1971] and abs(forecast["mean"].item() - ahead) < 4 * 50 / R**0.5
    )
    parts = result.components().xs("mean", axis=1, level=1)
    assert_allclose(parts.sum(axis=1), result.fitted()["mean"])
    assert abs((NILE.volume.to_numpy() - result.fitted()["mean"]).mean()) < 2
    assert abs(result.residuals().residual.std() - 1) < 0.2


def test_other_units_change_only_the_units_and_another_length_compiles_nothing(count_compilations):
    before = sunjax.infer(FORMULA, NILE, time="year").summary()
    with count_compilations() as compiled:
        other = NILE.assign(volume=1e9 + 1e3 * NILE.volume, **{NAME: 5 + 1e-3 * NILE[NAME]})
        after = sunjax.infer(FORMULA, other, time="year").summary()
        sunjax.infer(FORMULA, NILE[:-3], time="year")
    assert not compiled
    assert (np.abs(after["mean"] / [1e6, 1e3, 1e3] - before["mean"]) < 6 * before.sd / R**0.5).all()


def test_a_backtest_uses_no_later_y():
    changed = NILE.assign(volume=NILE.volume.where(NILE.year <= 1945, 3 * NILE.volume))
    first, second = (
        x.backtest([1, 3], start=1930, refit_every=30)
        for x in (nile(), sunjax.infer(FORMULA, changed, time="year"))
    )
    columns, early = ["origin", "horizon", "time", "mean", "lower", "upper"], first.origin <= 1945
    pd.testing.assert_frame_equal(first[early][columns], second[early][columns], check_exact=True)
    assert (first["mean"] != second["mean"])[~early].all() and len(first) == 40 + 38
    assert (first.time == first.origin + first.horizon).all()
    # The scores are those of the intervals, which are nearly normal.
    scale = (first.upper - first.lower) / 3.29
    assert (
        abs((first.log_score - stats.norm.logpdf(first.observed, first["mean"], scale)).mean())
        < 0.05
    )
    assert first.observed.between(first.lower, first.upper).mean() > 0.8


def test_an_impact_finds_what_was_added():
    treated = NILE.assign(volume=NILE.volume + 500 * (NILE.year >= 1960))
    with_, without = (
        sunjax.impact(FORMULA, x, time="year", start=1960, end=1969) for x in (treated, NILE)
    )
    assert_allclose((with_.summary()["mean"] - without.summary()["mean"])[:2], [500, 5000])
    assert without.summary().lower.max() < 0 < with_.summary().lower.min()
    assert_allclose(with_.effects().cumulative_mean.iloc[-1], with_.summary()["mean"]["cumulative"])
    assert len(with_.plot()) == 3 and "relative" in repr(with_)
    plt.close("all")


def test_names_stay_text_and_a_pickle_forecasts_in_a_new_process(tmp_path):
    result, future = nile(), pd.DataFrame({NAME: [1.0]})
    assert "<b>" not in result._repr_html_() and "can be trusted" in repr(result)
    axes = result.plot(future)
    assert axes[-1].get_title("left") == NAME.replace("$", r"\$")
    plt.close("all")
    (tmp_path / "result").write_bytes(data := pickle.dumps((result, future)))
    assert b"sunjax." not in data
    script = (
        "import pickle; r, x = pickle.load(open('result', 'rb')); print(r.forecast(x).upper.item())"
    )
    found = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)
    assert_allclose(float(found), result.forecast(future).upper.item(), rtol=1e-5)


def test_a_report_is_in_float64_and_leaves_the_setting_alone():
    assert nile().draws.samples.dtype == np.float64 and jnp.ones(1).dtype == np.float32
    assert nile().distance == nile().draws.distance <= 0.01


def test_a_plot_compiles_at_most_three_programs(count_compilations):
    result = sunjax.infer(
        "y ~ level() + lag(1)", {"y": sunjax.datasets.seattle_rain().y[:60]}, num_samples=123
    )
    with count_compilations() as compiled:
        result.plot(60)
    plt.close("all")
    assert 1 <= len(compiled) <= 3


def test_an_ordered_probit_matches_statsmodels():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"x": random.normal(50, 10, 400)})
    frame["y"] = pd.cut(
        0.06 * frame.x + random.normal(size=400), [-99, 2.5, 3.5, 99], labels=list("lmh")
    )
    result = sunjax.infer("y ~ x", frame)
    table, peer = result.summary(), OrderedModel(frame.y, frame[["x"]]).fit(method="bfgs", disp=0)
    expected = [peer.params.x, *peer.model.transform_threshold_params(peer.params)[1:-1]]
    assert (np.abs(table["mean"] - expected) < 0.2 * table.sd).all()
    assert_allclose(table.sd[:2], peer.bse[:2], rtol=4 / (2 * R) ** 0.5)
    assert_allclose(result.fitted(), peer.predict(), atol=0.01)


def test_the_van_drivers_law():
    frame = pd.read_csv(cases.reference_dir() / "data" / "seatbelts.csv")
    formula = "van_killed ~ level() + season(12) + law"
    result = sunjax.infer(formula, frame, time="date", outcome="poisson", num_samples=400)
    law = result.summary().loc["law"]
    assert (
        result.ok and abs(law["mean"] + 0.27) < 4 * 0.16 / 20 and abs(law.sd - 0.16) < 4 * 0.16 / 28
    )
