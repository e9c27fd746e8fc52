"""A fit: R joint draws of the parameters and the coefficients, for a design and its rows.

The tables of `results/` ask a fit only for what is here. `SeriesFit` answers the same questions for
many series, whose draws would not fit in memory at once. So the draws come in *pieces*, each for
some rows, and one series is one piece.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, Self, TypeAlias, cast

import numpy as np
from jax import Array

from sunjax.frames.design import Design
from sunjax.frames.options import Options, Stream
from sunjax.frames.reading.rows import FrameRows
from sunjax.inputs.labels import unused_name
from sunjax.learning.chains.diagnostics import Mixing
from sunjax.runtime.results import Estimate, JointDraws

if TYPE_CHECKING:
    import pandas as pd

Positions: TypeAlias = np.ndarray | Sequence[int] | slice  # Of some rows.


def as_field(value: np.ndarray | np.generic | float) -> Array:
    """The same value, for a field of `JointDraws` or `Estimate`. A fit keeps those on the host."""
    return cast(Array, value)


class ClassDraws(NamedTuple):
    """The coefficients of one class at the last step. Only a categorical y has several classes."""

    suffix: str  # Of their names.
    first: int  # The position of the first among those of all classes.
    last_values: np.ndarray  # (R, coefficients) In the model's units.
    origin: np.ndarray  # (R,) What the level gains as y and the fixed columns lose their centring.


class FuturePiece(NamedTuple):
    """The draws of the coefficients over some future rows."""

    positions: np.ndarray  # Of those rows in the future.
    fit: Fit
    past: FrameRows  # The rows that their lags can look back to.


@dataclasses.dataclass(frozen=True)
class Fit:
    """The draws are in the model's units, and on the host."""

    design: Design
    rows: FrameRows
    options: Options
    draws: JointDraws  # Its samples are those of the coefficients that drift.
    fixed: np.ndarray  # (R, q − p) The other coefficients.
    failure: str = ""  # Its cause and remedy.
    # If Markov chains drew them: the positions (chains, length) of their draws in order. The other
    # draws repeat these. Pickles up to version 3 lack them.
    chains: np.ndarray | None = None

    # The draws.

    @property
    def num_draws(self) -> int:
        """R, which for Markov chains may exceed `num_samples`."""
        return len(self.fixed)

    @property
    def coordinates(self) -> np.ndarray:
        """The draws (R, k) of the parameters, as `Design.build` takes them."""
        return np.asarray(self.draws.params)

    @property
    def drifting(self) -> np.ndarray:
        """The draws (R, n, p) of the coefficients that drift."""
        return np.asarray(self.draws.samples)

    def with_draws(
        self,
        *,
        coordinates: np.ndarray | None = None,
        drifting: np.ndarray | None = None,
        fixed: np.ndarray | None = None,
    ) -> Self:
        """The fit with other draws of whichever of these is given."""
        draws = self.draws
        if coordinates is not None:
            draws = draws._replace(params=coordinates)
        if drifting is not None:
            draws = draws._replace(samples=as_field(drifting))
        return dataclasses.replace(self, draws=draws, fixed=self.fixed if fixed is None else fixed)

    def params(self) -> dict[str, np.ndarray]:
        """The draws (R,) of each parameter by its name, in the model's units."""
        return self.design.params(self.coordinates.astype(float))

    @property
    def num_parameter_sets(self) -> int:
        """The number of values of the parameters. Draw r has the set r mod this number."""
        return self.num_draws

    def params_at(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """The parameters (sets, rows) that the outcome has at these rows."""
        x = self.coordinates[:, None].astype(float)
        return self.design.params(np.repeat(x, len(rows), 1))

    def states(self, steps: Positions = slice(None)) -> np.ndarray:
        """All coefficients (R, rows, q) at these positions of rows, as `Design.build` has them."""
        drifts = self.design.drifts
        drifting = self.drifting[:, steps]
        states = np.empty((*drifting.shape[:2], len(drifts)), drifting.dtype)
        states[..., drifts] = drifting
        states[..., ~drifts] = self.fixed[:, None]
        return states

    def last_states(self) -> np.ndarray:
        """All coefficients (R, q) at the last step."""
        return self.states([-1])[:, 0]

    def weighted_sum(self, F: np.ndarray, which: np.ndarray | None = None) -> np.ndarray:
        """F_t θ_t (R, n) for loadings F (n, q), over all coefficients or those `which` marks."""
        drifts = self.design.drifts
        if which is None:
            which = np.ones(len(drifts), bool)
        fixed = self.fixed[:, which[~drifts]].astype(float)
        fixed_loadings = F[:, which & ~drifts]
        drifting = self.drifting[..., which[drifts]]
        drifting_loadings = F[:, which & drifts]
        of_drifting = np.einsum("rti,ti->rt", drifting, drifting_loadings)
        return fixed @ fixed_loadings.T + of_drifting

    def weighted_sums(self, F: np.ndarray) -> np.ndarray:
        """F_t θ_t (R, n, m) for the loadings F (n, m, q) of all signals."""
        return np.stack([self.weighted_sum(of_signal) for of_signal in F.swapaxes(0, 1)], -1)

    def signal(self) -> np.ndarray:
        """The draws (R, n, m) of the signal, in the model's units."""
        return self.weighted_sums(self.design.F(self.rows)) + self.design.offset(self.rows)[:, None]

    # For the array interface.

    @functools.cached_property
    def whole_draws(self) -> JointDraws:
        """As many draws as were asked for, with a copy of each fixed coefficient at every step."""
        count = self.options.num_samples
        states = as_field(self.states()[:count])
        return self.draws._replace(params=self.draws.params[:count], samples=states)

    @functools.cached_property
    def plain_design(self) -> Design:
        """The design for `build`, where a sparse coefficient is normal, of its posterior's size."""
        design = self.design
        if not design.selected.any():
            return design
        squares = (self.last_states() ** 2).reshape(-1, len(design.a0))
        sizes = squares.mean(0) ** 0.5
        is_sparse = design.selected[: len(sizes)]
        return dataclasses.replace(design, sd0=np.where(is_sparse, sizes, design.sd0))

    # The summary's rows.

    def by_class(self) -> list[ClassDraws]:
        """The last values of each class's coefficients."""
        design = self.design
        size = len(design.a0)
        centring = np.where(design.drifts[:size], 0, design.centres / design.scales)
        of_classes = np.split(self.last_states().astype(float), len(design.classes), 1)
        return [
            ClassDraws(
                suffix=suffix,
                first=i * size,
                last_values=values,
                origin=design.centre - design.scale * values @ centring,
            )
            for i, (suffix, values) in enumerate(zip(design.suffixes, of_classes, strict=True))
        ]

    def scalars(self) -> dict[str, tuple[np.ndarray, str]]:
        """The draws (R,) in the user's units, and the prior, of each row of the summary.

        Those are the fixed coefficients and the parameters, as terms and outcome report them.
        """
        design = self.design
        by_term = [
            (of_class, term, of_class.last_values[:, place] * design.scale / design.scales[place])
            for of_class in self.by_class()
            for term, place in design.reader.places()
        ]
        plain = {}
        for of_class, term, values in by_term:
            if not term.is_listed:
                continue
            origin = of_class.origin if term.sets_level else 0.0
            for name, effect in zip(term.names, term.effects(values).T, strict=True):
                # A covariate may have a parameter's name, such as `shape` or `df`.
                row = unused_name(name + of_class.suffix, design.parameters)
                plain[row] = effect + origin, design.labels[name]
        for name, value in self.params().items():
            parameter = design.parameters[name]
            plain[name] = parameter.unit * value, parameter.prior

        rows = dict(plain)
        for of_class, term, values in by_term:
            for name, reported in term.reported(plain, values).items():
                rows[name if name in plain else name + of_class.suffix] = reported
        return design.reader.response.reported(rows)

    def in_order(self, draws: np.ndarray) -> np.ndarray:
        """Draws (R, …) as (chains, length, …). Independent ones are one chain."""
        return draws[None] if self.chains is None else draws[self.chains]

    @functools.cached_property
    def mixing(self) -> Mixing:
        """The least effective draws and the largest R-hat among the summary's rows."""
        if self.chains is not None:
            worst = Mixing.of(self.in_order(draws) for draws, _ in self.scalars().values())
            return worst._replace(effective_draws=min(worst.effective_draws, self.chains.size))
        if self.design.reader.series or self.design.selected.any():  # An old pickle of chains.
            return Mixing(effective_draws=np.nan, r_hat=np.nan)
        return Mixing(effective_draws=self.num_draws, r_hat=1.0)

    # What many series do in another way.

    def pieces(self, groups: bool = True) -> Iterator[tuple[np.ndarray, Fit]]:
        """Some rows at a time: their positions, and the draws for them.

        Without `groups`, the coefficients of the terms before a bar are zero.
        """
        yield np.arange(self.rows.size), self if groups else self.without_groups()

    def futures(
        self, future: FrameRows, random: np.random.Generator, groups: bool = True
    ) -> Iterator[FuturePiece]:
        """As `pieces`, for future rows. The states run on from the last row that has a y."""
        last = int(np.flatnonzero(~np.isnan(self.rows.y))[-1])
        check_after(self.rows, last, future, 0)
        gaps = np.diff(future.steps, prepend=self.rows.steps[last])
        ahead = self.with_draws(drifting=self.later_states(last, gaps, random))
        for positions, piece in dataclasses.replace(ahead, rows=future).pieces(groups):
            yield FuturePiece(positions=positions, fit=piece, past=self.rows.take(slice(last + 1)))

    def thinned(self) -> Self:
        """The fit with as many draws as a table needs. One series keeps all."""
        return self

    def with_all_shared_draws(self) -> Fit | None:
        """For a piece of many series, more draws of what they share. One series has no more."""
        return None

    def coupled(self, y: np.ndarray, future: FrameRows) -> np.ndarray:
        """Draws (rows, R) of y, in which series move together. One series' stay as they are."""
        return y

    # New groups and new times.

    def without_groups(self) -> Self:
        """The fit with zeros for the coefficients of the terms before a bar."""
        drifts = self.design.drifts
        is_kept = self.design.marks(lambda term: not term.grouping)
        return self.with_draws(
            drifting=self.drifting * is_kept[drifts], fixed=self.fixed * is_kept[~drifts]
        )

    def widened(self, frame: pd.DataFrame, groups: bool = True) -> Self:
        """The fit with draws from the population's law for the frame's new groups.

        Only if the `groups` count must a grouping of one row each go on so in the frame.
        """
        design, rows, is_old = self.design.widened(self.rows, frame)
        if groups:
            design.reader.check_row_effects(frame)
        random = self.options.random(Stream.NEW_GROUPS)
        normals = np.zeros((len(is_old), self.num_draws))
        normals[~is_old] = random.normal(size=(self.num_draws, (~is_old).sum())).T

        is_shared = ~design.own
        from_prior = design.shared_coefficients.first_values(
            self.params(), normals[is_shared, None]
        )
        values = np.zeros((self.num_draws, len(is_old)))
        values[:, is_shared] = from_prior[:, 0].T
        if (design.selected & ~is_old).any():
            # A new sparse coefficient is zero as often as the old ones are.
            old_sparse = self.last_states()[:, self.design.selected]
            share_kept = (old_sparse != 0).mean(1, keepdims=True)
            uniforms = random.random((self.num_draws, design.selected.sum()))
            values[:, design.selected] *= uniforms < share_kept
        values[:, is_old & ~design.drifts] = self.fixed
        return dataclasses.replace(self, design=design, rows=rows, fixed=values[:, ~design.drifts])

    def later_states(self, last: int, gaps: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Paths (R, h, p) of the shared coefficients that drift, over gaps (h,) from step `last`.

        The series' own coefficients are zero in them.
        """
        is_shared = ~self.design.own[self.design.drifts]
        params = self.params()
        state = self.drifting[:, last, is_shared, None]
        paths = np.zeros((len(state), len(gaps), len(is_shared)))
        for t, gap in enumerate(gaps):
            if t == 0 or gap != gaps[t - 1]:
                moves = self.design.shared_coefficients.moves(params, np.array([gap]), len(state))
            state = moves.G[:, 0] @ state + moves.W_root[:, 0] @ random.normal(size=state.shape)
            paths[:, t, is_shared] = state[..., 0]
        return paths


def draws_of_chains(coordinates: np.ndarray, drifting: np.ndarray) -> JointDraws:
    """Draws of Markov chains, which give no evidence and no distance. They are not yet `ok`."""
    unknown = as_field(np.float64(np.nan))
    not_ok = as_field(np.False_)
    return JointDraws(
        params=coordinates,
        samples=as_field(drifting),
        log_evidence=Estimate(value=unknown, stderr=unknown, ok=not_ok),
        distance=unknown,
        acceptance_rate=unknown,
        ok=not_ok,
    )


def check_after(rows: FrameRows, last: int, future: FrameRows, first: int) -> None:
    """Refuse a future whose `first` row is before the data's `last`."""
    if future.steps[first] < rows.steps[last]:
        raise ValueError(
            f"A forecast must come after the data, which ends at {rows.times[last]}, but "
            f"begins at {future.times[first]}."
        )
