"""What every term gives: its coefficients, their prior, and how they move.

A term's share of the signal is its loadings times its coefficients. Those that drift are states of
the Kalman filter, and the others are its columns. The defaults here are those of a regression whose
coefficients are fixed, or follow random walks.
"""

import dataclasses
import inspect
from collections.abc import Collection, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from sunjax.frames.priors import Unknown, unknown_sd
from sunjax.frames.reading.clock import Clock
from sunjax.inputs.checks import numpy_for
from sunjax.inputs.types import Numbers
from sunjax.models.times import repeated

Entries = dict[tuple[int, int], Any]  # The entries of a matrix that are not zero.


class Reading(NamedTuple):
    """Rows in time order, as they are read."""

    frame: Any
    times: Any
    clock: Clock
    steps: np.ndarray
    y: np.ndarray
    needed: np.ndarray  # Which must have all their values.
    series: Any  # Each one's, if there are several.


class Scales(NamedTuple):
    """Of the data. The model's y is (y − centre) / scale, and the rest is in the model's units."""

    centre: float
    scale: float
    centred: bool  # Whether a term takes up the means of the fixed covariates.
    level_drifts: bool  # Whether it can take up those of the others too.
    middle: float  # Of the signal.
    spread: float
    wide: float  # The sd of a coefficient, for one sd of its covariate.
    span: float  # In steps.
    whole_steps: bool

    @property
    def drift(self) -> float:
        """The sd of a step with which a walk moves by twice the spread over the series."""
        return 2 * self.spread / self.span**0.5


@dataclasses.dataclass(frozen=True)
class Term:
    """A part of the signal, with s coefficients."""

    name: str
    drifts: bool = False

    rank: ClassVar[int] = 1  # The states of `Analysis.build` are in this order.
    sets_level: ClassVar[bool] = False  # Whether it takes up the mean of the signal.
    adds_offset: ClassVar[bool] = False
    is_covariate: ClassVar[bool] = False  # Whether its columns are the data's own.
    is_selected: ClassVar[bool] = False  # Whether most of its coefficients are exactly zero.
    has_memory: ClassVar[bool] = True  # Whether what drifts carries over from row to row.
    is_own: ClassVar[bool] = False  # Whether each series has its own copy.
    grouping: ClassVar[Any] = None  # That after its bar.
    loadings: ClassVar[tuple[float, ...]] = ()  # If they never change. It then has no `columns`.

    @classmethod
    def called(cls, name: str, inside: str) -> Self:
        """From its text in a formula, and the text of its arguments."""

        def term(*arguments: Any, **keywords: Any) -> Term:
            # The error of the call itself would name `of`, which the user has never heard of.
            inspect.signature(cls.of).bind(name, *arguments, **keywords)
            return cls.of(name, *arguments, **keywords)

        scope = {"__builtins__": {}, "term": term}
        return eval(f"term({inside})", scope)  # A formula is code.

    @classmethod
    def of(cls, name: str, *arguments: Any, **keywords: Any) -> Self:
        """From its arguments. A TypeError says that they are wrong."""
        if arguments or keywords:
            raise TypeError("it takes no arguments")
        return cls(name, True)

    def drifting(self) -> Self:
        """The term inside `drift()`."""
        raise ValueError(f"drift() must hold covariates, lags or seasons, but holds {self.name}")

    # Reading rows.

    def variables(self, available: Collection[Any]) -> list[str]:
        """The columns that it needs, of a frame that has these."""
        return []

    @property
    def labelled(self) -> list[str]:
        """Those of them that hold categories."""
        return []

    @property
    def feedback(self) -> int:
        """If its column is an earlier y, by how many steps."""
        return 0

    @property
    def foresight(self) -> int:
        """For how many steps ahead the past gives its columns, with no future covariate."""
        return 0

    @property
    def counts(self) -> float:
        """The number of steps that it counts, as a lag or a period, or else 0."""
        return self.feedback

    def learnt(self, frame: Any, clock: Clock) -> Self:
        """With what it must remember of the data, to read new rows in the same way."""
        return self

    def columns(self, at: Reading) -> np.ndarray:
        """Its loadings (n, s), in the user's units."""
        return np.ones((len(at.y), len(self.names) - len(self.loadings)))

    def offset(self, at: Reading) -> Any:
        """A known part of the signal."""
        return 0.0

    # Names.

    @property
    def names(self) -> list[str]:
        """Of its coefficients."""
        return [self.name]

    @property
    def shares(self) -> list[str]:
        """For each coefficient, the component that it is part of."""
        return [self.name] * len(self.names)

    @property
    def is_listed(self) -> bool:
        """Whether its coefficients have rows in the summary, and take a user's prior."""
        return not self.drifts

    @property
    def is_own_level(self) -> bool:
        """Whether it sets the level of each series."""
        return False

    @property
    def has_panel(self) -> bool:
        """Whether a plot shows its share. For a covariate that drifts it shows the coefficient."""
        return not (self.drifts and self.is_covariate)

    @property
    def signature(self) -> tuple[object, ...]:
        """It is equal for terms whose `first_values` and `transition` are the same functions."""
        return type(self), self.name, self.drifts, tuple(self.names)

    # The prior.

    def with_priors(self, names: Collection[str]) -> Self:
        """The term, if the user gives priors for these rows of the summary."""
        return self

    def shared_prior(self, name: str) -> str | None:
        """In words, if this coefficient shares one, which the user then cannot replace for it."""
        return None

    @property
    def spreads(self) -> list[str | None]:
        """Before a bar: for each coefficient with a wide prior, what its sd is named after."""
        names: list[str | None] = ["first " * self.drifts + x for x in self.names]
        return ["1", *names[1:]] if self.sets_level else names

    def standardised(self, X: np.ndarray, data: Scales) -> tuple[Any, Any, Any]:
        """The centre and scale of each of its columns, and the size that is left after them."""
        return 0.0, 1.0, 1.0

    def first_law(self, sizes: np.ndarray, data: Scales) -> tuple[Any, Any]:
        """The mean and sd of the coefficients' first values."""
        return data.middle * self.sets_level, data.wide / sizes

    def first_sd(self, params: dict[str, Any]) -> list[Any]:
        """A factor on each such sd."""
        return [1.0] * len(self.names)

    def first_values(self, params: Mapping[str, Numbers], normals: Numbers) -> Numbers:
        """What the parameters (B,) make of independent normals (s, c, 1 or B) with those sds."""
        xp = numpy_for(params)
        factors = xp.stack(xp.broadcast_arrays(np.ones(1), *self.first_sd(dict(params))))
        return factors[1:, None] * normals

    def directions(self, X: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """The signals that only a wide prior holds back, with their names."""
        return X, self.names if self.is_covariate else self.shares

    @property
    def sd_names(self) -> list[str]:
        """For each coefficient, the parameter that is the sd of its step."""
        return [f"sd({name})" for name in self.names]

    def parameters(self, sizes: np.ndarray, units: np.ndarray, data: Scales) -> list[Unknown]:
        """With their default priors. `units` take the coefficients to the user's."""
        each = zip(self.sd_names, sizes, units, strict=True) if self.drifts else ()
        return [unknown_sd(name, data.drift / size, unit) for name, size, unit in each]

    def effects(self, coefficients: np.ndarray) -> np.ndarray:
        """What tables list under its `names`, from its coefficients (…, s) in the user's units."""
        return coefficients

    def reported(self, rows: dict[str, tuple], last: np.ndarray) -> dict[str, tuple]:
        """Rows to add to the summary, or to put in place of these. Each is draws (R,) and a prior.

        `last` (R, s) holds its coefficients at the last step, in the user's units.
        """
        return {}

    def transition(self, params: dict[str, Any], gaps: np.ndarray) -> tuple[Entries, Entries]:
        """G and W over gaps (n, 1 or B), for parameters (B,) of NumPy or of JAX."""
        sds = [params[name] if self.drifts else 0.0 for name in self.sd_names]
        G: Entries = {(i, i): 1.0 for i in range(len(sds))}
        return G, {(i, i): gaps * sd**2 for i, sd in enumerate(sds)}


def check_whole_steps(name: str, gaps: np.ndarray) -> None:
    """Refuse times between which a term in discrete time cannot move."""
    for gap in gaps[gaps % 1 != 0][:1]:
        raise ValueError(
            f"{name} needs times that are whole steps apart, but two are {gap:g} apart. Round "
            "them, or use ar1() or trend(), which take any times."
        )


def over_whole_steps(name: str, G: Any, W: Any, gaps: np.ndarray) -> tuple[Entries, Entries]:
    """`Term.transition`, from G and W (B, s, s) of one step."""
    check_whole_steps(name, gaps)
    different, which = np.unique(gaps, return_inverse=True)
    G, W = repeated(G[:, None], W[:, None], different)
    G = G + 0 * W  # Without any gap it has no batch yet.
    places, own = list(np.ndindex(G.shape[-2:])), (np.arange(len(G)), which.reshape(gaps.shape))
    return {x: G[*own, *x] for x in places}, {x: W[*own, *x] for x in places}
