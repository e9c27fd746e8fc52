"""Finding the coordinates of `whitening.py`, first by a search and then from the chains' draws.

A unit's site comes from regressing its likelihood's gradient on its x. By Stein's identity that
gives e a mean of zero and unit variances, which the curvature at one point would not.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sunjax.learning.chains.chain import Chain
from sunjax.learning.chains.density import Point, Position
from sunjax.learning.chains.hierarchy import Hierarchy, UnitBatch, UnitSites
from sunjax.learning.chains.shared import SharedLaw, SharedSite
from sunjax.learning.chains.spike_and_slab import first_sizes
from sunjax.learning.chains.whitening import (
    USUAL_SCALE,
    Population,
    Whitening,
    product,
    solve,
    student_weights,
)
from sunjax.runtime.progress import Status
from sunjax.runtime.threads import side_by_side

_MOST_ROUNDS = 20  # Of the search.
_LONGEST = 1.5  # Of one round's move of a parameter, in its own log.
_SETTLED = 1.0  # The search ends when a round moves the parameters by so many sds.
_FIRST_SD = 0.5  # Of a unit's x about its start.
_PROBE = 1.2  # In sds. Wide differences fit the bulk of a posterior, and not only its peak.
_EM_STEPS = 8  # For the population, in each round.


# The search.


def search(
    hierarchy: Hierarchy,
    batches: tuple[UnitBatch, ...],
    random: np.random.Generator,
    status: Status,
) -> Chain:
    """A chain whose coordinates are about right, by Newton's method with noisy curvatures."""
    chain = _first_chain(hierarchy, batches, random)
    for rounds in range(_MOST_ROUNDS):
        status.show("finding the parameters", rounds + 1)
        move = _newton_step(chain) if hierarchy.is_tied else _refit_units(chain)
        x = chain.theta[:, None] if hierarchy.is_tied else _unit_means(chain.whitening)
        _refit_coefficients(chain, x)
        if rounds and move < _SETTLED:
            break
    if not hierarchy.is_tied:
        _newton_step(chain, longest=0)
    return chain


def _first_chain(
    hierarchy: Hierarchy, batches: tuple[UnitBatch, ...], random: np.random.Generator
) -> Chain:
    model, starts = hierarchy.shared, hierarchy.starts
    k, count = starts.shape
    sites = weights = None
    centre, sd = hierarchy.median, 0.1
    if not hierarchy.is_tied:
        median = np.median(starts, 1)
        median = median if np.isfinite(hierarchy.log_prior(median)) else hierarchy.median
        precision = np.eye(k)[..., None] * np.full(count, _FIRST_SD**-2)
        sites, weights = UnitSites(precision, starts / _FIRST_SD**2), np.ones(count)
        population = Population(median, np.eye(k) * np.hypot(starts.std(1), 1))
        centre, sd = population.theta, _FIRST_SD / count**0.5

    size = len(model.prior_at(model.start).fixed_mean) + model.channels[..., :1].size
    silent = SharedSite(np.zeros((size, size)), np.zeros(size))
    sizes = first_sizes(random, len(model.selected), 1)[:, 0]
    shared = SharedLaw(model, silent, model.start, sizes)
    for _ in range(1 if hierarchy.model.is_gaussian else 3):  # Each is a step of Newton's in w.
        found = hierarchy.coefficient_sites(starts, np.asarray(shared.whitening.mean))
        shared = shared.with_site(found.shared)

    whitening = Whitening(centre, sd * np.eye(len(centre)), sites, weights, found.own)
    chain = Chain(hierarchy, batches, whitening, shared, random)
    chain.point = chain.point._replace(position=_at_the_centre(chain))
    return chain


def _at_the_centre(chain: Chain) -> Position:
    """Only θ is. The rest stay typical, since at their own centre they would fit too well."""
    return chain.point.position._replace(theta=np.zeros(len(chain.whitening.centre)))


def _refit_coefficients(chain: Chain, x: np.ndarray) -> None:
    """Fit the coefficients' sites at x, and move the shared parameters under them."""
    found = chain.hierarchy.coefficient_sites(x, np.asarray(chain.shared.whitening.mean))
    chain.whitening = chain.whitening._replace(coefficient_sites=found.own)
    chain.shared = chain.shared.with_site(found.shared)
    for _ in range(4):
        chain.shared = chain.shared.moved(chain.random, chain.widths)


def _evaluate_all(chain: Chain, positions: Sequence[Position]) -> list[Point]:
    """The first of them leaves its sites to the chain, from which the others start."""
    chain.point = chain.evaluate(positions[0])
    return [chain.point, *side_by_side(chain.evaluate, positions[1:], is_compiled=True)]


def _newton_step(chain: Chain, longest: float = _LONGEST) -> float:
    """Move θ's centre uphill, and fit its root to the curvature. Returns the move in sds."""
    centre, root = np.asarray(chain.whitening.centre), np.asarray(chain.whitening.root)
    if not len(centre):
        return 0.0
    position = _at_the_centre(chain)
    offsets = np.eye(len(centre) + 1, len(centre), -1)
    points = _evaluate_all(chain, [position._replace(theta=x) for x in offsets])
    slope, *others = np.nan_to_num([x.gradient.theta for x in points], posinf=0, neginf=0)
    inverse = np.linalg.inv(root)
    curvature = inverse.T @ (slope - np.array(others)) @ inverse
    values, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    root = axes / np.sqrt(abs(values).clip(1))  # No sd is over 1.

    whitened = root.T @ inverse.T @ slope
    step = root @ whitened
    step *= min(longest / max(abs(step).max(), 1e-300), 1)
    centre = _toward(chain.hierarchy, centre, step)
    chain.whitening = chain.whitening._replace(centre=centre, root=root)
    return float(np.sqrt((whitened**2).mean()))


def _toward(hierarchy: Hierarchy, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
    """θ after the step, or after as much of it as keeps the median well within its prior."""
    for share in 0.5 ** np.arange(10):
        if np.isfinite(hierarchy.log_prior((theta + 1.2 * share * step)[: len(hierarchy.median)])):
            return theta + share * step
    return theta


def _unit_law(whitening: Whitening) -> tuple[Population, np.ndarray, np.ndarray]:
    """The population at the centre, and the mean (k, S) and a root (k, k, S) of each ε."""
    assert whitening.parameter_sites is not None and whitening.weights is not None
    k = len(whitening.parameter_sites.slope)
    population = Population.at(whitening.centre, k)
    law = population.given(whitening.parameter_sites, whitening.weights)
    root = solve(law.L, np.eye(k)[..., None], transposed=True)
    return population, np.asarray(product(root, law.shift)[:, 0]), np.asarray(root)


def _unit_means(whitening: Whitening) -> np.ndarray:
    population, mean, _ = _unit_law(whitening)
    return np.asarray(population.x(mean))


def _refit_units(chain: Chain) -> float:
    """Refit each unit's site about its mean, and then the population. Returns the move in sds."""
    whitening, position = chain.whitening, _at_the_centre(chain)
    assert whitening.parameter_sites is not None
    k, count = position.x.shape
    probes = _PROBE * np.concatenate([np.eye(k), -np.eye(k)])[..., None] + np.zeros(count)
    points = _evaluate_all(chain, [position._replace(x=x) for x in probes])
    x = np.stack([point.variables.x for point in points])
    slopes = np.stack([point.slope_in_x for point in points])
    precision, slope = sites = _regress(x, slopes, whitening.parameter_sites, 0.01)

    # A likelihood may be nearly straight, and its site would then pull x out along the t's tail. So
    # each gets some more curvature, and those whose x would move far get more still.
    before = x.mean(0)
    is_far = (abs(_unit_means(whitening._replace(parameter_sites=sites)) - before) > _LONGEST).any(
        0
    )
    extra = abs(np.nan_to_num(slopes.mean(0))) / np.where(is_far, _LONGEST, 3 * _LONGEST)
    sites = UnitSites(precision + np.eye(k)[..., None] * extra, slope + extra * before)
    whitening = whitening._replace(parameter_sites=sites)

    for _ in range(_EM_STEPS):
        whitening = _fit_population(chain.hierarchy, whitening)
    chain.whitening = whitening
    moves = (_unit_means(whitening) - before) / (x.std(0) * k**0.5 / _PROBE)
    together = abs(moves.mean(1)).max() * count**0.25  # The median is far better known than one x.
    return float(max(np.sqrt((moves**2).mean()), together, abs(moves).max() / 8))


def _fit_population(hierarchy: Hierarchy, whitening: Whitening) -> Whitening:
    """A step under the units' sites alone: Newton's for the median, and EM's for the spread."""
    (median, scale), mean, root = _unit_law(whitening)
    k = len(mean)
    weights, cov = np.asarray(whitening.weights), product(root, root.swapaxes(0, 1))
    inverse = np.linalg.inv(scale)
    prior_slope, prior_curvature = _prior_near(hierarchy, np.asarray(median))
    information = (weights * np.eye(k)[..., None] - weights**2 * cov).sum(2)
    curvature = inverse.T @ information @ inverse + np.diag(prior_curvature)
    step = np.linalg.solve(curvature, inverse.T @ mean @ weights + prior_slope)
    step *= min(_LONGEST / _EM_STEPS * 2 / max(abs(step).max(), 1e-300), 1)
    median = _toward(hierarchy, np.asarray(median), step)

    squares = cov + mean[:, None] * mean
    weights = student_weights(np.trace(squares), k)
    # The prior counts as one more unit at the usual scale.
    scatter = scale @ (squares @ weights) @ scale.T + USUAL_SCALE**2 * np.eye(k)
    scale = np.linalg.cholesky(scatter / (weights.sum() + 1))
    return whitening._replace(centre=Population(median, scale).theta, weights=weights)


def _prior_near(hierarchy: Hierarchy, median: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slope and the curvature of the median's log prior along each axis, by differences."""
    h = 0.02
    here = hierarchy.log_prior(median)
    up, down = (hierarchy.log_prior(median + x * np.eye(len(median))) - here for x in (h, -h))
    is_inside = np.isfinite(up + down)
    slope = np.where(is_inside, (up - down) / (2 * h), 0)
    return slope, np.where(is_inside, -(up + down) / h**2, h**-2).clip(0.5)


def _regress(x: np.ndarray, slopes: np.ndarray, old: UnitSites, old_count: float) -> UnitSites:
    """Sites from points and gradients (N, k, S). The old precision counts as so many points."""
    x, slopes = x.transpose(2, 0, 1), slopes.transpose(2, 0, 1)
    is_known = np.isfinite(x + slopes).all((1, 2))
    x, slopes = (np.where(is_known[:, None, None], a, 0) for a in (x, slopes))
    sd = x.std(1, keepdims=True).clip(1e-6)
    across, along = (x - x.mean(1, keepdims=True)) / sd, slopes * sd
    old_precision = np.asarray(old.precision).transpose(2, 0, 1) * sd * sd.mT
    squares = across.mT @ across + old_count * np.eye(x.shape[2])
    precision = np.linalg.solve(squares, old_count * old_precision - across.mT @ along)
    values, axes = np.linalg.eigh((precision + precision.mT) / 2)
    precision = axes * values.clip(0)[:, None] @ axes.mT / (sd * sd.mT)
    slope = slopes.mean(1) + (precision * x.mean(1, keepdims=True)).sum(2)
    return UnitSites(
        precision=np.where(is_known, np.moveaxis(precision, 0, -1), old.precision),
        slope=np.where(is_known, slope.T, old.slope),
    )


# From the chains' draws.


class Visit(NamedTuple):
    """What the warm-up keeps of a chain's state."""

    theta: np.ndarray  # Whitened.
    slope_in_theta: np.ndarray
    x: np.ndarray
    slope_in_x: np.ndarray
    squared_deviations: np.ndarray  # (S,)
    w: np.ndarray

    @classmethod
    def of(cls, chain: Chain) -> "Visit":
        """Its present state."""
        point, is_tied = chain.point, chain.hierarchy.is_tied
        return cls(
            theta=np.asarray(point.position.theta),
            slope_in_theta=np.asarray(point.gradient.theta),
            x=np.asarray(point.variables.x),
            slope_in_x=np.asarray(point.slope_in_x),
            squared_deviations=np.zeros(0) if is_tied else (chain.deviations**2).sum(0),
            w=np.asarray(point.variables.w),
        )


def refit(chains: Sequence[Chain], visits: Sequence[Visit]) -> None:
    """Give all chains the coordinates that suit these states, and their mean step."""
    seen, old = Visit(*map(np.stack, zip(*visits, strict=True))), chains[0].whitening
    found = chains[0].hierarchy.coefficient_sites(seen.x.mean(0), seen.w.mean(0))
    whitening = old._replace(
        centre=old.centre + old.root @ seen.theta.mean(0),
        root=old.root @ _balanced_root(seen.theta, seen.slope_in_theta),
        coefficient_sites=found.own,
    )
    if old.parameter_sites is not None:
        k, squares = seen.x.shape[1], seen.squared_deviations
        sites = _regress(seen.x, seen.slope_in_x, old.parameter_sites, k + 2)
        # The same regression for the t's own gradient.
        weights = (student_weights(squares, k) * squares).sum(0) / squares.sum(0)
        whitening = whitening._replace(parameter_sites=sites, weights=weights)
    step = float(np.exp(np.mean([np.log(chain.tuning.step) for chain in chains])))
    for chain in chains:
        chain.rewhiten(whitening, chain.shared.with_site(found.shared))
        chain.tuning = chain.tuning._replace(step=step)


def _balanced_root(points: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The change of coordinates after which points (N, d) and their gradients vary alike.

    For a normal law that whitens it, even from a few points. The nutpie sampler does the same.
    The present coordinates count as d points.
    """

    def covariance(values: np.ndarray) -> np.ndarray:
        count, d = values.shape
        centred = np.nan_to_num(values - values.mean(0))
        return (centred.T @ centred + d * np.eye(d)) / (count + d)

    def power(A: np.ndarray, exponent: float) -> np.ndarray:
        values, axes = np.linalg.eigh(A)
        return axes * values**exponent @ axes.T

    half = power(covariance(slopes), 0.5)
    return np.linalg.solve(half, power(half @ covariance(points) @ half, 0.25))
