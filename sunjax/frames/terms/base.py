"""What every term of a formula gives: its columns, its coefficients' prior, and how they move.

A term has s coefficients θ_t, and adds F_t θ_t to the signal of row t. F_t holds its *loadings*.

    θ_0 is normal                           see `first_law` and `first_values`
    θ_t = G θ_{t−1} + N(0, W)               see `transition`
    both depend on a few parameters         see `parameters`

Coefficients that drift are states of the Kalman filter, and the others are its columns. The
defaults in `Term` are those of a regression whose coefficients are fixed, or follow random walks.

In shapes, n counts rows, B values of the parameters that are tried at once, and R posterior draws.
"""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from sunjax.frames.priors import Unknown, unknown_sd
from sunjax.frames.reading.clock import Clock
from sunjax.frames.reading.groupings import Grouping
from sunjax.inputs.checks import numpy_for
from sunjax.inputs.types import Numbers

if TYPE_CHECKING:
    import pandas as pd

# The values (B,) of the parameters, by name and in the model's units.
Params: TypeAlias = Mapping[str, Numbers]
# The entries of a matrix that are not zero, by row and column. Each broadcasts to (n, B).
Entries: TypeAlias = dict[tuple[int, int], Numbers | float]
# A number for each coefficient of a term, or one number for all of them.
PerCoefficient: TypeAlias = float | Sequence[float] | np.ndarray
# Rows of the summary, by name. Each has its draws (R,), and its prior in words.
SummaryRows: TypeAlias = dict[str, tuple[np.ndarray, str]]


class RawRows(NamedTuple):
    """Rows in time order, from which each term computes its columns."""

    frame: pd.DataFrame  # With plain columns.
    times: pd.Index
    clock: Clock
    steps: np.ndarray  # (n,) The times, as lags count them.
    y: np.ndarray  # (n,) NaN where it is unknown.
    needed: np.ndarray  # (n,) Whether a row must have all its covariates.
    series: np.ndarray | None  # (n,) The position of each row's series, if there are several.


class Scales(NamedTuple):
    """The sizes of the data, which make the default priors independent of the user's units.

    The model's y is (y − centre) / scale. The other fields are in the model's units.
    """

    centre: float
    scale: float
    centred: bool  # Whether a term takes up the means of the fixed covariates.
    level_drifts: bool  # Whether it drifts, so that it can take up those of the others too.
    middle: float  # The rough centre of the signal.
    spread: float  # The rough sd of the signal.
    wide: float  # The prior sd of a coefficient, for one sd of its covariate.
    span: float  # The number of steps that the data covers.
    whole_steps: bool  # Whether all times are whole steps apart.

    @property
    def drift(self) -> float:
        """The sd of a step with which a random walk moves by twice the spread over the series."""
        return 2 * self.spread / self.span**0.5

    @property
    def wide_slope(self) -> float:
        """The prior sd of a slope: one that moves the signal by `wide` spreads over the series."""
        return self.wide * self.spread / self.span


class Standardised(NamedTuple):
    """How the model sees a term's columns: as (X − centres) / scales."""

    centres: PerCoefficient
    scales: PerCoefficient
    sizes: PerCoefficient  # The sd that a column still has after that. Priors are divided by it.


class FirstLaw(NamedTuple):
    """Independent normals, from which a term's first coefficients are made."""

    mean: PerCoefficient
    sd: PerCoefficient


class Directions(NamedTuple):
    """Signals that a term can add at almost no cost in prior probability."""

    signals: np.ndarray  # (n, k)
    names: list[str]

    @classmethod
    def none(cls, X: np.ndarray) -> Directions:
        """No such signal, for the rows of X."""
        return cls(signals=X[:, :0], names=[])

    @classmethod
    def line(cls, X: np.ndarray, steps: np.ndarray, names: list[str]) -> Directions:
        """The level and the slope of a trend, whose level has the first of the loadings X."""
        slope = steps - steps.mean()
        return cls(signals=np.column_stack([X[:, 0], slope]), names=names)


class Transition(NamedTuple):
    """The matrices (s, s) of θ_t = G θ_{t−1} + N(0, W)."""

    G: Entries
    W: Entries


@dataclasses.dataclass(frozen=True)
class Term:
    """A part of the signal, with s coefficients."""

    name: str
    drifts: bool = False

    rank: ClassVar[int] = 1  # Terms are sorted by it, and so are the states of `Analysis.build`.
    sets_level: ClassVar[bool] = False  # Whether it takes up the mean of the signal.
    adds_offset: ClassVar[bool] = False
    is_covariate: ClassVar[bool] = False  # Whether its columns come from the data's columns.
    is_selected: ClassVar[bool] = False  # Whether most of its coefficients are exactly zero.
    has_memory: ClassVar[bool] = True  # Whether what drifts carries over from row to row.
    is_own: ClassVar[bool] = False  # Whether each series has its own copy.
    grouping: ClassVar[Grouping | None] = None  # What follows its bar, if it stands before one.
    # Its loadings, if they are the same in every row. It then has no `columns`, and needs a `rank`
    # of 2 or more, since such loadings come after all the columns.
    loadings: ClassVar[tuple[float, ...]] = ()

    # Reading the formula.

    @classmethod
    def called(cls, name: str, inside: str) -> Term:
        """The term that a formula writes as `name`, with the text `inside` its parentheses.

        A term that takes arguments has a class method `of(name, …)`, whose further arguments are
        those that the user writes. It raises a `TypeError` if they are wrong.
        """
        constructor = getattr(cls, "of", cls._without_arguments)

        def term(*arguments: object, **keywords: object) -> Term:
            # The error of the call itself would name `of`, which the user has never heard of.
            inspect.signature(constructor).bind(name, *arguments, **keywords)
            return constructor(name, *arguments, **keywords)

        scope = {"__builtins__": {}, "term": term}
        return eval(f"term({inside})", scope)  # A formula is code, as `infer` tells its users.

    @classmethod
    def _without_arguments(cls, name: str, *arguments: object, **keywords: object) -> Self:
        if arguments or keywords:
            raise TypeError("it takes no arguments")
        return cls(name, drifts=True)

    def drifting(self) -> Self:
        """What the term becomes inside `drift()`."""
        raise ValueError(f"drift() must hold covariates, lags or seasons, but holds {self.name}")

    # Reading rows.

    def variables(self, available: Collection[Hashable]) -> list[str]:
        """The names of the columns that it reads, from a frame that has those `available`."""
        return []

    @property
    def categorical_variables(self) -> list[str]:
        """The names of the columns that it reads as categories, even if they hold numbers."""
        return []

    @property
    def feedback(self) -> int:
        """If its column is an earlier y, how many steps earlier that is, and otherwise 0."""
        return 0

    @property
    def foresight(self) -> int:
        """For how many steps ahead the past gives its columns, with no future covariate."""
        return 0

    @property
    def counts(self) -> float:
        """The number of steps that it counts, as a lag or a period, or else 0."""
        return self.feedback

    def regrouped(self, groupings: Mapping[str, Grouping]) -> Self:
        """The term, with any grouping that it has replaced by the one of the same name."""
        return self

    def learnt(self, frame: pd.DataFrame, clock: Clock) -> Self:
        """The term, with what it must remember of the data to read new rows in the same way."""
        return self

    def columns(self, rows: RawRows) -> np.ndarray:
        """Its loadings (n, s) in the user's units, or none if it has fixed `loadings`."""
        return np.ones((len(rows.y), len(self.names) - len(self.loadings)))

    def offset(self, rows: RawRows) -> np.ndarray | float:
        """What it adds to each row's signal with no coefficient to learn."""
        return 0.0

    # Names.

    @property
    def names(self) -> list[str]:
        """The name of each coefficient."""
        return [self.name]

    @property
    def shares(self) -> list[str]:
        """For each coefficient, the name of the component of the signal that it is part of."""
        return [self.name] * len(self.names)

    @property
    def sd_names(self) -> list[str]:
        """For each coefficient, the name of the parameter that is the sd of its step."""
        return [f"sd({name})" for name in self.names]

    @property
    def spread_labels(self) -> list[str | None]:
        """For each coefficient, the x in `sd(x|g)`: its sd across groups, if it precedes a bar.

        That learnt sd takes the place of a wide prior. The label is None for a coefficient whose
        prior is not wide, and so stays as it is.
        """
        prefix = "first " if self.drifts else ""
        labels: list[str | None] = [prefix + name for name in self.names]
        return ["1", *labels[1:]] if self.sets_level else labels

    @property
    def is_listed(self) -> bool:
        """Whether its coefficients have rows in the summary, and take a user's prior."""
        return not self.drifts

    @property
    def is_own_level(self) -> bool:
        """Whether it sets the level of each series."""
        return False

    @property
    def is_row_effect(self) -> bool:
        """Whether it stands for the intercepts of groups that have one row each."""
        return False

    @property
    def has_panel(self) -> bool:
        """Whether a plot shows its share. For a covariate that drifts it shows the coefficient."""
        return not (self.drifts and self.is_covariate)

    @property
    def signature(self) -> tuple[object, ...]:
        """A key that is equal for terms whose `first_values` and `transition` are the same."""
        return type(self), self.name, self.drifts, tuple(self.names)

    # The prior.

    def with_priors(self, names: Collection[str]) -> Self:
        """The term as it must be if the user gives priors for these rows of the summary."""
        return self

    def shared_prior(self, name: str) -> str | None:
        """The prior in words, if this coefficient shares it. The user then cannot replace it."""
        return None

    def standardised(self, X: np.ndarray, data: Scales) -> Standardised:
        """How the model centres and scales the term's loadings X (n, s)."""
        return Standardised(centres=0.0, scales=1.0, sizes=1.0)

    def first_law(self, sizes: np.ndarray, data: Scales) -> FirstLaw:
        """The part of the first coefficients' prior that no parameter changes."""
        mean = data.middle if self.sets_level else 0.0
        return FirstLaw(mean=mean, sd=data.wide / sizes)

    def first_sd_factors(self, params: Params) -> list[Numbers | float]:
        """For each coefficient, what the parameters multiply its sd in `first_law` by."""
        return [1.0] * len(self.names)

    def first_values(self, params: Params, normals: Numbers) -> Numbers:
        """The first coefficients less their mean, as a linear function of `normals`.

        The normals (s, c, 1 or B) are c independent sets, which have the sds of `first_law`.
        """
        xp = numpy_for(params)
        # The extra first entry gives the factors a batch axis even if none has one.
        factors = xp.broadcast_arrays(np.ones(1), *self.first_sd_factors(params))
        return xp.stack(factors)[1:, None] * normals

    def directions(self, X: np.ndarray, steps: np.ndarray) -> Directions:
        """The signals that only a wide prior holds back, which are checked for collinearity."""
        return Directions(signals=X, names=self.names if self.is_covariate else self.shares)

    def parameters(self, sizes: np.ndarray, units: np.ndarray, data: Scales) -> list[Unknown]:
        """Its parameters, with their default priors.

        `sizes` (s,) are as in `Standardised`. `units` (s,) take the coefficients to the user's.
        """
        if not self.drifts:
            return []
        return [
            unknown_sd(name, data.drift / size, unit)
            for name, size, unit in zip(self.sd_names, sizes, units, strict=True)
        ]

    def transition(self, params: Params, gaps: np.ndarray) -> Transition:
        """G and W over gaps (n, 1 or B) in steps, for parameters of NumPy or of JAX."""
        G: Entries = {}
        W: Entries = {}
        for i, name in enumerate(self.sd_names):
            sd = params[name] if self.drifts else 0.0
            G[i, i] = 1.0
            W[i, i] = gaps * sd**2
        return Transition(G=G, W=W)

    # Results.

    def effects(self, coefficients: np.ndarray) -> np.ndarray:
        """What tables list under its `names`, from its coefficients (…, s) in the user's units."""
        return coefficients

    def reported(self, rows: SummaryRows, last: np.ndarray) -> SummaryRows:
        """Rows to add to the summary, or to put in place of some of these.

        `last` (R, s) holds its coefficients at the last step, in the user's units.
        """
        return {}
