"""With large uncentred covariates, float32 agrees with float64 or says that it cannot."""

import collections

import jax
import numpy as np
import pytest

import sunjax
from tests.cases import MANY, key, quietly

N, Y = 120, sunjax.datasets.seattle_rain().y[:120]
FILTERS = sunjax.Bootstrap, sunjax.Optimal, sunjax.RaoBlackwell, sunjax.Lookahead
pytestmark = pytest.mark.slow


def answer(name, X, W, P0, y):
    """The flag, and some figures with the Monte Carlo error of each."""
    model = sunjax.regression(X, W=W, P0=P0)
    if name == "likelihood":
        value, stderr, ok = sunjax.log_marginal_likelihood(key(), model, y)
        return ok, np.array([value]), np.array([stderr])
    if name in ("exact", "posterior"):
        sample = sunjax.sample_smoothing if name == "exact" else sunjax.sample_posterior
        draws = sample(key(), model, y, 1000, max_proposals=1e5)
        signal = np.asarray(draws.samples[:, -1], float) @ X[-1]
        return draws.ok, np.array([signal.mean(), signal.std()]), signal.std() / 1000**0.5
    if name == "ep":
        result, noise = sunjax.ep_smoother(model, y), 0.0
    else:
        method = sunjax.EKF() if name == "EKF" else getattr(sunjax, name)(MANY)
        result = sunjax.run_filter(key(), model, y, method)
        noise = 0.0 if name == "EKF" else np.sqrt((1 / np.asarray(result.ess)).sum())
    return result.ok, np.array([result.log_likelihood, np.float64(result.mean[-1]) @ X[-1]]), noise


def random_problem(seed):
    random = np.random.default_rng(seed)
    x = np.linspace(-1, 1, N) if seed % 2 else random.normal(size=N)
    y = random.normal(0.3 + 0.6 * x) > 0
    shift, scale = 10 ** (12 * random.random(2) ** 2)
    X = np.column_stack([np.ones(N), scale * (x + shift * (seed % 3 > 0))])
    # The prior is either the user's default or suited to the covariate's spread.
    units = np.array([1, scale**-2.0 if seed % 4 < 2 else 1])
    return X, random.choice([0, 0.01]) * np.array([1, 0]), 3 * units, y


@quietly
@pytest.mark.parametrize(
    "name", ["likelihood", "ep", "exact", "posterior", "EKF", *(x.__name__ for x in FILTERS)]
)
def test_float32_is_right_or_flagged(name):
    verdicts = collections.defaultdict(list)
    for seed in range(60):
        ok, single, noise = answer(name, *random_problem(seed))
        if not ok:
            verdicts["flagged"].append(seed)
            continue
        with jax.enable_x64(True):
            _, double, more = answer(name, *random_problem(seed))
        agree = (np.abs(single - double) < 4 * np.hypot(noise, more) + 0.02).all()
        verdicts["right" if agree else "wrong"].append(seed)
    print(name, {verdict: len(seeds) for verdict, seeds in verdicts.items()})
    fewest = {"likelihood": 55, "ep": 55, "Bootstrap": 15, "Optimal": 15}.get(name, 30)
    assert not verdicts["wrong"] and len(verdicts["right"]) >= fewest


@quietly
@pytest.mark.parametrize("name", ["likelihood", "ep", "RaoBlackwell"])
@pytest.mark.parametrize(("start", "step", "exact"), [(20120101, 1, -95.882), (3e6, 1000, -94.035)])
def test_dates_and_prices_are_right_or_flagged(name, start, step, exact):
    X = np.column_stack([np.ones(N), start + step * np.arange(N)])
    ok, figures, noise = answer(name, X, 0.0, 3.0, Y)
    assert ok or name == "RaoBlackwell"  # Only a filter keeps the model's own basis.
    assert not ok or abs(figures[0] - exact) < 4 * np.max(noise) + 0.005


@pytest.mark.parametrize("name", ["likelihood", "ep", "exact", "posterior", "RaoBlackwell"])
def test_a_well_posed_model_does_not_warn(name):
    for x in np.arange(N), 2012 + np.arange(N) / 12, 1e6 * np.cos(np.arange(N)):
        assert answer(name, np.column_stack([np.ones(N), x]), 0.0, [3, 3 / (x**2).mean()], Y)[0]
