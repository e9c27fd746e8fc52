"""A small random model for each kind of outcome, with its answers by quadrature."""

import numpy as np
from scipy import special, stats

import sunjax
from tests import cases, oracles

N, CUTS, LIMITS, TRIALS = 10, [-0.4, 0.3, 1.0], (-0.5, 1.0), 3
KINDS = ["ordinal", "censored", "continuous", "binomial", "categorical", "mixed"]
_MIXED = "censored", "ordinal", "binomial"


def outcome(kind):
    if kind == "mixed":
        return tuple(map(outcome, _MIXED))
    return {
        "ordinal": sunjax.Ordinal(CUTS),
        "censored": sunjax.Censored(*LIMITS),
        "continuous": sunjax.Continuous(),
        "binomial": sunjax.Binomial(TRIALS),
        "categorical": sunjax.Categorical(),
    }[kind]


def _one_series(kind, signal, sd, y):
    z = stats.norm(signal, sd)
    if np.isnan(y):
        return np.ones_like(signal)
    if kind == "binomial":
        return stats.binom.pmf(y, TRIALS, z.sf(0))
    if kind == "ordinal":
        edges = [-np.inf, *CUTS, np.inf]
        return z.cdf(edges[int(y) + 1]) - z.cdf(edges[int(y)])
    if kind == "censored" and not LIMITS[0] < y < LIMITS[1]:
        return z.cdf(LIMITS[0]) if y <= LIMITS[0] else z.sf(LIMITS[1])
    return z.pdf(y)


def probability(kind, signal, V, y):
    """p(y | signal (points, m)) for a diagonal V."""
    sd = np.sqrt(np.diag(V))
    if kind != "categorical":
        parts = zip(_MIXED if kind == "mixed" else [kind], signal.T, sd, y, strict=True)
        return np.prod([_one_series(*part) for part in parts], 0)
    if np.isnan(y[0]):
        return np.ones(len(signal))
    (nodes, weights), k = np.polynomial.hermite_e.hermegauss(40), int(y[0])
    best = signal[:, k] + sd[k] * nodes[:, None]
    below = np.delete(special.ndtr((best[..., None] - signal) / sd), k, -1).prod(-1)
    return weights @ below / weights.sum()


def model_of(kind, seed=0):
    """One state, and everything varies with time."""
    m = 3 if kind in ("categorical", "mixed") else 1
    arrays = cases.random_model(seed, N, m, 1)[0]
    return cases.build(
        arrays, V=arrays.V * np.eye(m), offset=[0.2, -0.1, 0][:m], outcome=outcome(kind)
    )


def exact(kind, model, y):
    offset = np.asarray(model.offset, float)

    def factor(signal, V, y):
        return probability(kind, signal + offset, V, y)

    return oracles.quadrature(model, y, limit=12, points=241, factor=factor)


def case(kind, seed=0):
    """A model, a series from it with missing values, and the exact answers."""
    model = model_of(kind, seed)
    y = np.array(sunjax.simulate(cases.key(seed), model).y, float)
    y[np.random.default_rng(seed).random(y.shape) < 0.15] = np.nan
    return model, y, exact(kind, model, y)
