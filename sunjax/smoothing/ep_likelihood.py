"""`ep_likelihood`: EP's log likelihood alone, with a gradient that takes one pass.

At EP's fixed point the log likelihood of ep.py is stationary in the sites. So its gradient is

    ∇ log Z  +  Σ_k ∇ log E_cavity factor_k,

with the sites and the cavities held constant. The first part is that of a Gaussian model, which the
smoother gives in closed form. The second is only in the outcome's own parameters. Nothing is
differentiated through the sweeps.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from sunjax.kalman.marginals import Wanted
from sunjax.kalman.sites import Cavities, Sites
from sunjax.kalman.state_space import StateSpace
from sunjax.models.model import DynamicProbit
from sunjax.models.observations import Problem, to_problem
from sunjax.models.seasons import seasons_as_columns
from sunjax.models.series import Series, padded, read_series
from sunjax.runtime.compiling import (
    compiled,
    nan_unless,
    own_rules,
    repeated,
    staged,
    without_derivatives,
)
from sunjax.runtime.failures import Failures, either, report, succeeded
from sunjax.runtime.padding import take_steps
from sunjax.smoothing.correlations import log_correction, needs_correction
from sunjax.smoothing.ep import Approximation, FittedSites, fit_sites, summarise
from sunjax.smoothing.sensitivity import following_sites, likelihood_gradient, without_roots
from sunjax.smoothing.starts import read_start

_ONLY_A_GRADIENT = (
    "ep_likelihood has only a first derivative. For higher ones, differentiate "
    "ep_smoother(model, y).log_likelihood, which has the same value."
)


class EPLikelihood(NamedTuple):
    """The approximate log likelihood that `ep_likelihood` gives, and a start for its next call.

    Attributes:
        value: the approximation of log p(y), with a correction where V is correlated.
        sites: the Gaussian terms that stand for the observations, to pass as `start=` in a later
            call. It is a pytree of arrays with time first, whose shapes depend only on those of y
            and the outcome. It has no derivatives.
        ok: whether the value can be trusted. If it is False, the value is NaN.
    """

    value: Array
    sites: Sites
    ok: Array


def ep_likelihood(
    model: DynamicProbit, y: ArrayLike, *, start: Sites | None = None
) -> EPLikelihood:
    """Approximate log p(y) by expectation propagation, for a training loop or a sampler.

    The value is the `log_likelihood` of `ep_smoother`. It is deterministic, and has a gradient in
    every array of the model, which is quicker to compile and to run than that of `ep_smoother`. A
    second derivative raises an error.

    The method replaces what each observation says by a Gaussian term, called a site, and runs the
    Kalman smoother until the sites settle. In a loop, hand each call the sites of the last one.

    Args:
        model: a `DynamicProbit` with m series and p states.
        y: (n,) or (n, m) the observations at n steps. NaN, None and `pd.NA` are missing.
        start: the `sites` of an earlier call. Those of a nearby model save time, and any others,
            or NaN, only take longer. Where the posterior may have several modes they are not used,
            so that they cannot change the answer.

    Returns:
        An `EPLikelihood`, with the `value`, the `sites` and `ok`. If `ok` is False, a warning says
        why, unless the call is under `jit`.

    Example:
        >>> def loss(log_W, sites):
        ...     model = sunjax.level(jnp.exp(log_W))
        ...     found = sunjax.ep_likelihood(model, [1, 1, 0, 1, None, 1], start=sites)
        ...     return -found.value, found.sites
        >>> (value, sites), slope = jax.value_and_grad(loss, has_aux=True)(-2.3, None)
        >>> print(f"{loss(-2.3 - 0.1 * slope, sites)[0]:.1f}")
        3.7
    """
    model, y = read_series(model, y)
    n = len(y)
    model, _ = seasons_as_columns(model, n)
    padded_model, series = padded(model, y)
    start = read_start(start, model, n, series)
    result = report(_ep_likelihood(padded_model, series.for_likelihood(model), start))
    return result._replace(sites=take_steps(result.sites, 0, n))


@staged()
def _ep_likelihood(
    model: DynamicProbit, series: Series, start: Sites | None
) -> tuple[EPLikelihood, Failures]:
    problem = to_problem(model, series)
    fitted = fit_sites(lax.stop_gradient(problem.system), start)
    return _conclude(problem, fitted, series.correlated)


@compiled("correlated", size=repeated)
def _conclude(
    problem: Problem, fitted: FittedSites | None, correlated: bool
) -> tuple[EPLikelihood, Failures]:
    """The user's result, whose value is NaN after any failure."""
    value, ep, failures = log_likelihood_at(problem, fitted, correlated)
    ok = succeeded(failures)
    return EPLikelihood(value=nan_unless(ok, value), sites=ep.sites, ok=ok), failures


class LikelihoodAtSites(NamedTuple):
    """EP's log likelihood at its fixed point."""

    value: Array  # It has a gradient, and is given whatever the failures.
    ep: Approximation
    failures: Failures


def log_likelihood_at(
    problem: Problem, fitted: FittedSites | None, correlated: bool
) -> LikelihoodAtSites:
    """EP's log likelihood at the fitted sites. `correlated` says whether V may be."""
    constant = lax.stop_gradient(problem)
    ep, smoothed, start = summarise(constant, fitted, Wanted(gradient=True))
    gradient = likelihood_gradient(smoothed, start, in_factor=None)
    value = _with_gradient(problem.system, ep.log_terms.sum(), gradient, ep.cavities, ep.sites)
    value += problem.log_constant.sum()
    if correlated and needs_correction(problem.system):
        # The correction is not stationary in the sites, so they must follow the model.
        value += log_correction(problem.system, following_sites(problem.system, ep.sites))
    failures = either(problem.failures, ep.failures(constant.system))
    return LikelihoodAtSites(value=value, ep=ep, failures=failures)


@jax.custom_jvp
def _with_gradient(
    system: StateSpace, value: Array, gradient: StateSpace, cavities: Cavities, sites: Sites
) -> Array:
    """The value, with this gradient in the system's matrices, and that of the factors' masses."""
    return value


@functools.partial(_with_gradient.defjvp, symbolic_zeros=True)
@own_rules()
def _with_gradient_jvp(
    primals: tuple[StateSpace, Array, StateSpace, Cavities, Sites],
    tangents: tuple[StateSpace, Array, StateSpace, Cavities, Sites],
) -> tuple[Array, Array]:
    """The gradient times the system's change. An array that does not change costs nothing."""
    system, value, gradient, cavities, sites = without_derivatives(primals, _ONLY_A_GRADIENT)
    change = without_roots(tangents[0])
    is_changed = jax.tree.map(lambda tangent: not isinstance(tangent, SymbolicZero), change)
    in_factor = system.steps.factor.mass_gradient(cavities, sites, is_changed.steps.factor)
    gradient = gradient._replace(steps=gradient.steps._replace(factor=in_factor))

    def term(slope: Array, tangent: Array, is_changed: bool) -> Array | int:
        return (slope * tangent).sum() if is_changed else 0

    terms = jax.tree.map(term, gradient, change, is_changed)
    return value, sum(jax.tree.leaves(terms), jnp.zeros_like(value))
