"""Models with known answers.

Compiling costs far more than running, so cases are padded to a few shapes: LONG or SINGLE for one
series, and WIDE for three. Padding adds missing values and unseen states, which change no answer.
"""

import functools
import json
import os
import warnings
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import sunjax
from tests import oracles

LONG, SINGLE, WIDE = (1460, 1, 2), (241, 1, 2), (8, 3, 2)
FEW, MANY = 256, 4096
PARTICLE_FILTERS = {
    "bootstrap": sunjax.Bootstrap,
    "optimal": sunjax.Optimal,
    "rao_blackwell": sunjax.RaoBlackwell,
    "lookahead": functools.partial(sunjax.Lookahead, k=2),
}
# The quick tests check the two baselines on one series only.
FILTER_NAMES = [
    pytest.param("bootstrap", marks=pytest.mark.slow),
    pytest.param("optimal", marks=pytest.mark.slow),
    "rao_blackwell",
    "lookahead",
]
REAL = ["cac40_97", "cac40_241", "boat_race", "seattle_rain"]


quietly = pytest.mark.filterwarnings("ignore::sunjax.SunjaxWarning")


def key(seed=0):
    return jax.random.key(seed)


def runs(model, y, method, count=20, **options):
    return [sunjax.run_filter(key(i), model, y, method, **options) for i in range(count)]


def plain(F, G, W, V, a0, P0):
    """A model's arrays in NumPy, which outlive a change of precision."""
    arrays = dict(F=F, G=G, W=W, V=V, a0=a0, P0=P0)
    return SimpleNamespace(**{name: np.array(x, float) for name, x in arrays.items()})


def walk(X, W=0.01, P0=3.0):
    """Random-walk coefficients for the covariates X, or one level for X steps."""
    X = np.ones((X, 1)) if isinstance(X, int) else X
    unit = np.eye(X.shape[1])
    return plain(X[:, None], unit, W * unit, [[1]], 0 * unit[0], P0 * unit)


def build(arrays, **changes):
    return sunjax.DynamicProbit(**(vars(arrays) | changes))


def pad(arrays, y, shape):
    """The model and series at the shape (n, m, p)."""
    y = np.asarray(y, float).reshape(len(y), -1)
    n, m, p = shape

    def embed(matrix, rows, columns, diagonal):
        whole = np.tile(diagonal * np.eye(rows, columns), (n, 1, 1))
        whole[: len(matrix), : matrix.shape[1], : matrix.shape[2]] = matrix
        return whole

    F, G, W, V = oracles.matrices(arrays, len(y))
    a0, P0 = np.pad(arrays.a0, (0, p - len(arrays.a0))), embed(arrays.P0[None], p, p, 1)[0]
    blocks = embed(F, m, p, 0), embed(G, p, p, 1), embed(W, p, p, 0), embed(V, m, m, 1)
    y = np.pad(y, ((0, n - len(y)), (0, m - y.shape[1])), constant_values=np.nan)
    return sunjax.DynamicProbit(*blocks, a0, P0), y


def reference_dir():
    if "SUNJAX_REFERENCE_DIR" not in os.environ:
        pytest.skip("SUNJAX_REFERENCE_DIR is not set")
    return Path(os.environ["SUNJAX_REFERENCE_DIR"])


def reference(name):
    values = json.loads((reference_dir() / "reference" / f"{name}.json").read_text())
    as_array = lambda x: x if isinstance(x, str | dict) else np.array(x, float)  # noqa: E731
    return SimpleNamespace(**{field: as_array(x) for field, x in values.items()})


def series(name):
    """The covariates and outcomes of a real series."""
    if name == "seattle_rain":
        data = sunjax.datasets.seattle_rain()
        return data.X, data.y
    file = "boat_race" if name == "boat_race" else "cac40"
    table = np.genfromtxt(reference_dir() / "data" / f"{file}.csv", delimiter=",", skip_header=1)
    if name == "boat_race":
        return np.ones((len(table), 1)), table[:, 1]
    table = table[: int(name.split("_")[1])]
    return np.column_stack([np.ones(len(table)), table[:, 1]]), table[:, 0]


def random_model(seed, n, m, p):
    """Everything varies with time. V is diagonal plus rank one, which the quadrature needs."""
    random = np.random.default_rng(seed)
    root, loading = 0.3 * random.normal(size=(n + 1, p, p)), random.uniform(0.4, 0.9, (n, m, 1))
    loading *= random.choice([-1, 1], loading.shape)
    cov = root @ root.mT + 0.12 * np.eye(p)
    V = loading @ loading.mT + random.uniform(0.5, 1.2, (n, m, 1)) * np.eye(m)
    G = 0.75 * np.eye(p) + 0.2 * random.normal(size=(n, p, p))
    F = random.normal(size=(n, m, p))
    y = (F @ random.normal(size=p) + random.normal(size=(n, m)) > 0).astype(float)
    return plain(F, G, cov[1:], V, 0.5 * random.normal(size=p), 2 * cov[0]), y


def _own_case(name):
    random = np.random.default_rng(1)
    if name == "general":
        arrays, y = random_model(3, *WIDE)
        y[0, 1] = y[4] = y[7, 0] = np.nan
        return arrays, y, dict(limit=6.0, points=49)
    if name == "drifting":
        X = np.column_stack([np.ones(60), random.normal(size=60)])
        y = (X @ [0.3, 0.8] + random.normal(size=60) > 0).astype(float)
        y[0] = y[20:30] = y[-1] = np.nan
        return walk(X, W=0.04), y, dict(limit=11.0, points=147)
    y = {
        "ones": np.ones(500),
        "two_regimes": np.repeat([0.0, 1.0], 300),
        "rare": (random.random(1000) < 0.02) * 1.0,
        "switching": np.arange(1000) // 100 % 2.0,
    }[name]
    return walk(len(y)), y, dict(limit=20.0, points=501)


@functools.cache
def case(name):
    """A model's arrays, its y, and the exact answers from a reference file or from quadrature."""
    if name == "multivariate":
        truth = reference(name)
        return plain(truth.F, truth.G, truth.W, truth.V, truth.a0, truth.P0), truth.y, truth
    if name in REAL:
        X, y = series(name)
        return walk(X, W=0.1 if name == "boat_race" else 0.01), y, reference(name)
    arrays, y, grid = _own_case(name)
    return arrays, y, oracles.quadrature(arrays, y, **grid)


def padded_case(name):
    arrays, y, truth = case(name)
    return *pad(arrays, y, LONG if y.ndim == 1 else WIDE), truth


def reference_error(name):
    """How far the exact answers themselves may be off."""
    return 2e-3 if name == "multivariate" else 1e-5


def change_coordinates(arrays, A):
    """The same law of y, with the state A θ."""
    inverse = np.linalg.inv(A)
    F, G, W, V, a0, P0 = vars(arrays).values()
    return plain(F @ inverse, A @ G @ inverse, A @ W @ A.T, V, A @ a0, A @ P0 @ A.T)


def singular_cases():
    """Short series whose W or P0 is singular, which brute force can check."""
    y, unit, first = np.array([1, 1, 0, np.nan, 1, 0, 1, 1]), np.eye(2), np.diag([0.3, 0.0])
    turn = [[0.5, 0.75**0.5], [-(0.75**0.5), 0.5]]
    return {
        "ar2": (plain([[1, 0]], [[0.6, 0.3], [1, 0]], first, [[1]], [0.2, 0], 0 * unit), y),
        "seasonal": (plain([[1, 0]], turn, 0 * unit, [[1]], [0, 0], np.diag([2.0, 0])), y),
        "equal_covariates": (plain([[1, 1]], unit, 0.1 + 0 * unit, [[1]], [0, 0], 3 * unit), y),
        "known_state": (plain([[1, 1]], unit, 0 * unit, [[1]], [0.3, 0.1], 0 * unit), y),
        "unseen_state": (plain([[1, 0]], unit, 0.1 * unit, [[1]], [0, 1], 2 * unit), y),
    }


@functools.cache
def brute_force_singular(name):
    return oracles.brute_force(*singular_cases()[name], 1_000_000)


def assert_moments(samples, mean, sd, slack=1e-5):
    """Within five standard errors, for the states and steps that `mean` covers."""
    samples = np.asarray(samples, float)[:, : mean.shape[0], : mean.shape[1]]
    count, squares = len(samples), (samples - mean) ** 2
    np.testing.assert_array_less(np.abs(samples.mean(0) - mean), 5 * sd / count**0.5 + slack)
    spread = 5 * squares.std(0) / count**0.5 + 2 * sd * slack + slack**2
    np.testing.assert_array_less(np.abs(squares.mean(0) - sd**2), spread)


def sds(cov):
    return np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))


def assert_same_law(a, b):
    """Every mean and every product of two coordinates agrees, within five standard errors."""
    a, b = (np.asarray(x, float).reshape(len(x), -1) for x in (a, b))
    a, b = (np.column_stack([np.ones(len(x)), x - b.mean(0)]) for x in (a, b))
    (first, u), (second, v) = ((x.T @ x / len(x), (x**2).T @ x**2 / len(x) ** 2) for x in (a, b))
    np.testing.assert_array_less(np.abs(first - second), 5 * np.sqrt(u + v) + 1e-5)


def assert_calibrated(ranks):
    """Ranks (series, …) of the truth among draws are uniform, with room for all comparisons."""
    p_values = [oracles.uniformity(column) for column in np.reshape(ranks, (len(ranks), -1)).T]
    assert min(p_values) > 1e-3 / len(p_values)


def directions(model):
    """A direction in which to move each of a model's arrays, symmetric for the covariances."""
    random = np.random.default_rng(0)
    for name in "F", "G", "W", "V", "a0", "P0":
        direction = random.normal(size=getattr(model, name).shape)
        yield name, (direction + direction.mT) / 2 if name in ("W", "V", "P0") else direction


def said(function, *arguments, **options):
    """The result of a call, and the warnings that sunjax gave, as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sunjax.SunjaxWarning)
        result = function(*arguments, **options)
    return result, " ".join(str(x.message) for x in caught)
