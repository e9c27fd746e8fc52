"""The law from which the joint sampler proposes parameters, and its fit to a weighted sample.

It is a mixture of multivariate Student t laws,

    q(x) = Σ_j share_j t(x; centre_j, root_j root_j'),

so it can be skewed, follow a bent ridge or have two modes (Cappé and others, 2008). One wide
component spans the whole sample, and covers what the others miss. The other, local components are
fitted by a few steps of EM. Nothing here depends on the units of the k parameters.
"""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from sunjax.inputs.types import Numbers
from sunjax.numerics.importance import effective_size, log_sum
from sunjax.numerics.uniforms import box_muller, uniform_at
from sunjax.runtime.waiting import namespace, scan

# These trade a close fit, which makes most weights even, against a cover of the posterior's tails,
# without which a few weights are huge.
_LOCAL_COMPONENTS = 12
_DF = 6  # Degrees of freedom. They are even, so that a χ² variable is a sum of exponential ones.
_WIDE_SHARE = 0.15
_WIDE_SCALE = 1.3  # In standard deviations of the sample.
_LOCAL_VARIANCE = 0.35  # A local covariance is shrunk toward this share of the sample's.
_SHRINKAGE = 1.5  # That counts for this many points, for each parameter.
_STRETCH = 2  # Times the square of its last move, which a far proposal adds to its covariance.
_EM_STEPS = 10
_JITTER = 1e-4  # The share that is added to each variance, so that a flat sample has a root.

_POWERS = 0.8 ** np.arange(200)  # Those to which weights may be raised: from 1 to nearly 0.


class ParameterProposal(NamedTuple):
    """A mixture of Student t laws. The first component is the wide one."""

    shares: Array  # (components,)
    centres: Array  # (components, k)
    roots: Array  # (components, k, k) Lower triangular roots of their scale matrices.

    @property
    def spread(self) -> Array:
        """About each parameter's standard deviation (k,), in the sample that was fitted."""
        return namespace().linalg.norm(self.roots[0], axis=1) / _WIDE_SCALE

    def draw(self, seed: Numbers, ids: Numbers) -> Array:
        """The points (N, k) with these id numbers (N,). A seed and an id fix a point."""
        xp = namespace()
        k = self.centres.shape[1]
        # A point takes 2k uniforms for its normals, some for its χ², and one for its component.
        uses = np.arange(2 * k + _DF // 2 + 1)
        uniforms = uniform_at(seed, uses, ids[:, None], self.centres.dtype)
        component = (xp.cumsum(self.shares)[:-1] < uniforms[:, -1:]).sum(1)
        chi_square = -2 * xp.log(uniforms[:, 2 * k : -1]).sum(1, keepdims=True)
        normals = box_muller(uniforms[:, :k], uniforms[:, k : 2 * k])
        student = (chi_square / _DF) ** -0.5 * normals
        deviations = (self.roots[component] @ student[..., None])[..., 0]
        return self.centres[component] + deviations

    def log_terms(self, x: Numbers) -> Array:
        """The log of each component's share times its density at x (N, k), as (N, components)."""
        xp = namespace()
        k = x.shape[1]
        whitened = (x - self.centres[:, None]) @ xp.linalg.inv(self.roots).mT
        squared_distances = (whitened * whitened).sum(-1).T
        log_determinants = xp.log(xp.diagonal(self.roots, axis1=1, axis2=2)).sum(1)
        log_gamma_ratio = math.lgamma((_DF + k) / 2) - math.lgamma(_DF / 2)
        log_constant = log_gamma_ratio - k / 2 * math.log(_DF * np.pi)
        log_heights = xp.log(self.shares) - log_determinants + log_constant
        return log_heights - (_DF + k) / 2 * xp.log1p(squared_distances / _DF)

    def log_density(self, x: Numbers) -> Array:
        """The mixture's log density (N,) at the points x (N, k)."""
        return log_sum(self.log_terms(x))


def around(centre: Numbers, root: Numbers) -> ParameterProposal:
    """A proposal whose components are all alike, with about the covariance root root'."""
    xp = namespace()
    count = _LOCAL_COMPONENTS + 1
    return ParameterProposal(
        shares=xp.full(count, 1 / count),
        centres=xp.tile(centre, (count, 1)),
        roots=xp.tile(root, (count, 1, 1)),
    )


def tempered(log_weights: Array) -> tuple[Array, Array]:
    """Weights that sum to their effective size, and the power to which they were raised.

    That is the highest at which a fifth of the sample stays effective (Koblents and Míguez, 2015).
    Without it, a proposal that is far from its target would be fitted to a single point.
    """
    xp = namespace()
    is_valid = log_weights > -np.inf
    powers = xp.asarray(_POWERS)
    relative = log_weights - log_weights.max()
    by_power = xp.where(is_valid, powers[:, None] * relative, -np.inf)
    chosen = xp.argmax(effective_size(by_power) >= is_valid.sum() / 5)
    weights = xp.exp(by_power[chosen])
    scaled = weights * weights.sum() / (weights * weights).sum()
    return xp.nan_to_num(scaled), powers[chosen]


def refit(
    old: ParameterProposal, x: Numbers, weights: Numbers, is_far: bool | Array
) -> ParameterProposal:
    """A proposal that is fitted to points x (N, k), whose weights (N,) count as numbers of points.

    While the target `is_far`, the proposal is stretched along its move from the `old` one.
    Otherwise it would shrink before it arrived.
    """
    xp = namespace()
    k = x.shape[1]
    old_centre = old.centres[0]
    old_root = old.roots[0]

    # The moments are taken in the old proposal's coordinates, so a narrow ridge keeps its digits.
    points = (x - old_centre) @ xp.linalg.inv(old_root).T
    total = weights.sum()
    mean = weights @ points / total
    deviations = points - mean
    cov = (deviations.T * weights) @ deviations / total
    local = _fit_local_components(deviations @ xp.linalg.inv(_cholesky(cov)).T, weights)

    stretch = xp.where(is_far, _STRETCH * mean[:, None] * mean, 0)
    centre = old_centre + old_root @ mean
    root = old_root @ _cholesky(cov + stretch)
    standard_centres = xp.vstack([xp.zeros_like(mean), local.centres])
    standard_roots = xp.concatenate([_WIDE_SCALE * xp.eye(k)[None], local.roots])
    return ParameterProposal(
        shares=xp.append(_WIDE_SHARE, (1 - _WIDE_SHARE) * local.shares),
        centres=centre + standard_centres @ root.T,
        roots=root @ standard_roots,
    )


def _fit_local_components(points: Array, weights: Numbers) -> ParameterProposal:
    """A mixture without the wide component, for weighted points of mean 0 and covariance I."""
    xp = namespace()
    k = points.shape[1]
    prior_count = _SHRINKAGE * k
    prior_scatter = prior_count * _LOCAL_VARIANCE * np.eye(k)

    def em_step(mixture: ParameterProposal, _: object) -> tuple[ParameterProposal, None]:
        # Each point's weight is shared among the components, by the chance that each drew it.
        log_terms = mixture.log_terms(points)
        responsibilities = xp.exp(log_terms - log_sum(log_terms)[:, None])
        assigned = (responsibilities * weights[:, None]).T  # (components, N)

        # Each component takes the moments of what it was given. The priors keep an empty one alive.
        counts = assigned.sum(1)
        centres = assigned @ points / (counts[:, None] + 1e-9)
        deviations = points - centres[:, None]
        scatter = (deviations.mT * assigned[:, None]) @ deviations + prior_scatter
        roots = _cholesky(scatter / (counts + prior_count)[:, None, None])
        shares = (counts + 1) / (counts + 1).sum()
        return ParameterProposal(shares=shares, centres=centres, roots=roots), None

    # The first centres are a systematic resample of the points. Only the shares' ratios count.
    levels = (np.arange(_LOCAL_COMPONENTS)[:, None] + 0.5) / _LOCAL_COMPONENTS
    resampled = (xp.cumsum(weights)[:-1] < levels * weights.sum()).sum(1)
    first = ParameterProposal(
        shares=xp.full(_LOCAL_COMPONENTS, 1 / (_LOCAL_COMPONENTS + 1)),
        centres=points[resampled],
        roots=xp.tile(xp.eye(k) * _LOCAL_VARIANCE**0.5, (_LOCAL_COMPONENTS, 1, 1)),
    )
    mixture, _ = scan(em_step, first, np.arange(_EM_STEPS))
    return mixture


def _cholesky(cov: Array) -> Array:
    """Roots of covariances (…, k, k) that are made a little wider, or I if they are not valid."""
    xp = namespace()
    identity = np.eye(cov.shape[-1])
    variances = xp.diagonal(cov, axis1=-2, axis2=-1)
    is_valid = xp.isfinite(cov).all() & (variances > 0).all()
    wider = cov * (1 + _JITTER * identity)
    return xp.linalg.cholesky(xp.where(is_valid, wider, identity))
