"""The law from which `sample_joint` proposes parameters, and its fit to a weighted sample.

Linear correlation is taken out first, by a Cholesky factor. Each coordinate that is left gets a
kernel density estimate of its own, which can be skewed or have two modes. A wide multivariate t
covers what that misses. Nothing here depends on the parameters' units.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.numerics.linalg import cholesky, dot, identity, invert_lower
from sunjax.numerics.uniforms import to_normal, uniform_at
from sunjax.runtime.compiling import select

_KERNELS, _NEIGHBOURS = 32, 3
_WIDE, _DF, _INFLATION = 0.15, 4, 1.3  # The t's share, degrees of freedom and scale.


class ParameterProposal(NamedTuple):
    """x = centre + root @ e, where each entry of e is a mixture of logistic kernels."""

    centre: Array  # (k,)
    root: Array  # (k, k)
    places: Array  # (k, kernels)
    widths: Array  # (k, kernels)

    @property
    def spread(self) -> Array:
        """About each parameter's standard deviation."""
        return jnp.linalg.norm(self.root, axis=1)

    def draw(self, seed: Array, ids: Array) -> Array:
        """The points (N, k) with these id numbers."""
        k = len(self.centre)
        u = uniform_at(seed, jnp.arange(2 * k + 3)[:, None], ids, self.centre.dtype)
        kernel = (u[:k] * _KERNELS).astype(np.int32)
        place, width = (jnp.take_along_axis(x, kernel, 1) for x in (self.places, self.widths))
        own = place + width * jnp.log(u[k:-3] / (1 - u[k:-3]))
        wide = _INFLATION * to_normal(u[k:-3]) / jnp.sqrt(-jnp.log(u[-3] * u[-2]) / 2)
        return self.centre + dot(self.root, jnp.where(u[-1] < _WIDE, wide, own)).T

    def log_density(self, x: Array) -> Array:
        """At points (N, k)."""
        e, k = dot(x - self.centre, invert_lower(self.root).T), len(self.centre)
        distance = jnp.abs(e[..., None] - self.places) / self.widths
        kernels = -distance - 2 * jnp.log1p(jnp.exp(-distance)) - jnp.log(_KERNELS * self.widths)
        own = jax.nn.logsumexp(kernels, -1).sum(1) + math.log1p(-_WIDE)
        constant = math.lgamma((_DF + k) / 2) - math.lgamma(_DF / 2) + math.log(_WIDE)
        constant -= k / 2 * math.log(_DF * math.pi * _INFLATION**2)
        wide = constant - (_DF + k) / 2 * jnp.log1p((e * e).sum(1) / (_DF * _INFLATION**2))
        return jnp.logaddexp(own, wide) - jnp.log(jnp.diag(self.root)).sum()


def around(centre: Array, spread: Array) -> ParameterProposal:
    """A bell-shaped proposal with about these standard deviations."""
    zeros = jnp.zeros((len(centre), _KERNELS), centre.dtype)
    return ParameterProposal(centre, jnp.diag(spread), zeros, zeros + 0.55)


def effective_size(log_weights: Array) -> Array:
    """Of weights along the last axis."""
    return 1 / (jax.nn.softmax(log_weights) ** 2).sum(-1)


def refit(
    old: ParameterProposal, x: Array, log_weights: Array, best: Array
) -> tuple[ParameterProposal, Array]:
    """A proposal nearer the target, from a weighted sample of the old one, and the power used.

    Uneven weights are raised to a power below one, so that a third of the sample stays effective
    (Koblents and Míguez, 2015). If too few are positive, it closes in on `best`.
    """
    valid, k = log_weights > -jnp.inf, len(best)
    powers = jnp.asarray(0.8 ** np.arange(200), x.dtype)
    top = jnp.where(valid, log_weights, -jnp.inf).max()
    tempered = jnp.where(valid, powers[:, None] * (log_weights - top), -jnp.inf)
    chosen = jnp.argmax(effective_size(tempered) >= valid.sum() / 3)
    weights = jax.nn.softmax(tempered[chosen])

    # In the old coordinates, so that a narrow ridge keeps its digits.
    e = dot(x - old.centre, invert_lower(old.root).T)
    mean = dot(weights, e)
    cov = dot((e - mean).T * weights, e - mean)
    L = cholesky(cov + 1e-4 * identity(cov) * jnp.diag(cov))
    e = dot(invert_lower(L), (e - mean).T)
    # While the target is far, stretch along the move, or the proposal would shrink too soon.
    L = jnp.where(chosen > 3, cholesky(dot(L, L.T) + 2 * mean[:, None] * mean), L)
    order = jnp.argsort(e)
    ranks, levels = jnp.cumsum(weights[order], 1), (jnp.arange(_KERNELS) + 0.5) / _KERNELS
    at = jnp.minimum((ranks[:, None] < levels.astype(x.dtype)[:, None]).sum(-1), len(x) - 1)
    places = jnp.take_along_axis(jnp.take_along_axis(e, order, 1), at, 1)
    # A kernel is as wide as its neighbours are far, on the side where they are nearer.
    spans, edge = (
        places[:, _NEIGHBOURS:] - places[:, :-_NEIGHBOURS],
        places[:, :_NEIGHBOURS] + jnp.inf,
    )
    nearer = jnp.minimum(jnp.concatenate([edge, spans], 1), jnp.concatenate([spans, edge], 1))
    widths = jnp.maximum(0.6 * nearer, 0.4 * nearer.mean(1, keepdims=True) + 1e-3)
    new = ParameterProposal(old.centre + dot(old.root, mean), dot(old.root, L), places, widths)

    usable = (valid.sum() > 6 * k + 6) & jnp.isfinite(new.root).all() & jnp.isfinite(widths).all()
    return select(usable, new, around(best, old.spread / 3)), jnp.where(usable, powers[chosen], 0)
