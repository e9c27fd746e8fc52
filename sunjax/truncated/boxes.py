"""`truncated_normal` and `log_box_probability`: a multivariate normal in a box.

Both centre the box on the mean, set aside any coordinates that follow from the others
(dependence.py), and hand the regular problem that is left to dense.py.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.inputs import checks
from sunjax.inputs.types import Numbers, NumbersLike
from sunjax.numerics.importance import log_mean, uneven_weights
from sunjax.numerics.intervals import HUGE
from sunjax.numerics.uniforms import seed_of, uniforms
from sunjax.runtime.compiling import compiled, derivative_only_if, nan_unless
from sunjax.runtime.failures import FLOAT64, Cause, Failures, report, succeeded
from sunjax.runtime.results import Draws, Estimate
from sunjax.truncated.dense import sample_box, weigh_box
from sunjax.truncated.dependence import find_dependence, hinges_on_rounding
from sunjax.truncated.rejection import check_budget
from sunjax.truncated.tilting import centred_box

# So many draws may lie next to a wall by chance. Without this, one would fail a small sample.
_NEAR_A_WALL_BY_CHANCE = 3


def truncated_normal(
    key: Array,
    mean: NumbersLike,
    cov: NumbersLike,
    lower: NumbersLike,
    upper: NumbersLike,
    num_samples: int,
    *,
    max_proposals: float | None = None,
) -> Draws:
    """Draw exactly and independently from N(mean, cov), given that lower < x < upper.

    The method is rejection from Botev's (2017) minimax tilted proposal. Its acceptance rate falls
    exponentially with the dimension d, so for a long time series use `sample_smoothing`. The draws
    count as constants in a derivative.

    Args:
        key: a random key, such as `jax.random.key(0)`.
        mean: (d,) the mean of the normal before it is truncated.
        cov: (d, d) its covariance, which may be singular.
        lower: (d,) the lower bounds, or one scalar for all. A bound may be −inf.
        upper: (d,) the upper bounds, or one scalar for all. A bound may be inf.
        num_samples: R, the number of draws. It is static under `jit`.
        max_proposals: the most proposals to make, by default ten million and 100,000 more for each
            draw. The sampler gives up as soon as it is clear that they will not suffice.

    Returns:
        `Draws`, whose `samples` are (R, d). If the sampler gave up, they are NaN and `ok` is False.

    Example:
        >>> draws = sunjax.truncated_normal(jax.random.key(0), [0, 0], np.eye(2), 1, np.inf, 100)
        >>> bool(draws.samples.min() > 1)
        True
    """
    normal, two_sided = _check_normal(mean, cov, lower, upper)
    count = checks.check_num_samples(num_samples, len(normal.mean))
    budget = check_budget(max_proposals, count)
    return report(_truncated_normal(checks.check_key(key), normal, budget, count, two_sided))


def log_box_probability(
    key: Array,
    mean: NumbersLike,
    cov: NumbersLike,
    lower: NumbersLike,
    upper: NumbersLike,
    num_samples: int,
) -> Estimate:
    """Estimate log P(lower < x < upper) for x ~ N(mean, cov).

    The method is importance sampling from Botev's (2017) minimax tilted proposal. The estimate of
    the probability is unbiased, and is exact for independent coordinates. It is differentiable in
    all four arrays, unless `cov` is singular.

    Args:
        key: a random key, such as `jax.random.key(0)`.
        mean: (d,) the mean of the normal.
        cov: (d, d) its covariance, which may be singular.
        lower: (d,) the lower bounds, or one scalar for all. A bound may be −inf.
        upper: (d,) the upper bounds, or one scalar for all. A bound may be inf.
        num_samples: R, the number of weighted draws. It is static under `jit`.

    Returns:
        An `Estimate`, with the log probability as its `value`, and that value's standard error.

    Example:
        >>> estimate = sunjax.log_box_probability(jax.random.key(0), [0], [[1]], 0, np.inf, 100)
        >>> print(f"{np.exp(estimate.value):.2f}")
        0.50
    """
    normal, two_sided = _check_normal(mean, cov, lower, upper)
    count = checks.check_num_samples(num_samples, len(normal.mean))
    return report(_log_box_probability(checks.check_key(key), normal, count, two_sided))


class _BoxedNormal(NamedTuple):
    """The user's four arrays, in one floating type."""

    mean: Numbers  # (d,)
    cov: Numbers  # (d, d)
    lower: Numbers  # (d,)
    upper: Numbers  # (d,)


def _check_normal(
    mean: NumbersLike, cov: NumbersLike, lower: NumbersLike, upper: NumbersLike
) -> tuple[_BoxedNormal, bool]:
    """The checked arrays, and whether some coordinate may be bounded on both sides."""
    dtype = checks.float_dtype(mean, cov)
    mean, cov = checks.as_floats(mean=mean, cov=cov)
    checks.check_shape("mean", mean, ("d",))
    d = len(mean)
    checks.check_shape("cov", cov, (d, d))
    remedy = "For a time series use sample_smoothing or log_marginal_likelihood."
    checks.check_size("The dimension", d, checks.MAX_DENSE, remedy)
    checks.check_finite(mean=mean)
    checks.check_covariance("cov", cov)

    given_lower = checks.as_array("lower", lower)
    given_upper = checks.as_array("upper", upper)
    _check_bound("lower", given_lower, d)
    _check_bound("upper", given_upper, d)
    lower = _rounded_bound(given_lower, d, dtype)
    upper = _rounded_bound(given_upper, d, dtype)
    normal = _BoxedNormal(mean=mean, cov=cov, lower=lower, upper=upper)
    if checks.is_traced((lower, upper)):
        return normal, True

    is_empty = lower >= upper
    if is_empty.any():
        i = int(is_empty.argmax())
        low = np.broadcast_to(given_lower, d)[i]
        high = np.broadcast_to(given_upper, d)[i]
        message = f"lower must be below upper, but lower[{i}] is {low} and upper[{i}] is {high}"
        if low < high:
            message += f", which {dtype} cannot tell apart"
        raise ValueError(message)
    has_both_bounds = (lower > -HUGE) & (upper < HUGE)
    return normal, bool(has_both_bounds.any())


def _check_bound(name: str, bound: Numbers, d: int) -> None:
    """Refuse a bound that is neither (d,) nor a scalar, or that holds NaN."""
    checks.check_shape(name, bound, (d,), ())
    if not checks.is_traced(bound):
        checks.check_entries(name, bound, np.isnan(np.asarray(bound)), "not be NaN")


def _rounded_bound(bound: Numbers, d: int, dtype: np.dtype) -> Numbers:
    """The bound as (d,) in this type. Beyond `HUGE` all are alike, so none needs to overflow."""
    if checks.is_traced(bound):
        return jnp.broadcast_to(bound, d).astype(dtype)
    in_float64 = np.broadcast_to(bound, d).astype(float)
    return np.clip(in_float64, -2 * HUGE, 2 * HUGE).astype(dtype)


def _invalid_input(mean: Array, lower: Array, upper: Array) -> Failures:
    """The failure for traced arrays, whose values `_check_normal` could not see."""
    valid = (lower < upper).all() & jnp.isfinite(mean).all()
    return {(Cause.INPUT, "The mean must be finite, and lower must be below upper."): ~valid}


@compiled("count", "two_sided", optimised=True)
def _truncated_normal(
    key: Array, normal: _BoxedNormal, budget: Array, count: int, two_sided: bool
) -> tuple[Draws, Failures]:
    # Rejection has no slope, and that of the final shift by the mean alone would mislead.
    mean, cov, lower, upper = map(jnp.asarray, lax.stop_gradient(normal))
    box = centred_box(mean, lower, upper)
    dependence = find_dependence(cov, box, two_sided)
    seed = seed_of(key)
    regular_cov, regular_box = dependence.regular_problem(cov, box)
    allowed = functools.partial(dependence.inside, box=box)
    z, rate, failures = sample_box(
        seed, regular_cov, regular_box, count, budget, two_sided, allowed
    )

    # If the slack mattered, many draws would lie within it of a wall.
    num_clear = dependence.inside(z, box, leeway=-1).sum()
    num_clear = jnp.where(num_clear > 0, num_clear + _NEAR_A_WALL_BY_CHANCE, 0)
    failures |= hinges_on_rounding(num_clear, count)
    failures |= _invalid_input(mean, lower, upper)

    z = dependence.complete(z)
    ok = succeeded(failures)
    samples = jnp.clip(mean + z.T, lower, upper)  # Adding the mean can round a draw across a bound.
    return Draws(samples=nan_unless(ok, samples), acceptance_rate=rate, ok=ok), failures


@compiled("count", "two_sided", optimised=True)
def _log_box_probability(
    key: Array, normal: _BoxedNormal, count: int, two_sided: bool
) -> tuple[Estimate, Failures]:
    mean, cov, lower, upper = map(jnp.asarray, normal)
    u = uniforms(seed_of(key), (len(mean), count), mean.dtype)
    box = centred_box(mean, lower, upper)
    dependence = find_dependence(cov, box, two_sided)
    regular_cov, regular_box = dependence.regular_problem(cov, box)
    draws, rounding_error, failures = weigh_box(regular_cov, regular_box, u, two_sided)

    inside = dependence.inside(draws.z, box, leeway=0)
    nearly_inside = dependence.inside(draws.z, box, leeway=1)
    weights = jnp.exp(draws.log_weight - draws.log_weight.max())
    doubt = hinges_on_rounding(weights.sum(where=inside), weights.sum(where=nearly_inside))
    is_regular = dependence.free.all()
    failures |= {cause: happened & ~is_regular for cause, happened in doubt.items()}
    failures |= _invalid_input(mean, lower, upper)

    # Whether a draw is inside has no slope, so a singular problem has no derivatives.
    log_weight = jnp.where(inside, draws.log_weight, -jnp.inf)
    value, stderr = log_mean(log_weight)
    value = derivative_only_if(is_regular, value)
    overflow = f"The probability overflowed. Try to {FLOAT64}."
    failures[Cause.OVERFLOW, overflow] = ~jnp.isfinite(value)
    value, stderr = nan_unless(succeeded(failures), (value, jnp.hypot(stderr, rounding_error)))
    # Uneven weights only put the estimate in doubt, so it is kept.
    failures |= uneven_weights(log_weight, f"Raise num_samples, or {FLOAT64}.")
    return Estimate(value=value, stderr=stderr, ok=succeeded(failures)), failures
