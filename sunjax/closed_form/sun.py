"""The unified skew-normal distribution, section 2 of the paper."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.typing import ArrayLike

from sunjax.inputs import checks
from sunjax.numerics.linalg import diagonal, dot, psd_root, scales, symmetric
from sunjax.numerics.special import LOG_SQRT_2PI
from sunjax.numerics.uniforms import seed_of, substream, to_normal, uniforms
from sunjax.runtime.compiling import compiled, nan_unless
from sunjax.runtime.failures import FLOAT64, Cause, Failures, report, succeeded
from sunjax.runtime.results import Draws
from sunjax.truncated.dense import sample_box
from sunjax.truncated.orthants import (
    DEFAULT_POINTS,
    check_rule,
    log_normal_cdfs,
    orthant,
    weigh_orthant,
)
from sunjax.truncated.rejection import check_budget

_PARAMETERS = ("xi", "Omega", "Delta", "gamma", "Gamma")


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class SUN:
    """The law of xi + omega θ given z + gamma > 0, where (θ, z) is a standard normal pair.

    omega holds the roots of Omega's diagonal. θ has Omega's correlations, z has covariance Gamma,
    and cov(θ, z) = Delta.

    The density, CDF and moments need h-dimensional normal integrals, which are approximated by a
    tilted lattice rule of `num_samples` points. They are deterministic unless `key` is given.

    Args:
        xi: (q,) the location.
        Omega: (q, q) the scale matrix.
        Delta: (q, h) the skewness.
        gamma: (h,) the truncation.
        Gamma: (h, h).

    Example:
        >>> skewed = sunjax.SUN([0.0], [[1.0]], [[0.5]], [0.0], [[1.0]])
        >>> print(f"{skewed.mean()[0]:.2f}")
        0.40
    """

    xi: Array
    Omega: Array
    Delta: Array
    gamma: Array
    Gamma: Array

    def __init__(self, xi: Any, Omega: Any, Delta: Any, gamma: Any, Gamma: Any) -> None:
        arrays = checks.as_floats(xi=xi, Omega=Omega, Delta=Delta, gamma=gamma, Gamma=Gamma)
        _check_parameters(*arrays)
        self.__dict__.update(zip(_PARAMETERS, map(jnp.asarray, arrays), strict=True))

    @property
    def omega(self) -> Array:
        """The scales (q,)."""
        return scales(self.Omega)

    def log_prob(
        self, x: ArrayLike, *, key: Array | None = None, num_samples: int = DEFAULT_POINTS
    ) -> Array:
        """The log density at x (…, q), equation (6). Omega must not be singular."""
        return report(_log_prob(self, self._points(x), *self._rule(key, num_samples)))

    def cdf(
        self, x: ArrayLike, *, key: Array | None = None, num_samples: int = DEFAULT_POINTS
    ) -> Array:
        """P(every coordinate ≤ x), for x (…, q). Omega must not be singular."""
        return report(_cdf(self, self._points(x), *self._rule(key, num_samples)))

    def mean(self, *, key: Array | None = None, num_samples: int = DEFAULT_POINTS) -> Array:
        """The mean (q,)."""
        return report(_moments(self, *self._rule(key, num_samples)))[0]

    def cov(self, *, key: Array | None = None, num_samples: int = DEFAULT_POINTS) -> Array:
        """The covariance (q, q)."""
        return report(_moments(self, *self._rule(key, num_samples)))[1]

    def sample(self, key: Array, num_samples: int, *, max_proposals: float | None = None) -> Draws:
        """Exact independent draws (R, q), by equation (7). This is the paper's Algorithm 1."""
        count = checks.check_num_samples(num_samples, sum(self.Delta.shape))
        budget = check_budget(max_proposals, count)
        return report(_sample(self, checks.check_key(key), budget, count))

    def marginal(self, indices: Any) -> "SUN":
        """The law of the coordinates with these static indices."""
        return _marginal(self, self._indices(indices))

    def affine(self, A: ArrayLike, b: ArrayLike = 0.0) -> "SUN":
        """The law of A x + b, for A (r, q) and b (r,)."""
        matrix, shift = (checks.as_array(*x).astype(self.xi.dtype) for x in (("A", A), ("b", b)))
        checks.check_shape("A", matrix, ("r", len(self.xi)))
        checks.check_shape("b", shift, (len(matrix),), ())
        checks.check_finite(A=matrix, b=shift)
        return _affine(self, matrix, shift)

    def condition(self, indices: Any, values: ArrayLike) -> "SUN":
        """The law of the other coordinates, given that those at `indices` equal `values`."""
        given = self._indices(indices)
        known = checks.as_array("values", values).astype(self.xi.dtype)
        checks.check_shape("values", known, given.shape, *[()] * (len(given) == 1))
        checks.check_finite(values=known)
        rest = np.setdiff1d(np.arange(len(self.xi)), given)
        if not len(rest):
            raise ValueError("indices must leave at least one coordinate free")
        return report(_condition(self, given, rest, known.reshape(-1)))

    def _rule(self, key: Array | None, num_samples: int) -> tuple[Array, int]:
        return check_rule(key, num_samples, sum(self.Delta.shape))

    def _points(self, x: ArrayLike) -> Array:
        points = checks.as_array("x", x).astype(self.xi.dtype)
        if points.ndim == 0 and len(self.xi) == 1:
            points = points[None]
        checks.check_shape("x", points, (*points.shape[:-1], len(self.xi)))
        if not checks.is_traced(points):
            checks.check_entries("x", points, np.isnan(points), "not be NaN")
        return points

    def _indices(self, indices: Any) -> np.ndarray:
        if checks.is_traced(indices):
            raise ValueError("indices must be static under jit: pass a tuple or a NumPy array")
        q, chosen = len(self.xi), np.atleast_1d(np.asarray(indices))
        checks.check_shape("indices", chosen, ("k",))
        if chosen.dtype.kind not in "iu" or len(set(chosen % q)) < len(chosen):
            raise ValueError(f"indices must be distinct integers, but are {chosen.tolist()}")
        checks.check_entries("indices", chosen, (chosen < -q) | (chosen >= q), f"be below {q}")
        return chosen % q

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Array]], None]:
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in _PARAMETERS], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> "SUN":
        sun = object.__new__(cls)
        sun.__dict__.update(zip(_PARAMETERS, leaves, strict=True))
        return sun


def unchecked_sun(*parameters: Array) -> SUN:
    """A SUN from parameters that are valid by construction."""
    return SUN.tree_unflatten(None, parameters)


def _check_parameters(xi: Any, Omega: Any, Delta: Any, gamma: Any, Gamma: Any) -> None:
    checks.check_shape("xi", xi, ("q",))
    checks.check_shape("gamma", gamma, ("h",), (0,))
    q, h = len(xi), len(gamma)
    for name, matrix, shape in (
        ("Omega", Omega, (q, q)),
        ("Delta", Delta, (q, h)),
        ("Gamma", Gamma, (h, h)),
    ):
        checks.check_shape(name, matrix, shape)
    checks.check_finite(xi=xi, Delta=Delta, gamma=gamma)
    checks.check_covariance("Omega", Omega)
    checks.check_covariance("Gamma", Gamma)
    if not checks.is_traced((Omega, Delta, Gamma)):
        cross = np.sqrt(np.abs(np.diag(Omega)))[:, None] * Delta
        joint = np.block([[Omega, cross], [cross.T, Gamma]])
        checks.check_covariance("[[Omega, omega Delta], [Delta' omega, Gamma]]", joint)


def _over_normaliser(
    sun: SUN, limits: Array, cov: Array, key: Array, count: int
) -> tuple[Array, Failures]:
    """log Φ(limit; cov) − log Φ_h(gamma; Gamma) for each row of `limits`."""
    above, failures = log_normal_cdfs(limits, cov, key, count)
    below, more = log_normal_cdfs(sun.gamma[None], sun.Gamma, key, count)
    return above - below, jax.tree.map(jnp.logical_or, failures, more) if more else failures


def _cross(sun: SUN) -> Array:
    """omega Delta, the covariance of the Gaussian part with z."""
    return sun.omega[:, None] * sun.Delta


def _factorise(Omega: Array) -> tuple[Array, Failures]:
    L = jnp.linalg.cholesky(Omega)
    resolved = (diagonal(L) ** 2 > 100 * jnp.finfo(L.dtype).eps * diagonal(Omega)).all()
    message = f"Omega is singular, so there is no density. If it is only nearly so, {FLOAT64}."
    return L, {(Cause.INPUT, message): ~resolved}


def _left_of_z(sun: SUN, loading: Array) -> tuple[Array, Failures]:
    """The covariance of z given standard normals with this loading. It cancels if they fix z."""
    cov = symmetric(sun.Gamma - dot(loading.T, loading))
    message = f"The law is too skewed for this precision, as under a vague prior. Try to {FLOAT64}."
    return cov, {(Cause.ROUNDING, message): (diagonal(cov) < 100 * jnp.finfo(cov.dtype).eps).any()}


@compiled("count", optimised=True)
def _log_prob(sun: SUN, x: Array, key: Array, count: int) -> tuple[Array, Failures]:
    L, failures = _factorise(sun.Omega)
    points = x.reshape(-1, len(L))
    finite = ~jnp.isinf(points).any(1)
    standard = solve_triangular(L, jnp.where(finite, (points - sun.xi).T, 0), lower=True)
    loading = solve_triangular(L, _cross(sun), lower=True)
    gaussian = -(standard**2 / 2 + LOG_SQRT_2PI).sum(0) - jnp.log(diagonal(L)).sum()
    cov, lost = _left_of_z(sun, loading)
    failures |= lost
    skew, more = _over_normaliser(sun, sun.gamma + dot(standard.T, loading), cov, key, count)
    value = jnp.where(finite, gaussian + skew, -jnp.inf).reshape(x.shape[:-1])
    return nan_unless(succeeded(failures), value), failures | more


@compiled("count", optimised=True)
def _cdf(sun: SUN, x: Array, key: Array, count: int) -> tuple[Array, Failures]:
    points = x.reshape(-1, len(sun.xi)) - sun.xi
    possible = ~jnp.isneginf(points).any(1)
    gammas = jnp.broadcast_to(sun.gamma, (len(points), len(sun.gamma)))
    limits = jnp.concatenate([gammas, jnp.where(possible[:, None], points, 0)], 1)
    cov = jnp.block([[sun.Gamma, -_cross(sun).T], [-_cross(sun), sun.Omega]])  # Of (−z, θ).
    log_cdf, failures = _over_normaliser(sun, limits, cov, key, count)
    return jnp.where(possible, jnp.exp(jnp.minimum(log_cdf, 0)), 0).reshape(x.shape[:-1]), failures


def _additive_form(sun: SUN) -> tuple[Array, Array]:
    """Equation (7): x = xi + gain U1 + U0. Returns the gain and the covariance of U0."""
    gain = cho_solve((jnp.linalg.cholesky(sun.Gamma), True), _cross(sun).T).T
    return gain, symmetric(sun.Omega - dot(gain, _cross(sun).T))


@compiled("count", optimised=True)
def _moments(sun: SUN, key: Array, count: int) -> tuple[tuple[Array, Array], Failures]:
    gain, cov = _additive_form(sun)
    mirrored, log_weights, failures = weigh_orthant(sun.gamma, sun.Gamma, key, count)
    points, weights = dot(-gain, mirrored), jax.nn.softmax(log_weights)
    mean = dot(points, weights)
    centred = points - mean[:, None]
    return (sun.xi + mean, cov + symmetric(dot(centred * weights, centred.T))), failures


@compiled("count", optimised=True)
def _sample(sun: SUN, key: Array, budget: Array, count: int) -> tuple[Draws, Failures]:
    seed, (q, h), dtype = seed_of(key), sun.Delta.shape, sun.xi.dtype
    gain, cov = _additive_form(sun)
    U0 = dot(psd_root(cov, sun.omega), to_normal(uniforms(substream(seed, 0), (q, count), dtype)))
    mirrored, rate = jnp.zeros((0, count), dtype), jnp.ones((), dtype)
    failures: Failures = {}
    if h:
        box = orthant(sun.gamma)
        mirrored, rate, failures = sample_box(
            substream(seed, 1), sun.Gamma, box, count, budget, False
        )
    message = f"The parameters do not form a covariance matrix. If rounding is to blame, {FLOAT64}."
    failures[Cause.ROUNDING, message] = ~jnp.isfinite(U0 + sun.xi[:, None]).all()
    ok = succeeded(failures)
    return Draws(nan_unless(ok, sun.xi + (U0 - dot(gain, mirrored)).T), rate, ok), failures


@compiled()
def _marginal(sun: SUN, keep: Array) -> SUN:
    return unchecked_sun(
        sun.xi[keep], sun.Omega[keep][:, keep], sun.Delta[keep], sun.gamma, sun.Gamma
    )


@compiled()
def _affine(sun: SUN, A: Array, b: Array) -> SUN:
    Omega = symmetric(dot(A, sun.Omega, A.T))
    Delta = dot(A, _cross(sun)) / scales(Omega)[:, None]
    return unchecked_sun(dot(A, sun.xi) + b, Omega, Delta, sun.gamma, sun.Gamma)


@compiled()
def _condition(sun: SUN, given: Array, rest: Array, values: Array) -> tuple[SUN, Failures]:
    """Condition the normal pair, then scale z back to unit variances."""
    L, failures = _factorise(sun.Omega[given][:, given])
    standard, on_rest, on_z = (
        solve_triangular(L, x, lower=True)
        for x in (values - sun.xi[given], sun.Omega[given][:, rest], _cross(sun)[given])
    )
    Omega = symmetric(sun.Omega[rest][:, rest] - dot(on_rest.T, on_rest))
    Gamma, lost = _left_of_z(sun, on_z)
    failures |= lost
    s = scales(Gamma)
    conditional = unchecked_sun(
        sun.xi[rest] + dot(standard, on_rest),
        Omega,
        (_cross(sun)[rest] - dot(on_rest.T, on_z)) / scales(Omega)[:, None] / s,
        (sun.gamma + dot(standard, on_z)) / s,
        Gamma / s[:, None] / s,
    )
    return nan_unless(succeeded(failures), conditional), failures
