"""Markov chains for one series in which few of many columns have a coefficient other than zero.

Each such coefficient has the spike and slab of spike_and_slab.py, whose sizes are far more
parameters than importance sampling can take. A *turn* of the chains has two moves:

1. A Metropolis step for the k other parameters, on EP's likelihood given the sizes.
2. A sweep of Gibbs' sampler over the sizes. Given the parameters and EP's sites, the filter's
   message about x holds all that the data says of the sizes, so this costs no pass over time.

As in learning/conditionals.py, x is the first state followed by the fixed coefficients, and has q
entries. It and the states are integrated out of both moves, and drawn only for a turn that is kept.
The B chains are one batch. All of this runs outside `jit`.
"""

from typing import NamedTuple

import jax
import numpy as np

from sunjax.kalman.sites import Sites
from sunjax.learning.chains.diagnostics import USUAL_EFFECTIVE_DRAWS, Mixing, Wanted
from sunjax.learning.chains.spike_and_slab import SDS, draw_sizes, first_sizes
from sunjax.learning.conditionals import Systems, filter_all, fit_all
from sunjax.learning.joint.parameter_proposal import around
from sunjax.learning.joint.particles import draw_paths
from sunjax.learning.joint.sampler import Target
from sunjax.runtime.progress import Status
from sunjax.runtime.waiting import at_hand

CHAINS = 32  # They learn their steps from each other, so there are many.
_WARM_UP_TURNS = 40  # That is short, since the caller starts them from a rough posterior.
_FIRST_SPACING = 2  # Turns from one kept draw to the next.
_FEWEST_KEPT = 16  # Of each chain, since R-hat needs both its halves.
_MOST_TURNS = 1200  # The budget for the usual number of effective draws. It grows with the aim.

# These trade the time of a turn against EP's error. A proposal starts from the present sites.
_SWEEPS = 2
_SWEEPS_AT_A_PROPOSAL = 3
_PARTICLES = 8  # From which each draw of the states is chosen, unless y is Gaussian.

# A step is the difference of two chains, times a uniform number in this range, over √k. Its top is
# about ter Braak's 2.38 / √2, which is best for a normal posterior.
_STEP_FACTORS = 0.2, 1.7
_LEAST_SD = 1e-12  # Added to the chains' spread, which may be zero.
_RIDGE = 0.05  # Each variance grows by this share, so that a few points give a regular covariance.


class Selection(NamedTuple):
    """Draws of the chains. Each array begins with the axes that count them."""

    params: np.ndarray  # (…, k)
    x: np.ndarray  # (…, q)
    states: np.ndarray  # (…, steps, p)


class _State(NamedTuple):
    """Where the B chains are."""

    params: np.ndarray  # (B, k)
    sizes: np.ndarray  # (columns, B) The position in `SDS` of each sparse coefficient's sd.
    sites: Sites  # (n, d, B) EP's.


def select(
    random: np.random.Generator,
    target: Target[np.ndarray],
    columns: np.ndarray,
    start: np.ndarray,
    wanted: Wanted[Selection],
    status: Status,
) -> tuple[Selection, Mixing]:
    """Draws in arrays that begin with (chains, length), and how well they mixed.

    Args:
        random: the generator.
        target: the posterior under the plain prior. There is a chain for each member of its batch.
        columns: the positions in x of the coefficients that have a spike and slab.
        start: (B, k) the parameters from which the chains start.
        wanted: how many draws, and which quantities must mix.
        status: where to show progress.
    """
    kernel = _Kernel(random=random, target=target, columns=columns)
    aim = USUAL_EFFECTIVE_DRAWS if wanted.effective_draws is None else wanted.effective_draws
    budget = _MOST_TURNS * max(aim / USUAL_EFFECTIVE_DRAWS, 1)
    length = max(wanted.most_draws // target.width, _FEWEST_KEPT)

    state = kernel.init(start)
    visited = []
    for turn_number in range(_WARM_UP_TURNS):
        state = kernel.turn(state, turn_number, guide=state.params)
        visited.append(state.params)
        status.show("selecting", turn_number + 1)
    # From here the proposals must not depend on the chains, or they would narrow the posterior.
    guide = np.concatenate(visited[_WARM_UP_TURNS // 2 :])

    def advanced(state: _State, turns_taken: int, count: int) -> _State:
        for turn_number in range(turns_taken, turns_taken + count):
            state = kernel.turn(state, turn_number, guide)
            status.show("selecting", turn_number + 1)
        return state

    turns = _WARM_UP_TURNS
    spacing = _FIRST_SPACING
    kept: list[Selection] = []
    while True:
        while len(kept) < length:
            state = advanced(state, turns, spacing)
            turns += spacing
            kept.append(kernel.draw(state))
        draws = jax.tree.map(lambda *arrays: np.stack(arrays, 1), *kept)
        mixing = wanted.mixing(draws)
        if mixing.reaches(aim) or 2 * turns > budget:
            status.end()
            return draws, mixing
        # These draws will not do. So the chains run as long again, and keep every other one.
        kept = kept[1::2]
        spacing *= 2


class _Kernel(NamedTuple):
    """The moves of the chains. The fields are the arguments of `select`."""

    random: np.random.Generator
    target: Target[np.ndarray]
    columns: np.ndarray

    def init(self, params: np.ndarray) -> _State:
        """The chains at these parameters (B, k), with random sizes, and EP's sites for both."""
        plain = self.target.systems_at(params)
        n, d, _ = plain.guess.precision.shape
        shape = n, d, self.target.width
        sites = jax.tree.map(lambda array: np.broadcast_to(array, shape), at_hand(plain.guess))
        sizes = first_sizes(self.random, len(self.columns), self.target.width)
        state = _State(params=params, sizes=sizes, sites=sites)
        if plain.steps.factor.is_gaussian:
            return state
        fitted = fit_all(self._narrow_systems(state), sites, cold=True)
        return state._replace(sites=fitted.sweep.sites)

    def turn(self, state: _State, turn_number: int, guide: np.ndarray) -> _State:
        """The chains after both moves. The two kinds of proposal take turns.

        `guide` (N, k) is a sample of the parameters, from which the proposals take their shape.
        """
        if turn_number % 2 == 0:
            proposed = _step_by_differences(self.random, state.params, guide)
            log_proposal_ratio = np.zeros(len(proposed))  # That step is symmetric.
        else:
            proposed, log_proposal_ratio = _draw_from_a_fit(self.random, state.params, guide)
        state = self._metropolis(state, proposed, log_proposal_ratio)
        return self._gibbs_sweep(state)

    def draw(self, state: _State) -> Selection:
        """One draw for each chain. Particles correct its x and its states for EP's error."""
        systems = self._systems(state)
        if systems.steps.factor.is_gaussian:
            sites = state.sites
            num_particles = 1
        else:
            sites = fit_all(systems, state.sites, _SWEEPS).flattened()
            num_particles = _PARTICLES
        seed = _draw_seed(self.random)
        ids = np.arange(self.target.width, dtype=np.uint32)
        gaussian = filter_all(systems, sites)
        _, x, states = draw_paths(seed, ids, systems, sites, gaussian, num_particles)  # type: ignore[arg-type]
        # Those are (q, 1, B) and (n, p, 1, B), since one particle of each chain is kept.
        return Selection(
            params=state.params,
            x=np.asarray(x)[:, 0].T,
            states=np.asarray(states)[self.target.steps, :, 0].transpose(2, 0, 1),
        )

    # The model, given the sizes.

    def _sd_factors(self, state: _State, q: int) -> np.ndarray:
        """What multiplies the plain prior sd of each entry of x (q, B)."""
        factors = np.ones((q, self.target.width))
        factors[self.columns] = SDS[state.sizes]
        return factors

    def _systems(self, state: _State) -> Systems:
        """Each chain's system, with a root (q, q, B) for the prior covariance of x."""
        plain = self.target.systems_at(state.params)
        return plain._replace(root=plain.root * self._sd_factors(state, len(plain.a0)))

    def _narrow_systems(self, state: _State) -> Systems:
        """The same systems, without most of that root's columns of zeros, which is quicker."""
        plain = self.target.systems_at(state.params)
        factors = self._sd_factors(state, len(plain.a0))
        most_nonzero = (factors > 0).sum(0).max()
        nonzero_first = np.argsort(factors == 0, axis=0, stable=True)
        used = nonzero_first[: max(most_nonzero, 1)]
        root = np.take_along_axis(np.asarray(plain.root), used[None], 1)
        return plain._replace(root=root * np.take_along_axis(factors, used, 0))

    def _weighed(self, state: _State, sweeps: int) -> tuple[_State, np.ndarray]:
        """The state with better sites, and the log posterior (B,) of its parameters."""
        systems = self._narrow_systems(state)
        log_prior = self.target.log_prior(state.params)
        if systems.steps.factor.is_gaussian:
            sites = at_hand(systems.guess)
            log_evidence = filter_all(systems, sites).log_evidence
        else:
            fitted = fit_all(systems, state.sites, sweeps)
            sites = fitted.sweep.sites
            log_evidence = fitted.log_evidence
        return state._replace(sites=sites), np.asarray(log_evidence) + log_prior

    # The two moves.

    def _metropolis(
        self, state: _State, proposed: np.ndarray, log_proposal_ratio: np.ndarray
    ) -> _State:
        """Each chain at its proposed parameters (B, k), if it accepts them."""
        state, log_density = self._weighed(state, _SWEEPS)
        proposal = state._replace(params=proposed)
        proposal, proposed_log_density = self._weighed(proposal, _SWEEPS_AT_A_PROPOSAL)
        log_density = np.nan_to_num(log_density, nan=-np.inf)  # So that a chain can leave a NaN.
        log_ratio = proposed_log_density - log_density + log_proposal_ratio
        is_accepted = np.log(self.random.random(len(proposed))) < log_ratio

        def chosen(if_accepted: np.ndarray, if_refused: np.ndarray) -> np.ndarray:
            return np.where(is_accepted, if_accepted, if_refused)

        return state._replace(
            params=np.where(is_accepted[:, None], proposed, state.params),
            sites=jax.tree.map(chosen, proposal.sites, state.sites),
        )

    def _gibbs_sweep(self, state: _State) -> _State:
        """The chains with new sizes.

        Let the message about x have the precision J and the slope h. In the prior mean of x, the
        log evidence then has the slope h − J E(x) and the curvature −(J − J Cov(x) J).
        """
        columns = self.columns
        gaussian = filter_all(self._narrow_systems(state), state.sites)
        J, h = map(np.asarray, gaussian.message)  # (B, q, q) and (B, q)
        mean = np.asarray(gaussian.mean).T
        root = np.moveaxis(np.asarray(gaussian.root), -1, 0).copy()  # Contiguous, for the product.

        slopes = h - (J @ mean[..., None])[..., 0]
        J_root = (J @ root)[:, columns]
        curvatures = J.take(columns, 1).take(columns, 2) - J_root @ J_root.mT
        plain_root = np.asarray(self.target.systems_at(state.params).root)
        plain_sds = plain_root[columns, columns, 0]
        sizes = draw_sizes(self.random, slopes[:, columns], curvatures, plain_sds, state.sizes)
        return state._replace(sizes=sizes)


# The proposals.


def _step_by_differences(
    random: np.random.Generator, params: np.ndarray, guide: np.ndarray
) -> np.ndarray:
    """Each chain's parameters (B, k), moved along the difference of two points of the guide.

    Such steps have the posterior's own scales and correlations (ter Braak, 2006).
    """
    num_chains, k = params.shape
    first, second = guide[random.integers(len(guide), size=(2, num_chains))]
    factors = random.uniform(*_STEP_FACTORS, size=(num_chains, 1))
    return params + (first - second) * factors / k**0.5


def _draw_from_a_fit(
    random: np.random.Generator, params: np.ndarray, guide: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Parameters (B, k) from a Student t with the guide's mean and covariance.

    Also returns the log (B,) of that law's density at the present ones over that at the new.
    """
    centre = guide.mean(0)
    deviations = guide - centre
    cov = deviations.T @ deviations / len(guide)
    extra_variance = _RIDGE * np.diag(cov) + _LEAST_SD**2
    law = around(centre, np.linalg.cholesky(cov + np.diag(extra_variance)))
    proposed = np.asarray(law.draw(_draw_seed(random), np.arange(len(params))))
    return proposed, np.asarray(law.log_density(params) - law.log_density(proposed))


def _draw_seed(random: np.random.Generator) -> np.ndarray:
    """A seed (2,) for the generator of numerics/uniforms.py."""
    return random.integers(2**32, size=2, dtype=np.uint32)
