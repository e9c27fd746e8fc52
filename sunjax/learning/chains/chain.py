"""One Markov chain on a hierarchy. Each turn is a trajectory, and a move of what is shared."""

import math
from typing import NamedTuple

import jax
import numpy as np

from sunjax.kalman.sites import Sites
from sunjax.learning.chains.density import Density, Point, Position
from sunjax.learning.chains.hamiltonian import trajectory
from sunjax.learning.chains.hierarchy import Hierarchy, UnitBatch
from sunjax.learning.chains.likelihood import Variables
from sunjax.learning.chains.shared import SharedLaw
from sunjax.learning.chains.whitening import Population, Whitening
from sunjax.runtime.devices import device_of

_CAREFUL = 0.3  # The share of the usual step that a careful trajectory takes.
_SHARED_ACCEPTANCE = 0.6
_LONGEST_STEP = 0.6  # An angle. A quarter turn makes a standard normal independent of its start.
_WIDEST_SLICE = 8.0  # In the shared parameters' own logs.
_SLICE_FOR_A_MOVE = 8  # A slice that is wider than so many typical moves only takes longer.
_MOST_STEPS = 64
_ADAPTATION = 0.6  # The change in the log of a step, for a chance of acceptance that is off by 1.


class Tuning(NamedTuple):
    """How far the moves go."""

    # The aim for a trajectory's chance of acceptance. About 0.65 is quickest, and more is safer.
    acceptance: float = 0.75
    # The chance of a careful trajectory. A unit far out in its tail can make all others fail.
    care: float = 0.1
    step: float = 0.25
    length: float = 1.8  # The usual angle of a whole trajectory.


class Draw(NamedTuple):
    """A state of a chain, in the model's own terms."""

    median: np.ndarray  # (k,) Of x across the units.
    root: np.ndarray  # (k, k) Of its law. It is zero if x is tied.
    x: np.ndarray  # (k, S), or (k, 1) if it is tied.
    u: np.ndarray  # (j, S)
    shared_params: np.ndarray
    fixed: np.ndarray  # (K,)
    states: np.ndarray  # (T, p)


class Chain:
    """It has a device, and a generator of its own, so that chains can run side by side."""

    def __init__(
        self,
        hierarchy: Hierarchy,
        batches: tuple[UnitBatch, ...],
        whitening: Whitening,
        shared: SharedLaw,
        random: np.random.Generator,
    ) -> None:
        """It starts from standard normals. `batches` are the hierarchy's, on its device."""
        self.hierarchy, self.batches = hierarchy, batches
        self.whitening, self.shared, self.random = whitening, shared, random
        self.tuning = Tuning()
        self.widths = np.full(len(shared.params), _WIDEST_SLICE)  # Of the slices.
        self.gradients = 0  # So far.
        k, count = hierarchy.starts.shape
        self._shapes = [
            (len(whitening.centre),),
            (0 if hierarchy.is_tied else k, count),
            (len(whitening.coefficient_sites.precision), count),
            (shared.whitening.root.shape[1],),
        ]
        position = self._normals()
        variables = Variables._make([np.zeros((k, count)), position.u, shared.whitening.mean])
        sites = tuple(map(self._unknown_sites, batches))
        self.point = Point(position, np.zeros(()), position, variables, variables.x, sites)

    def _unknown_sites(self, batch: UnitBatch) -> Sites:
        """A factor for each signal, less one for a choice. Exact likelihoods need none."""
        stacked, n, m, _, width = batch.columns.shape
        needed = not (self.hierarchy.model.is_exact or self.hierarchy.model.is_gaussian)
        unknown = np.full((stacked, n * needed, max(m - 1, 1), width), np.nan)
        return jax.device_put(Sites._make([unknown] * 2), device_of(batch))

    def _normals(self) -> Position:
        return Position(*(self.random.normal(size=shape) for shape in self._shapes))

    def _run(
        self, shared: SharedLaw, start: Point, momentum: Position, step: float, count: int
    ) -> tuple[Point, float]:
        density = Density(self.batches, self.hierarchy.log_prior, self.whitening, shared.whitening)
        steps = np.float64(step), np.int32(count)
        end, log_ratio = trajectory(self.hierarchy.model, density, start, momentum, *steps)
        self.gradients += count
        on_host = jax.tree.map(np.asarray, end._replace(sites=()))
        return on_host._replace(sites=end.sites), float(np.nan_to_num(log_ratio, nan=-np.inf))

    def evaluate(self, position: Position, shared: SharedLaw | None = None) -> Point:
        """The density at a position, by EP from the chain's sites."""
        zeros = jax.tree.map(np.zeros_like, position)
        start = self.point._replace(position=position, log_density=np.zeros(()), gradient=zeros)
        return self._run(shared or self.shared, start, zeros, 0.0, 1)[0]

    def begin(self) -> None:
        """Find the density at the start. If θ lies beyond its prior, it goes to the centre."""
        position = self.point.position
        if not np.isfinite(self.hierarchy.log_prior(self.theta[: len(self.hierarchy.median)])):
            position = position._replace(theta=0 * position.theta)
        self.point = self.evaluate(position)

    @property
    def theta(self) -> np.ndarray:
        """The tied x, or the parameters of the population."""
        return np.asarray(self.whitening.centre + self.whitening.root @ self.point.position.theta)

    @property
    def deviations(self) -> np.ndarray:
        """ε (k, S) of units that are not tied."""
        median, root = Population.at(self.theta, len(self.hierarchy.starts))
        return np.linalg.solve(root, self.point.variables.x - median[:, None])

    def rewhiten(self, whitening: Whitening, shared: SharedLaw) -> None:
        """Go on in other coordinates, from the same θ and x."""
        theta = np.linalg.solve(whitening.root, self.theta - whitening.centre)
        position = self.point.position._replace(theta=theta)
        if whitening.parameter_sites is not None and whitening.weights is not None:
            population = Population.at(self.theta, len(position.x))
            law = population.given(whitening.parameter_sites, whitening.weights)
            position = position._replace(x=law.whitened(self.deviations))
        self.whitening, self.shared = whitening, shared
        self.point = self.evaluate(position)

    def turn(self, adapts: bool = False, is_rough: bool = False) -> None:
        """One trajectory, and one move of the shared parameters.

        In the warm-up the chain `adapts`. While it is far from the posterior it `is_rough`, and
        accepts any trajectory that does not blow up.
        """
        chance = self._follow_trajectory(is_rough)
        if adapts:
            step = self.tuning.step * math.exp(_ADAPTATION * (chance - self.tuning.acceptance))
            self.tuning = self.tuning._replace(step=min(step, _LONGEST_STEP))
        self._move_shared(adapts)

    def _follow_trajectory(self, is_rough: bool) -> float:
        """Returns the chance with which its end was accepted."""
        # Random lengths avoid a return to the start.
        length = self.tuning.length * self.random.uniform(0.7, 1.3)
        step = self.tuning.step * self.random.uniform(0.7, 1.2)
        step *= _CAREFUL if self.random.random() < self.tuning.care else 1
        count = min(math.ceil(length / step), _MOST_STEPS)
        end, log_ratio = self._run(self.shared, self.point, self._normals(), step, count)
        if is_rough:  # Errors of one sign add up over the coordinates.
            log_ratio += 10 + sum(map(math.prod, self._shapes)) / 100
        chance = math.exp(min(log_ratio, 0))
        if self.random.random() < chance:
            self.point = end
        return chance

    def _move_shared(self, adapts: bool) -> None:
        proposed = self.shared.moved(self.random, self.widths)
        if proposed is self.shared:
            return
        point = self.evaluate(self.point.position, proposed)
        log_ratio = np.nan_to_num(point.log_density - self.point.log_density, nan=-np.inf)
        chance = math.exp(min(log_ratio, 0))
        if adapts:
            # A move is about a quarter of its width, unless the posterior is narrower.
            needed = _SLICE_FOR_A_MOVE * abs(proposed.params - self.shared.params)
            growth = math.exp(_ADAPTATION * min(chance - _SHARED_ACCEPTANCE, 0))
            self.widths = np.minimum(growth * (3 * self.widths + needed) / 4, _WIDEST_SLICE)
        if self.random.random() < chance:
            self.shared, self.point = proposed, point

    def draw(self, keeps_u: bool) -> Draw:
        """The present state. Its u is empty unless it is wanted."""
        k = len(self.hierarchy.starts)
        x, u, _ = map(np.asarray, self.point.variables)
        if self.hierarchy.is_tied:
            median, root, x = self.theta, np.zeros((k, k)), x[:, :1]
        else:
            median, root = map(np.asarray, Population.at(self.theta, k))
        fixed, states = self.shared.coefficients(np.asarray(self.point.position.w))
        return Draw(median, root, x, u if keeps_u else u[:0], self.shared.params, fixed, states)
