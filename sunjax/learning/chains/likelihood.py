"""The log likelihood of a hierarchy's units, with its gradient in x, u and w.

EP's is stationary in the sites, so its gradient is the smoother's closed form, plus that of each
factor's mass. A point's sites start from those of the points before it, so that one sweep is
mostly enough. The units go a batch at a time, which keeps them in a CPU's cache.
"""

import functools
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.kalman.posterior import Posterior
from sunjax.kalman.sites import Cavities, Sites, log_site_integral
from sunjax.kalman.smoother import Forward, run_backward, run_forward
from sunjax.kalman.state_space import Steps
from sunjax.learning.chains.hierarchy import UnitBatch, UnitModel
from sunjax.learning.conditionals import Systems, without_negative_sites
from sunjax.numerics.batched import T, diagonal, identity, matvec, mul, root_and_inverse
from sunjax.outcomes.factors import Tilted
from sunjax.runtime.compiling import blank_like, select
from sunjax.runtime.iterating import Tolerances
from sunjax.smoothing.sweeps import Progress, run_sweeps

_MOST_SWEEPS = 8
# The mismatch is about the error that stale sites leave in a log likelihood. This much for each
# unit is lost in the error of a trajectory's steps.
_TOLERABLE_MISMATCH = 0.05
# Sites that lag behind the point act as friction, which adds up over the units. So some need this.
_STRICT_MISMATCH = 0.0005


class Start(NamedTuple):
    """Where EP starts."""

    # Their precision is relative to that from y alone, which follows the outcome's parameters. NaN
    # stands for that guess itself.
    sites: Sites
    is_strict: Array  # Whether they must be refitted closely.


class Variables(NamedTuple):
    """What the likelihood depends on."""

    x: Array  # (k, S)
    u: Array  # (j, S)
    w: Array  # (Q,)


class _Swept(NamedTuple):
    """What is kept of a sweep."""

    values: Array  # (B,)
    slopes: Systems
    mismatch: Array  # Of all real units.


class _Found(NamedTuple):
    """Of a batch's real units."""

    value: Array
    gradient: Variables


def log_likelihood(
    model: UnitModel,
    batches: tuple[UnitBatch, ...],
    at: Variables,
    sites: tuple[Sites, ...],
    is_strict: Array,
) -> tuple[Array, Variables, tuple[Sites, ...]]:
    """The sum over the units, its gradient, and each stack's new sites. See also `Start`."""

    def add(
        total: tuple[Array, Variables], inputs: tuple[UnitBatch, Sites]
    ) -> tuple[tuple[Array, Variables], Sites]:
        value, gradient = total
        batch, start = inputs
        own = Variables(at.x[:, batch.units], at.u[:, batch.units], at.w)
        found, refitted = (_exactly if model.is_exact else _by_ep)(
            model, batch, own, Start(start, is_strict)
        )
        gradient = Variables(
            x=gradient.x.at[:, batch.units].add(found.gradient.x),
            u=gradient.u.at[:, batch.units].add(found.gradient.u),
            w=gradient.w + found.gradient.w,
        )
        return (value + found.value, gradient), refitted

    total = jnp.zeros(()), jax.tree.map(jnp.zeros_like, at)
    new_sites = []
    for stack in zip(batches, sites, strict=True):
        total, refitted = lax.scan(add, total, stack)
        new_sites.append(refitted)
    return *total, tuple(new_sites)


def _shift(batch: UnitBatch, w: Array) -> Array:
    """The shared part (n, m, B) of the signal."""
    fixed = (batch.columns * w[: batch.columns.shape[2], None]).sum(2)
    if not batch.places.size:
        return fixed
    return fixed + (batch.loadings * w[batch.places][:, None]).sum(2)


def _exactly(
    model: UnitModel, batch: UnitBatch, at: Variables, start: Start
) -> tuple[_Found, Sites]:
    def total(at: Variables) -> Array:
        return model.log_likelihood(batch.data, at.x, at.u, _shift(batch, at.w)).sum(
            where=batch.is_real
        )

    value, gradient = jax.value_and_grad(total)(at)
    return _Found(value, gradient), start.sites


def _varying(systems: Systems) -> Systems:
    """The arrays that depend on the variables."""
    return systems._replace(steps=_without_H(systems.steps), X=None, guess=None)


def _without_H(steps: Steps) -> Steps:
    return Steps._make(
        None if name in ("H", "V_root") else x for name, x in steps._asdict().items()
    )


def _by_ep(model: UnitModel, batch: UnitBatch, at: Variables, start: Start) -> tuple[_Found, Sites]:
    def systems_at(at: Variables) -> tuple[Systems, Systems]:
        systems = model.systems(batch.data, at.x, at.u, _shift(batch, at.w))
        return _varying(systems), systems

    varying, pull_back, systems = jax.vjp(systems_at, at, has_aux=True)
    tolerable = _TOLERABLE_MISMATCH * batch.is_real.sum()

    def of_real_units(slope: Array, like: Array) -> Array:
        """Summed over the axes along which the array itself is constant."""
        constant = [i for i, size in enumerate(like.shape) if size == 1]
        return jnp.where(batch.is_real, slope, 0).sum(constant, keepdims=True)

    @functools.partial(jax.jit, inline=True)  # One trace gives its shapes too.
    def refit(sites: Sites) -> tuple[Tilted, _Swept]:
        tilted, values, slopes = _one_pass(systems, sites)
        return tilted, _Swept(values, slopes, jnp.zeros(()))

    def assess(_: _Swept, found: _Swept, progress: Progress) -> tuple[_Swept, Array]:
        mismatch = (progress.shift**2 + progress.sharpening**2 / 2).sum(where=batch.is_real)
        return found._replace(mismatch=mismatch), mismatch

    if systems.steps.factor.is_gaussian:
        sites, found = start.sites, refit(systems.guess)[1]
    else:
        unit = jnp.where(systems.guess.precision > 0, systems.guess.precision, 1)
        sites = Sites(start.sites.precision * unit, start.sites.location)
        sites = select(jnp.isfinite(sites.slope), sites, systems.guess)
        blank = blank_like(lambda: refit(sites)[1])
        aim = jnp.where(start.is_strict, _STRICT_MISMATCH * batch.is_real.sum(), tolerable)
        end = run_sweeps(refit, assess, sites, blank, Tolerances(aim, aim), _MOST_SWEEPS)[0]
        sites, found = Sites(end.sweep.sites.precision / unit, end.sweep.sites.location), end.found
    # Sites that are far off can make the value far too high.
    value = found.values.sum(where=batch.is_real) - jnp.maximum(found.mismatch - tolerable, 0)
    (gradient,) = pull_back(jax.tree.map(of_real_units, found.slopes, varying))
    return _Found(value, gradient), sites


def _one_pass(systems: Systems, sites: Sites) -> tuple[Tilted, Array, Systems]:
    """The tilted laws, EP's log likelihood (B,), and its slopes in the `_varying` arrays."""
    factor, steps = systems.steps.factor, systems.steps._replace(factor=None, V_root=None)
    size = sites.precision.shape[-1]
    steps = jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], size)), steps)
    each, message = run_forward(steps, sites, systems.X, lambda at: at._replace(term_size=None))[1:]
    first = _condition_first(systems, jnp.moveaxis(message, 0, -1), each)

    def read(at: Posterior) -> tuple[Cavities, Array, Steps]:
        return at.cavities(), at.log_evidence(), _without_H(at.gradient_without_H())

    cavities, terms, in_steps = run_backward(steps, sites, first.each, read, first.correction, None)

    def log_mass(factor: chex.ArrayTree) -> tuple[Array, Tilted]:
        tilted = factor.tilted(cavities, sites)
        return tilted.log_mass.sum(), tilted

    if factor.is_gaussian:
        tilted, in_factor = factor.tilted(cavities), jax.tree.map(jnp.zeros_like, factor)
    else:
        in_factor, tilted = jax.grad(log_mass, has_aux=True)(factor)
        terms += (tilted.log_mass - log_site_integral(cavities, sites)).sum(1)
    value = first.log_overlap + (terms + systems.log_constant).sum(0)
    slopes = Systems(
        a0=first.slope_in_a0,
        root=first.slope_in_root,
        steps=in_steps._replace(factor=in_factor),
        X=None,
        guess=None,
        log_constant=jnp.ones_like(systems.log_constant),
    )
    return without_negative_sites(factor, tilted), value, slopes


class _First(NamedTuple):
    """The posterior of the first state and the columns, which is mean + root (correction + e)."""

    each: Forward  # The filter's means, which now act on (correction + e, 1).
    correction: Array  # What rounding took from the mean.
    log_overlap: Array  # The part of the log evidence that belongs to no step.
    slope_in_a0: Array
    slope_in_root: Array


def _condition_first(systems: Systems, message: Array, each: Forward) -> _First:
    """For the prior a0 + R ε, and the filter's message (q, q + 1, B)."""
    R, B = systems.root, message[:, :-1]
    precision = identity(B) + mul(T(R), mul(B, R))
    inverse = root_and_inverse(precision, 0 * diagonal(precision))[1]
    root = mul(R, T(inverse))
    whitened = matvec(T(root), -message[:, -1] - matvec(B, systems.a0))
    mean = systems.a0 + matvec(root, whitened)

    # If the data is far sharper than the prior, the slope at that mean is mostly rounding. One more
    # step of Newton's method, from the innovations themselves, takes that off.
    v = jax.vmap(matvec, (0, None))(each.v[:, :, :-1], mean) + each.v[:, :, -1]
    weighted = jax.vmap(matvec)(each.update.F_inverse, v)
    slope = -(each.v[:, :, :-1] * weighted[:, :, None]).sum((0, 1))
    correction = matvec(T(root), slope) - matvec(inverse, matvec(T(inverse), whitened))
    slope -= matvec(B, matvec(root, correction))
    deviation = matvec(T(inverse), whitened + correction)

    @jax.vmap
    def in_e(A: Array) -> Array:
        centre = matvec(A[:, :-1], mean) + A[:, -1]
        return jnp.concatenate([mul(A[:, :-1], root), centre[:, None]], 1)

    each = each._replace(
        v=in_e(each.v).at[:, :, -1].set(v),
        before=(in_e(each.before[0]), each.before[1]),
        after=(in_e(each.after[0]), each.after[1]),
    )
    return _First(
        each=each,
        correction=correction,
        log_overlap=jnp.log(diagonal(inverse)).sum(0) - (deviation**2).sum(0) / 2,
        slope_in_a0=slope,
        slope_in_root=slope[:, None] * deviation - mul(B, mul(root, inverse)),
    )
