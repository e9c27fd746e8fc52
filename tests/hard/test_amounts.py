"""Amounts and shares whose noise is huge or tiny."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import sunjax
from sunjax.frames.design import make_design
from sunjax.frames.reading.rows import read
from tests.cases import said

N = 200


def amounts(shape):
    return np.random.default_rng(0).gamma(shape, 10 / shape, N)


def design_of(y, outcome, right="1", **columns):
    return make_design(*read(f"y ~ {right}", {"y": y, **columns}, None, outcome), None)


def test_the_prior_lies_about_the_link_of_the_mean():
    y = amounts(0.01)
    assert_allclose(design_of(y, "gamma").a0, np.log(y.mean()))
    size = np.linspace(0, 9, N)
    with_offset = design_of(y * np.exp(size), "gamma", "offset(size)", size=size)
    assert_allclose(with_offset.a0, np.log(y.mean()))
    shares = np.random.default_rng(0).beta(0.02, 2, N)
    assert_allclose(design_of(shares, "beta").a0, special.logit(shares.mean()))


@pytest.mark.parametrize("precision", [0.5, 1e6, 1e10])
def test_the_prior_of_a_precision_follows_the_noise(precision):
    shares = np.random.default_rng(0).beta(0.1 * precision, 1 + 0.9 * precision, N)
    for outcome, name, y, link in (
        ("gamma", "shape", amounts(precision), np.log),
        ("beta", "precision", shares, special.logit),
    ):
        parameter = design_of(y, outcome, "level()").parameters[name]
        median = stats.expon(scale=link(y).std()).median() ** -2
        assert_allclose(parameter.value(np.array(parameter.start)), median, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [0.01, 1e6])
def test_the_mean_of_amounts_has_its_closed_form(shape):
    y = amounts(shape)
    result = sunjax.infer("y ~ 1", {"y": y}, outcome="gamma")
    table = result.summary()
    assert result.ok and abs(table["mean"]["shape"] - shape) < 3 * table.sd["shape"]
    # Given the shape k, the mean has the likelihood of an inverse gamma law with the shape N k.
    k, logs = (
        table["mean"]["shape"],
        np.log(y.mean()) + np.linspace(-12, 12, 999) / (N * shape) ** 0.5,
    )
    weights = stats.invgamma(N * k, scale=k * y.sum()).pdf(np.exp(logs)) * np.exp(logs)
    weights *= stats.norm(np.log(y.mean()), 5).pdf(logs)
    error = table.sd["Intercept"] / 1000**0.5
    assert abs(table["mean"]["Intercept"] - np.average(logs, weights=weights)) < 4 * error


@pytest.mark.slow
def test_a_shape_beyond_its_range_is_flagged():
    x = np.random.default_rng(1).normal(size=N)
    for shape, is_flagged in (1e6, False), (1e10, True):
        frame = {"y": amounts(shape) * np.exp(x / 2), "x": x}
        message = said(sunjax.infer, "y ~ x", frame, outcome="gamma")[1]
        assert ("shape is at the largest value" in message) == is_flagged
