"""Every competitor's random walk, in one flat array.

An *appearance* is one competitor in one game. It has a scalar state and a Gaussian site. Sorted by
competitor and time, the appearances are one long series, which each first game starts anew. One
competitor's part of it is its *chain*.

Gaussians are in information form, exp(−precision · x² / 2 + shift · x), so the shift is the
precision times the mean. Such a Gaussian is an array (2, …), and a product of two is their sum.
A *message* about a skill passes on to the next one in two steps. It takes in the site, and then
both its precision and its shift are divided by

    1 + precision × the variance of the drift between the two.
"""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.inputs import checks
from sunjax.inputs.types import Numbers, SameKind
from sunjax.numerics.linalg import matmul
from sunjax.runtime.branching import cpu_or_accelerator

# The two rows of a Gaussian in information form.
PRECISION = 0
SHIFT = 1

NOBODY = -1  # The player in an empty place, which only pads the arrays.


def mean_of(gaussian: SameKind) -> SameKind:
    """The mean of a Gaussian (2, …) in information form."""
    return gaussian[SHIFT] / gaussian[PRECISION]


def variance_of(gaussian: SameKind) -> SameKind:
    """The variance of a Gaussian (2, …) in information form."""
    return 1 / gaussian[PRECISION]


def slope_at_mean(site: Array, law: Array) -> Array:
    """The slope of a site's logarithm at the mean of a law."""
    return site[SHIFT] - site[PRECISION] * law[SHIFT] / law[PRECISION]


def log_integral(law: Array, site: Array) -> Array:
    """The log of a site's mean under a law, less the log of the site at that law's mean."""
    slope = slope_at_mean(site, law)
    from_moving = slope**2 / (law[PRECISION] + site[PRECISION])
    from_narrowing = jnp.log1p(site[PRECISION] / law[PRECISION])
    return (from_moving - from_narrowing) / 2


class Chains(NamedTuple):
    """The A appearances, by competitor and time. Each field is (A,)."""

    source: Array  # Each one's position when they go game by game.
    gap: Array  # The time since the competitor's last game, or 0 at its first.
    first: Array  # The position of that competitor's first appearance.
    last: Array  # The position of its last appearance.

    @property
    def begins(self) -> Array:
        """Whether each appearance is its competitor's first."""
        return self.first == jnp.arange(len(self.first), dtype=self.first.dtype)

    def variances(self, W: Numbers, P0: Numbers) -> Array:
        """The prior variance of each skill given the one before it in its chain."""
        return jnp.where(self.begins, P0, W * self.gap)


def make_chains(players: Numbers, times: Numbers) -> Chains:
    """The chains of appearances that go game by game, from their competitors and rising times (A,).

    Each empty place becomes a chain of its own. The work is NumPy's unless an input is traced.
    """
    xp = checks.numpy_for((players, times))
    count = len(players)
    position = xp.arange(count, dtype=np.int32)
    source = xp.argsort(players, stable=True)
    sorted_players = players[source]
    is_new_player = xp.concatenate([np.ones(1, bool), sorted_players[1:] != sorted_players[:-1]])
    begins = is_new_player | (sorted_players < 0)
    gap = xp.where(begins, 0, xp.diff(times[source], prepend=times[:1]))

    # A chain's first appearance is the latest beginning so far, and its last is the next end.
    first = _running_maximum(xp.where(begins, position, 0), xp)
    ends = xp.roll(begins, -1)
    negated_ends = xp.where(ends, -position, -count)
    last = -_running_maximum(negated_ends[::-1], xp)[::-1]
    return Chains(source=source.astype(np.int32), gap=gap, first=first, last=last)


def _running_maximum(values: Array, xp: ModuleType) -> Array:
    """The largest value so far at each position."""
    return xp.maximum.accumulate(values) if xp is np else lax.cummax(values)


def prior_norm(chains: Chains, variances: Array, x: Array) -> Array:
    """√(x'K x), where K is the prior covariance of all skills, with these `Chains.variances`.

    Each independent increment moves all later skills of its chain. So it adds to x'K x its variance
    times the square of the sum of x over those.
    """
    cumulative = jnp.cumsum(x)
    to_end_of_chain = cumulative[chains.last] - cumulative + x
    return jnp.sqrt((variances * to_end_of_chain**2).sum())


class Messages(NamedTuple):
    """What the rest of its chain says about each skill, as Gaussians (2, A)."""

    forward: Array  # From the prior and the earlier sites.
    backward: Array  # From the later sites.

    @property
    def cavity(self) -> Array:
        """The law of each skill without its own site."""
        return self.forward + self.backward


def messages(chains: Chains, sites: Array, W: Numbers, P0: Numbers) -> Messages:
    """The messages to every skill from the sites (2, A), by one pass in each direction."""
    drift = chains.gap * W
    begins = chains.begins
    from_earlier = _Links(site=jnp.roll(sites, 1, axis=1), drift=drift, restarts=begins)
    forward = _pass(from_earlier, first_precision=1 / P0, reverse=False)
    from_later = _Links(
        site=jnp.roll(sites, -1, axis=1), drift=jnp.roll(drift, -1), restarts=jnp.roll(begins, -1)
    )
    backward = _pass(from_later, first_precision=0 * P0, reverse=True)
    return Messages(forward=forward, backward=backward)


class _Links(NamedTuple):
    """What a message meets on its way to each skill from the neighbouring one."""

    site: Array  # (2, A) The neighbour's site.
    drift: Array  # (A,) The variance of the drift between the two.
    restarts: Array  # (A,) Whether the neighbour is of another chain, so that nothing passes.


def _pass(links: _Links, first_precision: Numbers, reverse: bool) -> Array:
    """The information filter's messages (2, A). A chain's first has this precision alone."""
    return cpu_or_accelerator(
        lambda: _pass_in_sequence(links, first_precision, reverse),
        lambda: _pass_in_parallel(links, first_precision, reverse),
    )


def _pass_in_sequence(links: _Links, first_precision: Numbers, reverse: bool) -> Array:
    """`_pass` as one scan over scalars, for a CPU."""

    def step(
        message: tuple[Numbers, Numbers], link: tuple[Array, Array, Array, Array]
    ) -> tuple[tuple[Numbers, Numbers], tuple[Array, Array]]:
        precision, shift = message
        site_precision, site_shift, drift, restarts = link
        precision = precision + site_precision
        shift = shift + site_shift
        kept = 1 / (1 + precision * drift)
        next_precision = jnp.where(restarts, first_precision, precision * kept)
        next_shift = jnp.where(restarts, 0, shift * kept)
        return (next_precision, next_shift), (next_precision, next_shift)

    inputs = links.site[PRECISION], links.site[SHIFT], links.drift, links.restarts
    start = (first_precision, 0 * first_precision)
    _, passed = lax.scan(step, start, inputs, reverse=reverse)
    return jnp.stack(passed)


def _pass_in_parallel(links: _Links, first_precision: Numbers, reverse: bool) -> Array:
    """`_pass` as an associative scan, for an accelerator.

    Up to a factor, a step is a linear map of (precision, shift, 1). So steps multiply as matrices.
    """
    site, drift, restarts = links
    one = jnp.ones_like(drift)
    zero = jnp.zeros_like(drift)
    going_on = jnp.array(
        [
            [one, zero, site[PRECISION]],
            [zero, one, site[SHIFT]],
            [drift, zero, 1 + drift * site[PRECISION]],
        ]
    )
    restarting = jnp.array(
        [
            [zero, zero, first_precision * one],
            [zero, zero, zero],
            [zero, zero, one],
        ]
    )
    maps = jnp.where(restarts, restarting, going_on).transpose(2, 0, 1)

    def compose(earlier: Array, later: Array) -> Array:
        product = matmul(later, earlier)
        return product / product[:, 2:, 2:]  # This fixes the factor, so that nothing overflows.

    # Each product includes a restart, so its last column is the message, whatever it acts on.
    products = lax.associative_scan(compose, maps, reverse)
    return products[:, :2, 2].T
