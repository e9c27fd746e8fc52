"""The parameters of many units, such as series, and their normal law across the units.

Each unit has a proposal from Newton's method. A step of the chain weighs the unit's current value
beside a few new proposals, which is valid however few they are (Andrieu, Doucet and Holenstein,
2010). All of it is NumPy, with the units as the first axis.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# From points (units, P, k) and the units' positions, to (units, P).
LogDensity = Callable[[np.ndarray, np.ndarray], np.ndarray]

_PROBE = 1.5  # In sds. Wide differences fit the bulk of a posterior, and not only its peak.
_LONGEST = 1.5  # Of a step, in the parameters' own logs.
_DF = 8
_SPREAD = 0.5  # Under the prior, the root mean square of a parameter about its median.
_LEAST = 0.15  # In any direction. Units that were all alike would hold their mean in place.


class Proposals(NamedTuple):
    """About each unit's posterior mean (units, k), and a root of its covariance."""

    centre: np.ndarray
    root: np.ndarray

    def settled(self, log_density: LogDensity, rounds: int) -> tuple["Proposals", float, Any]:
        """After Newton's steps, for each unit until its own are short.

        Also returns the mean square of the first ones in sds, and the units that are not done.
        """
        centre, root, active = self.centre.copy(), self.root.copy(), np.arange(len(self.centre))
        sizes: list[float] = []
        while len(active) and len(sizes) < rounds and centre.size:
            *found, size = _newton(log_density, centre[active], root[active], active)
            (centre[active], root[active]), active = found, active[~(size < 1.5)]
            sizes.append(float(np.minimum(size, 4).mean()))
        return Proposals(centre, root), (sizes or [0])[0], active[: len(active) * bool(sizes)]

    def draw(self, random: Any, pairs: int, current: Any = None, df: float = _DF) -> np.ndarray:
        """Points (units, 2 pairs, k) from Student's t, of which the first is any `current` value.

        They are mirrored about the centre, so their noise does not pull at the population's mean.
        """
        units, k = self.centre.shape
        e = random.normal(size=(units, pairs, k)) @ self.root.mT
        e /= np.sqrt(random.chisquare(df, (units, pairs, 1)) / df)
        e[:, 0] = e[:, 0] if current is None else current - self.centre
        return self.centre[:, None] + np.concatenate([e, -e], 1)

    def toward(self, deviations: np.ndarray, log_weights: np.ndarray, rate: float) -> "Proposals":
        """A share of the way to the moments of weighted points, given about the centre."""
        weights = np.nan_to_num(np.exp(log_weights - log_weights.max(1, keepdims=True)))[..., None]
        weights /= weights.sum(1, keepdims=True).clip(1)
        cov = (1 - rate) * self.root @ self.root.mT + rate * deviations.mT @ (weights * deviations)
        return Proposals(
            self.centre + rate * (weights * deviations).sum(1), np.linalg.cholesky(cov)
        )

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Of those, up to a constant for each unit."""
        e = (x - self.centre[:, None]) @ np.linalg.inv(self.root).mT
        return -(_DF + x.shape[-1]) / 2 * np.log1p((e * e).sum(-1) / _DF)


def _newton(log_density: LogDensity, centre: Any, root: Any, which: np.ndarray) -> tuple:
    """The new centre and root, and the step's mean square in sds."""
    k = centre.shape[1]
    unit, (i, j) = np.eye(k), np.triu_indices(k, 1)
    probes = _PROBE * np.concatenate([0 * unit[:1], unit, -unit, unit[i] + unit[j]])
    points = centre[:, None] + probes @ root.mT
    f = np.nan_to_num(log_density(points, which), nan=-1e300, posinf=-1e300, neginf=-1e300)
    is_lost, best = f[:, 0] < -1e29, points[np.arange(len(f)), f.argmax(1)]
    f = np.where(f < -1e29, -10, f - f[:, :1]) * ~is_lost[:, None]  # As beyond a prior's end.
    up, down, both = np.split(f[:, 1:], [k, 2 * k], 1)
    own = np.maximum(-(up + down) / _PROBE**2, 0.25)
    most = 0.8 * np.sqrt(own[:, i] * own[:, j])
    A = own[..., None] * unit
    A[:, i, j] = A[:, j, i] = ((up[:, i] + up[:, j] - both) / _PROBE**2).clip(-most, most)
    scale = own[..., None] ** -0.5
    values, axes = np.linalg.eigh(scale * A * scale.mT)
    change = scale * axes * values.clip(0.2)[:, None] ** -0.5
    e = change.mT @ (up - down)[..., None] / (2 * _PROBE)
    step = (root := root @ change) @ e
    step = step[..., 0] / np.maximum(abs(step).max(1) / _LONGEST, 1)
    root /= np.maximum(np.linalg.norm(root, axis=2, keepdims=True) / 2, 1)
    # A root that shrank much was measured over too wide a range.
    size = np.where(is_lost | (own.max(1) > 16), np.inf, (e * e).mean((1, 2)))
    return np.where(is_lost[:, None], best, centre + step), root, size


def choose(random: Any, points: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    """One of each unit's points (units, P, k)."""
    scores = np.nan_to_num(log_weights, nan=-np.inf, posinf=-np.inf)
    return points[np.arange(len(points)), (scores + random.gumbel(size=scores.shape)).argmax(1)]


class Population(NamedTuple):
    """The normal law of the units' parameters. Its covariance has an inverse Wishart prior."""

    mean: np.ndarray
    root: np.ndarray

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Up to a constant."""
        return -(((x - self.mean) @ np.linalg.inv(self.root).T) ** 2).sum(-1) / 2

    def given(self, random: Any, x: np.ndarray, log_prior: Callable[[Any], Any]) -> "Population":
        """A step of Gibbs' sampler, given the units' values. `log_prior` is that of the mean."""
        count, k = x.shape
        means = x.mean(0) + random.normal(size=(16, k)) @ self.root.T / count**0.5
        means[0] = self.mean
        mean = choose(random, means[None], log_prior(means)[None])[0]
        scatter = np.linalg.cholesky(_SPREAD**2 * np.eye(k) + (x - mean).T @ (x - mean))
        e = random.normal(size=(count + k + 2, k))
        axes, sds, _ = np.linalg.svd(scatter @ np.linalg.inv(np.linalg.cholesky(e.T @ e)).T)
        return Population(mean, axes * sds.clip(_LEAST))

    @classmethod
    def averaged(cls, laws: list["Population"]) -> "Population":
        """The law of one more unit, whichever of these holds."""
        means, roots = map(np.stack, zip(*laws, strict=True))
        cov = (roots @ roots.mT).mean(0) + np.cov(means.T, ddof=0)
        return cls(means.mean(0), np.linalg.cholesky(cov))
