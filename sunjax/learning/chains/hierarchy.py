"""What the sampler is given: many units, and what they share.

    shared parameters  →  shared coefficients w  ─────────────┐
    median, spread  →  a unit's parameters x  →  its coefficients u  →  its states  →  its y

Each unit's k parameters x are unconstrained numbers, such as logs of sds. Across the units they
follow Student's t, or else they are *tied*: all units have the median itself. Coefficients on
which EP would be biased are sampled too, as u. EP integrates out the others, with the states.

The S units are the last axis.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, Protocol

import chex
import numpy as np
from jax import Array, Device
from jax.tree_util import Partial

from sunjax.inputs.types import Numbers
from sunjax.learning.chains.shared import SharedModel, SharedSite
from sunjax.learning.conditionals import Systems


class UnitModel(Hashable, Protocol):
    """One unit's model, in JAX. Those that are equal share a compiled program."""

    @property
    def is_exact(self) -> bool:
        """Whether nothing is left to integrate out."""

    @property
    def is_gaussian(self) -> bool:
        """Whether the sites are exact, and need no sweeps."""

    def coefficient_root(self, x: Array) -> Numbers:
        """A root (j, j, 1 or S) of the prior covariance of u, whose mean is zero."""

    def systems(self, data: chex.ArrayTree, x: Array, u: Array, shift: Array) -> Systems:
        """Of a batch, for the shared part (n, m, B) of its signal."""

    def log_likelihood(self, data: chex.ArrayTree, x: Array, u: Array, shift: Array) -> Array:
        """The same batch's (B,), if the model `is_exact`."""


class UnitBatch(NamedTuple):
    """B units of n steps. Batches of one shape are stacked along one more, first axis."""

    units: Numbers  # (B,) The position of each among all S.
    is_real: Numbers  # (B,) False for those that only fill the batch.
    data: chex.ArrayTree  # For the `UnitModel`.
    columns: Numbers  # (n, m, K, B) Of the first K shared coefficients, which are fixed.
    loadings: Numbers  # (n, m, channels, B) Of those that belong to one time.
    places: Numbers  # (n, channels, B) Their positions in w.


class UnitSites(NamedTuple):
    """For each unit, exp(slope' x − x' precision x / 2), which stands for its likelihood in x."""

    precision: Numbers  # (k, k, S)
    slope: Numbers  # (k, S). For u it is (j, Q + 1, S), and acts on (w, 1).


class CoefficientSites(NamedTuple):
    """A Gaussian that stands for the likelihood of all coefficients, at some parameters."""

    shared: SharedSite  # With u integrated out.
    own: UnitSites  # Of u, given w.


class Hierarchy(NamedTuple):
    """The posterior to draw from."""

    model: UnitModel
    batches: tuple[UnitBatch, ...]
    log_prior: Partial  # Of the median (…, k), in NumPy or JAX.
    median: np.ndarray  # (k,) A value that the prior allows.
    starts: np.ndarray  # (k, S) A guess at each unit's x.
    is_tied: bool
    shared: SharedModel
    coefficient_sites: Callable[[np.ndarray, np.ndarray], CoefficientSites]  # At x, near w.
    devices: Sequence[Device]  # The chains take them in turn.
    seconds: float  # About what one gradient takes on one core. It sets the effort.
