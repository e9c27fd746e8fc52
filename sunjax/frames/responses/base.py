"""What every outcome of a formula gives: its coding, its parameters and their priors."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import numpy as np

from sunjax.frames.priors import Unknown
from sunjax.frames.reading.tables import is_categorical
from sunjax.inputs.types import Numbers
from sunjax.models.model import DynamicProbit
from sunjax.outcomes.base import Outcome

if TYPE_CHECKING:
    import pandas as pd

Label = str | int | float | bool  # Of a class.
Values = Mapping[str, np.ndarray]  # The outcome's arguments, such as `exposure`, for each row.
Fields = dict[str, Numbers]  # Those of its arguments that follow from parameters, and V.
Emitter = Callable[..., Outcome]  # From both. It is hashable, so that fits share their programs.
Rows = dict[str, tuple[np.ndarray, str]]  # Of a summary. Each has its draws, and its prior.


class Location(NamedTuple):
    """The rough centre and spread of the signal less its offset, which scale the priors."""

    middle: float
    spread: float
    unit: float = 1.0  # A change of the signal that counts as large, unless y is measured.


class Rule(NamedTuple):
    """What values must be, in words, and which ones are not."""

    words: str
    is_broken: np.ndarray
    remedy: str = ""


class Paths(NamedTuple):
    """Draws (R, h) over future rows."""

    y: np.ndarray
    mean: np.ndarray  # Of y given the path. With many classes, their probabilities (R, h, K).


@dataclasses.dataclass(frozen=True)
class Response:
    """What y is. Each outcome is a subclass."""

    name: str  # Of the column, or the expression.
    classes: list[Label] | None
    arguments: dict[str, float | str]  # Each is a number, or the name of a column.

    kind: ClassVar[str]  # As `outcome=` names it.
    description: ClassVar[str]
    takes: ClassVar[Mapping[str, float]] = {}  # Its arguments, with their defaults.
    needs_an_argument: ClassVar[bool] = False
    arguments_may_be_empty: ClassVar[bool] = False  # In a row whose y is observed.
    is_measured: ClassVar[bool] = False  # Whether y is on the scale of the signal.
    is_continuous: ClassVar[bool] = False  # Whether y has a density, at least between its limits.
    has_normal_noise: ClassVar[bool] = False  # Before any censoring.
    is_gaussian: ClassVar[bool] = False  # Whether the Kalman filter is exact.
    is_yes_or_no: ClassVar[bool] = False
    has_many_classes: ClassVar[bool] = False  # Whether its probabilities have an axis of classes.
    is_choice: ClassVar[bool] = False  # Whether each class has a signal of its own.

    # Reading y.

    @classmethod
    def is_default(cls, y: pd.Series, is_integer: bool, given: Mapping[str, float | str]) -> bool:
        """Whether it suits this column and these arguments, if no outcome before it does."""
        return False

    @classmethod
    def of(cls, y: pd.Series, given: Mapping[str, float | str]) -> Self:
        """For the plain column y, and the arguments that the user gave."""
        for name in given:
            if name not in cls.takes:
                raise ValueError(f"outcome={cls.kind!r} takes no {name}")
        if cls.needs_an_argument and not given:
            raise ValueError(f"outcome={cls.kind!r} needs {' or '.join(cls.takes)}")
        return cls(y.name, cls._classes_of(y), {**cls.takes, **given})

    @classmethod
    def _classes_of(cls, y: pd.Series) -> list[Label] | None:
        if is_categorical(y):
            raise ValueError(f"outcome={cls.kind!r} needs numbers, but {y.name!r} holds categories")
        return None

    def code(self, y: pd.Series) -> np.ndarray:
        """y as numbers, with classes counted from 0."""
        return y.to_numpy(float)

    def rule(self, y: np.ndarray, values: Values) -> Rule:
        """Which values the outcome can give."""
        return Rule("finite", np.isinf(y))

    @property
    def columns(self) -> list[str]:
        """Those that hold its arguments."""
        return [x for x in self.arguments.values() if isinstance(x, str)]

    def values(self, frame: pd.DataFrame, times: pd.Index) -> dict[str, np.ndarray]:
        """Each argument (n,), checked."""
        found: dict[str, np.ndarray] = {}
        for name, given in self.arguments.items():
            if isinstance(given, str) and not is_categorical(frame[given]):
                column = frame[given].to_numpy(float)
            elif not isinstance(given, str) and not np.ndim(given):
                column = np.full(len(frame), float(given))
            else:
                raise ValueError(f"{name} must be a number, or the name of a column of numbers")
            if self.arguments_may_be_empty:
                column = np.where(np.isnan(column), self.takes[name], column)
            found[name] = column
            words, is_broken, _ = self._argument_rule(name, found)
            is_broken = is_broken | (np.isnan(column) & (not isinstance(given, str)))
            if is_broken.any():
                row = is_broken.argmax()
                raise ValueError(
                    f"{name}={given!r} must be {words}, but is {column[row]:g} at {times[row]}."
                )
        return found

    def _argument_rule(self, name: str, values: Values) -> Rule:
        """For the last of these arguments."""
        return Rule("a finite number from 0 up", (values[name] < 0) | np.isinf(values[name]))

    # The model.

    def location(self, y: np.ndarray, values: Values, offset: np.ndarray) -> Location:
        """From the observed rows. By default that of a probit."""
        return Location(-float(offset.mean()), 1.0)

    def _spread_of(self, signals: np.ndarray) -> float:
        """The sd of y on the scale of the signal. A constant y is refused."""
        if not np.ptp(signals) > 1e-15 * abs(signals[0]):
            raise ValueError(
                f"{self.name!r} is constant in the rows that are fitted, beyond any offset, so "
                "it says nothing about its noise or its terms."
            )
        return float(signals.std())

    def sides(self, y: np.ndarray, values: Values) -> np.ndarray:
        """(n, m): −1 where y bounds a signal only from above, 1 only from below, and else 0."""
        return np.zeros((len(y), 1), int)

    def parameters(self, scale: float, spread: float) -> list[Unknown]:
        """With their default priors. The model's y is in units of `scale`."""
        return []

    def fields(self, params: Mapping[str, Numbers]) -> Fields:
        """The outcome's arguments and V (B, …) that follow from parameters (B,)."""
        return {}

    @property
    def emitter(self) -> Emitter:
        """What makes the outcome from its fields and its values."""
        raise NotImplementedError

    # Results.

    def negligible(self, is_linear: bool) -> float:
        """An error in the mean of y that cannot matter. A bounded y has no huge draws."""
        return np.inf

    def reported(self, rows: Rows) -> Rows:
        """The summary's rows, from those of the coefficients and the parameters."""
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
        """In the user's units, from draws (R, h, …) in the model's, where y is scaled."""
        return Paths(centre + scale * y, centre + scale * prob[:, :, 0])

    def __str__(self) -> str:
        return self.description


def emission_model(
    emitter: Emitter,
    m: int,
    fields: Fields,
    values: Mapping[str, Numbers],
    offset: Numbers | None = None,
) -> DynamicProbit:
    """A model whose m states are the signal itself, for one value of `Response.fields`."""
    unit = np.eye(m)
    arguments = {**fields, **values}
    V = arguments.pop("V", 1.0)
    outcome = emitter(**arguments)
    return DynamicProbit(unit, unit, 0.0, V, 0 * unit[0], unit, offset=offset, outcome=outcome)
