"""Stage 5, the outcome: the values of a formula's left side, and the way back from a transform."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sunjax.frames.reading.coding import Coding
from sunjax.frames.reading.tables import column_of
from sunjax.frames.responses import read_response
from sunjax.frames.responses.base import Response
from sunjax.outcomes.likelihood import Likelihood

if TYPE_CHECKING:
    import pandas as pd

    from sunjax.frames.reading.formulaic_types import Side
else:
    from sunjax.inputs.extras import pd

_NO_AND_YES = (("no", "yes"), ("n", "y"), ("false", "true"), ("f", "t"))


def read_outcome(
    left: Side,
    plain: pd.DataFrame,
    times: pd.Index,
    given: pd.DataFrame,
    outcome: str | Likelihood | None,
    arguments: Mapping[str, float | str | None],
) -> tuple[Response, np.ndarray]:
    """What kind of outcome the left side is, and its values (n,), with classes counted from 0.

    `plain` holds the plain columns at these times. Those hold integers as floats, so the frame as
    it was `given` tells whether y holds integers, which could be counts, grades or measurements.
    """
    y = left_side_values(left, plain, times)
    name = _column_name(left)
    is_integer = False
    if name is not None:
        is_integer = pd.api.types.infer_dtype(column_of(given, name).dropna()) == "integer"
    response = read_response(y, is_integer, outcome, **arguments)
    return response, response.code(y)


def _column_name(left: Side) -> str | None:
    """The name of the column that the left side is, or None if it is an expression."""
    factor = left[0].factors[0]
    return factor.expr if factor.eval_method.value == "lookup" else None


def with_yes_and_no(left: Side, frame: pd.DataFrame) -> pd.DataFrame:
    """The frame, in which a y of words for no and yes, in any letter case, has that order."""
    name = _column_name(left)
    if name is None:
        return frame
    y = column_of(frame, name)
    spellings = y.dropna().unique()
    is_text = all(isinstance(spelling, str) for spelling in spellings)
    if getattr(y.dtype, "ordered", False) or not is_text:
        return frame

    word_of = {text: text.strip().casefold() for text in sorted(spellings) if text.strip()}
    for pair in _NO_AND_YES:
        if word_of and set(word_of.values()) <= set(pair):
            # Tables show each word in the first of its spellings.
            shown: dict[str, str] = {}
            for spelling, word in word_of.items():
                shown.setdefault(word, spelling.strip())
            classes = [shown.get(word, word) for word in pair]
            y = y.astype(object).map({spelling: shown[word] for spelling, word in word_of.items()})
            return frame.assign(**{name: pd.Categorical(y, classes, ordered=True)})
    return frame


def left_side_values(left: Side, plain: pd.DataFrame, times: pd.Index) -> pd.Series:
    """y as a plain column, from a frame of plain columns at these times."""
    name = _column_name(left)
    if name is not None:
        return plain[name]

    name = left[0].factors[0].expr
    # A NaN may be meant, as in y.diff(). One from an invalid operation, as in log(−1), is not.
    invalid_operations = []
    with np.errstate(invalid="call", call=lambda kind, _: invalid_operations.append(kind)):
        coding = Coding.learn(left, plain)
        coded = coding(plain)

    if coding.classes is not None:
        return pd.Series(_as_categories(coded, coding.classes), name=name)
    if coded.shape[1] != 1:
        raise ValueError(f"The left side must be one column, but {name} has {coded.shape[1]}.")
    y = coded[:, 0]
    inputs = plain[coding.variables]
    is_lost = np.isnan(y) & inputs.notna().all(axis=1).to_numpy()
    if invalid_operations and is_lost.any():
        row = is_lost.argmax()
        raise ValueError(
            f"{name} does not exist at {times[row]}, where the data has "
            f"{inputs.iloc[row].to_dict()}. To leave that row out, make the value missing."
        )
    return pd.Series(y, name=name)


def _as_categories(indicators: np.ndarray, classes: Sequence[object]) -> pd.Categorical:
    """Each row's class, from an indicator (n, classes) for each. A row of NaN is missing."""
    labels = [int(c) if isinstance(c, float) and c % 1 == 0 else c for c in classes]
    is_missing = np.isnan(indicators[:, 0])
    codes: np.ndarray = indicators.argmax(1)
    codes[is_missing] = -1
    return pd.Categorical.from_codes(codes, labels)


# The way back, from a response such as np.log(sales) to the sales.


class Transform(NamedTuple):
    """A function from the response to other units, and what reports need to know of it."""

    name: str  # Of the quantity in those units.
    back: Callable[[np.ndarray], np.ndarray]
    log_slope: Callable[[np.ndarray], np.ndarray]  # The log of the derivative of `back`.
    is_linear: bool
    has_ratios: bool  # Whether a ratio of two values in those units does not depend on the unit.
    # The mean of back(z), from the mean and the sd of a normal z.
    normal_mean: Callable[[np.ndarray, np.ndarray], np.ndarray]
    floor: float = -np.inf  # `back` takes every response up to this one to the same value.


def _logarithm(name: str, back: Callable[[np.ndarray], np.ndarray], log_base: float) -> Transform:
    """The transform whose `back` is exp(log_base · z) plus a constant, and so is log-normal."""
    return Transform(
        name=name,
        back=back,
        log_slope=lambda z: z * log_base + np.log(log_base),
        is_linear=False,
        has_ratios=True,
        normal_mean=lambda mean, sd: back(mean + log_base * sd**2 / 2),
    )


def _mean_square_above_zero(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """E max(z, 0)² for a normal z. With t = mean / sd it is sd² ((1 + t²) Φ(t) + t φ(t))."""
    t = mean / sd
    cdf = np.vectorize(math.erfc)(-t / 2**0.5) / 2
    density = np.exp(-(t**2) / 2) / (2 * np.pi) ** 0.5
    return sd**2 * ((1 + t**2) * cdf + t * density)


_SQUARE_ROOT = Transform(
    name="sqrt",
    back=lambda z: np.maximum(z, 0) ** 2,
    log_slope=lambda z: np.log(2 * z),
    is_linear=False,
    has_ratios=True,
    normal_mean=_mean_square_above_zero,
    floor=0.0,
)
# By the name of the function that each undoes.
_TRANSFORMS = {
    "log": _logarithm("log", np.exp, log_base=1.0),
    "log1p": _logarithm("log1p", np.expm1, log_base=1.0),
    "log2": _logarithm("log2", np.exp2, log_base=math.log(2)),
    "log10": _logarithm("log10", lambda z: 10.0**z, log_base=math.log(10)),
    "sqrt": _SQUARE_ROOT,
}

_COLUMN = r"`[^`]*`|Q\('[^']*'\)|[\w.]+"
# A column, or a product, a ratio or a comparison of columns.
_QUANTITY = rf"(?:{_COLUMN})(?: [*/<>=]=? (?:{_COLUMN}))*"
# Such as "sales", "I(sales / days)" or "C(grade)".
_UNTRANSFORMED = re.compile(rf"(?:[IC]\()?{_QUANTITY}\)?")
# Such as "np.log(sales + 1)".
_TRANSFORMED = re.compile(
    rf"(?:np\.)?(?P<function>\w+)\((?P<quantity>{_QUANTITY})(?: \+ (?P<added>[\d.]+))?\)"
)


def transform_of(formula: str, response: str, original: bool) -> Transform:
    """The way to the `original` units of a formula's response, or else one that changes nothing."""
    is_quoted_column = formula.lstrip().startswith("`")  # Its name could be "log(sales)".
    is_untransformed = is_quoted_column or bool(_UNTRANSFORMED.fullmatch(response))
    if is_untransformed or not original:
        return Transform(
            name=response,
            back=lambda z: z,
            log_slope=np.zeros_like,
            is_linear=True,
            has_ratios=is_untransformed,
            normal_mean=lambda mean, sd: mean,
        )

    call = _TRANSFORMED.fullmatch(response)
    if not call or call["function"] not in _TRANSFORMS:
        raise ValueError(
            f"original=True undoes np.log, np.log1p and np.sqrt, but the response is {response}."
        )
    transform = _TRANSFORMS[call["function"]]
    added = float(call["added"] or 0)

    @np.errstate(over="ignore")
    def back(z: np.ndarray) -> np.ndarray:
        return transform.back(z) - added

    @np.errstate(over="ignore")
    def normal_mean(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return transform.normal_mean(mean, sd) - added

    return transform._replace(name=call["quantity"].strip("`"), back=back, normal_mean=normal_mean)
