"""The series that the benchmarks share. Without the path of a file, a like series is simulated."""

import csv

import jax
import numpy as np

import sunjax


def _simulate(model):
    return np.asarray(sunjax.simulate(jax.random.key(0), model).y)[:, 0]


def cac40(path, n=241):
    """The paper's model and the first n days."""
    if path is not None:
        y, x = np.loadtxt(path, delimiter=",", skiprows=1)[:n].T
        return sunjax.regression(np.column_stack([np.ones(n), x]), W=0.01), y
    X = np.column_stack([np.ones(241), np.random.default_rng(0).random(241) < 0.5])
    y = _simulate(sunjax.regression(X, W=0.01, a0=[-0.5, 1.3], P0=0.0))
    return sunjax.regression(X[:n], W=0.01), y[:n]


def seattle(n=1460):
    """The Seattle model and series, repeated if n asks for more days."""
    data, days = sunjax.datasets.seattle_rain(), np.arange(n) % 1460
    return sunjax.regression(data.X[days], W=0.01), data.y[days]


def seasonal_seattle():
    """With five more states."""
    model, y = seattle()
    return model + sunjax.seasonal(365.25, harmonics=2) + sunjax.ar1(0.7, W=0.1), y


def rat(path, n, p, W=1e-4):
    """A rat's choices, on a bias, two stimuli, its last choice and the last rewarded side."""
    if path is None:
        X = np.column_stack([np.ones(n), np.random.default_rng(0).normal(size=(n, 4))])
        y = _simulate(sunjax.regression(X, W=1e-5, P0=0.1))
    else:
        table = np.loadtxt(path, delimiter=",", skiprows=1)[:n]
        X, y = np.column_stack([np.ones(n), table[:, 1:5]]), table[:, 0]
    return sunjax.regression(X[:, :p], W=W, P0=100.0), y


def matches(path, n=1140):
    """Rows of (home advantage, clubs), their days, and 0, 1, 2 for away win, draw, home win."""
    if path is None:
        random = np.random.default_rng(0)
        pairs, days = np.array([random.choice(25, 2, False) for _ in range(n)]), np.arange(n)
        strength = random.normal(0, 0.4, 25)[pairs] @ [1, -1]
        results = np.digitize(0.25 + strength + random.normal(size=n), [-0.32, 0.32])
    else:
        with open(path) as file:
            rows = list(csv.DictReader(file))[:n]
        names = np.array([[row["home"], row["away"]] for row in rows])
        pairs = np.unique(names, return_inverse=True)[1].reshape(n, 2)
        days = np.array([row["date"] for row in rows], "datetime64[D]").astype(int)
        results = np.array(["ADH".index(row["result"]) for row in rows])
    clubs = np.eye(pairs.max() + 1)
    return np.column_stack([np.ones(n), clubs[pairs[:, 0]] - clubs[pairs[:, 1]]]), days, results


def league(path, n=1140):
    """Did the home side win? Three seasons, with a strength for each club."""
    X, days, results = matches(path, n)
    W = 4e-5 * np.diff(days, prepend=days[0] - 1)[:, None, None] * np.eye(X.shape[1])
    return sunjax.regression(X, W=W, P0=0.2), (results == 2).astype(float)


def panel(units, n):
    """Two drifting coefficients. They drift as far over each series, whatever its length."""
    random = np.random.default_rng(0)
    X = np.stack([np.ones((units, n)), random.normal(size=(units, n))], -1).astype(np.float32)
    shocks = random.normal(size=X.shape) / n**0.5
    signal = (X * (random.normal(size=(units, 1, 2)) + shocks.cumsum(1))).sum(-1)
    return X, (signal + random.normal(size=(units, n)) > 0).astype(np.float32)


def simulated(n, m, p):
    """Normal covariates, random-walk states with W = 0.01 I and P0 = 3 I, and correlated V."""
    F, unit = np.random.default_rng(0).normal(size=(n, m, p)), np.eye(p)
    model = sunjax.DynamicProbit(F, unit, 0.01 * unit, 0.6 * np.eye(m) + 0.4, np.zeros(p), 3 * unit)
    return model, sunjax.simulate(jax.random.key(0), model).y
