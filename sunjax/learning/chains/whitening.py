"""Coordinates in which the posterior of a hierarchy is nearly standard normal.

Across the units,

    x = median + root ε,    where ε is a standard Student t in k dimensions.

If a unit's data says little, its x and the population's law hold each other in place, so a chain
that moves x is slow. If the data says much, the same happens to a chain that moves ε. So a Gaussian
site stands for each unit's likelihood, and a normal law N(0, I / weight) stands for the t. Under
those two, ε is normal given the population, with some mean and a precision L L'. The chain moves

    e = L' (ε − mean),

which hardly depends on the population in either case (Osmundsen, Kleppe and Liesenfeld, 2021). The
sites and the weights decide only how fast the chains mix, and not what they draw.

To go from ε to e is to *whiten*, and to go back is to *colour*. All of this runs in NumPy or in
JAX. The units are the last axis.
"""

from typing import NamedTuple

import numpy as np

from sunjax.inputs.checks import numpy_for
from sunjax.inputs.types import Numbers
from sunjax.learning.chains.hierarchy import UnitSites
from sunjax.learning.chains.small_matrices import cholesky, identity, product, solve

# The t's degrees of freedom. With tails so heavy, one odd unit does not move the population.
POPULATION_DF = 5
# The prior of the population's scale in each parameter is log-normal.
USUAL_SCALE = 0.35  # Its median.
_LOG_SCALE_SD = 0.7
# The prior of each slope is normal about zero. A slope is 1 if series differ only in their scale.
_SLOPE_SD = 0.7


class Conditional(NamedTuple):
    """Each unit's normal law of ε, under the prior N(0, I / weight) and a site on root ε."""

    L: Numbers  # (k, k, S) The lower root of its precision.
    shift: Numbers  # (k, 1, S) L' times its mean.

    @classmethod
    def of(
        cls, precision: Numbers, slope: Numbers, root: Numbers, weight: Numbers | float
    ) -> "Conditional":
        """The law under a site with this precision (k, k, S), and this slope (k, S) at ε = 0.

        `root` is (k, k, 1 or S), and `weight` is a number or (S,).
        """
        transposed_root = root.swapaxes(0, 1)
        prior_precision = identity(len(root)) * weight
        site_precision = product(transposed_root, product(precision, root))
        L = cholesky(prior_precision + site_precision)
        site_slope = product(transposed_root, slope[:, None])
        return cls(L=L, shift=solve(L, site_slope))

    def coloured(self, e: Numbers) -> Numbers:
        """ε (k, S), from standard normals e (k, S)."""
        return solve(self.L, self.shift + e[:, None], transposed=True)[:, 0]

    def whitened(self, deviations: Numbers) -> Numbers:
        """The e (k, S) that `coloured` takes to these ε (k, S)."""
        scaled = product(self.L.swapaxes(0, 1), deviations[:, None])
        return (scaled - self.shift)[:, 0]

    def log_jacobian(self) -> Numbers:
        """The log determinant of the derivative of ε in e, summed over the units."""
        xp = numpy_for(self.L)
        only_diagonal = self.L * identity(len(self.L))
        log_diagonal = xp.log(only_diagonal.sum(0))
        return -log_diagonal.sum()


class UnitWhitening(NamedTuple):
    """The Gaussians that stand for each unit's likelihood and for its prior."""

    sites: UnitSites  # For its likelihood in x.
    weights: Numbers  # (S,) The precision of the normal law that stands for the t law of its ε.


class Whitening(NamedTuple):
    """The coordinates of φ, x and u, which all chains have in common. shared.py has those of w."""

    centre: Numbers  # (d,) φ is centre + root @ its whitened form.
    root: Numbers  # (d, d)
    units: UnitWhitening | None  # For x. It is None if x is tied.
    coefficient_sites: UnitSites  # For u.


class Population(NamedTuple):
    """Student's t, as the law of x = median + root ε across the units.

    Each entry of x is the sum of an innovation with a scale of its own, and of a slope times each
    earlier entry's innovation. That mixes best if the entries that the data determine best come
    first. The hyperparameters φ are the median (k,), the log scales (k,), and the slopes by rows.
    """

    median: Numbers  # (k,)
    root: Numbers  # (k, k) Lower triangular.

    @classmethod
    def at(cls, phi: Numbers, k: int) -> "Population":
        """The population of k parameters that has these hyperparameters."""
        # A sum puts the slopes below the diagonal, since JAX and NumPy assign in different ways.
        rows, columns = np.tril_indices(k, -1)
        placement = np.zeros((k, k, len(rows)))
        placement[rows, columns, np.arange(len(rows))] = 1
        below_diagonal = (placement * phi[2 * k :]).sum(2)
        slopes = np.eye(k) + below_diagonal

        median = phi[:k]
        scales = numpy_for(phi).exp(phi[k : 2 * k])
        return cls(median=median, root=slopes * scales)

    @property
    def phi(self) -> np.ndarray:
        """The hyperparameters from which `at` makes this population."""
        scales = np.diag(self.root)
        slopes = np.asarray(self.root / scales)
        below_diagonal = np.tril_indices(len(scales), -1)
        return np.concatenate([self.median, np.log(scales), slopes[below_diagonal]])

    def given(self, units: UnitWhitening) -> Conditional:
        """The law of each unit's ε, under the Gaussians that stand for its likelihood and prior."""
        precision, slope = units.sites
        slope_at_median = slope - (precision * self.median[:, None]).sum(1)
        return Conditional.of(precision, slope_at_median, self.root[..., None], units.weights)

    def x(self, deviations: Numbers) -> Numbers:
        """The units' parameters (k, S), from their ε (k, S)."""
        return self.median[:, None] + (self.root[..., None] * deviations).sum(1)


def log_prior_of_spread(phi: Numbers, k: int) -> Numbers:
    """The log prior density of a population's log scales and slopes, up to a constant."""
    standard_log_scales = (phi[k : 2 * k] - np.log(USUAL_SCALE)) / _LOG_SCALE_SD
    standard_slopes = phi[2 * k :] / _SLOPE_SD
    return -((standard_log_scales**2).sum() + (standard_slopes**2).sum()) / 2


def log_density_of_deviations(deviations: Numbers) -> Numbers:
    """The log density of all units' ε (k, S) under the standard t, up to a constant."""
    k = len(deviations)
    squared_lengths = (deviations**2).sum(0)
    log_terms = numpy_for(deviations).log1p(squared_lengths / POPULATION_DF)
    return -(POPULATION_DF + k) / 2 * log_terms.sum()


def student_weights(squared_lengths: np.ndarray, k: int) -> np.ndarray:
    """The precision of the normal law whose log density has the t's slope, at ε of such lengths."""
    return (POPULATION_DF + k) / (POPULATION_DF + squared_lengths)
