"""The nested approximation of the posterior of many series.

Joint weights would multiply across the series. So, as in INLA (Rue, Martino and Chopin, 2009), the
states and coefficients are integrated out by a Gaussian approximation, which here is EP's. A short
Markov chain then takes turns between two blocks:

1. the shared parameters and coefficients, given each series' parameters;
2. each series' parameters and their law across the series, given the shared coefficients.

Each block has the series' states integrated out, so the two depend little on each other.
"""

import time
from typing import Any

import numpy as np

from sunjax.frames.design import Design
from sunjax.frames.fits import Options
from sunjax.frames.priors import look_up
from sunjax.frames.rows import FrameRows
from sunjax.frames.series.batches import Layout
from sunjax.frames.series.draws import SeriesFit
from sunjax.frames.series.shared import Heard, Law, Shared
from sunjax.inputs import checks
from sunjax.inputs.warning import warn
from sunjax.learning.conditionals import filter_all, fit_near
from sunjax.learning.elimination import eliminate
from sunjax.learning.hierarchy import Population, Proposals, choose
from sunjax.numerics.importance import effective_size
from sunjax.runtime.devices import check_memory
from sunjax.runtime.progress import Status
from sunjax.runtime.results import Estimate, JointDraws
from sunjax.runtime.waiting import expect
from sunjax.smoothing.ep import Sweep, update_sites

_MOST_TURNS = 30  # Of the warm-up.
_UNSETTLED = (
    "The parameters of {} did not settle. Look for extreme or constant stretches there, drop a "
    "term that drifts, or give narrower priors."
)


def fit_series(design: Design, rows: FrameRows, options: Options, progress: bool) -> SeriesFit:
    """Smaller data gets more turns, and more proposals in each."""
    count, chain, status = (
        checks.check_count("num_samples", options.num_samples),
        None,
        Status(progress),
    )
    chain = _Chain(design, rows, options.random(0))
    work = rows.size * (1 + chain.shared.size**2 / 2**13) + chain.shared.size**3 / 2**9
    turns = 2 ** int(np.clip(np.log2(2**19 / work), 3, 6))
    size = 8 * count * (chain.shared.channels[:, :1].size + len(design.a0) * len(design.classes))
    check_memory(4 * size, "The draws of what the series share", "Ask for fewer.")
    for turn in range(_MOST_TURNS):
        status.show("finding the parameters", turn + 1)
        begun = time.monotonic()
        if is_settled := chain.warm_up(turn):
            break
        if turn == 1:
            expect((time.monotonic() - begun) * turns / 2, progress)
    kept = []
    for turn in range(turns):
        status.show("drawing", f"{turn + 1} of {turns}")
        kept.append(chain.turn(-(-count // (2 * turns)), max(16 // turns, 1), 6 + turns // 4))
    status.end()
    # Draws 2t and 2t + 1 are from turn t, and so on round after round. The first are the members.
    params, fixed, states, own, roots = (
        np.stack(x, 1).reshape(len(x[0]) * turns * 2, *x[0].shape[2:])[:count]
        for x in zip(*kept, strict=True)
    )
    stuck = np.flatnonzero(chain.evenness < 1.5)
    failure = "" if is_settled and np.isfinite(states.sum() + fixed.sum()) else "the series"
    if len(stuck) and not chain.is_tied:
        names = ", ".join(map(repr, design.reader.series.labels[stuck[:5]]))
        failure = names + f" and {len(stuck) - 5} more series" * (len(stuck) > 5)
    if failure := failure and _UNSETTLED.format(failure):
        warn(failure)

    def with_zeros(x: np.ndarray, among: np.ndarray) -> np.ndarray:
        whole = np.zeros((*x.shape[:-1], among.sum()))
        whole[..., ~design.own[among]] = x
        return whole

    ok, unknown = np.bool_(not failure), np.float64(np.nan)
    states, evidence = with_zeros(states, design.drifts), Estimate(unknown, unknown, np.False_)  # type: ignore[arg-type]
    draws = JointDraws(params, states, evidence, unknown, unknown, ok)  # type: ignore[arg-type]
    rest = chain.shared.steps, own, roots, tuple(chain.sites)
    return SeriesFit(
        design, rows, options, draws, with_zeros(fixed, ~design.drifts), failure, *rest
    )


class _Chain:
    """If the series are only groups, with nothing that follows time, all are *tied* to one value."""

    def __init__(self, design: Design, rows: FrameRows, random: Any) -> None:
        self.layout = layout = Layout(design, rows)
        self.design, self.random, self.shared = design, random, Shared(layout)
        self.is_tied, self.sites = not design.reader.has_series, layout.guessed_sites()
        self.sites_given_shift, self.is_gaussian = layout.guessed_sites(), False
        self.own, start = _starts(design, rows, self.is_tied), self._prior(self.shared.names)[1]
        self.own_proposals = Proposals(
            self.own, np.tile(np.eye(k := self.own.shape[1]), (len(self.own), 1, 1))
        )
        self.shared_proposals = Proposals(start[None], np.eye(len(start))[None])
        spread = np.linalg.cholesky(np.cov(self.own.T, ddof=0) + np.eye(k))
        self.population = Population(self.own.mean(0), spread)
        self.x, self.sizes = start[None], np.full(len(self.shared.selected), 2)
        self.evenness = np.zeros(len(self.own))  # Each series' largest effective number of points.

    def _prior(self, names: Any) -> tuple[Any, np.ndarray]:
        """The log prior of these parameters, and their medians."""
        each = [self.design.parameters[name] for name in names]
        tables = np.array([x.table for x in each], ndmin=2)[: len(each)]
        return lambda x: look_up(tables, x), np.array([x.start for x in each])

    # The first block.

    def _eliminated(self) -> Any:
        layout, series = self.layout, np.flatnonzero(self.layout.lengths)
        for batch in layout.batches(series, self.shared.size // 2, len(series)):
            members = layout.members(batch, self.own[batch.series * (not self.is_tied)], 0.0)
            sites, self.is_gaussian = (
                members.sites(batch, self.sites),
                members.systems.steps.factor.is_gaussian,
            )
            found = eliminate(members.systems, sites, members.H, self.shared.columns(batch))
            yield batch, members, sites, found

    def _hear(self) -> Heard:
        gram = np.zeros((self.shared.size + 1,) * 2)
        for batch, *_, found in self._eliminated():
            residuals = found.residuals[: len(batch.wanted)].reshape(-1, len(gram))
            gram += residuals.T @ residuals
        return Heard.of(gram)

    def _sweep(self, law: Law, step: float) -> float:
        """Refit the sites, and return how far that moves a z, in its sds."""
        moments, most = law.moments(), []
        for batch, members, sites, found in self._eliminated():
            tilted = found.tilted(members.systems, sites, *moments)
            last = Sweep(sites, tilted.mean, tilted.sd, 0 * tilted.sd, step / 1.15)  # type: ignore[arg-type]
            after = update_sites(last, tilted, np.int32(0))[0]  # type: ignore[arg-type]
            members.store(batch, self.sites, after.sites)
            most.append(np.nan_to_num(after.change * tilted.sd)[..., : len(batch.wanted)].ravel())
        return float(np.quantile(abs(np.concatenate(most)), 0.99))

    def _shared_density(self, heard: Heard, points: np.ndarray) -> np.ndarray:
        each = [Law(self.shared, heard, x, self.sizes).log_evidence() for x in points[0]]
        return np.array(each) + self._prior(self.shared.names)[0](points)

    def _draw_shared(self, heard: Heard, pairs: int) -> tuple[Law, Any, Any]:
        for _ in range(3 * bool(len(self.sizes))):
            self.sizes = Law(self.shared, heard, self.x[0], self.sizes).next_sizes(self.random)
        law = Law(self.shared, heard, self.x[0], self.sizes)
        fixed, states = law.draw(self.random, pairs)
        self.shift = self.shared.signal(fixed[0, 0], states[0, 0])
        return law, fixed, states

    # The second block.

    def _own_likelihood(self, points: np.ndarray, which: np.ndarray) -> np.ndarray:
        """Each unit's first point renews its sites."""
        layout, count = self.layout, points.shape[1]
        if self.is_tied:
            which, points = np.arange(layout.count), np.repeat(points, layout.count, 0)
        found, x = np.zeros(len(which) * count), points.reshape(len(which) * count, -1)
        for batch in layout.batches(np.repeat(which, count), 0, 16 * layout.count):
            members = layout.members(batch, x[batch.filled], batch.laid_out(self.shift), True)
            if self.is_gaussian:
                value = filter_all(members.systems, members.systems.guess).log_evidence
            else:
                fitted = fit_near(members.systems, members.sites(batch, self.sites_given_shift))
                value, first = fitted.log_evidence, batch.filled % count == 0
                members.store(batch, self.sites_given_shift, fitted.sweep.sites, first)
            found[batch.wanted] = value[: len(batch.wanted)]
        return (
            found.reshape(-1, count).sum(0, keepdims=True)
            if self.is_tied
            else found.reshape(-1, count)
        )

    def _own_prior(self, x: np.ndarray) -> np.ndarray:
        if self.is_tied:
            return self._prior(self.design.own_parameters)[0](x)
        return self.population.log_density(x)

    def _draw_own(self, points: np.ndarray, log_weights: np.ndarray, sweeps: int) -> Any:
        """Of Gibbs' sampler among these points. Their weights lack the population's law."""
        log_prior = self._prior(self.design.own_parameters)[0]
        for _ in range(sweeps):
            self.own = choose(self.random, points, log_weights + self._own_prior(points))
            if self.is_tied:
                self.population = Population(self.own[0], 0 * self.population.root)
            else:
                self.population = self.population.given(self.random, self.own, log_prior)
            yield self.own, self.population

    # Both in turn.

    def warm_up(self, turn: int) -> bool:
        """Move the proposals toward the posterior. Returns whether they were already there."""
        for sweep in range(3 if turn else 15):
            heard = self._hear()
            if turn or not sweep % 5:
                self.shared_proposals, moved, _ = self.shared_proposals.settled(
                    lambda x, _, heard=heard: self._shared_density(heard, x),
                    6,  # type: ignore[misc]
                )
            self.x = self.shared_proposals.centre
            law = self._draw_shared(heard, 1)[0]
            if self.is_gaussian or self._sweep(law, 0.8) < 0.3:
                break
        for own, x in zip(self.sites_given_shift, self.sites if not turn else (), strict=False):
            own[:] = x  # type: ignore[index]
        self.own_proposals, own_moved, unsettled = self.own_proposals.settled(
            lambda x, which: self._own_likelihood(x, which) + self._own_prior(x), 8 if turn else 2
        )
        before = self.population
        if not self.is_tied:  # Each proposal stands for its posterior, so no data is needed here.
            points = self.own_proposals.draw(
                self.random, int(np.clip(2**15 // len(self.own), 8, 64)), 1e3
            )
            laws = [x for _, x in self._draw_own(points, -before.log_density(points), 40)]
            self.population = Population.averaged(laws[10:])
        self.own, change = self.own_proposals.centre, before.log_density(self.population.mean)
        is_near = max(moved, own_moved) < 0.4 + 0.15 * turn and change > -0.1 * turn
        return turn > 1 and is_near and not len(unsettled) > 0.01 * len(self.own)

    def turn(self, pairs: int, members: int, count: int) -> tuple:
        """Draws (pairs, 2, …) of the parameters and of the shared coefficients, and so many pairs of
        members: each series' parameters, and the root of their law.
        """
        random, heard, names = self.random, self._hear(), [*self.design.parameters]
        x, points, log_weights = np.zeros((pairs, 2, len(names))), self.x[None], np.zeros((1, 1))
        if self.shared.names:
            points = self.shared_proposals.draw(random, 12)
            points[:, 0] = self.x
            log_weights = self._shared_density(heard, points) - self.shared_proposals.log_density(
                points
            )
        drawn, rounds = [], min(8 * members // 2 if points.size or len(self.sizes) else 1, pairs)
        for i in range(rounds):
            self.x = choose(random, points, log_weights)
            x[i::rounds, :, [names.index(name) for name in self.shared.names]] = self.x
            law, *found = self._draw_shared(heard, -(-pairs // rounds))
            drawn.append(found)
        fixed, states = (np.concatenate(np.stack(a, 1))[:pairs] for a in zip(*drawn, strict=True))
        if not self.is_gaussian:
            self._sweep(law, 0.8)

        points = self.own_proposals.draw(random, count)
        points[:, 0] = self.own
        log_weights = self._own_likelihood(points, np.arange(len(points)))
        log_weights = np.nan_to_num(log_weights, nan=-np.inf) - self.own_proposals.log_density(
            points
        )
        self.evenness = np.fmax(
            self.evenness, effective_size(log_weights + self._own_prior(points))
        )
        each = list(self._draw_own(points, log_weights, 8 + 8 * members))[8:]
        means = np.resize([law.mean for _, law in each[3::4] + each], (pairs, 2, points.shape[2]))
        x[..., [names.index(name) for name in self.design.own_parameters]] = means
        own, roots = np.stack([a for a, _ in each[3::4]]), np.stack([a.root for _, a in each[3::4]])
        return x, fixed, states, *(a.reshape(members, 2, *a.shape[1:]) for a in (own, roots))


def _starts(design: Design, rows: FrameRows, is_tied: bool) -> np.ndarray:
    """The priors' medians. Measured series may differ in scale by any factor, and so do their sds."""
    each = [design.parameters[name] for name in design.own_parameters]
    count = 1 if is_tied else len(design.reader.series.labels)
    x = np.tile([own.start for own in each], (count, 1))
    if is_tied or not design.reader.response.is_measured:
        return x
    y, series = design.y(rows)[rows.usable], rows.series[rows.usable]
    sizes = np.bincount(series, minlength=count)
    means = np.bincount(series, y, count) / sizes
    logs = np.log(np.bincount(series, (y - means[series]) ** 2, count) / sizes) / 2
    known = (sizes > 3) & (logs > -30)
    logs = np.where(known, logs, np.median(logs[known]) if known.any() else 0)
    return x + np.outer(logs, [a.power == 0.5 and not a.name.startswith("sd(1|") for a in each])
