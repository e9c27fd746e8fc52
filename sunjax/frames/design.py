"""The model behind a formula, in the model's units.

    signal_t = offset_t + F_t θ_t,    and y_t follows from the signal by the outcome

A *measured* y is the signal plus noise: the outcomes "continuous", "student" and "censored".

The model sees covariates, and a measured y, centred and scaled. θ holds the coefficients of the
terms in turn. For a categorical y each class but the first has such a set, and each class has a
signal. So there are m signals, and m is 1 for any other outcome.

The *parameters* are the sds and the like, which set the prior of θ and the outcome's noise. They
are passed around as a vector x of unconstrained *coordinates*: see `priors.py`.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax import Array

from sunjax.frames import default_priors, priors
from sunjax.frames.coefficients import Coefficients, dynamics_of
from sunjax.frames.identification import Columns
from sunjax.frames.priors import Parameter, read_prior, unknown_sd
from sunjax.frames.reading.groupings import with_groups
from sunjax.frames.reading.left_side import Transform, transform_of
from sunjax.frames.reading.rows import FrameRows, Reader, counts_of
from sunjax.frames.responses.base import Label, emission_model
from sunjax.frames.terms.base import Term
from sunjax.inputs import checks
from sunjax.inputs.calendar import gaps_between
from sunjax.inputs.types import NumbersLike, SameKind
from sunjax.models.model import DynamicProbit
from sunjax.models.notes import with_notes

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True)
class Design:
    """Everything but the rows. The arrays have an entry for each coefficient of one class."""

    reader: Reader
    centre: float  # Of a measured y, and otherwise 0.
    scale: float  # Of a measured y, and otherwise 1.
    centres: np.ndarray  # Of the loadings.
    scales: np.ndarray
    a0: np.ndarray  # The mean and sd of the first values.
    sd0: np.ndarray
    parameters: dict[str, Parameter]
    labels: dict[str, str]  # The prior of each fixed coefficient, in words.
    own_parameters: tuple[str, ...] = ()  # Those that the filter of each series needs.

    # The coefficients.

    @property
    def classes(self) -> Sequence[Label | None]:
        """The classes that have a set of coefficients. It is [None] unless y is categorical."""
        response = self.reader.response
        if response.is_choice and response.classes:
            return response.classes[1:]
        return [None]

    @property
    def suffixes(self) -> list[str]:
        """What each of those classes adds to the names of its coefficients."""
        return ["" if label is None else f"[{label}]" for label in self.classes]

    @property
    def terms(self) -> list[Term]:
        """The terms of all classes."""
        return self.reader.terms * len(self.classes)

    def marks(self, has_property: Callable[[Term], bool]) -> np.ndarray:
        """For each coefficient of all classes, whether its term has this property."""
        sizes = np.array([len(term.names) for term in self.terms], int)
        return np.array([has_property(term) for term in self.terms], bool).repeat(sizes)

    @property
    def drifts(self) -> np.ndarray:
        """For each coefficient of all classes, whether it drifts."""
        return self.marks(lambda term: term.drifts)

    @property
    def own(self) -> np.ndarray:
        """For each coefficient of all classes, whether each series has its own."""
        return self.marks(lambda term: term.is_own)

    @property
    def selected(self) -> np.ndarray:
        """For each coefficient of all classes, whether it may be exactly zero."""
        return self.marks(lambda term: term.is_selected)

    @functools.cached_property
    def shared_coefficients(self) -> Coefficients:
        """The coefficients that all series share. With one series, those are all."""
        return self._coefficients(is_own=False)

    @functools.cached_property
    def own_coefficients(self) -> Coefficients:
        """The coefficients of which each series has a copy."""
        return self._coefficients(is_own=True)

    def _coefficients(self, is_own: bool) -> Coefficients:
        is_wanted = self.own == is_own
        return Coefficients(
            terms=[term for term in self.terms if term.is_own == is_own],
            a0=np.tile(self.a0, len(self.classes))[is_wanted],
            sd0=np.tile(self.sd0, len(self.classes))[is_wanted],
        )

    def lags(self) -> dict[int, int]:
        """For the position of each coefficient of an earlier y, its lag."""
        return {place.start: term.feedback for term, place in self.reader.places() if term.feedback}

    # The parameters.

    @functools.cached_property
    def sampled(self) -> list[Parameter]:
        """The k parameters. The samplers need one, so a model without any gets one to ignore."""
        return list(self.parameters.values()) or [Parameter.of(unknown_sd("", 1))]

    @functools.cached_property
    def starts(self) -> np.ndarray:
        """The coordinates (k,) of the parameters' medians under the prior."""
        return np.array([parameter.start for parameter in self.sampled])

    @property
    def log_prior(self) -> Callable[[Array], Array]:
        """The function from coordinates (…, k) to their log prior density."""
        tables = np.stack([parameter.table for parameter in self.sampled])
        return functools.partial(priors.log_prior, tables)

    def tables(self, names: Sequence[str]) -> np.ndarray:
        """The tables of these parameters' priors, as `look_up` takes them."""
        shape = len(names), len(self.sampled[0].table)
        return np.reshape([self.parameters[name].table for name in names], shape)

    def params(self, x: SameKind, names: Iterable[str] | None = None) -> dict[str, SameKind]:
        """All parameters or these by name in the model's units, from their coordinates x (…, k)."""
        names = self.parameters if names is None else names
        return {name: self.parameters[name].value(x[..., i]) for i, name in enumerate(names)}

    # Rows in the model's units.

    def standardised(self, y: np.ndarray) -> np.ndarray:
        """Values of y in the model's units. Only a measured y changes."""
        return (y - self.centre) / self.scale

    def y(self, rows: FrameRows) -> np.ndarray:
        """y (n,) in the model's units. It is NaN in the rows that cannot be used."""
        return np.where(rows.usable, self.standardised(rows.y), np.nan)

    def values(self, rows: FrameRows) -> dict[str, np.ndarray]:
        """The outcome's arguments (n,), such as the limits of censoring, in the model's units."""
        return {name: self.standardised(column) for name, column in rows.values.items()}

    def offset(self, rows: FrameRows) -> np.ndarray:
        """The known part (n,) of the signal, in the model's units."""
        return rows.offset / self.scale

    def X(self, rows: FrameRows) -> np.ndarray:
        """The loadings (n, coefficients) of one class, in the model's units."""
        return (self.reader.loadings(rows) - self.centres) / self.scales

    def F(self, rows: FrameRows) -> np.ndarray:
        """The loadings (n, m, q) of all classes. The first class of a choice has none."""
        count = len(self.classes)
        m = count + 1 if self.reader.response.is_choice else count
        set_of_signal = np.eye(m, dtype=bool)[:, -count:]  # Which set each signal loads on.
        by_set = np.where(set_of_signal[..., None], self.X(rows)[:, None, None], 0)
        return by_set.reshape(rows.size, m, -1)

    # The way back to the user's units.

    def units(self, original: bool) -> Transform:
        """The way from the response to its `original` column, or else to itself."""
        return transform_of(self.reader.formula, self.reader.response.name, original)

    def has_density(self, rows: FrameRows) -> np.ndarray:
        """The rows (n,) in which the response has a density, and not a probability."""
        lower = rows.values.get("lower", -np.inf)
        upper = rows.values.get("upper", np.inf)
        return (lower < rows.y) & (rows.y < upper) & self.reader.response.is_continuous

    def at_floor(self, rows: FrameRows, units: Transform) -> np.ndarray:
        """Where y in these units stands for every response up to its own, as 0 does for a root."""
        return self.has_density(rows) & (rows.y <= units.floor)

    def log_scale(self, rows: FrameRows, units: Transform | None = None) -> np.ndarray:
        """Each row's log Jacobian (n,) of the way from the model's y to the user's.

        A log probability in the model's units, less this, is that in the user's.
        """
        if units is None:
            units = self.units(original=False)
        log_jacobian = np.log(self.scale) + units.log_slope(rows.y)
        return np.where(self.has_density(rows) & ~self.at_floor(rows, units), log_jacobian, 0)

    # Other designs, and the model for the array interface.

    def with_terms(self, terms: list[Term], like: np.ndarray) -> Design:
        """The design of these terms. Each coefficient is scaled `like` the one at that position."""
        return dataclasses.replace(
            self,
            reader=dataclasses.replace(self.reader, terms=terms),
            centres=self.centres[like],
            scales=self.scales[like],
            a0=self.a0[like],
            sd0=self.sd0[like],
        )

    def widened(self, rows: FrameRows, frame: pd.DataFrame) -> Widened:
        """The design and its rows, with coefficients for the frame's new groups."""
        terms = with_groups(self.reader.terms, frame)
        like: list[int] = []
        is_old: list[bool] = []
        for term, (_, place) in zip(terms, self.reader.places(), strict=True):
            # A term's new groups follow its old ones, and are scaled as those are.
            num_old = place.stop - place.start
            like += [place.start + i % num_old for i in range(len(term.names))]
            is_old += [i < num_old for i in range(len(term.names))]

        # X leaves out the last loadings, which never change. The new columns are zero in it.
        width = rows.X.shape[1] + is_old.count(False)
        X = np.where(is_old[:width], rows.X[:, like[:width]], 0)
        return Widened(
            design=self.with_terms(terms, np.array(like, int)),
            rows=rows._replace(X=X),
            is_old=np.array(is_old * len(self.classes), bool),
        )

    def build(self, rows: FrameRows, since: float | None, x: NumbersLike) -> DynamicProbit:
        """The model over these rows, which begin after step `since`, at the coordinates x (k,).

        Every coefficient is a state of it, in the order of the terms.
        """
        response = self.reader.response
        params = self.params(checks.as_float64("x", x)[None])  # A batch of one.
        gaps = gaps_between(rows.steps, since, "day")  # Steps are numbers, which need no unit.
        assert gaps is not None
        dynamics = dynamics_of(self.terms, params, gaps.elapsed[:, None])
        G, W = jax.tree.map(lambda batch: batch[..., 0], dynamics)
        if G.shape[0] < rows.size:  # It is the same at every step.
            G = jax.tree.map(lambda steps: steps[0], G)
        a0, root = self.shared_coefficients.first_law(params)
        with jax.default_matmul_precision("highest"):
            P0 = root[..., 0] @ root[..., 0].T

        F = self.F(rows)
        fields = jax.tree.map(lambda batch: batch[0], response.fields(params))
        seen = emission_model(response.emitter, F.shape[1], fields, self.values(rows))
        has_offset = any(term.adds_offset for term in self.terms)
        model = DynamicProbit(
            F=F if rows.X.size or response.is_choice else F[0],
            G=G,
            W=W,
            V=seen.V,
            a0=a0,
            P0=P0,
            state_names=self._state_names(),
            offset=self.offset(rows)[:, None] if has_offset else None,
            outcome=seen.outcome,
        )
        return with_notes(model, gaps=gaps.elapsed, start_is_known=gaps.start_is_known)

    def _state_names(self) -> list[str]:
        names = [name for term in self.reader.terms for name in term.names]
        if self.reader.response.is_choice:
            return [f"{name} [{i}]" for i in range(len(self.classes)) for name in names]
        return names


class Widened(NamedTuple):
    """A design with more groups, and the data's rows with columns for those."""

    design: Design
    rows: FrameRows
    is_old: np.ndarray  # For each coefficient of all classes, whether it was there before.


def make_design(reader: Reader, rows: FrameRows, given: Mapping[str, object] | None) -> Design:
    """The design with the user's `given` priors. Its scales come from the usable rows alone."""
    rows = rows.take(rows.usable)
    unused = {name: read_prior(name, prior) for name, prior in (given or {}).items()}
    terms = [term.with_priors(unused) for term in reader.terms]
    reader = dataclasses.replace(reader, terms=terms)
    if reader.response.is_choice and any(term.adds_offset for term in terms):
        raise ValueError("a categorical outcome takes no offset")

    # Centring needs a term to take up the change, whose own prior must not be in the way.
    is_centred = any(term.sets_level and term.name not in unused for term in terms)
    data = default_priors.scales_of(reader, rows, is_centred)
    defaults = default_priors.defaults_of(reader, rows, data)
    coefficients = default_priors.coefficient_priors(reader, data, defaults, unused)
    of_the_outcome = reader.response.parameters(data.scale, data.spread)
    parameters = default_priors.parameters_of(defaults.unknowns + of_the_outcome, unused)
    for name in unused:
        if name not in parameters:
            known = [*coefficients.labels, *parameters]
            raise ValueError(f"priors names {name!r}, but these take one: {known}")

    # A series says most about its outcome, and least about the spread of its first values.
    own_unknowns = of_the_outcome + defaults.own_unknowns[::-1] if reader.series else []
    return Design(
        reader=reader,
        centre=data.centre,
        scale=data.scale,
        centres=defaults.centres,
        scales=defaults.scales,
        a0=coefficients.a0,
        sd0=coefficients.sd0,
        parameters=parameters,
        labels=coefficients.labels,
        own_parameters=tuple(dict.fromkeys(unknown.name for unknown in own_unknowns)),
    )


def doubts(design: Design, rows: FrameRows) -> list[str]:
    """In words, terms that may mislead, or that the data cannot tell apart.

    An exact fit is refused.
    """
    reader = design.reader
    notes = reader.clock.doubts(counts_of(design.terms))
    num_observed = (~np.isnan(rows.y)).sum()
    rows = rows.take(rows.usable)
    if 2 * rows.size < num_observed:
        notes.append(
            f"Only {rows.size:,} of {num_observed:,} values have the earlier ones that their "
            f"lags need, in steps of {reader.clock}. The others are left out."
        )

    names = [name for term in reader.terms for name in term.names]
    is_held_at_zero = design.selected[: len(names)] & (design.sd0 == 0)
    left_out = [names[i] for i in np.flatnonzero(is_held_at_zero)]
    if left_out:
        notes.append(
            f"sparse() leaves out {', '.join(left_out)}, which did not vary in the rows that the "
            "model was first fitted to. To learn a coefficient, call infer on rows where it varies."
        )

    columns = Columns.of(reader, design.X(rows), rows.steps)
    notes += [
        f"{name} is constant where y is observed, so only the prior speaks for its coefficient."
        for name in columns.constant
        if name not in left_out
    ]
    if reader.response.is_measured and columns.give_exactly(design.y(rows) - design.offset(rows)):
        raise ValueError(
            f"The terms give {reader.response.name!r} exactly, which leaves no noise to "
            "learn. Leave out any covariate that is computed from it."
        )
    tied = ", ".join(columns.collinear())
    if tied:
        notes.append(f"These are collinear, so only the prior tells their effects apart: {tied}.")
    return notes


def doubts_ahead(design: Design, rows: FrameRows, future: FrameRows) -> list[str]:
    """In words, the columns that were constant or collinear in the data, and cease to be."""
    rows = rows.take(rows.usable)
    X = design.X(rows)
    before = Columns.of(design.reader, X, rows.steps).unlearnt()
    if not before:
        return []
    all_X = np.concatenate([X, design.X(future)])
    all_steps = np.concatenate([rows.steps, future.steps])
    after = Columns.of(design.reader, all_X, all_steps).unlearnt()
    changed = [name for name in before if name not in after]
    if not changed:
        return []
    return [
        f"The data cannot tell the effect of {', '.join(changed)}: constant or collinear there, "
        "but not in the forecast's rows. Only the prior speaks for that part of the forecast. "
        "Leave it out of the formula, or fit rows where it varies by itself."
    ]
