"""The nested approximation of the posterior of many series.

Joint weights would multiply across the series. So, as in INLA (Rue, Martino and Chopin, 2009), the
states and coefficients are integrated out by a Gaussian approximation, which here is EP's. A short
Markov chain then takes turns between two blocks:

1. the shared parameters and coefficients, given each series' parameters;
2. each series' parameters and their law across the series, given the shared coefficients.

Each block has the series' states integrated out, so the two depend little on each other.
"""

import copy
from typing import Any

import numpy as np

from sunjax.frames.design import Design
from sunjax.frames.priors import look_up
from sunjax.frames.rows import FrameRows
from sunjax.frames.series.batches import Batch, Layout
from sunjax.frames.series.shared import Heard, Law, Shared
from sunjax.learning.conditionals import filter_all, fit_near
from sunjax.learning.elimination import eliminate
from sunjax.learning.hierarchy import Population, Proposals, choose
from sunjax.numerics.importance import effective_size
from sunjax.runtime.threads import side_by_side
from sunjax.smoothing.sweeps import Sweep, update_sites

_SHIFTS = 6


class Chain:
    """Its *units* are the series that have rows, each with its own parameters.

    Groups in which nothing follows time are *tied*: all have the parameters of one unit.
    """

    def __init__(self, design: Design, rows: FrameRows, random: Any) -> None:
        self.layout = layout = Layout(design, rows)
        self.design, self.random, self.shared = design, random, Shared(layout)
        self.series, self.is_tied = (
            np.unique(rows.series[rows.usable]),
            not design.reader.has_series,
        )
        self.is_gaussian = design.reader.response.is_gaussian
        # EP's sites with the shared coefficients integrated out, and given their last draw.
        self.sites, self.sites_given_shift = layout.guessed_sites(), layout.guessed_sites()
        self.own_log_prior, medians = self._prior(design.own_parameters)
        self.shared_log_prior, x = self._prior(self.shared.names)
        self.x, self.sizes = x[None], np.full(len(self.shared.selected), 2)
        self.shared_proposals = Proposals(self.x, np.eye(len(x))[None])
        self.starts = medians[None] if self.is_tied else medians + _log_scales(design, rows)
        self.own, unit = self.starts, np.eye(len(medians))
        self.own_proposals = Proposals(self.own, np.tile(unit, (len(self.own), 1, 1)))
        spread = np.linalg.cholesky(np.cov(self.own.T, ddof=0) + unit)
        self.population = Population(self.own.mean(0), spread)
        self.moves = 0
        self.evenness = np.zeros(len(self.own))  # Each unit's largest effective number of points.

    def _prior(self, names: Any) -> tuple[Any, np.ndarray]:
        """The log prior of these parameters, and their medians."""
        each = [self.design.parameters[name] for name in names]
        tables = np.array([x.table for x in each], ndmin=2)[: len(each)]
        return lambda x: look_up(tables, x), np.array([x.start for x in each])

    def start_from(self, pilot: "Chain") -> None:
        """Where a chain on some of the series has come to."""
        self.own = self.starts + (pilot.own - pilot.starts).mean(0)
        root = np.median(abs(pilot.own_proposals.root).sum(2), 0) * np.eye(self.own.shape[1])
        self.own_proposals = Proposals(self.own, np.tile(root, (len(self.own), 1, 1)))
        self.population, self.shared_proposals = pilot.population, pilot.shared_proposals

    # The first block.

    def _with_columns(self, use: Any) -> Any:
        """`use` of each batch, with its own coefficients eliminated."""

        def one(batch: Batch) -> Any:
            x = self.own[np.searchsorted(self.series, batch.series) * (not self.is_tied)]
            members = self.layout.members(batch, x, 0.0)
            sites = members.sites(batch, self.sites)
            found = eliminate(members.systems, sites, members.H, self.shared.columns(batch))
            return use(batch, members, sites, found)

        # With few columns, the other block's width shares its programs.
        size, most = self.shared.size, len(self.series)
        size, most = (size, most) if size > 32 else (0, 16 * most)
        return side_by_side(one, self.layout.batches(self.series, size, most))

    def _hear(self) -> Heard:
        def gram(batch: Batch, _: Any, __: Any, found: Any) -> np.ndarray:
            residuals = found.residuals[: len(batch.wanted)].reshape(-1, self.shared.size + 1)
            return residuals.T @ residuals

        return Heard.of(sum(self._with_columns(gram), np.zeros(())))

    def _sweep(self, law: Law) -> float:
        """Refit the sites, and return how far that moves nearly every z, in its sds."""
        moments = law.moments()

        def refit(batch: Batch, members: Any, sites: Any, found: Any) -> np.ndarray:
            tilted = found.tilted(members.systems, sites, *moments)
            damping: Any = np.float64(0.7)
            last = Sweep(sites, tilted.mean, tilted.sd, 0 * damping, damping)
            after = update_sites(last, tilted, 0 * damping)[0]
            members.store(batch, self.sites, after.sites)
            return np.nan_to_num(after.change * tilted.sd)[..., : len(batch.wanted)].ravel()

        return float(np.quantile(abs(np.concatenate([*self._with_columns(refit)])), 0.99))

    def _shared_density(self, points: np.ndarray, *_: Any) -> np.ndarray:
        each = [Law(self.shared, self.heard, x, self.sizes).log_evidence() for x in points[0]]
        return np.array(each) + self.shared_log_prior(points)

    def _draw_shared(self, pairs: int) -> tuple[Law, Any, Any]:
        for _ in range(3 * bool(len(self.sizes))):
            self.sizes = Law(self.shared, self.heard, self.x[0], self.sizes).next_sizes(self.random)
        law = Law(self.shared, self.heard, self.x[0], self.sizes)
        fixed, states = law.draw(self.random, pairs)
        self.shift = self.shared.signal(fixed[0, 0], states[0, 0])
        return law, fixed, states

    # The second block.

    def _own_likelihood(self, points: np.ndarray, units: Any = slice(None)) -> np.ndarray:
        """Each unit's first point renews its sites."""
        series, (_, count, k) = self.series if self.is_tied else self.series[units], points.shape
        x = np.broadcast_to(points, (len(series), count, k)).reshape(-1, k)

        def one(batch: Batch) -> tuple[np.ndarray, Any]:
            members = self.layout.members(batch, x[batch.filled], batch.laid_out(self.shift))
            systems, stored = members.systems, self.sites_given_shift
            if self.is_gaussian:
                return batch.wanted, filter_all(systems, systems.guess).log_evidence
            fitted = fit_near(systems, members.sites(batch, stored))
            members.store(batch, renewed, fitted.sweep.sites, batch.filled % count == 0)
            return batch.wanted, fitted.log_evidence

        found, renewed = np.zeros(len(x)), copy.deepcopy(self.sites_given_shift)
        batches = self.layout.batches(np.repeat(series, count), 0, 16 * len(self.series))
        for wanted, value in side_by_side(one, batches):
            found[wanted] = value[: len(wanted)]
        self.sites_given_shift = renewed
        return found.reshape(-1, len(points), count).sum(0)

    def _own_prior(self, x: np.ndarray) -> np.ndarray:
        return self.own_log_prior(x) if self.is_tied else self.population.log_density(x)

    def _draw_own(self, points: np.ndarray, log_weights: np.ndarray, sweeps: int) -> Any:
        """Of Gibbs' sampler among these points. Their weights lack the population's law."""
        for _ in range(sweeps):
            self.own = choose(self.random, points, log_weights + self._own_prior(points))
            if self.is_tied:
                self.population = Population(self.own[0], 0 * self.population.root)
            else:
                self.population = self.population.given(self.random, self.own, self.own_log_prior)
            yield self.own, self.population

    def _move_together(self) -> None:
        """Shift one parameter of all units, and its mean (Yu and Meng, 2011).

        Where the data says little, they would otherwise hold each other in place. The shifts lie
        about one random centre, so their weights are the posterior's (Tjelmeland, 2004).
        """
        random, k, self.moves = self.random, self.own.shape[1], self.moves + 1
        e = random.normal(size=_SHIFTS) * np.exp(random.uniform(-1, 1.5)) / len(self.own) ** 0.25
        shifts = np.outer(e - e[0], np.eye(k)[self.moves % k])
        log_weights = self._own_likelihood(self.own[:, None] + shifts).sum(0)
        log_weights += self.own_log_prior(self.population.mean + shifts)
        (shift,) = choose(random, shifts[None], log_weights[None])
        (centre, root), (mean, spread) = self.own_proposals, self.population
        self.own, self.population = self.own + shift, Population(mean + shift, spread)
        self.own_proposals = Proposals(centre + shift, root)

    # Both in turn.

    def warm_up(self, turn: int, rounds: int) -> bool:
        """Move the proposals toward the posterior, by so many rounds of Newton's steps at most.

        Returns whether they were nearly there, with more patience in each turn.
        """
        for sweep in range(3 if turn else 20):
            self.heard = self._hear()
            if turn or not sweep % 5:
                found = self.shared_proposals.settled(self._shared_density, 6)
            self.shared_proposals, self.x = found[0], found[0].centre
            law = self._draw_shared(1)[0]
            if self.is_gaussian or self._sweep(law) < 0.5:
                break
        if not turn:
            self.sites_given_shift = copy.deepcopy(self.sites)
        self.own_proposals, moved, unsettled = self.own_proposals.settled(
            lambda x, units: self._own_likelihood(x, units) + self._own_prior(x), rounds
        )
        before = self.population
        if not self.is_tied:  # Each proposal stands for its posterior, so this needs no data.
            count = int(np.clip(2**13 // len(self.own), 4, 32))
            points = self.own_proposals.draw(self.random, count, df=1000)
            laws = [x for _, x in self._draw_own(points, -before.log_density(points), 100)]
            self.population = Population.averaged(laws[40:])
            sds = np.std([x.mean for x in laws[40:]], 0) + 0.01
            moved = max(moved, (abs(self.population.mean - before.mean) / sds).max() / 4)
        self.own, is_near = self.own_proposals.centre, max(found[1], moved) < 0.4 + 0.1 * turn
        return bool(is_near and len(unsettled) <= 0.01 * len(self.own))

    def turn(self, pairs: int, members: int, count: int) -> tuple:
        """Draws (pairs, 2, …) of the parameters and of the shared coefficients, and so many pairs
        of members: each unit's parameters, and the root of their law. A unit weighs `count` points.
        """
        random, names, self.heard = self.random, [*self.design.parameters], self._hear()
        x, points, log_weights = np.zeros((pairs, 2, len(names))), self.x[None], np.zeros((1, 1))
        if self.shared.names:
            points = self.shared_proposals.draw(random, 6, self.x)
            log_weights = self._shared_density(points) - self.shared_proposals.log_density(points)
        drawn, rounds = [], min(4 * members if points.size or len(self.sizes) else 1, pairs)
        for i in range(rounds):
            self.x = choose(random, points, log_weights)
            x[i::rounds, :, [names.index(name) for name in self.shared.names]] = self.x
            law, *found = self._draw_shared(-(-pairs // rounds))
            drawn.append(found)
        fixed, states = (np.concatenate(np.stack(a, 1))[:pairs] for a in zip(*drawn, strict=True))
        if not self.is_gaussian:
            self._sweep(law)

        for _ in range(-(-(count - 4) // (2 * _SHIFTS)) * (not self.is_tied)):
            self._move_together()
        proposals = self.own_proposals
        points = proposals.draw(random, count // 2, self.own)
        log_weights = np.nan_to_num(self._own_likelihood(points), nan=-np.inf)
        log_weights -= proposals.log_density(points)
        whole, deviations = (
            log_weights + self._own_prior(points),
            points - proposals.centre[:, None],
        )
        self.own_proposals = self.own_proposals.toward(deviations, whole, 0.07)
        self.evenness = np.fmax(self.evenness, effective_size(whole))
        apart = 4 if len(self.own) < 30 else 16
        each = list(self._draw_own(points, log_weights, apart * (2 + 2 * members)))[2 * apart :]
        spaced = each[apart - 1 :: apart]
        means = np.resize([a.mean for _, a in spaced + each], (pairs, 2, points.shape[2]))
        x[..., [names.index(name) for name in self.design.own_parameters]] = means
        own, roots = np.stack([a for a, _ in spaced]), np.stack([a.root for _, a in spaced])
        return x, fixed, states, *(a.reshape(members, 2, *a.shape[1:]) for a in (own, roots))


def _log_scales(design: Design, rows: FrameRows) -> np.ndarray:
    """(series, k). Measured series may differ in scale by any factor, and their sds start so."""
    y, series = design.y(rows)[rows.usable], np.unique(rows.series[rows.usable], False, True)[1]
    sizes = np.bincount(series)
    means = np.bincount(series, y) / sizes
    logs = np.log(np.bincount(series, (y - means[series]) ** 2) / sizes) / 2
    known = (sizes > 3) & (logs > -30) & design.reader.response.is_measured
    logs = np.where(known, logs, np.median(logs[known]) if known.any() else 0)
    each = [design.parameters[name] for name in design.own_parameters]
    return np.outer(logs, [x.power == 0.5 and not x.name.startswith("sd(1|") for x in each])
