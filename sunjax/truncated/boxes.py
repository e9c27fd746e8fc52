"""A multivariate normal in a box: exact draws, and the box's probability."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from sunjax.inputs import checks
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


def _check_problem(mean: Any, cov: Any, lower: Any, upper: Any) -> tuple[list[Array], bool]:
    """The four arrays, and whether some coordinate may be bounded on both sides."""
    dtype = checks.float_dtype(mean, cov)
    mean, cov = checks.as_floats(mean=mean, cov=cov)
    checks.check_shape("mean", mean, ("d",))
    d = len(mean)
    checks.check_shape("cov", cov, (d, d))
    remedy = "For a time series use sample_smoothing or log_marginal_likelihood."
    checks.check_size("The dimension", d, checks.MAX_DENSE, remedy)
    checks.check_finite(mean=mean)
    checks.check_covariance("cov", cov)
    lower, upper = checks.as_array("lower", lower), checks.as_array("upper", upper)
    for name, bound in ("lower", lower), ("upper", upper):
        checks.check_shape(name, bound, (d,), ())
        if not checks.is_traced(bound):
            checks.check_entries(name, bound, np.isnan(bound), "not be NaN")

    def rounded(bound: Any) -> Any:
        if checks.is_traced(bound):
            return jnp.broadcast_to(bound, d).astype(dtype)
        return np.clip(np.broadcast_to(bound, d).astype(float), -2 * HUGE, 2 * HUGE).astype(dtype)

    low, high = rounded(lower), rounded(upper)
    if checks.is_traced((low, high)):
        return [mean, cov, low, high], True
    for i in np.flatnonzero(low >= high)[:1]:
        given = [np.broadcast_to(bound, d)[i] for bound in (lower, upper)]
        raise ValueError(
            f"lower must be below upper, but lower[{i}] is {given[0]} and upper[{i}] is {given[1]}"
            + (f", which {dtype} cannot tell apart" if given[0] < given[1] else "")
        )
    return [mean, cov, low, high], bool(((low > -HUGE) & (high < HUGE)).any())


def _bad_bounds(mean: Array, lower: Array, upper: Array) -> Failures:
    valid = (lower < upper).all() & jnp.isfinite(mean).all()
    return {(Cause.INPUT, "The mean must be finite, and lower must be below upper."): ~valid}


def truncated_normal(
    key: Array,
    mean: ArrayLike,
    cov: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    num_samples: int,
    *,
    max_proposals: float | None = None,
) -> Draws:
    """Exact independent draws (R, d) of N(mean, cov) given lower < x < upper.

    `mean` is (d,) and `cov` (d, d), which may be singular. The bounds are (d,) or scalars, and may
    be infinite. The method is rejection from Botev's (2017) minimax tilted proposal, whose
    acceptance falls exponentially with d. It gives up if it would need more than `max_proposals`.

    Args:
        key: a random key, such as `jax.random.key(0)`.
        mean: (d,).
        cov: (d, d).
        lower: (d,) or a scalar. It may be −inf.
        upper: the same, and may be inf.
        num_samples: R, the number of draws. It is static under `jit`.
        max_proposals: the budget of proposals. If it runs out, `ok` is False.

    Returns:
        `Draws` (R, d).

    Example:
        >>> draws = sunjax.truncated_normal(jax.random.key(0), [0, 0], np.eye(2), 1, np.inf, 100)
        >>> bool(draws.samples.min() > 1)
        True
    """
    arrays, two_sided = _check_problem(mean, cov, lower, upper)
    count = checks.check_num_samples(num_samples, len(arrays[0]))
    budget = check_budget(max_proposals, count)
    return report(_truncated_normal(checks.check_key(key), *arrays, budget, count, two_sided))


@compiled("count", "two_sided", optimised=True)
def _truncated_normal(
    key: Array,
    mean: Array,
    cov: Array,
    lower: Array,
    upper: Array,
    budget: Array,
    count: int,
    two_sided: bool,
) -> tuple[Draws, Failures]:
    box = centred_box(mean, lower, upper)
    dependence = find_dependence(cov, box, two_sided)
    allowed = functools.partial(dependence.inside, box=box)
    z, rate, failures = sample_box(
        seed_of(key), *dependence.reduce(cov, box), count, budget, two_sided, allowed
    )
    # If the slack mattered, many draws would lie within it of a wall.
    clear = dependence.inside(z, box, leeway=-1).sum()
    failures |= hinges_on_rounding(clear + 3 * (clear > 0), count) | _bad_bounds(mean, lower, upper)
    z = dependence.complete(z)
    ok = succeeded(failures)
    # Adding the mean back can round a draw across its bound.
    return Draws(nan_unless(ok, jnp.clip(mean + z.T, lower, upper)), rate, ok), failures


def log_box_probability(
    key: Array,
    mean: ArrayLike,
    cov: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    num_samples: int,
) -> Estimate:
    """An estimate of log P(lower < x < upper) for x ~ N(mean, cov), by minimax tilting.

    Shapes are as in `truncated_normal`. The estimate of the probability is unbiased, is exact for
    independent coordinates, and is differentiable in all four arrays unless `cov` is singular.

    Args:
        key: a random key, such as `jax.random.key(0)`.
        mean: (d,).
        cov: (d, d).
        lower: (d,) or a scalar. It may be −inf.
        upper: the same, and may be inf.
        num_samples: R, the number of draws. It is static under `jit`.

    Returns:
        An `Estimate`.

    Example:
        >>> estimate = sunjax.log_box_probability(jax.random.key(0), [0], [[1]], 0, np.inf, 100)
        >>> print(f"{np.exp(estimate.value):.2f}")
        0.50
    """
    arrays, two_sided = _check_problem(mean, cov, lower, upper)
    count = checks.check_num_samples(num_samples, len(arrays[0]))
    return report(_log_box_probability(checks.check_key(key), *arrays, count, two_sided))


@compiled("count", "two_sided", optimised=True)
def _log_box_probability(
    key: Array, mean: Array, cov: Array, lower: Array, upper: Array, count: int, two_sided: bool
) -> tuple[Estimate, Failures]:
    u = uniforms(seed_of(key), (len(mean), count), mean.dtype)
    box = centred_box(mean, lower, upper)
    dependence = find_dependence(cov, box, two_sided)
    (z, log_weight, _), rounding, failures = weigh_box(*dependence.reduce(cov, box), u, two_sided)
    inside, nearly = (dependence.inside(z, box, leeway) for leeway in (0, 1))
    weights = jnp.exp(log_weight - log_weight.max())
    doubt = hinges_on_rounding(weights.sum(where=inside), weights.sum(where=nearly))
    failures |= {cause: x & ~dependence.free.all() for cause, x in doubt.items()}
    failures |= _bad_bounds(mean, lower, upper)
    # A draw that counts or not gives no slope, so a singular problem has no derivatives.
    log_weight = jnp.where(inside, log_weight, -jnp.inf)
    value, stderr = log_mean(log_weight)
    value = derivative_only_if(dependence.free.all(), value)
    overflow = f"The probability overflowed. Try to {FLOAT64}."
    failures[Cause.OVERFLOW, overflow] = ~jnp.isfinite(value)
    value, stderr = nan_unless(succeeded(failures), (value, jnp.hypot(stderr, rounding)))
    failures |= uneven_weights(log_weight, f"Raise num_samples, or {FLOAT64}.")
    return Estimate(value, stderr, succeeded(failures)), failures
