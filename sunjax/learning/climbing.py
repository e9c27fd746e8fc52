"""One climb of an objective, and the measuring of its curvature at the top.

Both share one loop with one evaluation in it, so under `jit` that is compiled once.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from sunjax.kalman.sites import Sites
from sunjax.learning import curvature
from sunjax.learning.objective import Method, Objective, Point, evaluate
from sunjax.learning.quasi_newton import quasi_newton
from sunjax.numerics.linalg import dot
from sunjax.runtime import checks
from sunjax.runtime.compiling import blank_like, compiled, select, tangent_only
from sunjax.runtime.control import loop
from sunjax.runtime.progress import show_fit

_FLAT_GRADIENT = 3e-4
_NO_PROMISE = 2e-6  # In log likelihood: a step that promises less is not worth taking.
_SMALLEST_GAIN = 1e-4  # Anything less is no progress.


class Settings(NamedTuple):
    """The static side of a fit."""

    optimizer: optax.GradientTransformation | None
    num_samples: int
    max_steps: int
    standard_errors: bool
    progress: bool


class Climb(NamedTuple):
    """The state of the loop."""

    x: Array  # The next point to evaluate.
    optimizer_state: optax.OptState
    scale: Array  # Of each parameter, for the default optimiser.
    origin: tuple[Array, Array]  # The first point, and its gradient.
    best: Any  # A Point.
    sites: Sites  # The latest.
    path: Array
    steps: Array
    idle: Array  # Steps since the last real gain.
    record: Array  # The objective at that gain, or NaN before the first evaluation.
    highest: Array
    settled: Array
    climbing: Array
    probe: curvature.Probe
    probes: Array
    unfinished: Array


def _optimizer(settings: Settings) -> optax.GradientTransformationExtraArgs:
    own = settings.optimizer
    return quasi_newton() if own is None else optax.with_extra_args_support(own)


@compiled("settings")
def begin(objective: Objective, sites: Sites, settings: Settings) -> Climb:
    """The state at the starting parameters."""
    x, dtype = ravel_pytree(objective.params)[0], objective.series.y.dtype
    if settings.optimizer is not None:  # optax's line searches work in JAX's default float.
        x = x.astype(float)
    zero, unknown, yes = jnp.zeros((), jnp.int32), jnp.array(jnp.nan, dtype), jnp.array(True)
    return Climb(
        x=x,
        optimizer_state=_optimizer(settings).init(_as_seen(objective, x, settings)),
        scale=jnp.ones_like(x),
        origin=(x, x),
        best=None,
        sites=sites,
        path=jnp.full(settings.max_steps, unknown),
        steps=zero,
        idle=zero,
        record=unknown,
        highest=unknown,
        settled=~yes,
        climbing=yes,
        probe=curvature.first_probe(x),
        probes=zero,
        unfinished=yes,
    )


def _as_seen(objective: Objective, x: Array, settings: Settings) -> Any:
    """The user's optimiser sees the user's pytree."""
    return x if settings.optimizer is None else ravel_pytree(objective.params)[1](x)


def climb(objective: Objective, start: Climb, method: Method, settings: Settings) -> Climb:
    """Run the loop to its end."""

    def turn(at: Climb) -> Climb:
        point = evaluate(objective, at.x, at.sites, method)
        # Only a line search of the user's needs the objective. Without it the step is shared.
        needed = None if settings.optimizer is None else objective
        after = _take_in(needed, at._replace(best=at.best or point), point, method, settings)
        if settings.progress:
            show(jnp.where(at.climbing, at.steps, -1), after.best.value)
        return after

    show = show_fit if checks.is_eager() else functools.partial(jax.debug.callback, show_fit)
    if start.best is None and not checks.is_eager():
        blank = blank_like(lambda: evaluate(objective, start.x, start.sites, method))
        start = start._replace(best=blank)
    return loop(lambda at: at.unfinished, turn, start, rare=method.paths > 0)


@compiled("method", "settings")
def _take_in(objective: Any, at: Climb, point: Point, method: Method, settings: Settings) -> Climb:
    def probed() -> Climb:
        probe = at.probe.record(at.best.x, point.gradient - at.best.gradient)
        return at._replace(probe=probe, probes=at.probes + 1)

    at = lax.cond(at.climbing, lambda: _advance(objective, at, point, method, settings), probed)
    size, centre = len(at.x), at.best.x
    probing = at.probe.turn < 2 * size * settings.standard_errors
    probing &= at.probes < curvature.MAX_TURNS_PER_PARAMETER * size
    return at._replace(
        x=jnp.where(at.climbing, at.x, centre + at.probe.offset(centre)),
        sites=select(at.climbing & jnp.isfinite(point.value), point.sites, at.best.sites),
        unfinished=at.climbing | (probing & jnp.isfinite(at.best.gradient).all()),
    )


def _advance(objective: Any, at: Climb, point: Point, method: Method, settings: Settings) -> Climb:
    value, noise, first = point.value, point.likelihood.stderr, jnp.isnan(at.record)
    # Within the noise the value cannot rank two points, so the flatter one wins.
    flatter = jnp.abs(point.gradient).max() < jnp.abs(at.best.gradient).max()
    level = flatter & (value > at.highest - noise / 4)
    better = ((value - at.best.value > noise / 4) | level) & jnp.isfinite(point.gradient).all()
    best, highest = select(first | better, point, at.best), jnp.fmax(at.highest, value)
    real_gain = first | (value > at.record + _SMALLEST_GAIN)
    idle, steepest = jnp.where(real_gain, 0, at.idle + 1), jnp.abs(best.gradient).max()

    x, state = _propose(objective, at, point, method, settings)
    settled = ~(steepest > _FLAT_GRADIENT) | (idle >= (100 if settings.optimizer else 10))
    if settings.optimizer is None:
        nearly_flat = (jnp.abs(best.gradient * at.scale).max() < 0.03) | (idle >= 2)
        settled |= (state.promised < _NO_PROMISE) & nearly_flat
    later = jnp.arange(settings.max_steps) >= at.steps
    climbing = ~settled & (at.steps + 1 < settings.max_steps)
    # A second climb keeps the curvature of the first if its own way bore that out.
    origin = select(first, (point.x, point.gradient), at.origin)
    keep = climbing | at.probe.foretold(best.x, best.x - origin[0], best.gradient - origin[1])
    return at._replace(
        x=x,
        origin=origin,
        probe=select(keep, at.probe, curvature.first_probe(x)),
        optimizer_state=optax.tree.cast_like(state, at.optimizer_state),
        best=best,
        path=jnp.where(later, jnp.fmax(at.path[-1], highest), at.path),
        steps=at.steps + 1,
        idle=idle,
        record=jnp.where(real_gain, value, at.record),
        highest=highest,
        settled=settled,
        climbing=climbing,
    )


def _propose(
    objective: Any, at: Climb, point: Point, method: Method, settings: Settings
) -> tuple[Array, Any]:
    """The optimiser's next point, and its state."""

    def loss(params: Any) -> Array:
        x = ravel_pytree(params)[0]
        there = evaluate(objective, lax.stop_gradient(x), point.sites, method)
        return dot(there.gradient, tangent_only(x)) - there.value

    params, gradient = (_as_seen(objective, x, settings) for x in (point.x, point.gradient))
    extra: dict[str, Any] = {"grad": gradient, "value_fn": loss}
    if settings.optimizer is None:
        extra = {"noise": point.likelihood.stderr, "scale": at.scale}
    value = -point.value.astype(point.x.dtype)
    updates, state = _optimizer(settings).update(
        gradient, at.optimizer_state, params, value=value, **extra
    )
    return point.x + ravel_pytree(updates)[0], state


def go_on(at: Climb, checked: Point, wanted: Array, settings: Settings) -> Climb:
    """The state from which to climb another objective, if wanted. `checked` is that at the top."""
    zero, unknown, top = 0 * at.idle, jnp.nan * at.record, at.best
    at = at._replace(
        best=checked._replace(gradient=top.gradient), path=at.path + (checked.value - top.value)
    )
    afresh = at._replace(
        x=top.x,
        optimizer_state=at.optimizer_state if settings.optimizer else quasi_newton().init(top.x),
        scale=curvature.natural_units(at.probe.hessian, top.gradient),
        idle=zero,
        record=unknown,
        highest=unknown,
        climbing=wanted,
        probes=zero,
        unfinished=wanted,
    )
    return select(wanted, afresh, at)
