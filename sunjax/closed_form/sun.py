"""The unified skew-normal distribution, or SUN: section 2 of the paper.

Write Omega = omega Omega_bar omega, where the diagonal omega holds the standard deviations. The
density of a SUN with q coordinates and h constraints is equation (6):

    φ_q(x − xi; Omega) Φ_h(gamma + K omega⁻¹ (x − xi); Gamma − K Delta) / Φ_h(gamma; Gamma),

with K = Delta' Omega_bar⁻¹.

The draws and the moments come from its additive form, equation (7):

    x = xi + omega (U0 + Delta Gamma⁻¹ U1).

Here U0 is N(0, Omega_bar − Delta Gamma⁻¹ Delta'), and U1 is an independent N(0, Gamma) that is
truncated to lie above −gamma. The code never forms Omega_bar. It works with Omega and omega Delta.
"""

import dataclasses
from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.tree_util import GetAttrKey

from sunjax.inputs import checks
from sunjax.inputs.types import Numbers, NumbersLike, Shape
from sunjax.numerics.linalg import diagonal, dot, psd_root, scales, symmetric
from sunjax.numerics.special import LOG_SQRT_2PI
from sunjax.numerics.uniforms import seed_of, substream, to_normal, uniforms
from sunjax.runtime.compiling import compiled, nan_unless
from sunjax.runtime.failures import FLOAT64, Cause, Failures, either, report, succeeded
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

# A conditional variance is a difference. Below this many eps of the variance that it was taken
# from, it has fewer than two good digits.
_FEWEST_EPS = 100


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class SUN:
    """The unified skew-normal distribution, which the states have given a binary series.

    It is what becomes of a normal vector with q coordinates when h correlated normals are known to
    lie above their limits. That is, it is the law of::

        xi + omega θ    given    z + gamma > 0.

    Here θ and z are jointly normal with means of zero. θ has the correlations of Omega as its
    covariance, z has the covariance Gamma, and cov(θ, z) = Delta. The diagonal matrix omega holds
    the square roots of Omega's diagonal.

    The density, CDF and moments need h-dimensional normal integrals, which are approximated by a
    tilted lattice rule of `num_samples` points. They are deterministic unless `key` is given.

    Args:
        xi: (q,) the location.
        Omega: (q, q) the scale matrix.
        Delta: (q, h) the skewness.
        gamma: (h,) the truncation.
        Gamma: (h, h) the covariance of the truncated variables z.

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

    def __init__(
        self,
        xi: NumbersLike,
        Omega: NumbersLike,
        Delta: NumbersLike,
        gamma: NumbersLike,
        Gamma: NumbersLike,
    ) -> None:
        arrays = checks.as_floats(xi=xi, Omega=Omega, Delta=Delta, gamma=gamma, Gamma=Gamma)
        _check_parameters(*arrays)
        for name, array in zip(_PARAMETERS, arrays, strict=True):
            vars(self)[name] = jnp.asarray(array)

    @property
    def omega(self) -> Array:
        """The scales (q,), which are the square roots of Omega's diagonal."""
        return scales(self.Omega)

    def log_prob(
        self, x: NumbersLike, *, key: Array | None = None, num_samples: int = DEFAULT_POINTS
    ) -> Array:
        """The log density, by equation (6) of the paper. Omega must not be singular.

        Args:
            x: (…, q) the points.
            key: a random key for the lattice rule. Without one the result is deterministic.
            num_samples: the number of points of the lattice rule.

        Returns:
            (…) the log density at each point.
        """
        points = self._check_points(x)
        key, count = self._check_rule(key, num_samples)
        return report(_log_prob(self, points, key, count))

    def cdf(
        self, x: NumbersLike, *, key: Array | None = None, num_samples: int = DEFAULT_POINTS
    ) -> Array:
        """The probability that no coordinate exceeds that of x. Omega must not be singular.

        Args:
            x: (…, q) the points.
            key: a random key for the lattice rule. Without one the result is deterministic.
            num_samples: the number of points of the lattice rule.

        Returns:
            (…) the probability for each point.
        """
        points = self._check_points(x)
        key, count = self._check_rule(key, num_samples)
        return report(_cdf(self, points, key, count))

    def mean(self, *, key: Array | None = None, num_samples: int = DEFAULT_POINTS) -> Array:
        """The mean of the distribution.

        Args:
            key: a random key for the lattice rule. Without one the result is deterministic.
            num_samples: the number of points of the lattice rule.

        Returns:
            (q,) the mean of each coordinate.
        """
        key, count = self._check_rule(key, num_samples)
        mean, _ = report(_moments(self, key, count))
        return mean

    def cov(self, *, key: Array | None = None, num_samples: int = DEFAULT_POINTS) -> Array:
        """The covariance of the distribution.

        Args:
            key: a random key for the lattice rule. Without one the result is deterministic.
            num_samples: the number of points of the lattice rule.

        Returns:
            (q, q) the covariance matrix.
        """
        key, count = self._check_rule(key, num_samples)
        _, cov = report(_moments(self, key, count))
        return cov

    def sample(self, key: Array, num_samples: int, *, max_proposals: float | None = None) -> Draws:
        """Exact independent draws, by equation (7) and Algorithm 1 of the paper.

        The truncated part is drawn by rejection, which accepts ever fewer proposals as h grows.

        Args:
            key: a random key, such as `jax.random.key(0)`.
            num_samples: the number of draws, R.
            max_proposals: the most proposals to make before giving up with a warning.

        Returns:
            `Draws` whose `samples` are (R, q).
        """
        q, h = self.Delta.shape
        count = checks.check_num_samples(num_samples, q + h)
        budget = check_budget(max_proposals, count)
        return report(_sample(self, checks.check_key(key), budget, count))

    def marginal(self, indices: int | Sequence[int] | Numbers) -> "SUN":
        """The distribution of some of the coordinates.

        Args:
            indices: one index, or k distinct ones. They must be static under `jit`.

        Returns:
            A `SUN` with k coordinates, in that order.
        """
        return _marginal(self, self._check_indices(indices))

    def affine(self, A: NumbersLike, b: NumbersLike = 0.0) -> "SUN":
        """The distribution of A x + b, where x has this one.

        Args:
            A: (r, q) the matrix.
            b: (r,) or a scalar, the shift.

        Returns:
            A `SUN` with r coordinates.
        """
        matrix = self._as_floats("A", A)
        shift = self._as_floats("b", b)
        checks.check_shape("A", matrix, ("r", len(self.xi)))
        checks.check_shape("b", shift, (len(matrix),), ())
        checks.check_finite(A=matrix, b=shift)
        return _affine(self, matrix, shift)

    def condition(self, indices: int | Sequence[int] | Numbers, values: NumbersLike) -> "SUN":
        """The distribution of the other coordinates, given the values of some.

        Args:
            indices: one index, or k distinct ones. They must be static under `jit`.
            values: (k,) the values of those coordinates, or a scalar for one.

        Returns:
            A `SUN` with the other q − k coordinates, in their order.
        """
        given = self._check_indices(indices)
        known_values = self._as_floats("values", values)
        shapes: list[Shape] = [given.shape]
        if len(given) == 1:
            shapes.append(())
        checks.check_shape("values", known_values, *shapes)
        checks.check_finite(values=known_values)
        free = np.setdiff1d(np.arange(len(self.xi)), given)
        if len(free) == 0:
            raise ValueError("indices must leave at least one coordinate free")
        return report(_condition(self, given, free, known_values.reshape(-1)))

    def _as_floats(self, name: str, value: NumbersLike) -> Numbers:
        return checks.as_array(name, value).astype(self.xi.dtype)

    def _check_rule(self, key: Array | None, num_samples: int) -> tuple[Array, int]:
        """The key and the number of points of the lattice rule."""
        q, h = self.Delta.shape
        return check_rule(key, num_samples, q + h)

    def _check_points(self, x: NumbersLike) -> Numbers:
        """x as an array (…, q)."""
        q = len(self.xi)
        points = self._as_floats("x", x)
        if points.ndim == 0 and q == 1:
            points = points[None]
        checks.check_shape("x", points, (*points.shape[:-1], q))
        if not checks.is_traced(points):
            is_nan = np.isnan(np.asarray(points))
            checks.check_entries("x", points, is_nan, "not be NaN")
        return points

    def _check_indices(self, indices: int | Sequence[int] | Numbers) -> np.ndarray:
        """The indices (k,) of distinct coordinates, counted from 0."""
        if checks.is_traced(indices):
            raise ValueError("indices must be static under jit: pass a tuple or a NumPy array")
        q = len(self.xi)
        chosen = np.atleast_1d(np.asarray(indices))
        checks.check_shape("indices", chosen, ("k",))
        if chosen.dtype.kind not in "iu" or len(set(chosen % q)) < len(chosen):
            raise ValueError(f"indices must be distinct integers, but are {chosen.tolist()}")
        checks.check_entries("indices", chosen, (chosen < -q) | (chosen >= q), f"be below {q}")
        return chosen % q

    def tree_flatten_with_keys(self) -> tuple[list[tuple[GetAttrKey, Array]], None]:
        """The five parameters with their names, for JAX's pytrees."""
        return [(GetAttrKey(name), getattr(self, name)) for name in _PARAMETERS], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Iterable[Array]) -> "SUN":
        """A distribution from its five parameters, unchecked, for JAX's pytrees."""
        sun = object.__new__(cls)
        vars(sun).update(zip(_PARAMETERS, leaves, strict=True))
        return sun


def unchecked_sun(xi: Array, Omega: Array, Delta: Array, gamma: Array, Gamma: Array) -> SUN:
    """A SUN from parameters that are valid by construction."""
    return SUN.tree_unflatten(None, (xi, Omega, Delta, gamma, Gamma))


def from_lower_triangle(matrix: Array) -> Array:
    """The symmetric matrix with this lower triangle. The theorems give only those blocks."""
    lower = jnp.tril(matrix)
    return lower + jnp.tril(lower, -1).T


def _check_parameters(
    xi: Numbers, Omega: Numbers, Delta: Numbers, gamma: Numbers, Gamma: Numbers
) -> None:
    checks.check_shape("xi", xi, ("q",))
    checks.check_shape("gamma", gamma, ("h",), (0,))
    q = len(xi)
    h = len(gamma)
    checks.check_shape("Omega", Omega, (q, q))
    checks.check_shape("Delta", Delta, (q, h))
    checks.check_shape("Gamma", Gamma, (h, h))
    checks.check_finite(xi=xi, Delta=Delta, gamma=gamma)
    checks.check_covariance("Omega", Omega)
    checks.check_covariance("Gamma", Gamma)
    if not checks.is_traced((Omega, Delta, Gamma)):
        variances = np.abs(np.diag(Omega))
        omega_Delta = np.sqrt(variances)[:, None] * Delta
        joint_cov = np.block([[Omega, omega_Delta], [omega_Delta.T, Gamma]])
        checks.check_covariance("[[Omega, omega Delta], [Delta' omega, Gamma]]", joint_cov)


def _omega_Delta(sun: SUN) -> Array:
    """The covariance (q, h) of x with z, before the truncation."""
    return sun.omega[:, None] * sun.Delta


def _log_cdf_ratios(
    sun: SUN, limits: Array, cov: Array, key: Array, count: int
) -> tuple[Array, Failures]:
    """log Φ(limit; cov) − log Φ_h(gamma; Gamma), for each row of `limits`."""
    log_numerators, numerator_failures = log_normal_cdfs(limits, cov, key, count)
    log_normaliser, normaliser_failures = log_normal_cdfs(sun.gamma[None], sun.Gamma, key, count)
    return log_numerators - log_normaliser, either(numerator_failures, normaliser_failures)


def _cholesky(Omega: Array) -> tuple[Array, Failures]:
    """The lower Cholesky factor of Omega, which fails if Omega is singular up to rounding."""
    L = jnp.linalg.cholesky(Omega)
    eps = jnp.finfo(L.dtype).eps
    is_regular = (diagonal(L) ** 2 > _FEWEST_EPS * eps * diagonal(Omega)).all()
    message = f"Omega is singular, so there is no density. If it is only nearly so, {FLOAT64}."
    return L, {(Cause.INPUT, message): ~is_regular}


def _conditional_Gamma(sun: SUN, z_loadings: Array) -> tuple[Array, Failures]:
    """The covariance of z given k standard normals, whose covariance with z is (k, h).

    If they all but fix z, the difference cancels, and that is a failure.
    """
    cov = symmetric(sun.Gamma - dot(z_loadings.T, z_loadings))
    rounding = jnp.finfo(cov.dtype).eps * diagonal(sun.Gamma)
    has_cancelled = (diagonal(cov) < _FEWEST_EPS * rounding).any()
    message = f"The law is too skewed for this precision, as under a vague prior. Try to {FLOAT64}."
    return cov, {(Cause.ROUNDING, message): has_cancelled}


@compiled("count", optimised=True)
def _log_prob(sun: SUN, x: Array, key: Array, count: int) -> tuple[Array, Failures]:
    """Equation (6), with x − xi whitened by the Cholesky factor L of Omega."""
    L, singular = _cholesky(sun.Omega)
    points = x.reshape(-1, len(L))
    is_finite = ~jnp.isinf(points).any(1)
    centred = jnp.where(is_finite, (points - sun.xi).T, 0)
    whitened = solve_triangular(L, centred, lower=True)
    z_loadings = solve_triangular(L, _omega_Delta(sun), lower=True)
    log_gaussian = -(whitened**2 / 2 + LOG_SQRT_2PI).sum(0) - jnp.log(diagonal(L)).sum()

    z_cov, cancelled = _conditional_Gamma(sun, z_loadings)
    limits = sun.gamma + dot(whitened.T, z_loadings)
    log_skewing, integral_failures = _log_cdf_ratios(sun, limits, z_cov, key, count)

    log_density = jnp.where(is_finite, log_gaussian + log_skewing, -jnp.inf).reshape(x.shape[:-1])
    failures = singular | cancelled
    return nan_unless(succeeded(failures), log_density), failures | integral_failures


@compiled("count", optimised=True)
def _cdf(sun: SUN, x: Array, key: Array, count: int) -> tuple[Array, Failures]:
    """P(−z < gamma and omega θ ≤ x − xi) / P(−z < gamma), a ratio of two normal CDFs."""
    centred = x.reshape(-1, len(sun.xi)) - sun.xi
    is_possible = ~jnp.isneginf(centred).any(1)
    z_limits = jnp.broadcast_to(sun.gamma, (len(centred), len(sun.gamma)))
    x_limits = jnp.where(is_possible[:, None], centred, 0)
    limits = jnp.concatenate([z_limits, x_limits], 1)
    cross_cov = -_omega_Delta(sun)
    joint_cov = jnp.block([[sun.Gamma, cross_cov.T], [cross_cov, sun.Omega]])
    log_cdf, failures = _log_cdf_ratios(sun, limits, joint_cov, key, count)
    cdf = jnp.exp(jnp.minimum(log_cdf, 0))  # The rule's error may take the ratio above 1.
    return jnp.where(is_possible, cdf, 0).reshape(x.shape[:-1]), failures


def _additive_form(sun: SUN) -> tuple[Array, Array]:
    """Equation (7), written as x = xi + omega U0 + gain U1.

    Returns:
        The gain omega Delta Gamma⁻¹ (q, h), and the covariance (q, q) of omega U0.
    """
    Gamma_root = jnp.linalg.cholesky(sun.Gamma)
    omega_Delta = _omega_Delta(sun)
    gain = cho_solve((Gamma_root, True), omega_Delta.T).T
    return gain, symmetric(sun.Omega - dot(gain, omega_Delta.T))


@compiled("count", optimised=True)
def _moments(sun: SUN, key: Array, count: int) -> tuple[tuple[Array, Array], Failures]:
    """The mean and covariance by equation (7). Only U1 needs the lattice rule's weighted points."""
    gain, gaussian_cov = _additive_form(sun)
    minus_U1, log_weights, failures = weigh_orthant(sun.gamma, sun.Gamma, key, count)
    skewed_part = dot(-gain, minus_U1)  # (q, count)
    weights = jax.nn.softmax(log_weights)
    skewed_mean = dot(skewed_part, weights)
    centred = skewed_part - skewed_mean[:, None]
    skewed_cov = symmetric(dot(centred * weights, centred.T))
    return (sun.xi + skewed_mean, gaussian_cov + skewed_cov), failures


@compiled("count", optimised=True)
def _sample(sun: SUN, key: Array, budget: Array, count: int) -> tuple[Draws, Failures]:
    """Algorithm 1. The draws are the last axis until they are returned."""
    sun = lax.stop_gradient(sun)  # Rejection has no slope, so the other parts' would mislead.
    q, h = sun.Delta.shape
    dtype = sun.xi.dtype
    seed = seed_of(key)
    gain, gaussian_cov = _additive_form(sun)

    # Step [1]: the Gaussian part.
    gaussian_root = psd_root(gaussian_cov, sun.omega)
    normals = to_normal(uniforms(substream(seed, 0), (q, count), dtype))
    omega_U0 = dot(gaussian_root, normals)

    # Step [2]: the truncated part. U1 lies above −gamma, so −U1 lies in the orthant below gamma.
    failures: Failures
    if h == 0:
        minus_U1 = jnp.zeros((0, count), dtype)
        acceptance_rate = jnp.ones((), dtype)
        failures = {}
    else:
        box = orthant(sun.gamma)
        minus_U1, acceptance_rate, failures = sample_box(
            substream(seed, 1), sun.Gamma, box, count, budget, two_sided=False
        )
    message = f"The parameters do not form a covariance matrix. If rounding is to blame, {FLOAT64}."
    failures[Cause.ROUNDING, message] = ~jnp.isfinite(omega_U0 + sun.xi[:, None]).all()
    ok = succeeded(failures)

    # Step [3]: their sum, by equation (7).
    samples = sun.xi + (omega_U0 - dot(gain, minus_U1)).T
    return Draws(samples=nan_unless(ok, samples), acceptance_rate=acceptance_rate, ok=ok), failures


@compiled()
def _marginal(sun: SUN, kept: Array) -> SUN:
    return unchecked_sun(
        xi=sun.xi[kept],
        Omega=sun.Omega[kept][:, kept],
        Delta=sun.Delta[kept],
        gamma=sun.gamma,
        Gamma=sun.Gamma,
    )


@compiled()
def _affine(sun: SUN, A: Array, b: Array) -> SUN:
    Omega = symmetric(dot(A, sun.Omega, A.T))
    Delta = dot(A, _omega_Delta(sun)) / scales(Omega)[:, None]
    xi = dot(A, sun.xi) + b
    return unchecked_sun(xi=xi, Omega=Omega, Delta=Delta, gamma=sun.gamma, Gamma=sun.Gamma)


@compiled()
def _condition(sun: SUN, given: Array, free: Array, values: Array) -> tuple[SUN, Failures]:
    """Condition the normal pair (x, z) on x[given], and then scale z back to unit variances."""
    omega_Delta = _omega_Delta(sun)
    L, singular = _cholesky(sun.Omega[given][:, given])
    whitened = solve_triangular(L, values - sun.xi[given], lower=True)
    free_loadings = solve_triangular(L, sun.Omega[given][:, free], lower=True)
    z_loadings = solve_triangular(L, omega_Delta[given], lower=True)

    Omega = symmetric(sun.Omega[free][:, free] - dot(free_loadings.T, free_loadings))
    cross_cov = omega_Delta[free] - dot(free_loadings.T, z_loadings)
    z_cov, cancelled = _conditional_Gamma(sun, z_loadings)
    z_sd = scales(z_cov)
    conditional = unchecked_sun(
        xi=sun.xi[free] + dot(whitened, free_loadings),
        Omega=Omega,
        Delta=cross_cov / scales(Omega)[:, None] / z_sd,
        gamma=(sun.gamma + dot(whitened, z_loadings)) / z_sd,
        Gamma=z_cov / z_sd[:, None] / z_sd,
    )
    failures = singular | cancelled
    return nan_unless(succeeded(failures), conditional), failures
