"""What every outcome of a formula gives: its coding, its parameters and their priors.

An `Outcome` of outcomes/ is the law of y given the signal, with all its numbers known. A `Response`
is what a formula needs around that. It reads and checks y, names the numbers that are to be learnt,
and says how results are shown. The outcome's numbers come from two places:

    values   are given by the user for each row, such as `exposure`;
    fields   follow from the parameters that are learnt, such as `concentration`.

The response's `emitter` makes the outcome from both.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from sunjax.frames.priors import Unknown
from sunjax.frames.reading.tables import is_categorical
from sunjax.frames.terms.base import SummaryRows
from sunjax.inputs.types import Numbers
from sunjax.models.model import DynamicProbit
from sunjax.outcomes.base import Outcome

if TYPE_CHECKING:
    import pandas as pd

Label: TypeAlias = str | int | float | bool  # Of a class.
# The outcome's arguments as the user gave them. Each is a number, or the name of a column.
Arguments: TypeAlias = Mapping[str, float | str]
Values: TypeAlias = Mapping[str, np.ndarray]  # The same arguments, with a value (n,) for each row.
# The outcome's arguments that follow from parameters. The variance of normal noise is under "V".
Fields: TypeAlias = dict[str, Numbers]
# It takes the fields but for V, and the values, as keywords. It is a static argument of compiled
# programs, so it is hashable, and equal for the fits that can share them.
Emitter: TypeAlias = Callable[..., Outcome]

_ROUNDING = 1e-15  # A y whose range is under this share of its size counts as constant.


class Location(NamedTuple):
    """The rough centre and spread of the signal less its offset, which scale the priors."""

    middle: float
    spread: float
    unit: float = 1.0  # A change of the signal that counts as large, unless y is measured.


class Rule(NamedTuple):
    """What the values of a column must be, and which of them are not."""

    words: str  # They follow "must be" in an error.
    is_broken: np.ndarray  # (n,)
    remedy: str = ""  # A sentence with which that error ends.


class Paths(NamedTuple):
    """R draws over h future rows, in the user's units."""

    y: np.ndarray  # (R, h)
    mean: (
        np.ndarray
    )  # (R, h) Of y given the path. With many classes, their probabilities (R, h, K).


@dataclasses.dataclass(frozen=True)
class Response:
    """What kind of outcome y is. Each kind is a subclass, which overrides what differs."""

    name: str  # Of y's column, or its expression.
    classes: list[Label] | None  # In the order of their codes. None if y is a number.
    arguments: dict[str, float | str]  # All that it `takes`, with defaults for those not given.

    kind: ClassVar[str]  # As `outcome=` names it.
    description: ClassVar[str]  # As a report shows it.
    takes: ClassVar[Mapping[str, float]] = {}  # Its arguments, with their defaults.
    needs_an_argument: ClassVar[bool] = False  # Whether the user must give at least one.
    arguments_may_be_empty: ClassVar[bool] = False  # If so, an empty cell has the default.
    link_spread: ClassVar[float] = 1.0  # The sd of a signal that spans a probability's range.
    is_measured: ClassVar[bool] = False  # Whether y is on the scale of the signal.
    is_continuous: ClassVar[bool] = False  # Whether y has a density, at least between its limits.
    has_normal_noise: ClassVar[bool] = False  # Before any censoring.
    is_gaussian: ClassVar[bool] = False  # Whether the Kalman filter is exact.
    is_yes_or_no: ClassVar[bool] = False
    has_many_classes: ClassVar[bool] = False  # Whether its probabilities have an axis of classes.
    is_choice: ClassVar[bool] = False  # Whether each class has a signal of its own.

    # Reading y.

    @classmethod
    def is_default(cls, y: pd.Series, is_integer: bool, given: Arguments) -> bool:
        """Whether it suits this column and these arguments, if no outcome before it does."""
        return False

    @classmethod
    def of(cls, y: pd.Series, given: Arguments) -> Self:
        """The response for the column y, and for the arguments that the user gave."""
        for name in given:
            if name not in cls.takes:
                raise ValueError(f"outcome={cls.kind!r} takes no {name}")
        if cls.needs_an_argument and not given:
            raise ValueError(f"outcome={cls.kind!r} needs {' or '.join(cls.takes)}")
        return cls(name=y.name, classes=cls._classes_of(y), arguments={**cls.takes, **given})

    @classmethod
    def _classes_of(cls, y: pd.Series) -> list[Label] | None:
        """The classes in the column y, or None for numbers. A y of the wrong kind is refused."""
        if is_categorical(y):
            raise ValueError(f"outcome={cls.kind!r} needs numbers, but {y.name!r} holds categories")
        return None

    def code(self, y: pd.Series) -> np.ndarray:
        """y as numbers (n,), with classes counted from 0, and NaN where it is missing."""
        return y.to_numpy(float)

    def rule(self, y: np.ndarray, values: Values) -> Rule:
        """What the coded y (n,) must be, and where it is not. A missing y breaks no rule."""
        return Rule(words="finite", is_broken=np.isinf(y))

    # Reading the arguments.

    @property
    def columns(self) -> list[str]:
        """The names of the columns that hold its arguments."""
        return [given for given in self.arguments.values() if isinstance(given, str)]

    def values(self, frame: pd.DataFrame, times: pd.Index) -> dict[str, np.ndarray]:
        """Each argument's value (n,) in each row, checked. An error names its row by `times`."""
        values: dict[str, np.ndarray] = {}
        for name, given in self.arguments.items():
            column = _argument_by_row(name, given, frame)
            if self.arguments_may_be_empty:
                column = np.where(np.isnan(column), self.takes[name], column)
            values[name] = column

            rule = self._argument_rule(name, values)
            is_broken = rule.is_broken
            if not isinstance(given, str):  # A column may have gaps, but a number must not be NaN.
                is_broken = is_broken | np.isnan(column)
            if is_broken.any():
                row = is_broken.argmax()
                raise ValueError(
                    f"{name}={given!r} must be {rule.words}, but is {column[row]:g} at "
                    f"{times[row]}."
                )
        return values

    def _argument_rule(self, name: str, values: Values) -> Rule:
        """The rule for the argument of this name. `values` holds it, and those before it."""
        is_broken = (values[name] < 0) | np.isinf(values[name])
        return Rule(words="a finite number from 0 up", is_broken=is_broken)

    # The model.

    def location(self, y: np.ndarray, values: Values, offset: np.ndarray) -> Location:
        """Where the signal less its offset lies, judged from the rows (n,) whose y is observed.

        By default the signal gives a probability, and lies about zero whatever y is.
        """
        return Location(middle=-float(offset.mean()), spread=self.link_spread)

    def _spread_of(self, signals: np.ndarray) -> float:
        """The sd of y, from its values on the scale of the signal. A constant y is refused."""
        varies = np.ptp(signals) > _ROUNDING * abs(signals[0])
        if not varies:
            raise ValueError(
                f"{self.name!r} is constant in the rows that are fitted, beyond any offset, so "
                "it says nothing about its noise or its terms."
            )
        return float(signals.std())

    def sides(self, y: np.ndarray, values: Values) -> np.ndarray:
        """Which way each row's y (n,) would push each of its m signals without end: (n, m).

        It is 1 where the likelihood rises all the way with the signal, as for a yes, and −1 where
        it falls all the way, as for a count of zero. It is 0 where y bounds a signal on both sides.
        """
        return np.zeros((len(y), 1), int)

    def parameters(self, scale: float, spread: float) -> list[Unknown]:
        """The outcome's own parameters, with their default priors.

        The model's y is in units of `scale`, and `spread` is that of the `Location`.
        """
        return []

    def fields(self, params: Mapping[str, Numbers]) -> Fields:
        """The fields (B, …) that follow from B values of each parameter."""
        return {}

    @property
    def emitter(self) -> Emitter:
        """What makes the outcome from its fields and its values."""
        raise NotImplementedError

    # Results.

    def negligible(self, is_linear: bool) -> float:
        """A mean of y that a few huge draws make is withheld, unless they add less than this.

        By default y is bounded, and has no huge draws. `is_linear` is False where the draws are
        taken back through a transform of y, such as a log.
        """
        return np.inf

    def reported(self, rows: SummaryRows) -> SummaryRows:
        """The rows that a summary shows, from those of the coefficients and the parameters."""
        return rows

    def paths(
        self,
        y: np.ndarray,
        prob: np.ndarray,
        signal: np.ndarray,
        values: Values,
        centre: float,
        scale: float,
    ) -> Paths:
        """R draws over h rows in the user's units, from those in the model's.

        Args:
            y: (R, h) the draws of y.
            prob: (R, h, m, …) the outcome's probabilities or mean, given each draw's signal.
            signal: (R, h, m) that signal.
            values: the outcome's arguments in those rows.
            centre: what the user's y is where the model's is zero.
            scale: the user's units for one of the model's.
        """
        return Paths(y=centre + scale * y, mean=centre + scale * prob[:, :, 0])

    def __str__(self) -> str:
        return self.description


def _argument_by_row(name: str, given: float | str, frame: pd.DataFrame) -> np.ndarray:
    """The value (n,) in each row of an argument that is given as a number or a column's name."""
    if isinstance(given, str):
        if not is_categorical(frame[given]):
            return frame[given].to_numpy(float)
    elif np.ndim(given) == 0:
        return np.full(len(frame), float(given))
    raise ValueError(f"{name} must be a number, or the name of a column of numbers")


def sides_at_ends(is_lowest: np.ndarray, is_highest: np.ndarray) -> np.ndarray:
    """`Response.sides` (n, 1), from where y is at either end of its range. At both it is 0."""
    sides = is_highest.astype(int) - is_lowest.astype(int)
    return sides[:, None]


def emission_model(
    emitter: Emitter,
    m: int,
    fields: Fields,
    values: Mapping[str, Numbers],
    offset: Numbers | None = None,
) -> DynamicProbit:
    """A model whose m states are the signal itself, for one value of `Response.fields`.

    It serves to ask how y follows from a signal. Its law of the states is only a placeholder.
    """
    arguments = {**fields, **values}
    V = arguments.pop("V", 1.0)
    outcome = emitter(**arguments)
    identity = np.eye(m)
    return DynamicProbit(
        F=identity,
        G=identity,
        W=0.0,
        V=V,
        a0=np.zeros(m),
        P0=identity,
        offset=offset,
        outcome=outcome,
    )
