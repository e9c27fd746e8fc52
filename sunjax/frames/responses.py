"""The left side of a formula: which outcome it is, and how its values are coded."""

import dataclasses
from typing import Any

import numpy as np

import sunjax
from sunjax.frames.tables import is_categorical
from sunjax.inputs.extras import pd

# Each outcome, with the arguments that it takes and its description.
OUTCOMES = {
    "binary": ((), "yes or no, with a probit link"),
    "logit": ((), "yes or no, with a logit link"),
    "ordinal": ((), "ordered classes, with a probit link"),
    "categorical": ((), "unordered classes, with a probit link"),
    "continuous": ((), "measurements with normal noise"),
    "student": ((), "measurements with Student's t noise"),
    "censored": (("lower", "upper"), "censored measurements with normal noise"),
    "poisson": (("exposure",), "Poisson counts, with a log link"),
    "negative_binomial": (("exposure",), "negative binomial counts, with a log link"),
    "binomial": (("trials",), "successes among trials, with a probit link"),
}
_DEFAULTS = {"exposure": 1.0, "lower": -np.inf, "upper": np.inf, "trials": np.nan}


@dataclasses.dataclass(frozen=True)
class Response:
    """What y is. `arguments` are the outcome's, each a number or the name of a column."""

    name: str
    kind: str
    classes: list[Any] | None
    arguments: dict[str, Any]

    @classmethod
    def of(cls, y: Any, is_integer: bool, kind: str | None, **arguments: Any) -> "Response":
        """From the plain column y, and the user's choices."""
        given = {name: x for name, x in arguments.items() if x is not None}
        if not y.notna().any():
            raise ValueError(f"The column {y.name!r} has no values.")
        kind = kind or _guess(y, is_integer, given)
        if kind not in OUTCOMES:
            raise ValueError(f"outcome must be one of {list(OUTCOMES)}, but is {kind!r}")
        takes = OUTCOMES[kind][0]
        for name in given.keys() - takes:
            raise ValueError(f"outcome={kind!r} takes no {name}")
        if not given and kind in ("binomial", "censored"):
            raise ValueError(f"outcome={kind!r} needs {' or '.join(takes)}")
        classes = (
            _classes(y, kind) if kind in ("binary", "logit", "ordinal", "categorical") else None
        )
        if classes is None and is_categorical(y):
            raise ValueError(f"outcome={kind!r} needs numbers, but {y.name!r} holds categories")
        return cls(y.name, kind, classes, {x: given.get(x, _DEFAULTS[x]) for x in takes})

    @property
    def is_measured(self) -> bool:
        """Whether y is on the scale of the signal."""
        return self.kind in ("continuous", "student", "censored")

    @property
    def has_many_classes(self) -> bool:
        """Whether its probabilities have an axis of classes."""
        return self.kind in ("ordinal", "categorical")

    @property
    def columns(self) -> list[str]:
        """Those that hold its arguments."""
        return [x for x in self.arguments.values() if isinstance(x, str)]

    def code(self, y: Any) -> np.ndarray:
        """y as numbers, with classes counted from 0."""
        if self.classes is None:
            return y.to_numpy(float)
        codes = pd.Index(self.classes).get_indexer(y.astype(object))
        return np.where(codes < 0, np.nan, codes)

    def values(self, frame: Any) -> dict[str, np.ndarray]:
        """Each argument (n,). An empty limit is none."""
        found = {}
        for name, x in self.arguments.items():
            if is_categorical(frame[x]) if isinstance(x, str) else np.ndim(x):
                raise ValueError(f"{name} must be a number, or the name of a column of numbers")
            found[name] = (
                frame[x].to_numpy(float) if isinstance(x, str) else np.full(len(frame), float(x))
            )
            if name in ("lower", "upper"):
                found[name] = np.where(np.isnan(found[name]), _DEFAULTS[name], found[name])
        return found

    def location(
        self, y: np.ndarray, values: dict[str, np.ndarray], offset: np.ndarray
    ) -> tuple[float, float]:
        """The rough centre and spread of the signal less its offset, from the observed rows."""
        if self.is_measured:
            rest = np.clip(y, values.get("lower", -np.inf), values.get("upper", np.inf)) - offset
            return float(rest.mean()), float(rest.std()) or float(abs(rest[0])) or 1.0
        if "exposure" in values:
            some, exposure = values["exposure"] > 0, values["exposure"] * np.exp(offset)
            rates = np.log((y[some] + 0.5) / exposure[some])
            return float(np.log((y.sum() + 0.5) / exposure.sum())), max(float(rates.std()), 0.1)
        return -float(offset.mean()), 1.6 if self.kind == "logit" else 1.0

    def outcome(self, params: dict[str, Any], values: dict[str, np.ndarray], cuts: Any) -> Any:
        """The model's outcome, where everything is in the model's units."""
        makers = {
            "binary": sunjax.Binary,
            "logit": sunjax.Bernoulli,
            "ordinal": lambda: sunjax.Ordinal(cuts),
            "categorical": sunjax.Categorical,
            "continuous": sunjax.Continuous,
            "student": lambda: sunjax.StudentT(params["df"], params["sd(noise)"]),
            "censored": sunjax.Censored,
            "poisson": sunjax.Poisson,
            "negative_binomial": lambda **x: sunjax.NegativeBinomial(params["concentration"], **x),
            "binomial": sunjax.Binomial,
        }
        return makers[self.kind](**values)  # type: ignore[operator]

    def __str__(self) -> str:
        text = OUTCOMES[self.kind][1]
        if self.classes is not None and self.classes != [0, 1]:
            if self.has_many_classes:
                between = " < " if self.kind == "ordinal" else ", "
                return f"{text}: {between.join(map(str, self.classes))}"
            return f"{text}, where yes is {self.classes[1]!r}"
        return text


def _guess(y: Any, is_integer: bool, given: dict[str, Any]) -> str:
    for name, kind in (
        ("trials", "binomial"),
        ("exposure", "poisson"),
        ("lower", "censored"),
        ("upper", "censored"),
    ):
        if name in given:
            return kind
    if is_categorical(y) and y.cat.ordered and len(y.cat.categories) > 2:
        return "ordinal"
    if y.nunique() == 2 or set(y.dropna()) <= {0, 1}:
        return "binary"
    if is_categorical(y):
        return "categorical"
    if is_integer:
        raise ValueError(
            f"The column {y.name!r} holds integers, so say what they are: outcome='poisson', "
            "'negative_binomial', 'binomial', 'ordinal', 'categorical', 'continuous' or 'student'."
        )
    return "continuous"


def _classes(y: Any, kind: str) -> list[Any]:
    if not is_categorical(y):
        classes = [int(x) if x % 1 == 0 else x for x in np.unique(y.dropna()).tolist()]
    elif kind == "ordinal" and not y.cat.ordered:
        raise ValueError(
            f"The categories of {y.name!r} have no order. Give one with pandas.Categorical(…, "
            "categories=…, ordered=True)."
        )
    else:
        whole = y.cat.ordered or len(y.cat.categories) == 2
        classes = list((y if whole else y.cat.remove_unused_categories()).cat.categories)
    if kind in ("binary", "logit") and set(classes) <= {0, 1}:
        return [0, 1]
    if not 2 <= len(classes) <= (2 if kind in ("binary", "logit") else 30):
        raise ValueError(
            f"outcome={kind!r} does not suit {y.name!r}, which has {len(classes)} different "
            f"values, such as {classes[:3]}."
        )
    return classes
