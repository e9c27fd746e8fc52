"""A path of the states for each value of the parameters, and an estimate of its likelihood.

A path begins with a draw of x, the first state and the columns' coefficients, from the Gaussian
approximation. Given x, the states are drawn backward in time (Frühwirth-Schnatter, 1994): with the
filtered state N(a, P), and θ' the state after it,

    θ ~ N(a + J (θ' − G a), P − J G P),    J = P G' (G P G' + W)⁻¹.

Each step multiplies the path's weight by the mean of its factors over that of its sites, given θ.
Where those weights are uneven, each value has several *particles*, which resample after each
segment of the series. One of them is picked at the end. With their mean weight it is as valid a
proposal as a single path (Andrieu, Doucet and Holenstein, 2010).

Arrays end with the axes of the R particles and of the B members of the batch. There are p states
that move, x has q entries, and a step has d factors.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.inputs.types import Numbers, Shape
from sunjax.kalman.recursions import Update
from sunjax.kalman.sites import Cavities, Sites, log_site_integral
from sunjax.kalman.smoother import Forward, scan_steps
from sunjax.kalman.state_space import Steps
from sunjax.learning.conditionals import Gaussian, Systems
from sunjax.numerics import banded
from sunjax.numerics.batched import T, diagonal, mul, root_and_inverse
from sunjax.numerics.uniforms import box_muller, substream, to_normal, uniform_at
from sunjax.outcomes.factors import Factor, log_ratios_in_order
from sunjax.runtime.compiling import compiled, repeated
from sunjax.runtime.waiting import at_hand, namespace
from sunjax.smoothing.ancestry import resample, trace_lineage

SEGMENT = 16  # Steps. Shorter segments keep the weights more even, and resample more often.
_WIDE = 0.1  # The share of x that come from a wider law, which covers a tail that falls off slowly.
# Particles resample if their weights' mean square is over so many times their squared mean. Their
# effective number is then under two thirds of their number.
_UNEVEN = 1.5
_LATTICE = 8  # Points at which a step of several z is integrated.
_LEAST_UNIFORM = 1e-15  # A point of that lattice may fall on zero, whose normal quantile is −∞.

# Each use of random numbers has a seed of its own.
_FOR_X = 0
_FOR_STATES = 1
_FOR_LATTICE = 2
_FOR_RESAMPLING = 3
_NUM_SEEDS = 4


class DrawnPaths(NamedTuple):
    """For each member, its particles' mean weight, and the paths of those that are kept."""

    log_weight: Array  # (B,) It estimates the log of the likelihood over the Gaussian's evidence.
    x: Array  # (q, kept, B)
    states: Array  # (n, states, kept, B) In the model's own basis, with any columns.


def draw_paths(
    seed: Array,
    ids: Numbers,
    systems: Systems,
    sites: Sites,
    found: Gaussian,
    count: int,
    kept: int = 1,
) -> DrawnPaths:
    """Draw and weigh paths for a batch of systems.

    Args:
        seed: for all random numbers.
        ids: (B,) a number for each member, from which its random numbers follow.
        systems: the batch.
        sites: (n, d, B) those of the Gaussian approximation.
        found: that approximation, as `filter_all` gives it.
        count: R, the number of particles for each member.
        kept: how many of them to pick at the end, by their weights.
    """
    xp = namespace()
    seeds = substream(seed, np.arange(_NUM_SEEDS)).T
    is_exact = systems.steps.factor.is_gaussian
    x, log_weight = _draw_x(seeds[_FOR_X], ids, found, count, is_exact)
    x_and_one = xp.concatenate([x, xp.ones_like(x[:1])])
    given_x = _GivenX(
        steps=systems.steps, X=systems.X, basis=systems.basis, sites=sites, filtered=found.each
    )
    return at_hand(_draw_paths(seeds, ids, x_and_one, log_weight, given_x, kept))


def _draw_x(
    seed: Array, ids: Numbers, gaussian: Gaussian, count: int, is_exact: bool
) -> tuple[Array, Array]:
    """Draws (q, R, B) of x, and their log weights (R, B) as draws from the Gaussian.

    They come from a mixture of the Gaussian and a wider one, unless the Gaussian `is_exact`.
    """
    xp = namespace()
    q = len(gaussian.mean)
    # The more entries x has, the less widening sets the two laws apart.
    widening = 1 if is_exact else 1 + 2 / q**0.5

    # Each particle takes q pairs of uniforms for its normals, and one to choose its law.
    rows = np.arange((2 * q + 1) * count).reshape(-1, count)
    u = uniform_at(seed, rows, ids[:, None, None], gaussian.mean.dtype)  # (B, 2 q + 1, R)
    normals = box_muller(u[:, :q], u[:, q:-1])
    scale = xp.where(u[:, -1:] < _WIDE, widening, 1).astype(u.dtype)
    standardised = normals * scale

    squared_length = (standardised * standardised).sum(1).T
    log_wide_over_usual = squared_length * (1 - widening**-2) / 2 - q * math.log(widening)
    log_weight = -xp.logaddexp(math.log1p(-_WIDE), math.log(_WIDE) + log_wide_over_usual)
    mean = gaussian.mean[:, None]
    deviations = xp.moveaxis(gaussian.root, -1, 0) @ standardised
    return mean + xp.moveaxis(deviations, 0, -1), log_weight


class _GivenX(NamedTuple):
    """What the draw of the states given x needs. The first three are those of `Systems`."""

    steps: Steps
    X: Array | None
    basis: Array | None
    sites: Sites
    filtered: Forward[Array]  # Of each filtered state it keeps only P.


class _Uniforms(NamedTuple):
    """A table of uniforms for each use, with a column for each member's id."""

    seeds: Array
    ids: Array  # (B,)
    dtype: np.dtype

    def block(self, use: int, number: int | Numbers, shape: Shape) -> Array:
        """Uniforms (*shape, B). Those of one shape are independent for each `number`."""
        size = math.prod(shape)
        rows = jnp.arange(size, dtype=np.uint32) + number * np.uint32(size)
        return uniform_at(self.seeds[use], rows.reshape(*shape, 1), self.ids, self.dtype)


class _Particles(NamedTuple):
    """The particles, on their way back in time."""

    state: Array  # (p, R, B) The earliest state that has been drawn.
    origin: Array | None  # (R, B) Which draw of x each descends from. None if none resample.
    log_weight: Array  # (R, B)


class _Segment(NamedTuple):
    """A segment's steps, with time first. Only `mean` has an axis for the particles."""

    number: Numbers
    is_real: Numbers  # False for the steps that only fill the last segment.
    mean: Array  # (p, R, B) The filtered state, given each draw of x.
    P: Array  # (p, p, B)
    next_G: banded.Matrix  # Those of the step after. They are zero after the last step.
    next_W: banded.Matrix
    X: Array | None
    H: Array
    offset: Array
    factor: Factor
    sites: Sites
    V_root: Array


@compiled("kept", size=repeated)
def _draw_paths(
    seeds: Array,
    ids: Array,
    x: Array,
    log_weight: Array,
    given_x: _GivenX,
    kept: int,
) -> DrawnPaths:
    """`draw_paths`, from the draws (q + 1, R, B) of (x, 1) and their log weights."""
    _, count, num_members = x.shape
    n, p = given_x.filtered.after.shape[:2]
    uniforms = _Uniforms(seeds=seeds, ids=ids, dtype=x.dtype)
    resamples = count > 1 and p > 0  # Without moving states, copies of a particle would stay equal.

    def one_segment(
        particles: _Particles, segment: _Segment
    ) -> tuple[_Particles, tuple[Array, Array | None]]:
        particles, states = _extend(particles, segment, x, uniforms)
        if not resamples:
            return particles, (states, None)
        u = uniforms.block(_FOR_RESAMPLING, segment.number + 1, (1,))
        particles, ancestors = _resample_if_uneven(particles, u)
        return particles, (states, ancestors)

    segments = _in_segments(given_x, x)
    origin = jnp.indices((count, num_members), np.int32)[0] if resamples else None
    no_state = jnp.zeros((p, count, num_members), x.dtype)
    particles = _Particles(state=no_state, origin=origin, log_weight=log_weight)
    particles, history = lax.scan(one_segment, particles, segments, reverse=True)
    states, ancestors = history

    if count == 1:
        log_weight = particles.log_weight[0]
    else:
        u = uniforms.block(_FOR_RESAMPLING, 0, (1,))
        chosen, log_weight = resample(particles.log_weight, u, kept)
        x = _take(_take(x, particles.origin), chosen)
        if ancestors is not None:
            lineage = trace_lineage(ancestors, survivors=chosen, drawn_backward=True)
            states = jax.vmap(_take)(states, lineage)
    states = lax.collapse(states, 0, 2)[:n, :, :kept]
    states = _in_models_basis(states, x, given_x.basis)
    return DrawnPaths(log_weight=log_weight, x=x[:-1], states=states)


def _in_segments(given_x: _GivenX, x: Array) -> _Segment:
    """All steps as (segments, SEGMENT, …). The last step is repeated to fill the last segment."""
    steps = given_x.steps
    filtered = given_x.filtered
    n = len(filtered.after)
    num_segments = math.ceil(n / SEGMENT)

    def at_every_step(array: Array) -> Array:
        return jnp.broadcast_to(array, (n, *array.shape[1:]))

    def of_next_step(array: Array) -> Array:
        array = at_every_step(array)
        return jnp.concatenate([array[1:], jnp.zeros_like(array[:1])])

    def cut(array: Array) -> Array:
        array = at_every_step(array)
        filling = jnp.broadcast_to(array[-1], (num_segments * SEGMENT - n, *array.shape[1:]))
        return jnp.concatenate([array, filling]).reshape(num_segments, SEGMENT, *array.shape[1:])

    means = _filtered_means(steps.G, filtered, x)
    next_G, next_W = jax.tree.map(of_next_step, (steps.G, steps.W))
    return _Segment(
        number=np.arange(num_segments, dtype=np.uint32),
        is_real=np.arange(num_segments * SEGMENT).reshape(-1, SEGMENT) < n,
        mean=cut(means),
        P=cut(filtered.after),
        next_G=jax.tree.map(cut, next_G),
        next_W=jax.tree.map(cut, next_W),
        X=jax.tree.map(cut, given_x.X),
        H=cut(steps.H),
        offset=cut(steps.offset),
        factor=jax.tree.map(cut, steps.factor),
        sites=jax.tree.map(cut, given_x.sites),
        V_root=jax.tree.map(cut, steps.V_root),
    )


def _filtered_means(G: banded.Matrix, filtered: Forward[Array], x: Array) -> Array:
    """The filtered means (n, p, R, B) given each draw of (x, 1), from the gains and innovations.

    The filter's own means, for every x, would take more room than all else.
    """

    def one_step(mean: Array, G: banded.Matrix, update: Update, v: Array) -> tuple[Array, Array]:
        mean = banded.move(G, mean) + mul(update.K, mul(v, x))
        return mean, mean

    p = filtered.after.shape[1]
    _, means = scan_steps(one_step, x[:p], (G, filtered.update, filtered.v))
    return means


def _extend(
    particles: _Particles, segment: _Segment, x: Array, uniforms: _Uniforms
) -> tuple[_Particles, Array]:
    """Draw and weigh a segment. Returns the particles, and their states (SEGMENT, p, R, B)."""
    state, origin, log_weight = particles
    p, count, _ = state.shape
    signal = segment.offset[:, :, None]
    states = jnp.zeros((SEGMENT, *state.shape), x.dtype)
    if segment.X is not None:
        signal += jax.vmap(mul, in_axes=(0, None))(segment.X, _take(x, origin))
    if p > 0:
        normals = to_normal(uniforms.block(_FOR_STATES, segment.number, (SEGMENT, p, count)))
        means = _take(segment.mean, origin)
        kernels = jax.vmap(_given_next)(means, segment.P, segment.next_G, segment.next_W, normals)
        state, states = lax.scan(_step_back, state, kernels, reverse=True)
        signal += jax.vmap(mul)(segment.H, states)
    if not segment.factor.is_gaussian:
        log_ratios = _log_ratios(segment, signal, count, uniforms)
        log_weight += jnp.where(segment.is_real[:, None, None], log_ratios, 0).sum(0)
    return _Particles(state=state, origin=origin, log_weight=log_weight), states


def _given_next(
    mean: Array, P: Array, G: banded.Matrix, W: banded.Matrix, normals: Array
) -> tuple[Array, Array]:
    """J and b for which J θ' + b draws the filtered state N(mean, P), given the next state θ'."""
    predicted = banded.sandwich(G, P) + banded.unfolded(W)
    _, whiten = root_and_inverse(predicted, diagonal(predicted))
    explained = mul(whiten, banded.move(G, P))  # The covariance of the whitened θ' with θ.
    J = mul(T(explained), whiten)
    root, _ = root_and_inverse(P - mul(T(explained), explained), diagonal(P))
    return J, mean - mul(J, banded.move(G, mean)) + mul(root, normals)


def _step_back(next_state: Array, kernel: tuple[Array, Array]) -> tuple[Array, Array]:
    """One turn of the scan that draws each state from the next, by `_given_next`."""
    J, b = kernel
    state = mul(J, next_state) + b
    return state, state


def _log_ratios(segment: _Segment, signal: Array, count: int, uniforms: _Uniforms) -> Array:
    """log (E Π factors / E Π sites) at each step (SEGMENT, R, B), for z ~ N(signal, V)."""
    _, d, _, num_members = signal.shape
    if d == 1:
        return _log_ratios_of_one_z(segment, signal)

    def for_each_member(array: Array) -> Array:
        return jnp.broadcast_to(array, (*array.shape[:-1], num_members))

    u = uniforms.block(_FOR_LATTICE, segment.number, (SEGMENT, d, count))
    inputs = segment.factor, segment.sites, segment.V_root, signal, u
    over_members = jax.vmap(_estimate_log_ratio, in_axes=-1, out_axes=-1)
    return jax.vmap(over_members)(*jax.tree.map(for_each_member, inputs))


def _log_ratios_of_one_z(segment: _Segment, signal: Array) -> Array:
    """`_log_ratios` for steps of one z, which need no draw: each is weighed at its signal."""
    factor, sites = jax.tree.map(lambda array: array[:, :, None], (segment.factor, segment.sites))
    noise_sd = segment.V_root
    cavity = Cavities(t=-signal / noise_sd, sd=noise_sd)
    log_mass = factor.weigh(cavity, sites, -cavity.t).log_weight
    return (log_mass - log_site_integral(cavity, sites))[:, 0]


def _estimate_log_ratio(
    factor: Factor, sites: Sites, V_root: Array, signal: Array, shifts: Array
) -> Array:
    """The log (R,) of an unbiased estimate of the ratio, for one member's step of several z.

    Each particle has a signal (d, R), and takes the mean over a lattice with its own uniform shift.
    """
    d = len(V_root)
    generator = 2 * np.arange(d) + 1  # Odd numbers, so that each z visits every point.
    lattice = np.outer(generator, np.arange(_LATTICE)) / _LATTICE
    u = (shifts[..., None] + lattice.astype(shifts.dtype)[:, None]).reshape(d, -1) % 1
    folded = 2 * jnp.minimum(u, 1 - u)  # This keeps u uniform, and makes the integrand periodic.
    u = jnp.clip(folded, _LEAST_UNIFORM, 1 - jnp.finfo(u.dtype).epsneg)
    at_points = log_ratios_in_order(factor, sites, V_root, jnp.repeat(signal, _LATTICE, 1), u)
    return jax.nn.logsumexp(at_points.reshape(-1, _LATTICE), 1) - math.log(_LATTICE)


def _resample_if_uneven(particles: _Particles, u: Array) -> tuple[_Particles, Array]:
    """Resample the members whose weights are uneven. Also returns the ancestors (R, B)."""
    assert particles.origin is not None
    log_weight = particles.log_weight
    generation = resample(log_weight, u)
    is_uneven = jnp.exp(2 * (log_weight - generation.log_weight)).mean(0) > _UNEVEN
    themselves = np.arange(len(log_weight), dtype=np.int32)[:, None]
    ancestors = jnp.where(is_uneven, generation.ancestors, themselves)
    resampled = _Particles(
        state=_take(particles.state, ancestors),
        origin=_take(particles.origin, ancestors),
        log_weight=jnp.where(is_uneven, generation.log_weight, log_weight),
    )
    return resampled, ancestors


def _take(array: Array, particles: Array | None) -> Array:
    """Of an array (…, R, B), these particles (any number, B) of each member. None takes all."""
    if particles is None:
        return array
    leading = (1,) * (array.ndim - 2)
    return jnp.take_along_axis(array, particles.reshape(leading + particles.shape), axis=-2)


def _in_models_basis(states: Array, x: Array, basis: Array | None) -> Array:
    """The model's states, from the moving ones (n, p, kept, B) and the columns within (x, 1)."""
    if basis is None:
        return states
    p = states.shape[1]
    from_moving = jax.vmap(mul, in_axes=(None, 0))(basis[:, :p], states)
    return from_moving + mul(basis[:, p:], x[p:-1])
