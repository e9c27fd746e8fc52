"""The log likelihood of a hierarchy's units, with its gradient in x, u and w.

If states are left to integrate out, it is EP's approximation. That is stationary in the sites, so
its gradient needs no derivative of the sweeps: ep_sweep.py has it in closed form, in the arrays of
each unit's system, and JAX carries it back from those to x, u and w.

A point's sites start from those of the points before it, so that one sweep is mostly enough. The
units go a batch at a time, which keeps them in a CPU's cache.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.inputs.types import Numbers
from sunjax.kalman.sites import Sites
from sunjax.learning.chains.ep_sweep import VaryingArrays, sweep_with_gradient
from sunjax.learning.chains.hierarchy import UnitBatch, UnitModel
from sunjax.learning.conditionals import Systems
from sunjax.outcomes.factors import Tilted
from sunjax.runtime.compiling import blank_like, select
from sunjax.runtime.iterating import Tolerances
from sunjax.smoothing.sweeps import Progress, run_sweeps

_MOST_SWEEPS = 8  # At one point. Any beyond the tolerable lowers its likelihood.
# The *mismatch* is about the error that stale sites leave in a log likelihood. This much for each
# unit is lost in the error of a trajectory's steps.
_TOLERABLE_MISMATCH = 0.05
# Sites that lag behind the point act as friction, which adds up over the units. So at the ends of a
# trajectory, each unit's mismatch must be as small as this.
_STRICT_MISMATCH = 0.0005


class Variables(NamedTuple):
    """What the likelihood depends on, or its gradient in that."""

    x: Array  # (k, S) The units' parameters.
    u: Array  # (j, S) Their sampled coefficients.
    w: Array  # (Q,) The shared coefficients.


class LogLikelihood(NamedTuple):
    """The log likelihood of all units."""

    value: Array
    gradient: Variables
    sites: tuple[Sites, ...]  # Those at which EP ended, for each stack.


class _Sum(NamedTuple):
    """The log likelihood of some units, with its gradient."""

    value: Array
    gradient: Variables


def log_likelihood(
    model: UnitModel,
    batches: tuple[UnitBatch, ...],
    variables: Variables,
    sites: tuple[Sites, ...],
    is_strict: Array,
) -> LogLikelihood:
    """The sum of the units' log likelihoods, its gradient, and EP's new sites.

    Args:
        model: of one unit.
        batches: the stacks of the units' data.
        variables: where to take the likelihood.
        sites: where EP starts, for each stack. Their precisions are relative to those that are
            guessed from y alone, so that they follow the outcome's parameters. NaN stands for that
            guess itself. The new sites have the same form.
        is_strict: whether the sites must be refitted closely.
    """

    def add_batch(total: _Sum, inputs: tuple[UnitBatch, Sites]) -> tuple[_Sum, Sites]:
        batch, batch_sites = inputs
        units = batch.units
        batch_variables = Variables(x=variables.x[:, units], u=variables.u[:, units], w=variables.w)
        if model.is_exact:
            part = _exactly(model, batch, batch_variables)
        else:
            part, batch_sites = _by_ep(model, batch, batch_variables, batch_sites, is_strict)
        gradient = Variables(
            x=total.gradient.x.at[:, units].add(part.gradient.x),
            u=total.gradient.u.at[:, units].add(part.gradient.u),
            w=total.gradient.w + part.gradient.w,
        )
        return _Sum(value=total.value + part.value, gradient=gradient), batch_sites

    total = _Sum(value=jnp.zeros(()), gradient=jax.tree.map(jnp.zeros_like, variables))
    new_sites = []
    for stack, stack_sites in zip(batches, sites, strict=True):
        total, refitted = lax.scan(add_batch, total, (stack, stack_sites))
        new_sites.append(refitted)
    return LogLikelihood(value=total.value, gradient=total.gradient, sites=tuple(new_sites))


def _shift(batch: UnitBatch, w: Array) -> Array:
    """The part (n, m, B) of a batch's signal that the shared coefficients give."""
    num_fixed = batch.columns.shape[2]
    from_fixed = jnp.sum(batch.columns * w[:num_fixed, None], 2)
    if batch.places.size == 0:
        return from_fixed
    at_each_step = w[batch.places]
    from_others = jnp.sum(batch.loadings * at_each_step[:, None], 2)
    return from_fixed + from_others


def _exactly(model: UnitModel, batch: UnitBatch, variables: Variables) -> _Sum:
    """The log likelihood of a batch's real units, if nothing is left to integrate out."""

    def total(variables: Variables) -> Array:
        shift = _shift(batch, variables.w)
        by_unit = model.log_likelihood(batch.data, variables.x, variables.u, shift)
        return by_unit.sum(where=batch.is_real)

    value, gradient = jax.value_and_grad(total)(variables)
    return _Sum(value=value, gradient=gradient)


def _by_ep(
    model: UnitModel, batch: UnitBatch, variables: Variables, start: Sites, is_strict: Array
) -> tuple[_Sum, Sites]:
    """EP's log likelihood of a batch's real units, and the sites at which it ended."""

    def systems_at(variables: Variables) -> tuple[VaryingArrays, Systems]:
        shift = _shift(batch, variables.w)
        systems = model.systems(batch.data, variables.x, variables.u, shift)
        return VaryingArrays.of(systems), systems

    def of_real_units(slope: Array, array: Array) -> Array:
        """The slope in an array, summed over the axes along which that array has one value."""
        constant_axes = [axis for axis, size in enumerate(array.shape) if size == 1]
        return jnp.where(batch.is_real, slope, 0).sum(constant_axes, keepdims=True)

    arrays, pull_back, systems = jax.vjp(systems_at, variables, has_aux=True)
    tolerable = _TOLERABLE_MISMATCH * batch.is_real.sum()
    findings, sites = _fit_sites(systems, batch, start, is_strict, tolerable)
    # Sites that are far off can make the value far too high, so any excess mismatch is taken off.
    value = findings.log_likelihoods.sum(where=batch.is_real)
    value -= jnp.maximum(findings.mismatch - tolerable, 0)
    (gradient,) = pull_back(jax.tree.map(of_real_units, findings.slopes, arrays))
    return _Sum(value=value, gradient=gradient), sites


class _Findings(NamedTuple):
    """What is kept of a sweep, beside its sites."""

    log_likelihoods: Array  # (B,)
    slopes: VaryingArrays  # Their gradients.
    mismatch: Array  # Summed over the real units.


def _fit_sites(
    systems: Systems, batch: UnitBatch, start: Sites, is_strict: Array, tolerable: Numbers
) -> tuple[_Findings, Sites]:
    """Sweep until the mismatch is small. Both sets of sites are relative to the systems' guess."""

    @functools.partial(jax.jit, inline=True)  # So `blank_like` and the loop share one trace.
    def refit(sites: Sites) -> tuple[Tilted, _Findings]:
        sweep = sweep_with_gradient(systems, sites)
        findings = _Findings(
            log_likelihoods=sweep.log_likelihoods,
            slopes=sweep.slopes,
            mismatch=jnp.zeros(()),  # It is known only once the sites have been updated.
        )
        return sweep.tilted, findings

    def assess(_: _Findings, findings: _Findings, progress: Progress) -> tuple[_Findings, Array]:
        # To second order, twice the Kullback-Leibler divergence by which a refit moves each z.
        divergences = progress.shift**2 + progress.sharpening**2 / 2
        mismatch = divergences.sum(where=batch.is_real)
        return findings._replace(mismatch=mismatch), mismatch

    guess = systems.guess
    if systems.steps.factor.is_gaussian:
        _, findings = refit(guess)
        return findings, start

    scale = jnp.where(guess.precision > 0, guess.precision, 1)
    sites = Sites(precision=start.precision * scale, location=start.location)
    sites = select(jnp.isfinite(sites.slope), sites, guess)
    blank = blank_like(lambda: refit(sites)[1])
    aim = jnp.where(is_strict, _STRICT_MISMATCH * batch.is_real.sum(), tolerable)
    end, _ = run_sweeps(refit, assess, sites, blank, Tolerances(aim=aim, accept=aim), _MOST_SWEEPS)
    fitted = end.sweep.sites
    return end.found, Sites(precision=fitted.precision / scale, location=fitted.location)
