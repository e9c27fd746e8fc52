"""What the warm-up learns from the chains: how far to move, and in which coordinates.

The step size follows the chances of acceptance, turn by turn. The coordinates are fitted to a
window of states, from both their positions and their gradients, which takes far fewer states than
a covariance would.

A unit's site comes from regressing its likelihood's gradient on its x. By Stein's identity that
gives its whitened x a mean of zero and unit variances, which the curvature at one point would not.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from sunjax.inputs.types import Numbers
from sunjax.learning.chains.chain import ChainState, SharedMove, Tuning, TurnInfo
from sunjax.learning.chains.hierarchy import Hierarchy, UnitSites
from sunjax.learning.chains.shared import SharedLaw, SharedSite
from sunjax.learning.chains.whitening import Population, UnitWhitening, Whitening, student_weights

# These are angles, as in hamiltonian.py.
_FIRST_STEP_SIZE = 0.25
_LARGEST_STEP_SIZE = 0.6
# The change in the log of a step size or a width, for a chance of acceptance that is off by 1. More
# would adapt sooner, and end with more noise.
_LEARNING_RATE = 0.6
# The same for the mean chance in a whole round of turns, which has little noise. Steps that are
# accepted half of the time must be about two thirds as long to be accepted 8 times in 10.
_ROUND_LEARNING_RATE = 1.4

WIDEST_SLICE = 8.0  # The shared parameters are unconstrained numbers, such as logs of sds.
_MOVES_IN_A_SLICE = 8  # A slice that is wider than so many typical moves only takes longer.
_WIDTH_MEMORY = 3  # The old width counts for so many moves.
_SHARED_ACCEPTANCE = 0.6  # If moves are accepted less often, the site is off and slices narrow.

# The variance of a whitened gradient that a site may leave. A skewed likelihood leaves some anyway,
# and among few units a site that is too stiff halves the step size. Among many it hardly matters,
# while some unit is always far out, where it is stiffer than the visits showed.
_HARMLESS_AMONG_FEW = 6.0
_HARMLESS_AMONG_MANY = 2.0
_MANY_UNITS = 100
_LEAST_SD = 1e-6  # Of a unit's x in a regression, so that a chain that stuck divides by no zero.


# How far the moves go.


def first_tuning(shared: SharedLaw, careful_chance: float) -> Tuning:
    """The tuning with which a chain starts, near this law of what is shared."""
    return Tuning(
        step_size=_FIRST_STEP_SIZE,
        careful_chance=careful_chance,
        slice_axes=shared.principal_axes(),
        slice_widths=np.full(len(shared.params), WIDEST_SLICE),
    )


def adapted(tuning: Tuning, info: TurnInfo, acceptance: float) -> Tuning:
    """The tuning after a turn, on the way to trajectories that have this chance of acceptance."""
    step_size = _adapted_step_size(tuning, info.trajectory_chance - acceptance, _LEARNING_RATE)
    widths = tuning.slice_widths
    if info.shared_move is not None:
        widths = _adapted_widths(widths, info.shared_move)
    return tuning._replace(step_size=step_size, slice_widths=widths)


def _adapted_step_size(tuning: Tuning, excess_chance: float, learning_rate: float) -> float:
    """The step size after trajectories that were accepted so much more often than wanted."""
    growth = math.exp(learning_rate * excess_chance)
    return min(tuning.step_size * growth, _LARGEST_STEP_SIZE)


def _adapted_widths(widths: np.ndarray, move: SharedMove) -> np.ndarray:
    """The slices' widths after a move of the shared parameters.

    A move is about a quarter of its width, unless the posterior is narrower. So the widths grow
    until the posterior limits the moves, or until the moves are refused.
    """
    needed = _MOVES_IN_A_SLICE * abs(move.change)
    averaged = (_WIDTH_MEMORY * widths + needed) / (_WIDTH_MEMORY + 1)
    shrinkage = math.exp(_LEARNING_RATE * min(move.chance - _SHARED_ACCEPTANCE, 0))
    return np.minimum(shrinkage * averaged, WIDEST_SLICE)


def after_a_round(tuning: Tuning, excess_chance: float) -> Tuning:
    """The tuning after a round whose trajectories were accepted so much more often than wanted."""
    step_size = _adapted_step_size(tuning, excess_chance, _ROUND_LEARNING_RATE)
    return tuning._replace(step_size=step_size)


def mean_step_size(tunings: Sequence[Tuning]) -> float:
    """The geometric mean of the step sizes of many turns, which is less noisy than the last one."""
    logs = [np.log(tuning.step_size) for tuning in tunings]
    return float(np.exp(np.mean(logs)))


# The coordinates.


class Visit(NamedTuple):
    """What the warm-up keeps of a chain's state."""

    whitened_phi: np.ndarray  # (d,)
    slope_in_phi: np.ndarray  # (d,) The log density's gradient in that.
    x: np.ndarray  # (k, S)
    slope_in_x: np.ndarray  # (k, S)
    squared_lengths: np.ndarray  # (S,) Of each unit's ε. It is empty if x is tied.
    w: np.ndarray  # (Q,)

    @classmethod
    def of(cls, state: ChainState) -> "Visit":
        """The visit of a chain to this state."""
        point = state.point
        is_tied = state.whitening.units is None
        return cls(
            whitened_phi=np.asarray(point.position.phi),
            slope_in_phi=np.asarray(point.gradient.phi),
            x=np.asarray(point.variables.x),
            slope_in_x=np.asarray(point.slope_in_x),
            squared_lengths=np.zeros(0) if is_tied else (state.deviations**2).sum(0),
            w=np.asarray(point.variables.w),
        )


def fit_coordinates(
    hierarchy: Hierarchy, old: Whitening, visits: Sequence[Visit]
) -> tuple[Whitening, SharedSite]:
    """The whitening, and the site for w, that suit these visits in the `old` coordinates."""
    stacked: Visit = jax.tree.map(lambda *arrays: np.stack(arrays), *visits)
    sites = hierarchy.coefficient_sites(stacked.x.mean(0), stacked.w.mean(0))
    centre = old.centre + old.root @ stacked.whitened_phi.mean(0)
    whitening = Whitening(
        centre=centre,
        root=old.root @ _balanced_root(stacked.whitened_phi, stacked.slope_in_phi),
        units=None if old.units is None else _fit_units(old.units, stacked, centre),
        coefficient_sites=sites.own,
    )
    return whitening, sites.shared


def _fit_units(old: UnitWhitening, visits: Visit, phi: Numbers) -> UnitWhitening:
    """Each unit's site and weight, from visits that are stacked along a first axis."""
    k = visits.x.shape[1]
    # A window may have hardly more points than the k + 1 that the regression needs, so the old site
    # counts for a few more than that.
    sites = regress_sites(visits.x, visits.slope_in_x, old.sites, old_count=k + 2)
    # The t's log density has the gradient −weight(ε) ε. This is the same regression for it.
    squares = visits.squared_lengths
    weighted_squares = student_weights(squares, k) * squares
    weights = weighted_squares.sum(0) / squares.sum(0)
    root = np.asarray(Population.at(phi, k).root)
    prior_precisions = weights[:, None, None] * np.linalg.inv(root @ root.T)
    return UnitWhitening(sites=_stiffened(sites, prior_precisions, visits), weights=weights)


def _stiffened(sites: UnitSites, prior_precisions: np.ndarray, visits: Visit) -> UnitSites:
    """The sites with more precision in any direction where they leave much of the gradient.

    Along a narrow direction the visits hardly spread, so a regression learns little of it. Yet one
    such direction of one unit limits the step size of all. The gradient shows it at once: a normal
    law's gradient has the precision for its variance. `prior_precisions` is (S, k, k).
    """
    precision = np.moveaxis(np.asarray(sites.precision), -1, 0)  # (S, k, k)
    x = visits.x.transpose(2, 1, 0)  # (S, k, N)
    residuals = np.nan_to_num(visits.slope_in_x.transpose(2, 1, 0) + precision @ x)
    residuals -= residuals.mean(2, keepdims=True)

    L = np.linalg.cholesky(precision + prior_precisions)
    whitened = np.linalg.solve(L, residuals)
    variances, axes = np.linalg.eigh(whitened @ whitened.mT / x.shape[2])
    harmless = _HARMLESS_AMONG_MANY if len(x) > _MANY_UNITS else _HARMLESS_AMONG_FEW
    excess = (variances - harmless).clip(min=0)
    directions = L @ axes
    added = (directions * excess[:, None]) @ directions.mT
    # The site keeps its slope at the mean of the visits.
    added_slope = (added * x.mean(2)[:, None]).sum(2)
    return UnitSites(
        precision=sites.precision + np.moveaxis(added, 0, -1), slope=sites.slope + added_slope.T
    )


def regress_sites(x: np.ndarray, slopes: np.ndarray, old: UnitSites, old_count: float) -> UnitSites:
    """Each unit's site, from N values of its x and its log likelihood's gradients, both (N, k, S).

    A site's log has the gradient slope − precision x, which is fitted by least squares. The `old`
    precision counts as `old_count` points. A unit with any number that is not finite keeps its
    old site.
    """
    k = x.shape[1]
    x = x.transpose(2, 0, 1)  # (S, N, k), as NumPy's linear algebra takes a batch.
    slopes = slopes.transpose(2, 0, 1)
    is_finite = np.isfinite(x + slopes).all((1, 2))
    x = np.where(is_finite[:, None, None], x, 0)
    slopes = np.where(is_finite[:, None, None], slopes, 0)

    # The regression is in standard units of x, in which any one point counts for about I.
    mean = x.mean(1, keepdims=True)
    sd = x.std(1, keepdims=True).clip(min=_LEAST_SD)
    standard_x = (x - mean) / sd
    standard_slopes = slopes * sd
    standard_old = np.asarray(old.precision).transpose(2, 0, 1) * sd * sd.mT
    squares = standard_x.mT @ standard_x + old_count * np.eye(k)
    cross_products = old_count * standard_old - standard_x.mT @ standard_slopes
    fitted = np.linalg.solve(squares, cross_products)

    # A precision must be symmetric, and have no negative eigenvalue.
    eigenvalues, axes = np.linalg.eigh((fitted + fitted.mT) / 2)
    standard_precision = (axes * eigenvalues.clip(min=0)[:, None]) @ axes.mT
    precision = standard_precision / (sd * sd.mT)
    slope = slopes.mean(1) + (precision * mean).sum(2)
    return UnitSites(
        precision=np.where(is_finite, np.moveaxis(precision, 0, -1), old.precision),
        slope=np.where(is_finite, slope.T, old.slope),
    )


def _balanced_root(points: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The change of coordinates (d, d) after which points (N, d) and their gradients vary alike.

    If C is the covariance of the points and H² that of the gradients, it is H⁻¹ (H C H)^¼. For a
    normal law that whitens it, even from a few points. The nutpie sampler does the same.
    """
    H = _matrix_power(_shrunk_covariance(slopes), 0.5)
    C = _shrunk_covariance(points)
    return np.linalg.solve(H, _matrix_power(H @ C @ H, 0.25))


def _shrunk_covariance(values: np.ndarray) -> np.ndarray:
    """The covariance of values (N, d), where the present coordinates count as d more of them."""
    count, d = values.shape
    centred = np.nan_to_num(values - values.mean(0))
    return (centred.T @ centred + d * np.eye(d)) / (count + d)


def _matrix_power(A: np.ndarray, exponent: float) -> np.ndarray:
    """A power of a positive definite matrix."""
    eigenvalues, axes = np.linalg.eigh(A)
    return (axes * eigenvalues**exponent) @ axes.T
