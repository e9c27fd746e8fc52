"""The loop of a fit: climb the likelihood, then measure its curvature at the top."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from sunjax.learning import curvature
from sunjax.learning.likelihood import estimate_likelihood
from sunjax.learning.quasi_newton import quasi_newton
from sunjax.models.model import DynamicProbit
from sunjax.runtime.compiling import select
from sunjax.runtime.failures import Failures, succeeded
from sunjax.runtime.progress import show_fit
from sunjax.runtime.results import Estimate

_FLAT_GRADIENT = 3e-4
_SMALLEST_GAIN = 1e-4  # In log likelihood: anything less is no progress.
_GAIN_LEFT = 0.02  # A fit has converged if the curvature promises no more than this.


class FitResult(NamedTuple):
    """The best point that a fit saw. It is returned even if `ok` is False."""

    params: Any
    model: DynamicProbit
    log_likelihood: Estimate
    stderr: Any  # Like params, from the curvature. NaN where the maximum is not interior.
    path: Array  # (max_steps,) The best log likelihood after each step. The last value repeats.
    num_steps: Array
    converged: Array
    ok: Array  # It converged, and the likelihood there can be trusted.


class Settings(NamedTuple):
    """The static side of a call."""

    optimizer: optax.GradientTransformation | None
    num_samples: int
    max_steps: int
    standard_errors: bool
    progress: bool


class _Point(NamedTuple):
    """One evaluation of the loss, which is minus the log likelihood."""

    x: Array
    gradient: Array
    estimate: Estimate
    failures: Failures


class _Climb(NamedTuple):
    """The optimiser's progress."""

    x: Array  # The next point to evaluate.
    optimizer_state: optax.OptState
    best: _Point
    path: Array
    steps: Array
    idle: Array  # Steps since the last real gain.
    record: Array  # The log likelihood at that gain.


def maximise(
    key: Array, build: Callable[[Any], DynamicProbit], params: Any, y: Array, settings: Settings
) -> tuple[FitResult, Failures]:
    """`fit`, for arguments that have been checked."""
    start, unravel = ravel_pytree(params)
    default = settings.optimizer is None
    optimizer = quasi_newton() if default else optax.with_extra_args_support(settings.optimizer)
    patience, num_probes = 10 if default else 100, 2 * len(start) * settings.standard_errors

    def loss(params: Any) -> tuple[Array, tuple[Estimate, Failures]]:
        estimate, failures = estimate_likelihood(key, build(params), y, settings.num_samples)
        return -estimate.value.astype(start.dtype), (estimate, failures)

    def evaluate(x: Array) -> _Point:
        gradient, outcome = jax.grad(lambda x: loss(unravel(x)), has_aux=True)(x)
        return _Point(x, gradient, *outcome)

    def settled(climb: _Climb) -> Array:
        return ~(jnp.abs(climb.best.gradient).max() > _FLAT_GRADIENT) | (climb.idle >= patience)

    def climbing(climb: _Climb) -> Array:
        return (climb.steps == 0) | (~settled(climb) & (climb.steps < settings.max_steps))

    def advance(climb: _Climb, point: _Point) -> _Climb:
        value, noise = point.estimate.value, point.estimate.stderr
        # Within the noise the value cannot rank two points, so the flatter one wins.
        gain = value - climb.best.estimate.value
        flatter = jnp.abs(point.gradient).max() < jnp.abs(climb.best.gradient).max()
        level = flatter & (value > climb.path[-1] - noise / 4)
        better = ((gain > noise / 4) | level) & jnp.isfinite(point.gradient).all()
        best = select((climb.steps == 0) | better, point, climb.best)
        real_gain = value > climb.record + _SMALLEST_GAIN
        if settings.progress:
            jax.debug.callback(show_fit, climb.steps, best.estimate.value)

        params, gradient = unravel(point.x), unravel(point.gradient)
        extra = (
            {"noise": noise} if default else {"grad": gradient, "value_fn": lambda p: loss(p)[0]}
        )
        updates, state = optimizer.update(
            gradient, climb.optimizer_state, params, value=-value.astype(start.dtype), **extra
        )
        highest = jnp.fmax(climb.path[-1], value)
        return _Climb(
            x=point.x + ravel_pytree(updates)[0],
            optimizer_state=optax.tree.cast_like(state, climb.optimizer_state),
            best=best,
            path=jnp.where(jnp.arange(settings.max_steps) >= climb.steps, highest, climb.path),
            steps=climb.steps + 1,
            idle=jnp.where(real_gain, 0, climb.idle + 1),
            record=jnp.where(real_gain, value, climb.record),
        )

    def one_evaluation(carry: tuple) -> tuple:
        # Climbing and measuring the curvature share this one call, so it is compiled only once.
        climb, probe, turns = carry
        centre = climb.best.x
        point = evaluate(jnp.where(climbing(climb), climb.x, centre + probe.offset(centre)))
        return lax.cond(
            climbing(climb),
            lambda: (advance(climb, point), probe, turns),
            lambda: (climb, probe.record(centre, point.gradient - climb.best.gradient), turns + 1),
        )

    def unfinished(carry: tuple) -> Array:
        climb, probe, turns = carry
        allowed = turns < curvature.MAX_TURNS_PER_PARAMETER * len(start)
        usable = jnp.isfinite(climb.best.gradient).all()
        return climbing(climb) | ((probe.turn < num_probes) & allowed & usable)

    shapes = jax.eval_shape(lambda: loss(params)[1])
    blank = _Point(start, start, *jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes))
    path, zero = jnp.full(settings.max_steps, jnp.nan, y.dtype), jnp.zeros((), jnp.int32)
    first = _Climb(
        start, optimizer.init(params), blank, path, zero, zero, jnp.array(-jnp.inf, y.dtype)
    )
    climb, probe, _ = lax.while_loop(
        unfinished, one_evaluation, (first, curvature.first_probe(start), 0)
    )

    x, gradient, estimate, failures = climb.best
    cov, gain_left = curvature.assess(probe.hessian, gradient)
    converged = (gain_left < _GAIN_LEFT) if settings.standard_errors else settled(climb)
    converged &= jnp.isfinite(gradient).all()
    message = (
        "The fit did not converge. Raise max_steps, start elsewhere, or rescale the parameters."
    )
    failures = {**failures, (9, message): ~converged}
    params, stderr = unravel(x), unravel(jnp.sqrt(jnp.diag(cov)))
    ok = succeeded(failures)
    result = FitResult(
        params, build(params), estimate, stderr, climb.path, climb.steps, converged, ok
    )
    return result, failures
