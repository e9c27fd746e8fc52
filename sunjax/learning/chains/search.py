"""The first coordinates of a hierarchy, found before any chain runs.

The search moves the coordinates until the posterior lies at their centre. Each round has two parts:

1. If x is tied, it takes a step of Newton's method in φ. If not, it fits each unit's site to the
   gradients at a few probes about its mean, and then fits the population to those sites by EM.
2. It fits the sites of the coefficients at the new x, and moves the shared parameters under them.

All along, the whitened u and w stay at one standard normal draw. At their own centre they would fit
the data too well. So the curvatures are noisy, and the result is only about right, which
adaptation.py then mends.

The constants below trade the cost of the search against the work that it leaves to the warm-up.
None of them changes the law that the chains draw from.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sunjax.inputs.types import Numbers
from sunjax.learning.chains.adaptation import WIDEST_SLICE, regress_sites
from sunjax.learning.chains.chain import (
    ChainState,
    at_centre,
    evaluate,
    is_within_prior,
    unevaluated_state,
)
from sunjax.learning.chains.density import Point, Position
from sunjax.learning.chains.hierarchy import CoefficientSites, Hierarchy, UnitSites
from sunjax.learning.chains.shared import SharedLaw, SharedSite
from sunjax.learning.chains.small_matrices import identity, product, solve
from sunjax.learning.chains.spike_and_slab import first_sizes
from sunjax.learning.chains.whitening import (
    USUAL_SCALE,
    Population,
    UnitWhitening,
    Whitening,
    student_weights,
)
from sunjax.runtime.progress import Status
from sunjax.runtime.threads import side_by_side

# When the search ends.
_MOST_ROUNDS = 20
_SETTLED_MOVE = 1.0  # In posterior sds. The search ends when a round moves the parameters by less.
_FURTHEST_UNIT = 8  # But one unit among many may still move by so many times that.

# Where it starts. Parameters are unconstrained numbers, such as logs of sds.
_FIRST_TIED_SD = 0.1  # Of a tied x. It is the width of the first differences.
_FIRST_UNIT_SD = 0.5  # Of a unit's x about its start.
_FIRST_SCALE = 1  # The population's scale beyond the spread of those starts. It is generous.
_FIRST_STEPS_IN_W = 3  # Of Newton's method, from the prior's mean. One does if y is Gaussian.

# How far a round goes.
_LONGEST_MOVE = 1.5  # Of one parameter, since a curvature holds only near where it was measured.
_USUAL_REACH = 3 * _LONGEST_MOVE  # A looser limit, for a unit that would not go so far anyway.
_EM_STEPS = 8  # For the population. They need no pass over the data.
_LONGEST_EM_MOVE = 2 * _LONGEST_MOVE / _EM_STEPS  # Of the median, in each of those steps.
_SHARED_MOVES = 4  # Of the shared parameters. They need no pass over the data either.
_MOST_HALVINGS = 10  # Of a step that would leave the prior.
_PRIOR_MARGIN = 1.2  # A step must stay within the prior even if it were so many times as long.

# How curvatures are measured.
_PROBE = 1.2  # In sds. Wide differences fit the bulk of a posterior, and not only its peak.
_OLD_SITE_COUNT = 0.01  # In points. An old site only keeps the regression from being singular.
_LEAST_CURVATURE = 1  # Of the log density in φ, so that no sd is over 1.
_PRIOR_DIFFERENCE = 0.02  # It spans several cells of the table in which a prior is kept.
_LEAST_PRIOR_CURVATURE = 0.5  # So that Newton's step is finite under a flat prior.


def search(random: np.random.Generator, hierarchy: Hierarchy, status: Status) -> ChainState:
    """A state whose coordinates are about right. Its point is not in those last coordinates."""
    state = first_state(random, hierarchy)
    for round_number in range(1, _MOST_ROUNDS + 1):
        status.show("finding the parameters", round_number)
        if hierarchy.is_tied:
            state, move = _newton_step(hierarchy, state, _LONGEST_MOVE)
        else:
            state, move = _refit_units(hierarchy, state)
        state = _refit_coefficients(random, hierarchy, state)
        # The first round measures its move in sds that were only guessed.
        if round_number > 1 and move < _SETTLED_MOVE:
            break
    if not hierarchy.is_tied:  # EM has found the centre of φ, but not its curvature.
        state, _ = _newton_step(hierarchy, state, longest=0)
    return state


# The start.


def first_state(random: np.random.Generator, hierarchy: Hierarchy) -> ChainState:
    """A state in coordinates that are guessed from the hierarchy's starts. It is not evaluated."""
    if hierarchy.is_tied:
        centre = hierarchy.median
        sd = _FIRST_TIED_SD
        units = None
    else:
        num_units = hierarchy.starts.shape[1]
        centre = _first_population(hierarchy).phi
        sd = _FIRST_UNIT_SD / num_units**0.5
        units = _first_units(hierarchy.starts)
    shared, sites = _first_shared_law(random, hierarchy)
    whitening = Whitening(
        centre=centre, root=sd * np.eye(len(centre)), units=units, coefficient_sites=sites.own
    )
    state = unevaluated_state(random, hierarchy, whitening, shared)
    position = at_centre(state.point.position)
    return state._replace(point=state.point._replace(position=position))


def _first_population(hierarchy: Hierarchy) -> Population:
    """A wide population about the units' starts."""
    starts = hierarchy.starts
    median = np.median(starts, 1)
    if not is_within_prior(hierarchy, median):
        median = hierarchy.median
    scales = np.hypot(starts.std(1), _FIRST_SCALE)
    return Population(median=median, root=np.diag(scales))


def _first_units(starts: np.ndarray) -> UnitWhitening:
    """Sites that hold each unit's x near its start (k, S), and weights of 1."""
    k, num_units = starts.shape
    sites = UnitSites(
        precision=identity(k) * np.full(num_units, _FIRST_UNIT_SD**-2),
        slope=starts / _FIRST_UNIT_SD**2,
    )
    return UnitWhitening(sites=sites, weights=np.ones(num_units))


def _first_shared_law(
    random: np.random.Generator, hierarchy: Hierarchy
) -> tuple[SharedLaw, CoefficientSites]:
    """The law of w at the start of the parameters, and the coefficients' sites there."""
    model = hierarchy.shared
    num_times, num_channels, _ = model.channels.shape
    Q = len(model.prior_at(model.start).fixed_mean) + num_times * num_channels
    flat_site = SharedSite(U=np.zeros((Q, Q)), c=np.zeros(Q))
    sizes = first_sizes(random, len(model.selected), chains=1)[:, 0]
    shared = SharedLaw(model, flat_site, model.start, sizes)

    # To fit the site at the mean that the last one gave is a step of Newton's method in w.
    for _ in range(1 if hierarchy.model.is_gaussian else _FIRST_STEPS_IN_W):
        sites = hierarchy.coefficient_sites(hierarchy.starts, np.asarray(shared.whitening.mean))
        shared = shared.with_site(sites.shared)
    return shared, sites


# Newton's method for the hyperparameters.


def _newton_step(
    hierarchy: Hierarchy, state: ChainState, longest: float
) -> tuple[ChainState, float]:
    """Move the centre of φ uphill, by at most `longest`, and fit its root to the curvature.

    Returns the new state, and the root mean square of the whole Newton step, in posterior sds.
    """
    centre = np.asarray(state.whitening.centre)
    d = len(centre)
    if d == 0:
        return state, 0.0

    # The gradients at the centre, and one unit along each of the present axes.
    offsets = np.vstack([np.zeros(d), np.eye(d)])
    positions = [state.point.position._replace(phi=offset) for offset in offsets]
    state, points = _evaluate_all(hierarchy, state, positions)
    gradients = np.stack([point.gradient.phi for point in points])
    gradients = np.nan_to_num(gradients, posinf=0, neginf=0)
    at_the_centre = gradients[0]
    differences = at_the_centre - gradients[1:]

    # Those are in the whitened φ, and the curvature is in φ itself. Where that has the wrong sign,
    # its size still gives a scale.
    to_whitened = np.linalg.inv(state.whitening.root)
    curvature = to_whitened.T @ differences @ to_whitened
    eigenvalues, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    root = axes / np.sqrt(abs(eigenvalues).clip(min=_LEAST_CURVATURE))

    step_in_sds = root.T @ to_whitened.T @ at_the_centre
    centre = _stepped(hierarchy, centre, root @ step_in_sds, longest)
    whitening = state.whitening._replace(centre=centre, root=root)
    return state._replace(whitening=whitening), _root_mean_square(step_in_sds)


def _evaluate_all(
    hierarchy: Hierarchy, state: ChainState, positions: Sequence[Position]
) -> tuple[ChainState, list[Point]]:
    """The state at the first position, and the points at all of them.

    The first goes alone, so that EP at the others can start from its sites.
    """
    first = evaluate(hierarchy, state, positions[0])

    def point_at(position: Position) -> Point:
        return evaluate(hierarchy, first, position).point

    others = side_by_side(point_at, positions[1:], is_compiled=True)
    return first, [first.point, *others]


def _stepped(
    hierarchy: Hierarchy, start: np.ndarray, step: np.ndarray, longest: float
) -> np.ndarray:
    """φ, or the median alone, after as much of a step as is safe.

    No entry moves by more than `longest`, and the median stays well within its prior.
    """
    length = max(abs(step).max(), 1e-300)  # Never zero, since it is a divisor.
    step = step * min(longest / length, 1)
    for halvings in range(_MOST_HALVINGS):
        share = 0.5**halvings
        if is_within_prior(hierarchy, start + _PRIOR_MARGIN * share * step):
            return start + share * step
    return start


def _root_mean_square(values: np.ndarray) -> float:
    mean_square = (values**2).mean()
    return float(np.sqrt(mean_square))


# The units and their population.


class _UnitLaws(NamedTuple):
    """The normal law of each unit's ε in a population, under its site and its weight."""

    population: Population
    mean: np.ndarray  # (k, S)
    root: np.ndarray  # (k, k, S) Of its covariance.

    @classmethod
    def at(cls, phi: Numbers, units: UnitWhitening) -> "_UnitLaws":
        """The laws in the population that has these hyperparameters."""
        k = len(units.sites.slope)
        population = Population.at(phi, k)
        law = population.given(units)
        root = solve(law.L, identity(k), transposed=True)
        mean = product(root, law.shift)[:, 0]
        return cls(population=population, mean=np.asarray(mean), root=np.asarray(root))

    @property
    def mean_x(self) -> np.ndarray:
        """The mean (k, S) of each unit's x."""
        return np.asarray(self.population.x(self.mean))


def _refit_units(hierarchy: Hierarchy, state: ChainState) -> tuple[ChainState, float]:
    """Fit each unit's site about its mean, and then the population to those sites.

    Returns the new state, and how far the units' means moved, in posterior sds.
    """
    phi = state.whitening.centre
    units = state.whitening.units
    assert units is not None
    k, num_units = state.point.position.x.shape

    # The units are independent given the rest, so one point probes all of them at once.
    directions = np.concatenate([np.eye(k), -np.eye(k)])
    probes = _PROBE * directions[..., None] + np.zeros(num_units)  # (2k, k, S)
    positions = [state.point.position._replace(x=probe) for probe in probes]
    state, points = _evaluate_all(hierarchy, state, positions)
    x = np.stack([point.variables.x for point in points])
    slopes = np.stack([point.slope_in_x for point in points])
    old_means = x.mean(0)
    old_sds = x.std(0) * k**0.5 / _PROBE  # Only one in k of the probes moves along each axis.

    units = units._replace(sites=regress_sites(x, slopes, units.sites, _OLD_SITE_COUNT))
    units = _restrained(phi, units, old_means, slopes.mean(0))
    for _ in range(_EM_STEPS):
        phi, units = _fit_population(hierarchy, phi, units)

    moves = (_UnitLaws.at(phi, units).mean_x - old_means) / old_sds
    whitening = state.whitening._replace(centre=phi, units=units)
    return state._replace(whitening=whitening), _size_of_moves(moves)


def _restrained(
    phi: Numbers, units: UnitWhitening, x: np.ndarray, slopes: np.ndarray
) -> UnitWhitening:
    """The sites with more curvature about x (k, S), where the likelihoods have these slopes (k, S).

    A likelihood may be nearly straight, and its site would then pull x out along the t's tail. A
    curvature of |slope| / reach holds its move to about that reach.
    """
    moves = _UnitLaws.at(phi, units).mean_x - x
    goes_far = (abs(moves) > _LONGEST_MOVE).any(0)
    reach = np.where(goes_far, _LONGEST_MOVE, _USUAL_REACH)
    curvature = abs(np.nan_to_num(slopes)) / reach
    sites = UnitSites(
        precision=units.sites.precision + identity(len(x)) * curvature,
        slope=units.sites.slope + curvature * x,
    )
    return units._replace(sites=sites)


def _size_of_moves(moves: np.ndarray) -> float:
    """One figure for the units' moves (k, S) in sds: the worst of three ways to be unsettled."""
    num_units = moves.shape[1]
    typical = _root_mean_square(moves)
    # A move that they have in common is the median's, which is far better known than one x.
    in_common = abs(moves.mean(1)).max() * num_units**0.25
    furthest = abs(moves).max() / _FURTHEST_UNIT
    return float(max(typical, in_common, furthest))


def _fit_population(
    hierarchy: Hierarchy, phi: Numbers, units: UnitWhitening
) -> tuple[np.ndarray, UnitWhitening]:
    """φ and the weights after one step under the sites alone.

    It is a step of Newton's method for the median, and of EM for the spread and the weights.
    """
    laws = _UnitLaws.at(phi, units)
    k = len(laws.mean)
    cov = np.asarray(product(laws.root, laws.root.swapaxes(0, 1)))  # (k, k, S) Of each ε.
    median = _newton_for_median(hierarchy, laws, cov, np.asarray(units.weights))

    second_moments = cov + laws.mean[:, None] * laws.mean
    weights = student_weights(np.trace(second_moments), k)
    old_root = np.asarray(laws.population.root)
    scatter = old_root @ (second_moments @ weights) @ old_root.T
    prior_scatter = USUAL_SCALE**2 * np.eye(k)  # The prior counts as one more unit, at this scale.
    root = np.linalg.cholesky((scatter + prior_scatter) / (weights.sum() + 1))
    return Population(median=median, root=root).phi, units._replace(weights=weights)


def _newton_for_median(
    hierarchy: Hierarchy, laws: _UnitLaws, cov: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The median after a step of Newton's method, with each unit's x integrated out.

    In the coordinates of ε, a unit adds weight E(ε) to the slope, and weight I − weight² Cov(ε) to
    the curvature.
    """
    median = np.asarray(laws.population.median)
    to_deviations = np.linalg.inv(laws.population.root)
    prior_slope, prior_curvature = _prior_near(hierarchy, median)
    information = weights * identity(len(median)) - weights**2 * cov
    curvature = to_deviations.T @ information.sum(2) @ to_deviations + np.diag(prior_curvature)
    slope = to_deviations.T @ laws.mean @ weights + prior_slope
    return _stepped(hierarchy, median, np.linalg.solve(curvature, slope), _LONGEST_EM_MOVE)


def _prior_near(hierarchy: Hierarchy, median: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slope (k,) of the median's log prior along each axis, and minus its second derivative.

    They are found by differences. At an edge of the prior, a huge curvature holds the median still.
    """
    h = _PRIOR_DIFFERENCE
    offsets = h * np.eye(len(median))
    here = hierarchy.log_prior(median)
    up = hierarchy.log_prior(median + offsets) - here
    down = hierarchy.log_prior(median - offsets) - here
    is_inside = np.isfinite(up + down)
    slope = np.where(is_inside, (up - down) / (2 * h), 0)
    curvature = np.where(is_inside, -(up + down) / h**2, h**-2)
    return slope, curvature.clip(min=_LEAST_PRIOR_CURVATURE)


# The coefficients.


def _refit_coefficients(
    random: np.random.Generator, hierarchy: Hierarchy, state: ChainState
) -> ChainState:
    """Fit the sites of u and w at the centre of x, and move the shared parameters under them."""
    whitening = state.whitening
    if whitening.units is None:
        x = state.phi[:, None]
    else:
        x = _UnitLaws.at(whitening.centre, whitening.units).mean_x
    sites = hierarchy.coefficient_sites(x, np.asarray(state.shared.whitening.mean))

    shared = state.shared.with_site(sites.shared)
    spans = WIDEST_SLICE * np.eye(len(shared.params))
    for _ in range(_SHARED_MOVES):
        shared = shared.moved(random, spans)
    return state._replace(whitening=whitening._replace(coefficient_sites=sites.own), shared=shared)
