"""Joint draws when few of many columns have a coefficient other than zero, by Markov chains.

Each has a spike and slab, which is far more parameters than importance sampling can take. But given
the other parameters and EP's sites, the message about x holds all that the data says of them, so a
Gibbs sweep over their sds costs no pass over time. A batch of chains takes turns between that sweep
and a Metropolis step for the other parameters. All of it runs outside `jit`.
"""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from sunjax.kalman.sites import Sites
from sunjax.learning.chains.diagnostics import USUAL_EFFECTIVE_DRAWS, Mixing, Wanted
from sunjax.learning.chains.spike_and_slab import SDS, draw_sizes, first_sizes
from sunjax.learning.conditionals import Systems, filter_all, fit_all
from sunjax.learning.joint.parameter_proposal import around, refit
from sunjax.learning.joint.particles import draw_paths
from sunjax.learning.joint.sampler import Target
from sunjax.runtime.progress import Status
from sunjax.runtime.waiting import at_hand

CHAINS = 32  # They learn their steps from each other.
_WARM_UP = 40  # Turns.
_FEWEST_KEPT = 16  # Of each chain, since R-hat needs both its halves.
_MOST_TURNS = 1200  # For the usual number of effective draws.


class Chains(NamedTuple):
    """B of them."""

    params: Any  # (B, k)
    sizes: np.ndarray  # (columns, B) The position of each one's sd in `SDS`.
    sites: Sites


class Selection(NamedTuple):
    """Draws."""

    params: np.ndarray
    x: np.ndarray
    states: np.ndarray


def select(
    random: np.random.Generator,
    target: Target,
    columns: np.ndarray,
    start: np.ndarray,
    wanted: Wanted[Selection],
    status: Status,
) -> tuple[Selection, Mixing]:
    """Draws whose arrays begin with (chains, length), and how well they mixed.

    `columns` are the positions in x, and `start` holds parameters (B, k) to begin from.
    """
    first, kernel = target.systems_at(start), _Kernel(random, target, columns)
    shape = *first.guess.precision.shape[:2], target.width
    sites = jax.tree.map(lambda x: np.broadcast_to(x, shape), at_hand(first.guess))
    sizes = first_sizes(random, len(columns), target.width)
    if not first.steps.factor.is_gaussian:
        sites = fit_all(kernel.systems(start, sizes), sites, cold=True).sweep.sites
    chains, turns = Chains(start, sizes, sites), 0
    aim = wanted.effective_draws or USUAL_EFFECTIVE_DRAWS
    length = max(wanted.most_draws // target.width, _FEWEST_KEPT)

    def advance(count: int) -> None:
        nonlocal chains, turns
        for _ in range(count):
            chains, turns = kernel.turn(chains, turns), turns + 1
            status.show("selecting", turns)

    # If the draws will not do, the chains run as long again, and keep every other one.
    advance(_WARM_UP)
    kept: list[tuple[np.ndarray, ...]] = []
    for apart in (2**i for i in itertools.count(1)):
        kept = kept[1::2]
        while len(kept) < length:
            advance(apart)
            kept.append((chains.params, *kernel.draw(chains)))
        draws = Selection(*(np.stack(x, 1) for x in zip(*kept, strict=True)))
        mixing = wanted.mixing(draws)
        if mixing.reaches(aim) or 2 * turns > _MOST_TURNS * max(aim / USUAL_EFFECTIVE_DRAWS, 1):
            break
    status.end()
    return draws, mixing


class _Kernel(NamedTuple):
    random: Any
    target: Target
    columns: np.ndarray

    def systems(self, params: np.ndarray, sizes: np.ndarray, is_square: bool = False) -> Systems:
        """Unless the prior's root `is_square`, it lacks most of its columns of zeros."""
        found = self.target.systems_at(params)
        factors = np.ones((len(found.a0), self.target.width))
        factors[self.columns] = SDS[sizes]
        if is_square:
            return found._replace(root=found.root * factors)
        used = np.argsort(factors == 0, 0, stable=True)[: max((factors > 0).sum(0).max(), 1)]
        root = np.take_along_axis(found.root, used[None], 1)
        return found._replace(root=root * np.take_along_axis(factors, used, 0))

    def weigh(self, at: Chains, sweeps: int) -> tuple[Chains, np.ndarray]:
        """With better sites, and the log posterior of the parameters given the sizes."""
        systems, prior = self.systems(*at[:2]), self.target.log_prior(at.params)
        if systems.steps.factor.is_gaussian:
            at = at._replace(sites=at_hand(systems.guess))
            return at, filter_all(systems, at.sites).log_evidence + prior
        fitted = fit_all(systems, at.sites, sweeps)
        return at._replace(sites=fitted.sweep.sites), fitted.log_evidence + prior

    def turn(self, at: Chains, turn: int) -> Chains:
        at = self.metropolis(at, turn)
        found, own = filter_all(self.systems(*at[:2]), at.sites), self.columns
        units = np.asarray(self.target.systems_at(at.params).root)[own, own, 0]
        B, slope, mean, root = map(np.asarray, (*found.message, found.mean, found.root))
        r = slope - (B @ mean.T[..., None])[..., 0]
        reach = (B @ np.moveaxis(root, -1, 0).copy())[:, own]
        A = B.take(own, 1).take(own, 2) - reach @ reach.mT
        return at._replace(sizes=draw_sizes(self.random, r[:, own], A, units, at.sizes))

    def metropolis(self, at: Chains, turn: int) -> Chains:
        """In turn by differences of other chains (ter Braak, 2006), and from a fit to all."""
        old, (width, k) = at.params, at.params.shape
        ratio: Any = 0
        if turn % 2:
            law = around(old.mean(0), (old.std(0) + 1e-12) * np.eye(k))
            law = refit(law, old, 1 + 0 * old[:, 0], False)
            law = around(law.centres[0], law.roots[0])
            new = law.draw(self.random.integers(2**32, size=2, dtype=np.uint32), np.arange(width))
            ratio = law.log_density(old) - law.log_density(new)
        else:
            first, second = (old[self.random.permutation(width)] for _ in range(2))
            new = old + (first - second) * self.random.uniform(0.2, 1.7, (width, 1)) / k**0.5
        at, before = self.weigh(at, 2)
        other, after = self.weigh(at._replace(params=new), 3)
        moves = (
            np.log(self.random.random(width)) < after - np.nan_to_num(before, nan=-np.inf) + ratio
        )
        sites = jax.tree.map(lambda a, b: np.where(moves, a, b), other.sites, at.sites)
        return Chains(np.where(moves[:, None], new, old), at.sizes, sites)

    def draw(self, at: Chains) -> tuple[Any, Any]:
        """x (B, q) and the states (B, steps, p). Particles correct them for EP's error."""
        systems, sites, particles = self.systems(*at[:2], is_square=True), at.sites, 1
        if not systems.steps.factor.is_gaussian:
            sites, particles = fit_all(systems, sites, 2).flattened(), 8
        seed = self.random.integers(2**32, size=2, dtype=np.uint32)
        ids = np.arange(self.target.width, dtype=np.uint32)
        _, x, states = draw_paths(seed, ids, systems, sites, filter_all(systems, sites), particles)
        return x[:, 0].T, states[self.target.steps, :, 0].transpose(2, 0, 1)
