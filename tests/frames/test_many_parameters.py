"""Chains for one series, against the independent draws of the same formula."""

import pickle

import numpy as np
import pandas as pd
import pytest

import sunjax
from sunjax.frames.series import single
from tests import cases

pytestmark = pytest.mark.slow


def series(n=120):
    random = np.random.default_rng(0)
    x, noise, steps = random.normal(size=(3, n))
    z = 0.4 + 0.15 * steps.cumsum() + 0.6 * x
    frame = pd.DataFrame({"t": np.arange(n), "x": x, "g": np.arange(n) % 5})
    frame["uneven"] = random.exponential(size=n).cumsum()
    frame["continuous"] = 100 + 20 * (z + 0.5 * noise)
    frame["student"] = z + 0.3 * random.standard_t(3, n)
    frame["binary"] = z + noise > 0
    frame["ordinal"] = np.digitize(z + noise, [0, 1])
    frame["categorical"] = np.array(list("abc"))[frame["ordinal"]]
    frame["negative_binomial"] = random.negative_binomial(5, 5 / (5 + np.exp(z)))
    frame["zero_inflated_poisson"] = (noise > -0.8) * random.poisson(3 * np.exp(z))
    return frame.drop([7, 8, 50])


FRAME = series()
CASES = {
    "negative_binomial": ("level() + drift(x) + (1 | g)", "t"),
    "continuous": ("trend() + ar(2) + x + season(12, harmonics=1, drift=True)", "t"),
    "binary": ("matern() + drift(x)", "uneven"),
    "ordinal": ("ar1() + (x | g)", "t"),
    "categorical": ("level() + x", "t"),
    "student": ("level() + x + lag(1)", "t"),
    "zero_inflated_poisson": ("level() + x + noise()", "t"),
}


@cases.quietly  # The concentration has no mean.
@pytest.mark.parametrize("outcome", CASES)
def test_chains_agree_with_independent_draws(outcome, monkeypatch):
    terms, time = CASES[outcome]
    arguments = f"{outcome} ~ {terms}", FRAME
    exact = sunjax.infer(*arguments, time=time, outcome=outcome)
    monkeypatch.setattr(single, "_MANY_PARAMETERS", 1)
    chains = sunjax.infer(*arguments, time=time, outcome=outcome)
    assert exact.ok and chains.ok and np.isnan(chains.distance)
    assert ("approximated" in repr(chains)) == (outcome != "continuous")

    error = (1 / chains.effective_draws + 1 / 1000) ** 0.5
    found, expected = chains.summary(), exact.summary()
    sds = (expected["upper"] - expected["lower"]) / 3.29
    assert (abs(found["median"] - expected["median"]) < 4 * 1.25 * error * sds).all()
    found, expected = (np.asarray(result.draws.samples) for result in (chains, exact))
    assert (abs(found.mean(0) - expected.mean(0)) < 4.5 * error * expected.std(0)).all()
    assert abs(np.mean(found.std(0) / expected.std(0)) - 1) < 2 * error


def test_a_dozen_drifting_coefficients_go_to_the_chains_and_make_a_whole_report():
    random = np.random.default_rng(0)
    names = [f"x{i}" for i in range(12)]
    X = random.normal(size=(200, 12))
    coefficients = 1 + 0.2 * (np.arange(12) == 0) * random.normal(size=X.shape).cumsum(0)
    frame = pd.DataFrame(X, columns=names).assign(y=random.normal((X * coefficients).sum(1), 0.5))
    result = sunjax.infer(f"y ~ drift({' + '.join(names)})", frame[:-5])
    assert result.ok and "R-hat" in repr(result)
    sds = result.summary().filter(like="sd(", axis=0)
    truth = np.r_[0.2, np.zeros(11), 0.5]
    assert (abs(sds["mean"] - truth) < 4 * sds["sd"]).all()

    ahead = pickle.loads(pickle.dumps(result)).forecast(frame[-5:].drop(columns="y"), level=0.999)
    assert frame["y"][-5:].between(ahead["lower"].to_numpy(), ahead["upper"].to_numpy()).all()
    params = result.draws.params[0]
    assert np.isfinite(result.log_prior(params)) and result.build(params).num_states == 13
