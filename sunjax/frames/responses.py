"""The left side of a formula: which outcome it is, and how its values are coded."""

import dataclasses
import itertools
from typing import Any

import numpy as np

from sunjax.frames.priors import Prior, Unknown, unknown_sd
from sunjax.frames.tables import is_categorical
from sunjax.inputs.checks import numpy_for
from sunjax.inputs.extras import pd
from sunjax.inputs.warning import warn
from sunjax.models.model import DynamicProbit
from sunjax.outcomes.bernoulli import Bernoulli
from sunjax.outcomes.beta import Beta
from sunjax.outcomes.binary import Binary
from sunjax.outcomes.binomial import Binomial
from sunjax.outcomes.categorical import Categorical
from sunjax.outcomes.censored import Censored
from sunjax.outcomes.continuous import Continuous
from sunjax.outcomes.gamma import Gamma
from sunjax.outcomes.negative_binomial import NegativeBinomial
from sunjax.outcomes.ordinal import Ordinal
from sunjax.outcomes.poisson import Poisson
from sunjax.outcomes.student import StudentT

# Each outcome, with the arguments that it takes, its description and its class.
OUTCOMES: dict[str, tuple[tuple[str, ...], str, Any]] = {
    "binary": ((), "yes or no, with a probit link", Binary),
    "logit": ((), "yes or no, with a logit link", Bernoulli),
    "ordinal": ((), "ordered classes, with a probit link", Ordinal),
    "categorical": ((), "unordered classes, with a probit link", Categorical),
    "continuous": ((), "measurements with normal noise", Continuous),
    "student": ((), "measurements with Student's t noise", StudentT),
    "censored": (("lower", "upper"), "censored measurements with normal noise", Censored),
    "poisson": (("exposure",), "Poisson counts, with a log link", Poisson),
    "negative_binomial": (
        ("exposure",),
        "negative binomial counts, with a log link",
        NegativeBinomial,
    ),
    "gamma": ((), "positive amounts, with a log link", Gamma),
    "beta": ((), "shares, with a logit link", Beta),
    "binomial": (("trials",), "successes among trials, with a probit link", Binomial),
}
_PRECISIONS = {"gamma": "shape", "beta": "precision"}  # One over the root of each is like an sd.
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
        if kind in ("binary", "logit") and is_categorical(y) and not y.cat.ordered:
            _say_which_is_yes(y.name, classes)
        return cls(y.name, kind, classes, {x: given.get(x, _DEFAULTS[x]) for x in takes})

    @property
    def is_measured(self) -> bool:
        """Whether y is on the scale of the signal."""
        return self.kind in ("continuous", "student", "censored")

    @property
    def is_continuous(self) -> bool:
        """Whether y has a density, at least between its limits."""
        return self.is_measured or self.kind in _PRECISIONS

    @property
    def has_normal_noise(self) -> bool:
        """Whether y is normal about the signal, before any censoring."""
        return self.kind in ("continuous", "censored")

    @property
    def has_many_classes(self) -> bool:
        """Whether its probabilities have an axis of classes."""
        return self.kind in ("ordinal", "categorical")

    def negligible(self, is_linear: bool) -> float:
        """An error in the mean of y that cannot matter. A bounded y has no huge draws."""
        if self.kind == "censored" and is_linear:  # Draws off a limit may be rare, but not huge.
            return np.inf
        if self.is_measured or self.kind == "gamma":
            return 0
        return 0.1 if "exposure" in self.arguments else np.inf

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

    def values(self, frame: Any, times: Any) -> dict[str, np.ndarray]:
        """Each argument (n,), checked. An empty limit is none."""
        found = {}
        for name, x in self.arguments.items():
            if is_categorical(frame[x]) if isinstance(x, str) else np.ndim(x):
                raise ValueError(f"{name} must be a number, or the name of a column of numbers")
            own = frame[x].to_numpy(float) if isinstance(x, str) else np.full(len(frame), float(x))
            if name in ("lower", "upper"):
                found[name] = own = np.where(np.isnan(own), _DEFAULTS[name], own)
                rule, bad = "above lower", (name == "upper") & (own <= found["lower"])
            else:
                found[name], rule = own, f"a {'whole' if name == 'trials' else 'finite'} number"
                bad = (own < 0) | np.isinf(own) | ((name == "trials") & (np.floor(own) < own))
                rule, bad = rule + " from 0 up", bad | (np.isnan(own) & (not isinstance(x, str)))
            if bad.any():
                raise ValueError(
                    f"{name}={x!r} must be {rule}, but is {own[bad][0]:g} at {times[bad][0]}."
                )
        return found

    def location(
        self, y: np.ndarray, values: dict[str, np.ndarray], offset: np.ndarray
    ) -> tuple[float, float]:
        """The rough centre and spread of the signal less its offset, from the observed rows."""
        if self.is_measured:
            rest = np.clip(y, values.get("lower", -np.inf), values.get("upper", np.inf)) - offset
            return float(rest.mean()), self._spread_of(rest)
        # The signal is the link of y's mean. The mean of y's links can lie far from that: with a
        # gamma shape of 0.01 it is lower by 96.
        if self.kind == "gamma":
            logs = np.log(y) - offset
            return float(np.logaddexp.reduce(logs) - np.log(len(y))), self._spread_of(logs)
        if self.kind == "beta":
            logit_of_mean = np.log(y.sum() / (1 - y).sum())
            logits = np.log(y / (1 - y)) - offset
            return float(logit_of_mean - offset.mean()), self._spread_of(logits)
        if "exposure" in values:
            some, exposure = values["exposure"] > 0, values["exposure"] * np.exp(offset)
            rates = np.log((y[some] + 0.5) / exposure[some])
            return float(np.log((y.sum() + 0.5) / exposure.sum())), max(float(rates.std()), 0.1)
        return -float(offset.mean()), 1.6 if self.kind == "logit" else 1.0

    def _spread_of(self, signals: np.ndarray) -> float:
        """The sd of y on the scale of the signal. A constant y is refused."""
        if not np.ptp(signals) > 1e-15 * abs(signals[0]):
            raise ValueError(
                f"{self.name!r} is constant in the rows that are fitted, beyond any offset, so "
                "it says nothing about its noise or its terms."
            )
        return float(signals.std())

    def sides(self, y: np.ndarray, values: dict[str, np.ndarray]) -> np.ndarray:
        """(n, m): −1 where y bounds a signal only from above, 1 only from below, and else 0."""
        if self.kind == "categorical":
            return 2 * (y[:, None] == np.arange(len(self.classes or []))) - 1
        top = len(self.classes) - 1 if self.classes else values.get("trials", np.inf)
        lower = values.get("lower", -np.inf) if self.is_measured else 0
        return (1 * (y >= values.get("upper", top)) - (y <= lower))[:, None]

    def parameters(self, scale: float, spread: float) -> list[Unknown]:
        """With their default priors."""
        found = [unknown_sd("sd(noise)", 1, scale)] * self.is_measured
        if self.kind == "student":
            prior = Prior("2 + Gamma(2, rate 0.1)", lambda x: np.log(x - 2) - x / 10)
            found.append(Unknown("df", prior, low=2))
        if self.kind == "negative_binomial":  # One over its root is like an sd.
            prior = Prior("1 / Exponential(mean 1)²", lambda x: -(x**-0.5) - 1.5 * np.log(x))
            found.append(Unknown("concentration", prior, power=-0.25))
        if self.kind in _PRECISIONS:
            label = f"1 / Exponential(mean {spread:.3g})²"
            prior = Prior(label, lambda x: -(x**-0.5) / spread - 1.5 * np.log(x))
            # The prior lies near 1 / spread², which has no bound as the noise shrinks.
            origin = max(-2 * float(np.log(spread)), 0.0)
            found.append(Unknown(_PRECISIONS[self.kind], prior, power=-0.25, origin=origin))
        gaps = cutpoint_names(self.classes or [])[1:] if self.kind == "ordinal" else []
        return found + [unknown_sd(name, 3) for name in gaps]

    def fields(self, params: dict[str, Any]) -> dict[str, Any]:
        """The outcome's arguments and V (B, …) that follow from parameters (B,)."""
        if self.kind == "student":
            return {"df": params["df"], "scale": params["sd(noise)"]}
        if self.kind == "ordinal" and (names := cutpoint_names(self.classes or [])[1:]):
            gaps = [0 * params[names[0]], *(params[name] for name in names)]
            return {"cutpoints": numpy_for(gaps).stack(gaps, 1).cumsum(1)}
        if self.kind == "negative_binomial":
            return {"concentration": params["concentration"]}
        if self.kind in _PRECISIONS:
            return {_PRECISIONS[self.kind]: params[_PRECISIONS[self.kind]]}
        return {"V": params["sd(noise)"] ** 2} if self.is_measured else {}

    def __str__(self) -> str:
        text = OUTCOMES[self.kind][1]
        if self.classes is not None and self.classes != [0, 1]:
            if self.has_many_classes:
                between = " < " if self.kind == "ordinal" else ", "
                return f"{text}: {between.join(map(str, self.classes))}"
            return f"{text}, where yes is {self.classes[1]!r}"
        return text


def cutpoint_names(classes: list[Any]) -> list[str]:
    """The name of the boundary between each class and the next."""
    return [f"cutpoint({low}|{high})" for low, high in itertools.pairwise(classes)]


def emission_model(kind: str, m: int, fields: Any, values: Any, offset: Any = None) -> Any:
    """A model whose m states are the signal itself, for one value of `Response.fields`."""
    unit = np.eye(m)
    arguments = ({"cutpoints": [0.0]} if kind == "ordinal" else {}) | fields | values
    V, outcome = arguments.pop("V", 1.0), OUTCOMES[kind][2](**arguments)
    return DynamicProbit(unit, unit, 0.0, V, 0 * unit[0], unit, offset=offset, outcome=outcome)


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
    declares_two = is_categorical(y) and len(y.cat.categories) == 2
    if declares_two or y.nunique() == 2 or set(y.dropna()) <= {0, 1}:
        return "binary"
    if is_categorical(y):
        return "categorical"
    if is_integer:
        raise ValueError(
            f"The column {y.name!r} holds integers, so say what they are: outcome='poisson', "
            "'negative_binomial', 'binomial', 'ordinal', 'categorical', 'continuous' or 'student'."
        )
    return "continuous"


def _say_which_is_yes(name: str, classes: Any) -> None:
    if isinstance(classes[1], str):
        warn(
            f"In {name!r}, {classes[1]!r} counts as 1 and {classes[0]!r} as 0. To choose, make it "
            f"true or false, or pandas.Categorical(…, categories={classes}, ordered=True)."
        )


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
