"""One Markov chain on a hierarchy: its state, its start, and its turn.

A *turn* has two moves, and each is accepted or refused by Metropolis' rule:

1. A trajectory of hamiltonian.py moves the whole position, with the shared parameters held.
2. shared.py proposes new shared parameters, with the position held.

A turn changes nothing but the state. It says how it went, and adaptation.py learns from that.

Where EP needs sweeps, its sites depend a little on the path. A turn then keeps the posterior
invariant only up to the mismatch that likelihood.py tolerates.
"""

import math
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array

from sunjax.inputs.types import Shape
from sunjax.kalman.sites import Sites
from sunjax.learning.chains.density import Density, Point, Position
from sunjax.learning.chains.hamiltonian import trajectory
from sunjax.learning.chains.hierarchy import Hierarchy, UnitBatch, UnitModel
from sunjax.learning.chains.likelihood import Variables
from sunjax.learning.chains.shared import SharedLaw
from sunjax.learning.chains.whitening import Population, Whitening
from sunjax.runtime.devices import device_of

# The angle of a whole trajectory. A quarter turn, or 1.57, would make a standard normal independent
# of its start. But the small errors of the units' sites add up, and slow the population's law. On
# real panels this length gave the most effective draws for a gradient, and 6.5 gave fewer.
_LENGTH = 4.0
# Each trajectory multiplies its length and its step size by uniform numbers in these ranges. One
# of a fixed length could keep returning to where it started.
_LENGTH_JITTER = 0.7, 1.3
_STEP_JITTER = 0.7, 1.2
_CAREFUL_STEP = 0.3  # A careful trajectory takes as many steps, with this share of the size.
_MOST_STEPS = 64  # Of a trajectory. It bounds the cost of a turn, at the price of a shorter move.

# A rough turn forgives this much error in the energy, and one more for each so many coordinates,
# since far from the posterior their errors have one sign and add up.
_ROUGH_ERROR = 10
_COORDINATES_FOR_AN_ERROR = 100


class ChainState(NamedTuple):
    """Where a chain is, with the coordinates in which that is written."""

    point: Point  # In NumPy, but for EP's sites, which stay on the chain's device.
    whitening: Whitening  # The coordinates of φ, x and u.
    shared: SharedLaw  # The shared parameters, and the coordinates of w that they give.
    gradients: int  # How many the chain has asked for so far, which measures its work.

    @property
    def phi(self) -> np.ndarray:
        """The hyperparameters (d,), not whitened."""
        return np.asarray(self.whitening.centre + self.whitening.root @ self.point.position.phi)

    @property
    def population(self) -> Population:
        """The law of x across the units, if x is not tied."""
        return Population.at(self.phi, k=len(self.point.variables.x))

    @property
    def deviations(self) -> np.ndarray:
        """Each unit's ε (k, S) in that law."""
        median, root = self.population
        return np.linalg.solve(root, self.point.variables.x - median[:, None])


class Tuning(NamedTuple):
    """How far the moves go."""

    step_size: float  # An angle, as in hamiltonian.py.
    # The chance of a trajectory with short steps. A unit far out in its tail can make all others
    # fail, and would then hold the chain in place.
    careful_chance: float
    slice_axes: np.ndarray  # (d, d) The d shared parameters move along its orthonormal columns.
    slice_widths: np.ndarray  # (d,) For each of those.


class SharedMove(NamedTuple):
    """A move of the shared parameters that was proposed."""

    change: np.ndarray  # Along each of the slices' axes.
    chance: float  # That it had of being accepted.


class TurnInfo(NamedTuple):
    """How a turn went."""

    trajectory_chance: float  # That the trajectory's end had of being accepted.
    shared_move: SharedMove | None  # None if nothing was proposed.


# The start.


def init(
    random: np.random.Generator, hierarchy: Hierarchy, whitening: Whitening, shared: SharedLaw
) -> ChainState:
    """A start at a draw from the Gaussian approximation that these coordinates stand for.

    If that draw has no density, as when its median lies beyond the prior, a chain could never leave
    it. Then φ starts at the coordinates' centre.
    """
    state = unevaluated_state(random, hierarchy, whitening, shared)
    position = state.point.position
    if is_within_prior(hierarchy, state.phi):
        evaluated = evaluate(hierarchy, state, position)
        if np.isfinite(float(evaluated.point.log_density)):
            return evaluated
    return evaluate(hierarchy, state, at_centre(position))


def is_within_prior(hierarchy: Hierarchy, phi: np.ndarray) -> bool:
    """Whether the prior allows the median, with which these hyperparameters begin."""
    median = phi[: len(hierarchy.median)]
    return bool(np.isfinite(hierarchy.log_prior(median)))


def at_centre(position: Position) -> Position:
    """The same position, but with φ at the centre of its coordinates."""
    return position._replace(phi=np.zeros(len(position.phi)))


def unevaluated_state(
    random: np.random.Generator, hierarchy: Hierarchy, whitening: Whitening, shared: SharedLaw
) -> ChainState:
    """A state at a standard normal position. The rest of its point is blank until `evaluate`."""
    k, num_units = hierarchy.starts.shape
    j = len(whitening.coefficient_sites.precision)
    Q, num_shocks = shared.whitening.root.shape
    position = Position(
        phi=random.normal(size=len(whitening.centre)),
        x=random.normal(size=(0 if hierarchy.is_tied else k, num_units)),
        u=random.normal(size=(j, num_units)),
        w=random.normal(size=num_shocks),
    )
    point = Point(
        position=position,
        log_density=_blank(()),
        gradient=jax.tree.map(np.zeros_like, position),
        variables=Variables(x=_blank((k, num_units)), u=_blank((j, num_units)), w=_blank((Q,))),
        slope_in_x=_blank((k, num_units)),
        sites=tuple(_unknown_sites(hierarchy.model, stack) for stack in hierarchy.batches),
    )
    return ChainState(point=point, whitening=whitening, shared=shared, gradients=0)


def _blank(shape: Shape) -> Array:
    """Zeros to give a program in place of one of its results. NumPy's need no compiling."""
    return cast(Array, np.zeros(shape))


def _unknown_sites(model: UnitModel, stack: UnitBatch) -> Sites:
    """Sites of NaN on the stack's device, which make EP start from its guess."""
    num_batches, n, m, _, width = stack.columns.shape
    needs_sweeps = not (model.is_exact or model.is_gaussian)
    num_steps = n if needs_sweeps else 0
    sites_per_step = max(m - 1, 1)  # Only a choice has several signals, and it compares them.
    unknown = np.full((num_batches, num_steps, sites_per_step, width), np.nan)
    on_device = jax.device_put(unknown, device_of(stack))
    return Sites(precision=on_device, location=on_device)


# The density, by way of trajectories.


def evaluate(hierarchy: Hierarchy, state: ChainState, position: Position) -> ChainState:
    """The state at another position, with its density. EP starts from the state's sites."""
    zeros = jax.tree.map(np.zeros_like, position)
    start = state.point._replace(position=position, log_density=np.zeros(()), gradient=zeros)
    end, _ = _integrate(hierarchy, state._replace(point=start), zeros, step_size=0.0, num_steps=1)
    return end


def _integrate(
    hierarchy: Hierarchy, state: ChainState, momentum: Position, step_size: float, num_steps: int
) -> tuple[ChainState, float]:
    """The state at the end of a trajectory, and the log of Metropolis' ratio for it."""
    density = Density(
        batches=hierarchy.batches,
        log_prior=hierarchy.log_prior,
        whitening=state.whitening,
        shared=state.shared.whitening,
    )
    end, log_ratio = trajectory(
        hierarchy.model, density, state.point, momentum, np.float64(step_size), np.int32(num_steps)
    )
    on_host = jax.tree.map(np.asarray, end._replace(sites=()))
    point = on_host._replace(sites=end.sites)
    return state._replace(point=point, gradients=state.gradients + num_steps), float(log_ratio)


def in_coordinates(
    hierarchy: Hierarchy, state: ChainState, whitening: Whitening, shared: SharedLaw
) -> ChainState:
    """The state with the same φ and x in other coordinates. u and w keep their whitened values."""
    whitened_phi = np.linalg.solve(whitening.root, state.phi - whitening.centre)
    position = state.point.position._replace(phi=whitened_phi)
    if whitening.units is not None:
        law = state.population.given(whitening.units)
        position = position._replace(x=law.whitened(state.deviations))
    return evaluate(hierarchy, state._replace(whitening=whitening, shared=shared), position)


# A turn.


def turn(
    random: np.random.Generator,
    hierarchy: Hierarchy,
    tuning: Tuning,
    state: ChainState,
    is_rough: bool = False,
) -> tuple[ChainState, TurnInfo]:
    """The state after one trajectory and one move of the shared parameters, and how they went.

    A turn that `is_rough` accepts any trajectory that does not blow up. It does not leave the
    posterior invariant, and serves only while a chain is far from it.
    """
    state, trajectory_chance = _move_position(random, hierarchy, tuning, state, is_rough)
    state, shared_move = _move_shared_parameters(random, hierarchy, tuning, state)
    return state, TurnInfo(trajectory_chance=trajectory_chance, shared_move=shared_move)


def _move_position(
    random: np.random.Generator,
    hierarchy: Hierarchy,
    tuning: Tuning,
    state: ChainState,
    is_rough: bool,
) -> tuple[ChainState, float]:
    """The state after one trajectory, and the chance that its end had of being accepted."""
    length = _LENGTH * random.uniform(*_LENGTH_JITTER)
    step_size = tuning.step_size * random.uniform(*_STEP_JITTER)
    num_steps = min(math.ceil(length / step_size), _MOST_STEPS)
    if random.random() < tuning.careful_chance:
        step_size *= _CAREFUL_STEP

    position = state.point.position
    momentum = jax.tree.map(lambda part: random.normal(size=part.shape), position)
    proposal, log_ratio = _integrate(hierarchy, state, momentum, step_size, num_steps)
    if is_rough:
        num_coordinates = sum(part.size for part in position)
        log_ratio += _ROUGH_ERROR + num_coordinates / _COORDINATES_FOR_AN_ERROR
    return _metropolis(random, state, proposal, log_ratio)


def _move_shared_parameters(
    random: np.random.Generator, hierarchy: Hierarchy, tuning: Tuning, state: ChainState
) -> tuple[ChainState, SharedMove | None]:
    """The state after a move of the shared parameters, and that move."""
    shared = state.shared.moved(random, tuning.slice_axes * tuning.slice_widths)
    if shared is state.shared:
        return state, None
    change = (shared.params - state.shared.params) @ tuning.slice_axes
    proposal = evaluate(hierarchy, state._replace(shared=shared), state.point.position)
    # The move is reversible under the site. Its ratio cancels the term that both densities lack.
    log_ratio = float(proposal.point.log_density - state.point.log_density)
    state, chance = _metropolis(random, state, proposal, log_ratio)
    return state, SharedMove(change=change, chance=chance)


def _metropolis(
    random: np.random.Generator, state: ChainState, proposal: ChainState, log_ratio: float
) -> tuple[ChainState, float]:
    """The proposal if it is accepted and else the state, and the chance that it had."""
    chance = 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0))
    if random.random() < chance:
        return proposal, chance
    return state._replace(gradients=proposal.gradients), chance


# What is kept.


class Draw(NamedTuple):
    """A state of a chain, in the model's own terms."""

    median: np.ndarray  # (k,) Of x across the units.
    root: np.ndarray  # (k, k) That of the `Population`. It is zero if x is tied.
    x: np.ndarray  # (k, S), or (k, 1) if it is tied.
    u: np.ndarray  # (j, S), or (0, S) if it is not kept.
    shared_params: np.ndarray
    fixed: np.ndarray  # (K,) The shared coefficients that are fixed over time.
    states: np.ndarray  # (T, p) The shared states.

    @classmethod
    def of(cls, state: ChainState, keeps_u: bool) -> "Draw":
        """The draw that a chain in this state gives."""
        x = np.asarray(state.point.variables.x)
        u = np.asarray(state.point.variables.u)
        if state.whitening.units is None:
            k = len(x)
            population = Population(median=state.phi, root=np.zeros((k, k)))
            x = x[:, :1]
        else:
            population = state.population
        fixed, states = state.shared.coefficients(np.asarray(state.point.position.w))
        return cls(
            median=np.asarray(population.median),
            root=np.asarray(population.root),
            x=x,
            u=u if keeps_u else u[:0],
            shared_params=state.shared.params,
            fixed=fixed,
            states=states,
        )
