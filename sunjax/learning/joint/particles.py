"""A path of the states for each value of the parameters, and an estimate of its likelihood.

Paths are drawn backward in time from the Gaussian approximation (Frühwirth-Schnatter, 1994), and
weighted by the factors over the sites. Where those weights are uneven, each value has several
particles, which resample after each segment of the series. One of them is picked at the end. With
their mean weight it is as valid a proposal as a single path (Andrieu, Doucet and Holenstein, 2010).

Arrays end with the axes of the R particles and of the batch.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.kalman.recursions import Update
from sunjax.kalman.sites import Cavities, Sites, log_site_integral
from sunjax.kalman.smoother import Forward, scan_steps
from sunjax.learning.conditionals import Gaussian, Systems
from sunjax.numerics import banded
from sunjax.numerics.batched import T, diagonal, mul, root_and_inverse
from sunjax.numerics.resampling import systematic
from sunjax.numerics.uniforms import box_muller, substream, to_normal, uniform_at
from sunjax.outcomes.factors import log_ratios_in_order
from sunjax.runtime.compiling import compiled, repeated
from sunjax.runtime.waiting import at_hand, namespace

SEGMENT = 16  # Steps.
_WIDE = 0.1
_LATTICE = 8  # Points at which a step of several z is integrated.


def _given_next(mean: Array, P: Array, G: Any, W: Any, normals: Array) -> tuple[Array, Array]:
    """J and b for which J θ' + b draws the filtered state N(mean, P), given the next state θ'."""
    predicted = banded.sandwich(G, P) + banded.unfolded(W)
    whiten = root_and_inverse(predicted, diagonal(predicted))[1]
    explained = mul(whiten, banded.move(G, P))
    J = mul(T(explained), whiten)
    root = root_and_inverse(P - mul(T(explained), explained), diagonal(P))[0]
    return J, mean - mul(J, banded.move(G, mean)) + mul(root, normals)


def _log_ratios(given: tuple, signal: Array, uniforms: Any) -> Array:
    """Of the factors' mean to the sites' mean, for each step's z ~ N(signal, L L'): (n, R, B)."""
    factor, sites, L = given
    if signal.shape[1] == 1:
        factor, sites = jax.tree.map(lambda x: x[:, :, None], (factor, sites))
        cavity = Cavities(-signal / L, L)
        log_mass = factor.weigh(cavity, sites, -cavity.t).log_weight
        return (log_mass - log_site_integral(cavity, sites))[:, 0]
    given = factor, sites, L, signal, uniforms()
    given = jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], signal.shape[-1])), given)
    return jax.vmap(jax.vmap(_estimate_log_ratio, -1, -1))(*given)


def _estimate_log_ratio(factor: Any, sites: Sites, L: Array, signal: Array, u: Array) -> Array:
    """For one step of several z, without bias, from a lattice that the uniforms u (d, R) shift."""
    d = len(L)
    lattice = np.outer(2 * np.arange(d) + 1, np.arange(_LATTICE)) / _LATTICE
    u = (u[..., None] + lattice.astype(u.dtype)[:, None]).reshape(d, -1) % 1
    u = jnp.clip(2 * jnp.minimum(u, 1 - u), 1e-15, 1 - jnp.finfo(u.dtype).epsneg)
    each = log_ratios_in_order(factor, sites, L, jnp.repeat(signal, _LATTICE, 1), u)
    return jax.nn.logsumexp(each.reshape(-1, _LATTICE), 1) - math.log(_LATTICE)


def _ancestors(log_weight: Array, u: Array, count: int) -> Array:
    """`count` of each member's particles (R, B), by its uniform in u (1, B)."""
    pick = functools.partial(systematic, count=count)
    return jax.vmap(pick, 1, 1)(jax.nn.softmax(log_weight, 0), u)


def _take(x: Array, particles: Array | None) -> Array:
    if particles is None:
        return x
    return jnp.take_along_axis(x, particles.reshape((1,) * (x.ndim - 2) + particles.shape), -2)


def draw_paths(
    seed: Array,
    ids: Any,
    systems: Systems,
    sites: Sites,
    found: Gaussian,
    count: int,
    kept: int = 1,
) -> tuple[Array, Array, Array]:
    """The log of the mean weight (B,) of `count` particles, and x (q, kept, B) and the states
    (n, p, kept, B) of those that are `kept`.

    Each member's random numbers follow from its id number.
    """
    xp, seeds, q = namespace(), substream(seed, np.arange(4)).T, len(found.mean)
    rows = np.arange((2 * q + 1) * count).reshape(-1, count)
    u = uniform_at(seeds[0], rows, ids[:, None, None], found.mean.dtype)
    # A few x come from a wider law, which covers a tail that falls off slowly.
    wider = 1 if systems.steps.factor.is_gaussian else 1 + 2 / q**0.5
    e = box_muller(u[:, :q], u[:, q:-1]) * xp.where(u[:, -1:] < _WIDE, wider, 1).astype(u.dtype)
    odds = (e * e).sum(1).T * (1 - wider**-2) / 2 - q * math.log(wider)
    log_weight = -xp.logaddexp(math.log1p(-_WIDE), math.log(_WIDE) + odds)
    x = found.mean[:, None] + xp.moveaxis(xp.moveaxis(found.root, -1, 0) @ e, 0, -1)
    first = xp.concatenate([x, xp.ones_like(x[:1])]), log_weight
    given = systems._replace(a0=None, root=None, guess=None), sites, found.each
    return at_hand(_draw_paths(seeds, ids, *first, *given, kept))


@compiled("kept", size=repeated)
def _draw_paths(
    seeds: Array,
    ids: Any,
    x: Array,
    log_weight: Array,
    systems: Systems,
    sites: Sites,
    each: Forward,
    kept: int,
) -> tuple[Array, Array, Array]:
    steps, (_, count, size), dtype = systems.steps, x.shape, x.dtype
    (n, p), d = each.after.shape[:2], steps.H.shape[1]
    is_gaussian, resamples = steps.factor.is_gaussian, count > 1 and p > 0

    def uniforms(use: int, first: Any, *shape: int) -> Array:
        rows = jnp.arange(math.prod(shape), dtype=np.uint32) + first * np.uint32(math.prod(shape))
        return uniform_at(seeds[use], rows.reshape(*shape, 1), ids, dtype)

    def log_mean(log_weight: Array) -> Array:
        return jax.nn.logsumexp(log_weight, 0) - math.log(count)

    def step_back(state: Array, kernel: tuple[Array, Array]) -> tuple[Array, Array]:
        return (state := mul(kernel[0], state) + kernel[1]), state

    def segment(carry: tuple, inputs: tuple) -> tuple[tuple, tuple]:
        (state, origin, log_weight), (i, real, mean, P, G, W, X, H, offset, given) = carry, inputs
        signal, path = offset[:, :, None], jnp.zeros((SEGMENT, *state.shape), dtype)
        if X is not None:
            signal += jax.vmap(mul, (0, None))(X, _take(x, origin))
        if p:
            normals = to_normal(uniforms(1, i, SEGMENT, p, count))
            kernels = jax.vmap(_given_next)(_take(mean, origin), P, G, W, normals)
            state, path = lax.scan(step_back, state, kernels, reverse=True)
            signal += jax.vmap(mul)(H, path)
        if not is_gaussian:
            each = _log_ratios(given, signal, lambda: uniforms(2, i, SEGMENT, d, count))
            log_weight += jnp.where(real[:, None, None], each, 0).sum(0)
        if not resamples:
            return (state, origin, log_weight), (path, None)
        own, mean = np.arange(count, dtype=np.int32)[:, None], log_mean(log_weight)
        uneven = jnp.exp(2 * (log_weight - mean)).mean(0) > 1.5
        picked = jnp.where(uneven, _ancestors(log_weight, uniforms(3, i + 1, 1), count), own)
        carry = _take(state, picked), _take(origin, picked), jnp.where(uneven, mean, log_weight)
        return carry, (path, picked)

    def in_segments(x: Array) -> Array:
        x = jnp.broadcast_to(x, (n, *x.shape[1:]))
        x = jnp.concatenate([x, jnp.broadcast_to(x[-1], (-n % SEGMENT, *x.shape[1:]))])
        return x.reshape(len(x) // SEGMENT, SEGMENT, *x.shape[1:])

    def following(x: Array) -> Array:  # Nothing follows the last step.
        x = jnp.broadcast_to(x, (n, *x.shape[1:]))
        return jnp.concatenate([x[1:], jnp.zeros_like(x[:1])])

    def filtered(mean: Array, G: Any, update: Update, v: Array) -> tuple[Array, Array]:
        return (mean := banded.move(G, mean) + mul(update.K, mul(v, x))), mean

    # The filter's own means, for every x, would take more room than all else.
    means = scan_steps(filtered, x[:p], (steps.G, *each[:2]))[1]
    arrays = (
        means,
        each.after,
        *jax.tree.map(following, steps[:2]),
        systems.X,
        steps.H,
        steps.offset,
    )
    arrays += ((steps.factor, sites, steps.V_root),)
    real = np.arange(n + -n % SEGMENT).reshape(-1, SEGMENT) < n
    inputs = np.arange(len(real), dtype=np.uint32), real, *jax.tree.map(in_segments, arrays)
    origin = jnp.indices((count, size), np.int32)[0] if resamples else None  # Whose x each has.
    first = jnp.zeros((p, count, size), dtype), origin, log_weight
    (_, origin, log_weight), (paths, picked) = lax.scan(segment, first, inputs, reverse=True)

    if count > 1:
        chosen = _ancestors(log_weight, uniforms(3, 0, 1), kept)
        x, log_weight = _take(_take(x, origin), chosen), log_mean(log_weight)[None]
    if resamples:
        lineage = lax.scan(lambda at, row: (_take(row, at),) * 2, chosen, picked)[1]
        paths = jax.vmap(_take)(paths, lineage)
    states = lax.collapse(paths, 0, 2)[:n, :, :kept]
    if systems.basis is not None:
        states = jax.vmap(mul, (None, 0))(systems.basis[:, :p], states)
        states += mul(systems.basis[:, p:], x[p:-1])
    return log_weight[0], x[:-1], states
