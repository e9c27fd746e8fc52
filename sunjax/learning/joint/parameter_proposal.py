"""The law from which the joint sampler proposes parameters, and its fit to a weighted sample.

It is a mixture of Student t laws, so it can be skewed, follow a bent ridge or have two modes (Cappé
and others, 2008). One wide component covers what the others miss. Nothing here depends on the
parameters' units.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from sunjax.numerics.importance import effective_size, log_sum
from sunjax.numerics.uniforms import box_muller, uniform_at
from sunjax.runtime.waiting import namespace, scan

_COMPONENTS, _DF = 12, 6  # Beside the wide one. The degrees of freedom are even.
_WIDE, _INFLATION = 0.15, 1.3  # That one's share and scale.
_LOCAL = 0.35  # A component's covariance is shrunk toward this share of the whole.


class ParameterProposal(NamedTuple):
    """The first component is the wide one."""

    shares: Array  # (components,)
    centres: Array  # (components, k)
    roots: Array  # (components, k, k) Of their scale matrices.

    @property
    def spread(self) -> Array:
        """About each parameter's standard deviation."""
        return namespace().linalg.norm(self.roots[0], axis=1) / _INFLATION

    def draw(self, seed: Array, ids: Any) -> Array:
        """The points (N, k) with these id numbers."""
        xp, k = namespace(), self.centres.shape[1]
        u = uniform_at(seed, np.arange(2 * k + 1 + _DF // 2), ids[:, None], self.centres.dtype)
        own = (xp.cumsum(self.shares)[:-1] < u[:, -1:]).sum(1)
        radius = (-2 * xp.log(u[:, 2 * k : -1]).sum(1, keepdims=True) / _DF) ** -0.5
        e = radius * box_muller(u[:, :k], u[:, k : 2 * k])
        return self.centres[own] + (self.roots[own] @ e[..., None])[..., 0]

    def each_log_density(self, x: Array) -> Array:
        """Of each component times its share, at points (N, k), as (N, components)."""
        xp, k = namespace(), x.shape[1]
        e = (x - self.centres[:, None]) @ xp.linalg.inv(self.roots).mT
        constant = math.lgamma((_DF + k) / 2) - math.lgamma(_DF / 2) - k / 2 * math.log(_DF * np.pi)
        height = xp.log(self.shares) - xp.log(xp.diagonal(self.roots, 0, 1, 2)).sum(1) + constant
        return height - (_DF + k) / 2 * xp.log1p((e * e).sum(-1).T / _DF)

    def log_density(self, x: Array) -> Array:
        """At points (N, k)."""
        return log_sum(self.each_log_density(x))


def around(centre: Array, root: Array) -> ParameterProposal:
    """A bell-shaped proposal with about the covariance root root'."""
    xp, count = namespace(), _COMPONENTS + 1
    return ParameterProposal(
        xp.full(count, 1 / count), xp.tile(centre, (count, 1)), xp.tile(root, (count, 1, 1))
    )


def tempered(log_weights: Array) -> tuple[Array, Array]:
    """Weights that sum to their effective size, and the power to which they were raised.

    That is the highest at which a fifth of the sample stays effective (Koblents and Míguez, 2015).
    """
    xp, valid = namespace(), log_weights > -np.inf
    powers = xp.asarray(0.8 ** np.arange(200))
    each = xp.where(valid, powers[:, None] * (log_weights - log_weights.max()), -np.inf)
    chosen = xp.argmax(effective_size(each) >= valid.sum() / 5)
    weights = xp.exp(each[chosen])
    return xp.nan_to_num(weights * weights.sum() / (weights * weights).sum()), powers[chosen]


def _cholesky(cov: Array) -> Array:
    """Of covariances that are made a little wider, or of the identity if they are none."""
    xp, unit = namespace(), np.eye(cov.shape[-1])
    usable = xp.isfinite(cov).all() & (xp.diagonal(cov, 0, -2, -1) > 0).all()
    return xp.linalg.cholesky(xp.where(usable, cov * (1 + 1e-4 * unit), unit))


def refit(old: ParameterProposal, x: Array, weights: Array, is_far: Any) -> ParameterProposal:
    """A proposal for points with weights that count as numbers of points, by a few steps of EM."""
    xp, k, total = namespace(), x.shape[1], weights.sum()
    # In the old coordinates, so that a narrow ridge keeps its digits.
    e = (x - old.centres[0]) @ xp.linalg.inv(old.roots[0]).T
    mean = weights @ e / total
    cov = (e - mean).T * weights @ (e - mean) / total
    e = (e - mean) @ xp.linalg.inv(_cholesky(cov)).T
    # While the target is far, stretch along the move, or the proposal would shrink too soon.
    root = old.roots[0] @ _cholesky(cov + 2 * is_far * mean[:, None] * mean)

    def improve(at: ParameterProposal, _: Any) -> tuple[ParameterProposal, None]:
        each = at.each_log_density(e)
        own = (xp.exp(each - log_sum(each)[:, None]) * weights[:, None]).T
        counts, prior = own.sum(1), 1.5 * k
        centres = own @ e / (counts[:, None] + 1e-9)
        deviations = e - centres[:, None]
        scatter = deviations.mT * own[:, None] @ deviations + prior * _LOCAL * np.eye(k)
        roots = _cholesky(scatter / (counts + prior)[:, None, None])
        return ParameterProposal((counts + 1) / (counts + 1).sum(), centres, roots), None

    levels = (np.arange(_COMPONENTS)[:, None] + 0.5) / _COMPONENTS
    seeds = e[(xp.cumsum(weights)[:-1] < levels * total).sum(1)]
    first = ParameterProposal(*(a[1:] for a in around(0 * mean, xp.eye(k) * _LOCAL**0.5)))
    shares, centres, roots = scan(improve, first._replace(centres=seeds), np.arange(10))[0]
    return ParameterProposal(
        xp.append(_WIDE, (1 - _WIDE) * shares),
        old.centres[0] + old.roots[0] @ mean + xp.vstack([0 * mean, centres]) @ root.T,
        root @ xp.concatenate([_INFLATION * xp.eye(k)[None], roots]),
    )
