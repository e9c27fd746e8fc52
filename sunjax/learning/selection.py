"""Joint draws when few of many columns have a coefficient other than zero, by Markov chains.

Each such coefficient is zero, or normal with one of a few sds: a spike and slab (George and
McCulloch, 1997). That is far more parameters than importance sampling can take. But given the other
parameters and EP's sites, the message about x holds all that the data says of them, so a Gibbs
sweep over their sds costs no pass over time. A batch of chains takes turns between that sweep and a
Metropolis step for the other parameters. All of it runs outside `jit`.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from sunjax.kalman.sites import Sites
from sunjax.learning.conditionals import Systems, filter_all, fit_all
from sunjax.learning.parameter_proposal import around, refit
from sunjax.learning.particles import draw_paths
from sunjax.learning.sampler import Target
from sunjax.runtime.progress import Status
from sunjax.runtime.waiting import at_hand

SDS = np.array([0, 0.1, 0.3, 1, 3])  # In units of the target's own sd for the coefficient.
_SLAB = np.array([0.3, 0.3, 0.3, 0.1])  # The chance of each but the first, if it is not zero.
_EXPECTED = 3  # Coefficients that are not zero, under the prior.
_WARM_UP, _APART, _TRIES = 40, 3, 3  # Turns. Each further try is twice as long.


class Chains(NamedTuple):
    """B of them."""

    params: Any  # (B, k)
    sizes: np.ndarray  # (columns, B) The position of each one's sd in `SDS`.
    sites: Sites


class Selection(NamedTuple):
    """R draws."""

    params: np.ndarray
    x: np.ndarray
    states: Any
    agree: bool  # Whether the chains agree with each other, and with themselves earlier on.


def select(
    random: Any, target: Target, columns: np.ndarray, start: np.ndarray, count: int, progress: bool
) -> Selection:
    """`columns` are the positions in x, and `start` holds parameters (B, k) to begin from."""
    status, first, turns = Status(progress), target.systems_at(start), 0
    shape = *first.guess.precision.shape[:2], target.width
    sites = jax.tree.map(lambda x: np.broadcast_to(x, shape), at_hand(first.guess))
    sizes = (random.random((len(columns), target.width)) < _EXPECTED / len(columns)) * 2
    chains, kernel = Chains(start, sizes, sites), _Kernel(random, target, columns)
    if not first.steps.factor.is_gaussian:
        chains = chains._replace(
            sites=fit_all(kernel.systems(start, sizes), sites, cold=True).sweep.sites
        )
    for effort in 2 ** np.arange(_TRIES):
        kept = []
        for wait in [_WARM_UP] + [_APART] * max(-(-count // target.width) - 1, 7):
            for _ in range(wait * effort):
                chains, turns = kernel.turn(chains, turns), turns + 1
                status.show("selecting", turns)
            kept.append((chains.params, *kernel.draw(chains)))
        params, x, states = map(np.stack, zip(*kept, strict=True))
        if agree := _agree(np.concatenate([params, x[..., columns] != 0], -1)):
            break
    status.end()
    order = random.permutation(len(kept) * target.width)[:count]
    return Selection(*(np.concatenate(a)[order] for a in (params, x, states)), agree)  # type: ignore[call-arg]


def _agree(draws: np.ndarray) -> bool:
    """For draws (times, B, k): chains that are stuck apart, or that still move together, do not."""
    early, late = (x.mean(0) for x in np.array_split(draws, 2))
    spread = draws.var((0, 1)) + 0.01 * (np.ptp(draws, axis=(0, 1)) ** 2 + 1e-30)
    between = ((early - early.mean(0)) * (late - late.mean(0))).mean(0) / spread
    moved = (late - early).mean(0) ** 2 * len(early) / spread
    return bool(between.max() < 0.6 and moved.max() < 20)


class _Kernel(NamedTuple):
    random: Any
    target: Target
    columns: np.ndarray

    def systems(self, params: np.ndarray, sizes: Any) -> Systems:
        found = self.target.systems_at(params)
        factors = np.ones((len(found.a0), self.target.width))
        factors[self.columns] = SDS[sizes]
        return found._replace(root=found.root * factors)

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
        (B, slope), root = found.message, np.transpose(found.root, (2, 0, 1))
        reach, r = B[:, own] @ root, slope - (B @ found.mean.T[..., None])[..., 0]
        A = B[:, own][..., own] - reach @ reach.mT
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
        systems, sites, particles = self.systems(*at[:2]), at.sites, 1
        if not systems.steps.factor.is_gaussian:
            sites, particles = fit_all(systems, sites, 2).flattened(), 8
        seed = self.random.integers(2**32, size=2, dtype=np.uint32)
        ids = np.arange(self.target.width, dtype=np.uint32)
        _, x, states = draw_paths(seed, ids, systems, sites, filter_all(systems, sites), particles)
        return x[:, 0].T, states[self.target.steps, :, 0].transpose(2, 0, 1)


def draw_sizes(random: Any, r: Any, A: Any, units: Any, sizes: np.ndarray) -> np.ndarray:
    """Draw each coefficient's sd in turn, given the others (Tipping and Faul, 2003).

    With x integrated out, the log evidence has the slope r (B, k) in their prior mean, and the
    curvature −A. Both are overwritten.
    """
    count, sizes = len(units), sizes.copy()
    for j in random.permutation(count):
        variances = (units[j] * SDS) ** 2
        change = variances - variances[sizes[j], None]
        growth = np.maximum(1 + change * A[:, j, j, None], 1e-15)
        score = (change * r[:, j, None] ** 2 / growth - np.log(growth)) / 2
        # The share of coefficients that are not zero has a beta prior, and is integrated out.
        others = (sizes > 0).sum(0) - (sizes[j] > 0)
        odds = (1 + others) / (count - 1 - others + max(count / _EXPECTED - 1, 1))
        score[:, 1:] += np.log(odds[:, None] * _SLAB)
        new = (score + random.gumbel(size=score.shape)).argmax(1)
        (moved,) = np.nonzero(new != sizes[j])
        row, sizes[j] = A[moved, j], new
        gain = row * (change / growth)[moved, new[moved], None]
        r[moved] -= gain * r[moved, j, None]
        A[moved] -= gain[..., None] * row[:, None]
    return sizes
