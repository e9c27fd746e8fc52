"""The values of a formula's left side, and the way back from a transform of them."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sunjax.frames.reading.coding import Coding
from sunjax.frames.reading.tables import column_of
from sunjax.inputs.extras import pd

_NO_AND_YES = ("no", "yes"), ("n", "y"), ("false", "true"), ("f", "t")


def with_yes_and_no(left: Any, frame: Any) -> Any:
    """The frame, in which a y of words for no and yes, in any letter case, has that order."""
    if (factor := left[0].factors[0]).eval_method.value != "lookup":
        return frame
    y = column_of(frame, factor.expr)
    words = y.dropna().unique()
    if getattr(y.dtype, "ordered", False) or not all(isinstance(x, str) for x in words):
        return frame
    plain = {x: x.strip().casefold() for x in sorted(words, reverse=True) if x.strip()}
    for pair in _NO_AND_YES:
        if plain and set(plain.values()) <= set(pair):
            shown = {word: word for word in pair} | {word: x.strip() for x, word in plain.items()}
            y = y.astype(object).map({x: shown[word] for x, word in plain.items()})
            return frame.assign(**{factor.expr: pd.Categorical(y, list(shown.values()), True)})
    return frame


def read_left_side(left: Any, frame: Any, given: Any, times: Any) -> tuple[Any, bool]:
    """y as a plain column, and whether the caller's own frame holds it as integers."""
    if (factor := left[0].factors[0]).eval_method.value == "lookup":
        kind = pd.api.types.infer_dtype(column_of(given, factor.expr).dropna())
        return frame[factor.expr], kind == "integer"
    invalid = []
    with np.errstate(invalid="call", call=lambda *_: invalid.append(True)):
        coding = Coding.learn(left, frame)
        coded, name = coding(frame), factor.expr
    if (classes := coding.classes) is not None:
        classes = [int(x) if isinstance(x, float) and x % 1 == 0 else x for x in classes]
        codes = np.where(np.isnan(coded[:, 0]), -1, coded.argmax(1))
        return pd.Series(pd.Categorical.from_codes(codes, classes), name=name), False
    if coded.shape[1] != 1:
        raise ValueError(f"The left side must be one column, but {name} has {coded.shape[1]}.")
    lost = np.isnan(coded[:, 0]) & frame[coding.variables].notna().all(axis=1).to_numpy()
    if invalid and lost.any():
        values = frame[coding.variables].iloc[lost.argmax()].to_dict()
        raise ValueError(
            f"{name} does not exist at {times[lost.argmax()]}, where the data has {values}. To "
            "leave that row out, make the value missing."
        )
    return pd.Series(coded[:, 0], name=name), False


class Transform(NamedTuple):
    """From the response to other units."""

    name: str
    back: Callable[[Any], Any]
    log_slope: Callable[[Any], Any]  # Of `back`.
    is_linear: bool
    has_ratios: bool  # Whether a ratio of two values in those units does not depend on the unit.
    normal_mean: Callable[[np.ndarray, np.ndarray], np.ndarray]  # Of `back`, for this mean and sd.
    floor: float = -np.inf  # `back` takes every response up to this one to the same value.


def _logarithm(name: str, back: Callable[[Any], Any], log_base: float) -> Transform:
    """For a `back` that is exp(log_base · x), up to a constant. Its mean is the log-normal's."""
    return Transform(
        name,
        back,
        log_slope=lambda x: x * log_base + np.log(log_base),
        is_linear=False,
        has_ratios=True,
        normal_mean=lambda mean, sd: back(mean + log_base * sd**2 / 2),
    )


def _mean_square_above_zero(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """E max(z, 0)² for a normal z."""
    t = mean / sd
    cdf = np.vectorize(math.erfc)(-t / 2**0.5) / 2
    density = np.exp(-(t**2) / 2) / (2 * np.pi) ** 0.5
    return sd**2 * ((1 + t**2) * cdf + t * density)


_SQUARE_ROOT = Transform(
    "sqrt",
    back=lambda x: np.maximum(x, 0) ** 2,
    log_slope=lambda x: np.log(2 * x),
    is_linear=False,
    has_ratios=True,
    normal_mean=_mean_square_above_zero,
    floor=0.0,
)
_TRANSFORMS = {
    x.name: x
    for x in (
        _logarithm("log", np.exp, 1.0),
        _logarithm("log1p", np.expm1, 1.0),
        _logarithm("log2", np.exp2, math.log(2)),
        _logarithm("log10", lambda x: 10.0**x, math.log(10)),
        _SQUARE_ROOT,
    )
}
_COLUMN = r"`[^`]*`|Q\('[^']*'\)|[\w.]+"
_PRODUCT = rf"(?:{_COLUMN})(?: [*/<>=]=? (?:{_COLUMN}))*"  # Or a ratio, or a comparison.


def transform_of(formula: str, response: str, original: bool) -> Transform:
    """The way to the `original` units of a formula's response, or else one that changes nothing."""
    is_column = formula.lstrip().startswith("`")  # Whose name could be "log(sales)".
    is_plain = is_column or bool(re.fullmatch(rf"(?:[IC]\()?{_PRODUCT}\)?", response))
    if is_plain or not original:
        return Transform(response, lambda x: x, np.zeros_like, True, is_plain, lambda mean, _: mean)
    call = re.fullmatch(rf"(?:np\.)?(\w+)\(({_PRODUCT})(?: \+ ([\d.]+))?\)", response)
    if not call or call[1] not in _TRANSFORMS:
        raise ValueError(
            f"original=True undoes np.log, np.log1p and np.sqrt, but the response is {response}."
        )
    transform = _TRANSFORMS[call[1]]
    added = float(call[3] or 0)
    quietly = np.errstate(over="ignore")
    return transform._replace(
        name=call[2].strip("`"),
        back=quietly(lambda x: transform.back(x) - added),
        normal_mean=quietly(lambda mean, sd: transform.normal_mean(mean, sd) - added),
    )
