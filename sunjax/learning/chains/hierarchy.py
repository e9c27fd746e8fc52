"""What the sampler is given: many units, and what they share.

    shared parameters  →  shared coefficients w  ─────────────────────┐
                                                                      ↓
    hyperparameters φ  →  a unit's parameters x  →  its coefficients u, and its states  →  its y

Each unit's parameters x are unconstrained numbers, such as logs of sds. Across the units they
follow Student's t, whose median and spread are φ. Or else they are *tied*: all units have the
median itself, and φ is that alone. A unit's coefficients on which EP would be biased are sampled
too, as u. EP integrates out the others, with the states.

The sizes are:

    S  units, which are the last axis       Q  shared coefficients w
    k  parameters x of each unit            K  of those that are fixed over time
    j  sampled coefficients u of each unit  m  signals at each step of a unit

A *site* is a Gaussian function that stands for a likelihood. EP has one for each z. The sites in
this file are for x, u and w, and serve only to choose coordinates.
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
    """One unit's model, in JAX. Models that are equal share a compiled program.

    The methods take a batch of B units: their `data`, their x (k, B) and u (j, B), and the `shift`
    (n, m, B), which is the part of their signal that the shared coefficients give.
    """

    @property
    def is_exact(self) -> bool:
        """Whether x, u and w leave nothing to integrate out, so that EP is not needed."""

    @property
    def is_gaussian(self) -> bool:
        """Whether EP's sites are exact from the start, and need no sweeps."""

    def coefficient_root(self, x: Array) -> Numbers:
        """A root (j, j, 1 or S) of the prior covariance of u, whose prior mean is zero."""

    def systems(self, data: chex.ArrayTree, x: Array, u: Array, shift: Array) -> Systems:
        """The linear Gaussian systems of a batch, with a factor on each z."""

    def log_likelihood(self, data: chex.ArrayTree, x: Array, u: Array, shift: Array) -> Array:
        """Each unit's log likelihood (B,), for a model that `is_exact`."""


class UnitBatch(NamedTuple):
    """B units of n steps each.

    Batches of one shape are put in a *stack*, along one more axis that comes first.
    """

    units: Numbers  # (B,) The position of each among all S.
    is_real: Numbers  # (B,) False for the members that only fill the batch.
    data: chex.ArrayTree  # Whatever the `UnitModel` needs.
    columns: Numbers  # (n, m, K or 0, B) What multiplies the fixed coefficients, which begin w.
    # Of the rest of w a step takes only a few: those of its own time, or of its own groups.
    loadings: Numbers  # (n, m, few, B) What multiplies those.
    places: Numbers  # (n, few, B) Their positions in w.


class UnitSites(NamedTuple):
    """For each unit, exp(slope' x − x' precision x / 2), which stands for its likelihood in x.

    The sites for u have the same form. Their slope depends on w, so it is a matrix on (w, 1).
    """

    precision: Numbers  # (k, k, S), or (j, j, S) for u.
    slope: Numbers  # (k, S), or (j, Q + 1, S) for u.


class CoefficientSites(NamedTuple):
    """A Gaussian that stands for the likelihood of all coefficients, at some value of x."""

    shared: SharedSite  # For w, with u integrated out.
    own: UnitSites  # For each unit's u, given w.


class Hierarchy(NamedTuple):
    """The posterior to draw from."""

    model: UnitModel
    batches: tuple[UnitBatch, ...]  # Each is a stack.
    log_prior: Partial  # The log prior density of medians (…, k), in NumPy or in JAX.
    median: np.ndarray  # (k,) A value that this prior allows.
    starts: np.ndarray  # (k, S) A guess at each unit's x.
    is_tied: bool
    shared: SharedModel
    # From x (k, 1 or S) and w (Q,), the sites at that x, which are most accurate near that w.
    coefficient_sites: Callable[[np.ndarray, np.ndarray], CoefficientSites]
    devices: Sequence[Device]  # The chains take them in turn.
    seconds: float  # About what one gradient takes on one core. It sets the effort.
