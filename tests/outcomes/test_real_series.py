"""Each outcome on a real series, against the reference files."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from vega_datasets import local_data

import sunjax
from tests import cases
from tests.cases import MANY, assert_moments, key

NAMES = ["seattle_ordinal", "seattle_choice", "seattle_mixed", "cloud_ceiling", "tokyo_rain"]
pytestmark = pytest.mark.slow


def real_case(name):
    days, unit = local_data.seattle_weather(), np.eye(2)
    if name == "seattle_ordinal":
        model = sunjax.regression(sunjax.datasets.seattle_rain().X, W=0.01)
        y = pd.cut(days.precipitation[1:], [-1, 0, 5, np.inf], labels=["dry", "light", "heavy"])
        return model.replace(outcome=sunjax.Ordinal([0, 0.8])), y
    if name == "seattle_choice":
        arrays = np.eye(3, 2, -1), unit, 0.03 * unit, np.eye(3), [0, 0], 3 * unit
        y = days.weather.map({"sun": 0, "fog": 1}).fillna(2)
        return sunjax.DynamicProbit(*arrays, outcome=sunjax.Categorical()), y
    if name == "seattle_mixed":
        y = pd.concat([(days.temp_max - days.temp_min - 8) / 4, days.precipitation > 0], axis=1)
        model = sunjax.shared_factor(sunjax.level(0.05), [-0.7, 1])
        outcome = sunjax.Continuous(), sunjax.Binary()
        return model.replace(V=[[0.6, -0.3], [-0.3, 1]], outcome=outcome), y
    table = pd.read_csv(cases.reference_dir() / "data" / f"{name}.csv")
    if name == "tokyo_rain":
        return sunjax.level(0.005).replace(outcome=sunjax.Binomial(table.years)), table.wet
    outcome = sunjax.Censored(upper=np.where(table.censored == 1, table.log_height, np.inf))
    model = sunjax.ar1(0.8762, 1.0565).replace(V=[[1e-4]], offset=4.4, outcome=outcome)
    return model, table.log_height


@pytest.mark.parametrize("name", NAMES)
def test_the_reference_answers(name):
    truth, (model, y) = cases.reference(name), real_case(name)
    mean, sd, filter_mean, filter_sd = (
        x.reshape(len(y), -1)
        for x in (truth.smooth_mean, truth.smooth_sd, truth.filter_mean, truth.filter_sd)
    )
    estimate = sunjax.log_marginal_likelihood(key(), model, y, 10_000)
    assert abs(estimate.value - truth.log_likelihood) < min(0.03, 4 * estimate.stderr + 1e-3)
    assert (np.abs(sunjax.ep_smoother(model, y).mean - mean) < 0.1 * sd).all()
    assert_moments(sunjax.sample_posterior(key(), model, y, 1000).samples, mean, sd, 1e-3)
    # The last bound asks for an sd under 0.2. The choices have 0.14, which 40 runs can tell apart.
    result, *more = cases.runs(model, y, sunjax.RaoBlackwell(MANY), count=40)
    errors = np.array([x.log_likelihood - truth.log_likelihood for x in (result, *more)])
    assert abs(errors.mean()) < 4 * errors.std(ddof=1) / 40**0.5 + 1e-3 < 0.125
    assert (
        np.abs(result.mean - filter_mean) < 5 * filter_sd / result.ess.min() ** 0.5 + 1e-3
    ).all()


def test_a_sharp_measurement_collapses_the_bootstrap_filter_which_says_so():
    with pytest.warns(sunjax.SunjaxWarning, match="collapsed"):
        assert not sunjax.run_filter(key(), *real_case("cloud_ceiling"), sunjax.Bootstrap(MANY)).ok


def likelihood_case(name):
    file = {"finland_births": name, "nile_student": "nile", "rat_lapse": "rat"}.get(name, "polio")
    table = pd.read_csv(cases.reference_dir() / "data" / f"{file}.csv")[:1500]
    if name == "finland_births":
        outcome = sunjax.Binomial(table.births, link="logit")
        return sunjax.level(1e-6, P0=0.0025).replace(outcome=outcome), table.boys
    if name == "nile_student":
        return sunjax.level(0.15).replace(outcome=sunjax.StudentT(4, 1)), table.volume / 100 - 9
    if name == "rat_lapse":
        model = sunjax.regression(np.c_[np.ones(1500), table.s1], W=0.003, P0=1)
        return model.replace(outcome=sunjax.Bernoulli(lapse=0.1)), table.right
    if name == "polio_poisson":
        model = sunjax.regression(np.ones((168, 1)), W=0.3, G=0.6, P0=0.47)
        return model.replace(outcome=sunjax.Poisson()), table.cases
    return sunjax.level(0.02).replace(outcome=sunjax.NegativeBinomial(2)), table.cases


# All share one factor, so only two of them go through the methods that compile longest.
@pytest.mark.parametrize(
    "name",
    ["polio_poisson", "rat_lapse", "polio_negative_binomial", "finland_births", "nile_student"],
)
def test_the_reference_answers_of_likelihoods(name):
    truth, (model, y) = cases.reference(name), likelihood_case(name)
    ep = sunjax.ep_smoother(model, y)
    assert ep.ok and abs(ep.log_likelihood - truth.log_likelihood) < 0.05
    assert (np.abs(ep.mean - truth.smooth_mean) < 0.01 * truth.smooth_sd).all()
    if name not in ("polio_poisson", "rat_lapse"):
        return
    estimate = sunjax.log_marginal_likelihood(key(), model, y, 4000)
    assert abs(estimate.value - truth.log_likelihood) < min(0.03, 4 * estimate.stderr + 1e-3)
    draws = sunjax.sample_posterior(key(), model, y, 1000)
    assert_moments(draws.samples, truth.smooth_mean, truth.smooth_sd, 1e-3)
    result = sunjax.run_filter(key(), model, y, sunjax.RaoBlackwell(50_000))
    assert draws.ok and result.ok and abs(result.log_likelihood - truth.log_likelihood) < 0.3
    assert (np.abs(result.mean - truth.filter_mean) < 0.15 * truth.filter_sd).all()


def test_a_fit_reproduces_the_van_drivers():
    table, truth = (
        pd.read_csv(cases.reference_dir() / "data" / "seatbelts.csv"),
        cases.reference("van_drivers"),
    )
    month = np.arange(len(table))[:, None] % 12
    X = np.c_[
        np.ones(len(table)), 1.0 * (month == np.delete(np.arange(12), 1)) - (month == 1), table.law
    ]

    def build(log_sd):
        W = jnp.exp(2 * log_sd) * np.eye(13)[0]
        return sunjax.regression(X, W=W, P0=np.r_[10, np.ones(12)] - W).replace(
            outcome=sunjax.Poisson()
        )

    result = sunjax.fit(key(), build, -2.0, table.van_killed)
    ep = sunjax.ep_smoother(result.model, table.van_killed)
    assert result.ok and abs(result.log_likelihood.value - truth.log_likelihood) < 0.01
    found = np.exp(result.params), ep.mean[-1, -1], ep.cov[-1, -1, -1] ** 0.5
    np.testing.assert_allclose(found, [truth.best_sd, truth.law_mean, truth.law_sd], rtol=0.01)
