"""Joint draws for a design and its rows, and what they say in the user's units."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from sunjax.frames.design import Design
from sunjax.frames.reading.rows import FrameRows
from sunjax.inputs.labels import unused_name
from sunjax.learning.chains.diagnostics import Mixing
from sunjax.runtime.results import JointDraws

AIM = 0.01  # The distance that a report aims for by default.


class Options(NamedTuple):
    """The user's choices for a fit, which a backtest repeats."""

    priors: Any
    num_samples: int
    seed: int
    progress: bool | None
    tolerance: float | None = None  # With None, the wait is bounded.

    def random(self, use: int) -> np.random.Generator:
        """An independent generator for each use."""
        return np.random.default_rng([int(self.seed) % 2**64, use])

    def key(self, use: int) -> Any:
        """The same for JAX."""
        return jax.random.fold_in(jax.random.key(self.seed), use)


@dataclasses.dataclass(frozen=True)
class Fit:
    """The draws are in the model's units, and on the host."""

    design: Design
    rows: FrameRows
    options: Options
    draws: JointDraws  # Its samples are those of the coefficients that drift.
    fixed: np.ndarray  # (R, k) The others.
    failure: str = ""  # Its cause and remedy.
    # If Markov chains drew them: the positions (chains, length) of their draws in order. The other
    # draws repeat these. Pickles up to version 3 lack them.
    chains: np.ndarray | None = None

    def in_order(self, draws: np.ndarray) -> np.ndarray:
        """Draws (R, …) as (chains, length, …). Independent ones are one chain."""
        return draws[None] if self.chains is None else draws[self.chains]

    @functools.cached_property
    def mixing(self) -> Mixing:
        """Of the summary's rows."""
        if self.chains is not None:
            found = Mixing.of(self.in_order(x) for x, _ in self.scalars().values())
            return found._replace(effective_draws=min(found.effective_draws, self.chains.size))
        if self.design.reader.series or self.design.selected.any():
            return Mixing(np.nan, np.nan)
        return Mixing(len(self.fixed), 1.0)

    @functools.cached_property
    def plain_design(self) -> Design:
        """For `build`. A sparse coefficient has a normal prior of its posterior's size."""
        design = self.design
        if not design.selected.any():
            return design
        sizes = (self.states([-1])[:, 0] ** 2).reshape(-1, len(design.a0)).mean(0) ** 0.5
        return dataclasses.replace(
            design, sd0=np.where(design.selected[: len(sizes)], sizes, design.sd0)
        )

    def states(self, steps: Any = slice(None)) -> Any:
        """All coefficients (R, steps, p), as `Design.build` has them."""
        drifting, drifts = self.draws.samples[:, steps], self.design.drifts
        whole = np.empty((*drifting.shape[:2], len(drifts)), drifting.dtype)
        whole[..., drifts], whole[..., ~drifts] = drifting, self.fixed[:, None]
        return whole

    @functools.cached_property
    def whole_draws(self) -> JointDraws:
        """As many as were asked for, with a copy of each fixed coefficient at every step."""
        count = self.options.num_samples
        return self.draws._replace(params=self.draws.params[:count], samples=self.states()[:count])

    @property
    def members(self) -> int:
        """The number of values of the parameters. The draws run through them in turn."""
        return len(self.fixed)

    def params_at(self, rows: Any) -> dict[str, np.ndarray]:
        """The parameters (members, rows) that the outcome has at these rows."""
        return self.design.params(np.repeat(self.draws.params[:, None].astype(float), len(rows), 1))

    def pieces(self, groups: bool = True) -> Iterator[tuple[np.ndarray, "Fit"]]:
        """Some rows at a time: their positions, and the draws for them. One series is one piece."""
        yield np.arange(self.rows.size), self if groups else self._without_groups()

    def thinned(self) -> Self:
        """With as many draws as a table needs."""
        return self

    def coupled(self, y: np.ndarray, future: FrameRows) -> np.ndarray:
        """Draws (rows, R) of y, in which series move together. One series' stay as they are."""
        return y

    def _without_groups(self) -> Self:
        drifts = self.design.drifts
        kept = np.array([not term.grouping for term in self.design.terms for _ in term.names])
        draws = self.draws._replace(samples=self.draws.samples * kept[drifts])
        return dataclasses.replace(self, draws=draws, fixed=self.fixed * kept[~drifts])

    def widened(self, frame: Any, groups: bool = True) -> Self:
        """With draws from the population's law for the frame's new groups, if `groups` count."""
        design, rows, old = self.design.widened(self.rows, frame)
        if groups:
            design.reader.check_row_effects(frame)
        random, count = self.options.random(6), len(self.fixed)
        normals = np.zeros((len(old), count))
        normals[~old] = random.normal(size=(count, (~old).sum())).T
        params = design.params(self.draws.params.astype(float))
        fixed = np.zeros((count, len(old)))
        shared = design.shared_coefficients.first_values(params, normals[~design.own, None])
        fixed[:, ~design.own] = shared[:, 0].T
        if (design.selected & ~old).any():  # As often zero as the others are.
            kept = (self.states([-1])[:, 0, self.design.selected] != 0).mean(1, keepdims=True)
            fixed[:, design.selected] *= random.random(fixed[:, design.selected].shape) < kept
        fixed[:, old & ~design.drifts] = self.fixed
        return dataclasses.replace(self, design=design, rows=rows, fixed=fixed[:, ~design.drifts])

    def later_states(self, last: int, gaps: np.ndarray, random: Any) -> Any:
        """The shared coefficients (R, h, p) that drift, from this step of the draws on."""
        design, shared, gap = self.design, ~self.design.own[self.design.drifts], None
        state, params = (
            self.draws.samples[:, last, shared, None],
            design.params(self.draws.params.astype(float)),
        )
        path = np.zeros((len(state), len(gaps), len(shared)))
        for t, own in enumerate(gaps):
            if own != gap:
                G, root = design.shared_coefficients.moves(
                    params, np.array([gap := own]), len(state)
                )
            state = G[:, 0] @ state + root[:, 0] @ random.normal(size=state.shape)
            path[:, t, shared] = state[..., 0]
        return path

    def futures(self, future: FrameRows, random: Any, groups: bool = True) -> Iterator[tuple]:
        """As `pieces`, for future rows. Each also has the rows up to the last y before it."""
        rows, last = self.rows, int(np.flatnonzero(~np.isnan(self.rows.y))[-1])
        check_after(rows, last, future, 0)
        states = self.later_states(last, np.diff(future.steps, prepend=rows.steps[last]), random)
        ahead = dataclasses.replace(self, rows=future, draws=self.draws._replace(samples=states))
        yield *next(ahead.pieces(groups)), rows.take(slice(last + 1))

    def times(self, F: np.ndarray, which: Any = True) -> np.ndarray:
        """Loadings (n, p) times the coefficients, or times those that `which` marks, as (R, n)."""
        drifts = self.design.drifts
        which = np.broadcast_to(which, drifts.shape)
        moving = self.draws.samples[..., which[drifts]]
        fixed = self.fixed[:, which[~drifts]].astype(float) @ F[:, which & ~drifts].T
        return fixed + np.einsum("rti,ti->rt", moving, F[:, which & drifts])

    def signal(self) -> np.ndarray:
        """(R, n, m), in the model's units."""
        each = np.stack([self.times(F) for F in self.design.F(self.rows).swapaxes(0, 1)], -1)
        return each + self.rows.offset[:, None] / self.design.scale

    def _by_class(self) -> Iterator[tuple[str, int, np.ndarray, np.ndarray]]:
        """The suffix of its names, its first position, its last values, and its origin (R,).

        The origin is what the level gains as y and the fixed columns lose their centring.
        """
        design, size = self.design, len(self.design.a0)
        moves = np.where(design.drifts[:size], 0, design.centres / design.scales)
        each = np.split(self.states([-1])[:, 0].astype(float), len(design.classes), 1)
        for i, (name, last) in enumerate(zip(design.classes, each, strict=True)):
            origin = design.centre - design.scale * last @ moves
            yield "" if name is None else f"[{name}]", i * size, last, origin

    def scalars(self) -> dict[str, tuple[np.ndarray, str]]:
        """The draws (R,) and the prior of each fixed coefficient and each parameter."""
        design, response, found = self.design, self.design.reader.response, {}
        for suffix, _, last, origin in self._by_class():
            for term, own in design.reader.places():
                effects = term.effects(last[:, own] * design.scale / design.scales[own])
                for i, name in enumerate(term.names if term.is_listed else ()):
                    value = effects[:, i] + origin * term.sets_level
                    # A covariate may have a parameter's name, such as `shape` or `df`.
                    row = unused_name(name + suffix, design.parameters)
                    found[row] = value, design.labels[name]
        for name, value in design.params(self.draws.params.astype(float)).items():
            found[name] = design.parameters[name].unit * value, design.parameters[name].prior
        plain = dict(found)
        for suffix, _, last, _ in self._by_class():
            for term, own in design.reader.places():
                rows = term.reported(plain, last[:, own] * design.scale / design.scales[own])
                found |= {name + suffix * (name not in plain): x for name, x in rows.items()}
        return response.reported(found)

    def coefficients(self) -> Iterator[tuple[str, np.ndarray]]:
        """The paths (R, n) of the covariates' coefficients that drift."""
        design, position = self.design, np.cumsum(self.design.drifts) - 1
        for suffix, first, *_ in self._by_class():
            for term, own in design.reader.places():
                for i, name in enumerate(term.names * (term.drifts & term.is_covariate), own.start):
                    path = self.draws.samples[..., position[first + i]]
                    yield name + suffix, path * (design.scale / design.scales[i])

    def shares(self, plotted: bool = False) -> Iterator[tuple[str, np.ndarray]]:
        """Each term's share (R, n) of the signal. When `plotted`, the fixed covariates have one."""
        design, reader = self.design, self.design.reader
        X = reader.loadings(self.rows) - design.centres * design.drifts[: len(design.a0)]
        X = np.tile(X * design.scale / design.scales, len(design.classes))
        places = [x for x in reader.places(level_first=True) if x[0].has_panel or not plotted]
        # Of the sparse ones, the few that are likely kept have a panel each.
        kept = (self.states([-1])[:, 0] != 0).reshape(-1, len(design.a0)).mean(0)
        kept *= design.selected[: len(kept)]
        shown = [i for i in np.argsort(-kept, stable=True)[:4] if kept[i] > 0.5]
        each = [(i, x, term) for term, own in places for i, x in enumerate(term.shares, own.start)]
        alone = {x for i, x, _ in each if i in shown}
        fixed = {x for _, x, term in each if term.is_covariate} - alone if plotted else set()
        parts: dict[str, list[int]] = {}
        for i, name, _ in each:
            joined = f"{len(fixed)} {'other ' * bool(alone)}covariates"
            parts.setdefault(joined if name in fixed and len(fixed) > 1 else name, []).append(i)
        levels = [term.shares[0] for term in reader.terms if term.sets_level]
        for suffix, first, _, origin in self._by_class():
            for name, positions in parts.items():
                which = np.isin(np.arange(X.shape[1]) - first, positions)
                yield name + suffix, self.times(X, which) + origin[:, None] * (name in levels)
        if any(term.adds_offset for term in reader.terms):
            yield "offset", np.broadcast_to(self.rows.offset, self.draws.samples.shape[:2])


def check_after(rows: FrameRows, last: int, future: FrameRows, first: int) -> None:
    """Refuse a future whose `first` row is before the data's `last`."""
    if future.steps[first] < rows.steps[last]:
        raise ValueError(
            f"A forecast must come after the data, which ends at {rows.times[last]}, but "
            f"begins at {future.times[first]}."
        )
