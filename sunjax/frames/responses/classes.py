"""Outcomes that are classes: yes or no, grades, and choices."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from sunjax.frames.priors import Unknown, unknown_sd
from sunjax.frames.reading.tables import is_categorical
from sunjax.frames.responses.base import (
    Arguments,
    Emitter,
    Fields,
    Label,
    Paths,
    Response,
    Values,
    sides_at_ends,
)
from sunjax.frames.terms.base import SummaryRows
from sunjax.inputs.checks import numpy_for
from sunjax.inputs.types import Numbers
from sunjax.inputs.warning import warn
from sunjax.outcomes.bernoulli import Bernoulli
from sunjax.outcomes.binary import Binary
from sunjax.outcomes.categorical import Categorical
from sunjax.outcomes.ordinal import Ordinal

if TYPE_CHECKING:
    import pandas as pd

LOGIT_SPREAD = 1.6  # A logit is about so many probits: the ratio of their slopes at one half.
_MEAN_GAP = 3  # Between neighbouring cutpoints under the prior, in sds of the noise.


def _labels_in(y: pd.Series) -> list[Label]:
    """The labels of a column's classes, in order."""
    if not is_categorical(y):
        numbers = np.unique(y.dropna()).tolist()
        return [int(number) if number % 1 == 0 else number for number in numbers]
    # A grade that never occurs still has its place, and so has one side of a yes or no.
    if y.cat.ordered or len(y.cat.categories) == 2:
        return list(y.cat.categories)
    return list(y.cat.remove_unused_categories().cat.categories)


class _Classes(Response):
    """y is one of `classes`, and the model has its position among them."""

    classes: list[Label]
    most_classes: ClassVar[int] = 30  # A column with more is taken for a mistake.

    @classmethod
    def _classes_of(cls, y: pd.Series) -> list[Label]:
        classes = _labels_in(y)
        if cls.is_yes_or_no and set(classes) <= {0, 1}:  # Even if only one of them occurs.
            return [0, 1]
        if not 2 <= len(classes) <= cls.most_classes:
            raise ValueError(
                f"outcome={cls.kind!r} does not suit {y.name!r}, which has {len(classes)} "
                f"different values, such as {classes[:3]}."
            )
        return classes

    def code(self, y: pd.Series) -> np.ndarray:
        # A dictionary takes True for 1, which an index of pandas does not.
        positions = {label: position for position, label in enumerate(self.classes)}
        which, labels = y.factorize()  # A missing value gets −1, and so the last code.
        codes = np.array([*(positions.get(label, np.nan) for label in labels), np.nan])
        return codes[which]

    def sides(self, y: np.ndarray, values: Values) -> np.ndarray:
        return sides_at_ends(is_lowest=y == 0, is_highest=y == len(self.classes) - 1)

    def _listed(self, separator: str) -> str:
        """The description, with the classes unless they are 0 and 1."""
        if self.classes == [0, 1]:
            return self.description
        return f"{self.description}: {separator.join(map(str, self.classes))}"


class ProbitResponse(_Classes):
    """Yes with the chance Φ(signal). It is the default for any column with two values."""

    kind = "binary"
    description = "yes or no, with a probit link"
    most_classes = 2
    is_yes_or_no = True

    @classmethod
    def is_default(cls, y: pd.Series, is_integer: bool, given: Arguments) -> bool:
        declares_two = is_categorical(y) and len(y.cat.categories) == 2
        is_zero_or_one = set(y.dropna()) <= {0, 1}
        return declares_two or y.nunique() == 2 or is_zero_or_one

    @classmethod
    def _classes_of(cls, y: pd.Series) -> list[Label]:
        classes = super()._classes_of(y)
        no, yes = classes
        if isinstance(yes, str) and not y.cat.ordered:
            warn(
                f"In {y.name!r}, {yes!r} counts as 1 and {no!r} as 0. To choose, make it true or "
                f"false, or pandas.Categorical(…, categories={classes}, ordered=True)."
            )
        return classes

    @property
    def emitter(self) -> Emitter:
        return Binary

    def __str__(self) -> str:
        if self.classes == [0, 1]:
            return self.description
        return f"{self.description}, where yes is {self.classes[1]!r}"


class LogitResponse(ProbitResponse):
    """Logistic regression: yes with the chance 1 / (1 + exp(−signal))."""

    kind = "logit"
    description = "yes or no, with a logit link"
    link_spread = LOGIT_SPREAD

    @property
    def emitter(self) -> Emitter:
        return Bernoulli


class OrdinalResponse(_Classes):
    """Grades, which say between which cutpoints the signal plus standard normal noise lies.

    In the model the first cutpoint is zero. The parameters are the gaps to the later ones, and each
    has the name of the cutpoint that it leads to. It is the default for ordered categories.
    """

    kind = "ordinal"
    description = "ordered classes, with a probit link"
    has_many_classes = True

    @classmethod
    def is_default(cls, y: pd.Series, is_integer: bool, given: Arguments) -> bool:
        return is_categorical(y) and y.cat.ordered and len(y.cat.categories) > 2

    @classmethod
    def _classes_of(cls, y: pd.Series) -> list[Label]:
        if is_categorical(y) and not y.cat.ordered:
            raise ValueError(
                f"The categories of {y.name!r} have no order. Give one with pandas.Categorical(…, "
                "categories=…, ordered=True)."
            )
        return super()._classes_of(y)

    @property
    def _cutpoints(self) -> list[str]:
        """The name of the boundary between each class and the next."""
        return [f"cutpoint({low}|{high})" for low, high in itertools.pairwise(self.classes)]

    def parameters(self, scale: float, spread: float) -> list[Unknown]:
        return [unknown_sd(name, _MEAN_GAP) for name in self._cutpoints[1:]]

    def fields(self, params: Mapping[str, Numbers]) -> Fields:
        gaps = [params[name] for name in self._cutpoints[1:]]
        if not gaps:  # There are only two classes.
            return {}
        first_cutpoint = 0 * gaps[0]
        increments = numpy_for(gaps).stack([first_cutpoint, *gaps], 1)
        return {"cutpoints": increments.cumsum(1)}

    @property
    def emitter(self) -> Emitter:
        return _ordinal

    def reported(self, rows: SummaryRows) -> SummaryRows:
        """The rows with the cutpoints themselves, in place of their gaps and any intercept."""
        first = self._cutpoints[0]
        later = self._cutpoints[1:]
        replaced = ["Intercept", *later]
        shown = {name: row for name, row in rows.items() if name not in replaced}
        position = np.zeros(1)
        if "Intercept" in rows:
            intercept, prior = rows["Intercept"]
            position = -intercept
            shown[first] = position, f"minus the Intercept, {prior}"
        for name in later:
            gap, prior = rows[name]
            position = position + gap
            shown[name] = position, f"the one before + {prior}"
        return shown

    def __str__(self) -> str:
        return self._listed(" < ")


def _ordinal(cutpoints: Numbers | None = None) -> Ordinal:
    """The emitter of grades. Without cutpoints there are two classes, which zero divides."""
    return Ordinal([0.0] if cutpoints is None else cutpoints)


class ChoiceResponse(_Classes):
    """A choice of the class whose signal plus noise is highest. It is the default for text.

    Each class but the first has its own coefficients.
    """

    kind = "categorical"
    description = "unordered classes, with a probit link"
    has_many_classes = True
    is_choice = True

    @classmethod
    def is_default(cls, y: pd.Series, is_integer: bool, given: Arguments) -> bool:
        return is_categorical(y)

    def sides(self, y: np.ndarray, values: Values) -> np.ndarray:
        is_chosen = y[:, None] == np.arange(len(self.classes))
        return np.where(is_chosen, 1, -1)

    @property
    def emitter(self) -> Emitter:
        return Categorical

    def paths(
        self,
        y: np.ndarray,
        prob: np.ndarray,
        signal: np.ndarray,
        values: Values,
        centre: float,
        scale: float,
    ) -> Paths:
        return Paths(y=y, mean=prob)

    def __str__(self) -> str:
        return self._listed(", ")
