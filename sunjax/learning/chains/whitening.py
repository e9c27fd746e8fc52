"""Coordinates in which the posterior of a hierarchy is nearly standard normal.

If a unit's data says little, its x and the population's law hold each other in place, and if it
says much, the non-centred form does the same. So a Gaussian site stands for each unit's likelihood,
and x is written as its mean under the law and the site, plus a root times e (Osmundsen, Kleppe and
Liesenfeld, 2021). Then e hardly depends on the law in either case. The sites decide only how fast
the chains mix, and not what they draw.

All of this runs in NumPy or in JAX. The units are the last axis.
"""

from typing import NamedTuple

import numpy as np

from sunjax.inputs.checks import numpy_for
from sunjax.inputs.types import Numbers
from sunjax.learning.chains.hierarchy import UnitSites

DF = 5  # Of the population's law. With tails so heavy, one odd unit does not move it.
# The prior of its scale in each parameter is log-normal, and has these for its median and log sd.
USUAL_SCALE, _SCALE_SPREAD = 0.35, 0.7
_SLOPE_SPREAD = 0.7  # The prior sd of a slope. It is 1 if series differ only in their unit.


def product(A: Numbers, B: Numbers) -> Numbers:
    """A @ B, for small matrices with the units last."""
    return (A[:, :, None] * B[None]).sum(1)


def cholesky(A: Numbers) -> Numbers:
    """The lower root of each matrix (k, k, S)."""
    xp, columns = numpy_for(A), []
    for i in range(len(A)):
        column = A[:, i] * A[i, i] ** -0.5 * (np.arange(len(A)) >= i)[:, None]
        A = A - column[:, None] * column
        columns.append(column)
    return xp.stack(columns, 1)


def solve(L: Numbers, B: Numbers, transposed: bool = False) -> Numbers:
    """L⁻¹ B or L'⁻¹ B, for a lower root L (k, k, S) and B (k, c, S)."""
    rows = {}
    for i in reversed(range(len(L))) if transposed else range(len(L)):
        rows[i] = B[i] / L[i, i]
        B = B - (L[i] if transposed else L[:, i])[:, None] * rows[i]
    return numpy_for((L, B)).stack([rows[i] for i in range(len(L))])


class Conditional(NamedTuple):
    """The law of ε, where x = mean + root ε, under the prior N(0, I / weight) and a site on x."""

    L: Numbers  # (k, k, S) The lower root of its precision.
    shift: Numbers  # (k, 1, S) L' times its mean.

    @classmethod
    def of(
        cls, precision: Numbers, slope: Numbers, root: Numbers, weight: Numbers | float
    ) -> "Conditional":
        """For a site with this slope (k, S) at the prior's mean."""
        transposed = root.swapaxes(0, 1)
        prior = np.eye(len(root))[..., None] * weight
        L = cholesky(prior + product(transposed, product(precision, root)))
        return cls(L, solve(L, product(transposed, slope[:, None])))

    def coloured(self, e: Numbers) -> Numbers:
        """ε (k, S), from standard normals."""
        return solve(self.L, self.shift + e[:, None], transposed=True)[:, 0]

    def whitened(self, values: Numbers) -> Numbers:
        """The way back."""
        return (product(self.L.swapaxes(0, 1), values[:, None]) - self.shift)[:, 0]

    def log_jacobian(self) -> Numbers:
        """Of `coloured`, for all units."""
        return -numpy_for(self.L).log((self.L * np.eye(len(self.L))[..., None]).sum(0)).sum()


class Population(NamedTuple):
    """Student's t, as the law of x = median + root ε across the units."""

    median: Numbers  # (k,)
    root: Numbers  # (k, k)

    @classmethod
    def at(cls, theta: Numbers, k: int) -> "Population":
        """From its unconstrained parameters: the median, the log scales, and the slopes.

        Each entry of x has a part of its own, with that scale, and a slope on each earlier part.
        That mixes best if those which the data determine best come first.
        """
        places = np.zeros((k, k, len(theta) - 2 * k))
        places[*np.tril_indices(k, -1), np.arange(places.shape[2])] = 1
        slopes = np.eye(k) + (places * theta[2 * k :]).sum(2)
        return cls(theta[:k], slopes * numpy_for(theta).exp(theta[k : 2 * k]))

    @property
    def theta(self) -> np.ndarray:
        """The way back."""
        scales = np.diag(self.root)
        slopes = np.asarray(self.root / scales)[np.tril_indices(len(scales), -1)]
        return np.r_[self.median, np.log(scales), slopes]

    def given(self, sites: UnitSites, weights: Numbers) -> Conditional:
        """The law of each ε under its site, with a normal of this precision in place of the t."""
        slope = sites.slope - (sites.precision * self.median[:, None]).sum(1)
        return Conditional.of(sites.precision, slope, self.root[..., None], weights)

    def x(self, deviations: Numbers) -> Numbers:
        """(k, S), from ε."""
        return self.median[:, None] + (self.root[..., None] * deviations).sum(1)


def log_prior_of_spread(theta: Numbers, k: int) -> Numbers:
    """Of the log scales and the slopes of a `Population`."""
    scales = (theta[k : 2 * k] - np.log(USUAL_SCALE)) / _SCALE_SPREAD
    slopes = theta[2 * k :] / _SLOPE_SPREAD
    return -((scales**2).sum() + (slopes**2).sum()) / 2


def log_density_of_deviations(deviations: Numbers) -> Numbers:
    """Of all units' ε (k, S) under the standard t, up to a constant."""
    squares = (deviations**2).sum(0)
    return -(DF + len(deviations)) / 2 * numpy_for(squares).log1p(squares / DF).sum()


def student_weights(squares: np.ndarray, k: int) -> np.ndarray:
    """The precision of the normal that has the t's slope at an ε of this squared length."""
    return (DF + k) / (DF + squares)


class Whitening(NamedTuple):
    """What all chains share. θ is the tied x, or else the parameters of the `Population`."""

    centre: Numbers  # θ is centre + root @ standard normals.
    root: Numbers
    parameter_sites: UnitSites | None  # None if x is tied, and so are the weights.
    weights: Numbers | None  # (S,)
    coefficient_sites: UnitSites
