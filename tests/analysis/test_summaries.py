import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import sunjax
from tests import cases
from tests.cases import key

R = 20_000


def gaussian_posterior():
    """A Gaussian posterior over the general case, as moments and as draws."""
    arrays, _, truth = cases.case("general")
    root = truth.filter_sd[:, :, None] * np.array([[1, 0], [0.6, 0.8]])
    draws = truth.filter_mean + np.einsum(
        "tij,rtj->rti", root, np.random.default_rng(0).normal(size=(R, 8, 2))
    )
    return (
        arrays,
        sunjax.EPResult(np.float32(truth.filter_mean), np.float32(root @ root.mT), 0.0, True),
        draws,
    )


def test_bands_from_draws_and_from_moments_match_numpy():
    arrays, moments, draws = gaussian_posterior()
    model = cases.build(arrays)
    prob = special.ndtr(np.einsum("tmp,rtp->rtm", arrays.F, draws) / cases.sds(arrays.V))
    for summarise, values in (
        (sunjax.state_bands, draws),
        (lambda x, **k: sunjax.probability_bands(model, x, **k), prob),
    ):
        expected = [values.mean(0), *np.quantile(values, [0.25, 0.5, 0.75], axis=0)]
        assert_allclose(summarise(sunjax.Draws(draws, 1, True), level=0.5), expected, atol=1e-4)
        assert_allclose(summarise(moments, level=0.5), expected, atol=6 / R**0.5)


def test_predictive_bands_move_the_previous_step_forward():
    arrays, moments, draws = gaussian_posterior()
    mean = np.matvec(arrays.G, np.concatenate([[arrays.a0], moments.mean[:-1]]))
    cov = arrays.G @ np.concatenate([[arrays.P0], moments.cov[:-1]]) @ arrays.G.mT + arrays.W
    expected = special.ndtr(
        np.matvec(arrays.F, mean) / cases.sds(arrays.F @ cov @ arrays.F.mT + arrays.V)
    )
    model = cases.build(arrays)
    exact = sunjax.predictive_bands(key(), model, moments)
    assert_allclose(exact.mean, expected, atol=1e-5)
    assert_allclose(sunjax.predictive_bands(key(), model, draws), exact, atol=6 / R**0.5)
    later = sunjax.predictive_bands(key(), model.window(3, 8), draws[:, 3:], previous=draws[:, 2])
    assert_allclose(later.mean, expected[3:], atol=2 / R**0.5)


def test_scores():
    got = sunjax.scores([0.8, 0.4, 0.5, 0.1, 0.3], [1, 1, 0, None, 0])
    assert_allclose(
        got,
        [np.log(0.8 * 0.4 * 0.5 * 0.7) / 4, (0.04 + 0.36 + 0.25 + 0.09) / 4, 2.5 / 4],
        rtol=1e-6,
    )
    with pytest.raises(ValueError, match=r"prob\[0\] is 1.5"):
        sunjax.scores([1.5], [1])


def test_plots_draw_the_data_on_the_axes_given():
    arrays, moments, _ = gaussian_posterior()
    model, y = cases.build(arrays, state_names=["a", "b"]), cases.case("general")[1]
    dates, bands = (
        np.datetime64("2020-01-01") + np.arange(8).astype("m8[D]"),
        sunjax.probability_bands(model, moments),
    )
    result = sunjax.run_filter(
        key(),
        model.replace(state_names=None),
        y,
        sunjax.RaoBlackwell(cases.FEW),
        num_draws=cases.FEW,
    )
    figure, axes = plt.subplots(4)
    returned = [
        sunjax.plot.states(moments, model, which=["b"], dates=dates, ax=axes[0]),
        sunjax.plot.probability(bands, y, forecast=bands, series=2, dates=dates, ax=axes[1]),
        sunjax.plot.calibration(
            [0.9, 0.1, 0.7, 0.3], [1, 0, 1, 1], bins=2, dates=dates, ax=axes[2]
        ),
        sunjax.plot.diagnostics(result, dates=dates, ax=axes[3]),
    ]
    figure.canvas.draw()
    plt.close(figure)
    assert returned == list(axes) and axes[0].lines[0].get_label() == "b"
    assert_allclose(axes[0].lines[0].get_ydata(), moments.mean[:, 1])
    assert axes[1].lines[1].get_xdata()[-1] == np.datetime64("2020-01-16")
    assert_allclose(axes[2].lines[1].get_xydata().astype(float), [[0.2, 0.5], [0.8, 1]])
    assert_allclose(axes[3].lines[0].get_ydata(), result.ess / cases.FEW, rtol=1e-6)


@pytest.mark.parametrize(
    ("dates", "last"),
    [
        (pd.period_range("2020-01", periods=8, freq="M"), np.datetime64("2021-04")),
        (pd.date_range("2020-01", periods=8, freq="MS"), np.datetime64("2021-04")),
        (pd.Series([f"2020-01-0{i}" for i in range(1, 9)]), np.datetime64("2020-01-16")),
        (pd.bdate_range("2020-01-01", periods=8).to_numpy(), np.datetime64("2020-01-22")),
        (pd.date_range("2020-01", periods=8, freq="ME").to_numpy(), np.datetime64("2021-04-30")),
        (range(1990, 1998), 2005),
        ([f"week {i}" for i in range(8)], 15),
    ],
)
def test_a_forecast_continues_the_dates(dates, last):
    bands = sunjax.Bands(*np.full((4, 8, 1), 0.5))
    ax = sunjax.plot.probability(bands, forecast=bands, dates=dates)
    ax.figure.canvas.draw()
    plt.close(ax.figure)
    assert ax.lines[1].get_xdata()[-1] == last


def test_signal_bands_and_the_picture_of_censored_values():
    model = sunjax.level(0.1).replace(F=[[2]], offset=1.0, outcome=sunjax.Censored(0, 3))
    posterior = sunjax.EPResult(np.float32([[0], [1], [2]]), np.ones((3, 1, 1), "f"), 0, True)
    bands = sunjax.signal_bands(model, posterior, level=0.6827)
    assert_allclose(np.hstack(bands), np.add.outer([1, 3, 5], [0, -2, 0, 2]), atol=1e-3)
    ax = sunjax.plot.signal(posterior, model, [-1, 2, 3])
    plt.close(ax.figure)
    marked = {line.get_label(): line.get_xydata().tolist() for line in ax.lines[1:]}
    assert marked == {"measured": [[1, 2]], "censored below": [[0, 0]], "censored above": [[2, 3]]}


def test_class_probabilities_are_stacked_and_named():
    y = pd.Categorical(["wet", "dry"], ["dry", "damp", "wet"], ordered=True)
    ax = sunjax.plot.classes([[0.2, 0.3, 0.5], [0.6, 0.1, 0.3]], y)
    ax.figure.canvas.draw()
    plt.close(ax.figure)
    tops = {x.get_label(): x.get_paths()[0].vertices[:, 1].max() for x in ax.collections}
    assert tops == pytest.approx({"dry": 0.6, "damp": 0.7, "wet": 1})
    assert [line.get_xdata().tolist() for line in ax.lines] == [[1], [], [0]]
