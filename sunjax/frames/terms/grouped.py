"""A term before a bar, as in `(1 | g)`, `(x || g)` and `(level() | g)`."""

import dataclasses
import re
from collections.abc import Collection
from typing import Any, Self

import numpy as np

from sunjax.frames.priors import Unknown, unknown_sd
from sunjax.frames.reading.clock import Clock
from sunjax.frames.terms.base import Entries, Reading, Scales, Term


@dataclasses.dataclass(frozen=True)
class Grouped(Term):
    """A copy of a term for each group. What had a wide prior is now normal, with a learnt sd.

    The copies stand side by side, group after group. But if the groups are the series, each series
    is filtered by itself, and so one copy serves as a series' own. One also serves groups of
    one row each, whose intercepts are noise in that row.
    """

    inner: Any = None
    grouping: Any = None  # type: ignore[misc]
    is_own: bool = False  # type: ignore[misc]
    has_memory: bool = True  # type: ignore[misc]

    is_listed = False

    @classmethod
    def around(cls, inner: Term, grouping: Any, **fields: bool) -> Self:
        """The term by this grouping."""
        return cls(
            f"{inner.name}|{grouping.name}", inner.drifts, inner=inner, grouping=grouping, **fields
        )

    @property
    def _is_single(self) -> bool:
        return self.is_own or self.drifts

    def _each(self, values: Any) -> list[Any]:
        return list(values) * (1 if self._is_single else len(self.grouping.labels))

    def _outside(self, name: str) -> str:
        """The name of one of the inner term's parameters, with the grouping."""
        before, bracket, after = name.rpartition(")") if ")" in name else (name, "", "")
        return f"{before}|{self.grouping.name}{bracket}{after}"

    def _inside(self, params: dict[str, Any]) -> dict[str, Any]:
        """Those with the grouping, as the inner term knows them."""
        tag = re.compile(rf"\|{re.escape(self.grouping.name)}(?=(\)(\[\d+\])?)?$)")
        return {tag.sub("", name): x for name, x in params.items() if tag.search(name)}

    def takes(self, name: str) -> bool:
        """Whether this parameter belongs to its grouping."""
        return bool(self._inside({name: None}))

    @property
    def signature(self) -> tuple[object, ...]:
        return type(self), self.grouping.name, self.drifts, self.inner.signature

    def variables(self, available: Collection[Any]) -> list[str]:
        return [*self.inner.variables(available), self.grouping.key]

    @property
    def labelled(self) -> list[str]:
        return self.inner.labelled

    @property
    def feedback(self) -> int:
        return self.inner.feedback

    @property
    def counts(self) -> float:
        return self.inner.counts

    def learnt(self, frame: Any, clock: Clock) -> Self:
        return dataclasses.replace(self, inner=self.inner.learnt(frame, clock))

    def columns(self, at: Reading) -> np.ndarray:
        own = np.c_[self.inner.columns(at), np.tile(self.inner.loadings, (len(at.y), 1))]
        if self._is_single:
            return own
        whole = np.zeros((len(own), len(self.grouping.labels), own.shape[1]))
        whole[np.arange(len(own)), at.frame[self.grouping.key].to_numpy(int)] = own
        return whole.reshape(len(own), -1)

    @property
    def names(self) -> list[str]:
        labels = [""] if self._is_single else [f"[{x}]" for x in self.grouping.labels]
        return [f"{x}|{self.grouping.name}{label}" for label in labels for x in self.inner.names]

    @property
    def shares(self) -> list[str]:
        return self._each(f"{x}|{self.grouping.name}" for x in self.inner.shares)

    @property
    def is_row_effect(self) -> bool:
        """Whether it stands for the intercepts of groups of one row."""
        return self.inner.name == "1"

    @property
    def is_own_level(self) -> bool:
        return self.is_own and self.inner.sets_level

    @property
    def has_panel(self) -> bool:
        return False

    @property
    def is_covariate(self) -> bool:  # type: ignore[override]
        return self.is_own and self.inner.is_covariate

    @property
    def is_selected(self) -> bool:  # type: ignore[override]
        return self.inner.is_selected and not self.is_own

    @property
    def _sds(self) -> list[str | None]:
        """For each inner coefficient, the parameter that is its sd across groups, or None."""
        spreads = [None] * len(self.inner.names) if self.is_selected else self.inner.spreads
        return [x and self._outside(f"sd({x})") for x in spreads]

    def standardised(self, X: np.ndarray, data: Scales) -> tuple[Any, Any, Any]:
        # As with lme4's || nothing is centred, since the coefficients are independent at zero.
        X = X.reshape(len(X), -1, len(self.inner.names)).sum(1)
        scales, sizes = np.ones((2, X.shape[1]))
        if self.inner.is_covariate:
            scales = np.where(X.any(0), (X**2).mean(0) ** 0.5, 1)
            sizes = np.where(X.std(0) > 1e-9 * scales, X.std(0) / scales, 1)
        return 0.0, self._each(scales), self._each(sizes)

    def _first_sds(self, sizes: np.ndarray, data: Scales) -> np.ndarray:
        sizes = sizes[: len(self.inner.names)]
        return np.broadcast_to(self.inner.first_law(sizes, data)[1], sizes.shape)

    def first_law(self, sizes: np.ndarray, data: Scales) -> tuple[Any, Any]:
        own = zip(self._sds, self._first_sds(sizes, data), strict=True)
        return 0.0, self._each(1.0 if name else sd for name, sd in own)

    def first_sd(self, params: dict[str, Any]) -> list[Any]:
        own = zip(self._sds, self.inner.first_sd(self._inside(params)), strict=True)
        return self._each(params[name] if name else x for name, x in own)

    def directions(self, X: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, list[str]]:
        # The other groups hold back each copy, unless the covariate is zero in all of them.
        if self.is_selected or not self.inner.is_covariate:
            return X[:, :0], []
        copies = X.reshape(len(X), -1, len(self.inner.names))
        zero = np.flatnonzero(~copies.any((0, 1)))
        return copies[:, 0, zero], [f"{self.inner.names[i]}|{self.grouping.name}" for i in zero]

    def parameters(self, sizes: np.ndarray, units: np.ndarray, data: Scales) -> list[Unknown]:
        count, means = len(self.inner.names), self._first_sds(sizes, data) * data.spread / data.wide
        spreads = zip(self._sds, means, units[:count], strict=True)
        inner = self.inner.parameters(sizes[:count], units[:count], data)
        found = [unknown_sd(name, mean, unit) for name, mean, unit in spreads if name]
        return found + [x._replace(name=self._outside(x.name)) for x in inner]

    def effects(self, coefficients: np.ndarray) -> np.ndarray:
        by_group = coefficients.reshape(*coefficients.shape[:-1], -1, len(self.inner.names))
        return self.inner.effects(by_group).reshape(coefficients.shape)

    def reported(self, rows: dict[str, tuple], last: np.ndarray) -> dict[str, tuple]:
        found = self.inner.reported(inside := self._inside(rows), last)
        return {self._outside(name): x for name, x in found.items() if name in inside}

    def transition(self, params: dict[str, Any], gaps: np.ndarray) -> tuple[Entries, Entries]:
        if self.drifts:
            return self.inner.transition(self._inside(params), gaps)
        return super().transition(params, gaps)
