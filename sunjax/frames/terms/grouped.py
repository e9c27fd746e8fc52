"""A term before a bar, as in `(1 | g)`, `(x || g)` and `(level() | g)`.

Each group gets a copy of the *inner* term. A coefficient that had a wide prior is normal about zero
in each group, with an sd across groups that is learnt: `sd(1|g)` or `sd(x|g)`.

The copies usually stand side by side, group after group, and a row loads only on its group's. In
two cases a single copy serves. If the groups are the series, each is filtered by itself, with that
copy as its own. And if each group has one row, its intercept is noise in that row.
"""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Self, TypeVar

import numpy as np

from sunjax.frames.priors import Unknown, unknown_sd
from sunjax.frames.reading.clock import Clock
from sunjax.frames.reading.groupings import Grouping
from sunjax.frames.terms.base import (
    Directions,
    FirstLaw,
    Params,
    RawRows,
    Scales,
    Standardised,
    SummaryRows,
    Term,
    Transition,
)
from sunjax.inputs.types import Numbers

if TYPE_CHECKING:
    import pandas as pd

Value = TypeVar("Value")

_ROUNDING = 1e-9  # A column whose sd is less than this share of its root mean square is constant.


@dataclasses.dataclass(frozen=True)
class Grouped(Term):
    """A copy of the inner term for each group, with independent coefficients."""

    inner: Term = dataclasses.field(kw_only=True)
    # For other terms these three are constants of their class.
    grouping: Grouping = dataclasses.field(kw_only=True)  # type: ignore[misc]
    is_own: bool = False  # type: ignore[misc]
    has_memory: bool = True  # type: ignore[misc]

    is_listed = False
    has_panel = False

    @classmethod
    def around(cls, inner: Term, grouping: Grouping, has_memory: bool = True) -> Self:
        """The term `(inner | grouping)`."""
        return cls(
            name=f"{inner.name}|{grouping.name}",
            drifts=inner.drifts,
            inner=inner,
            grouping=grouping,
            has_memory=has_memory,
        )

    # The copies.

    @property
    def _has_single_copy(self) -> bool:
        return self.is_own or self.drifts

    def _for_each_copy(self, values: Iterable[Value]) -> list[Value]:
        """A value for each coefficient, from one for each of the inner term's."""
        copies = 1 if self._has_single_copy else len(self.grouping.labels)
        return list(values) * copies

    def _by_copy(self, array: np.ndarray) -> np.ndarray:
        """An array (…, s) as (…, copies, inner coefficients)."""
        return array.reshape(*array.shape[:-1], -1, len(self.inner.names))

    # The names of parameters, which are the inner term's with the grouping added.

    def _outer_name(self, name: str) -> str:
        """`sd(level|g)` for `sd(level)`, and `damping|g` for `damping`."""
        if ")" not in name:
            return f"{name}|{self.grouping.name}"
        before, _, after = name.rpartition(")")
        return f"{before}|{self.grouping.name}){after}"

    @property
    def _tag(self) -> re.Pattern[str]:
        """What `_outer_name` adds. Only a parenthesis and an index such as [2] may follow it."""
        return re.compile(rf"\|{re.escape(self.grouping.name)}(?=(\)(\[\d+\])?)?$)")

    def _by_inner_name(self, by_name: Mapping[str, Value]) -> dict[str, Value]:
        """The entries that belong to the grouping, under the names that the inner term knows."""
        tag = self._tag
        return {tag.sub("", name): value for name, value in by_name.items() if tag.search(name)}

    def takes(self, name: str) -> bool:
        """Whether the parameter of this name belongs to the term's grouping."""
        return self._tag.search(name) is not None

    @property
    def _spread_names(self) -> list[str | None]:
        """For each inner coefficient, the parameter that is its sd across groups, or None."""
        if self.is_selected:
            return [None] * len(self.inner.names)
        labels = self.inner.spread_labels
        return [self._outer_name(f"sd({label})") if label else None for label in labels]

    # Reading rows.

    def variables(self, available: Collection[Hashable]) -> list[str]:
        return [*self.inner.variables(available), self.grouping.key]

    @property
    def categorical_variables(self) -> list[str]:
        return self.inner.categorical_variables

    @property
    def feedback(self) -> int:
        return self.inner.feedback

    @property
    def foresight(self) -> int:
        """Only series go on by themselves. Other groups need a frame that names them."""
        return self.inner.foresight if self.is_own else 0

    @property
    def counts(self) -> float:
        return self.inner.counts

    def regrouped(self, groupings: Mapping[str, Grouping]) -> Self:
        return dataclasses.replace(self, grouping=groupings[self.grouping.name])

    def learnt(self, frame: pd.DataFrame, clock: Clock) -> Self:
        return dataclasses.replace(self, inner=self.inner.learnt(frame, clock))

    def columns(self, rows: RawRows) -> np.ndarray:
        n = len(rows.y)
        fixed_loadings = np.tile(self.inner.loadings, (n, 1))
        one_copy = np.c_[self.inner.columns(rows), fixed_loadings]
        if self._has_single_copy:
            return one_copy
        by_group = np.zeros((n, len(self.grouping.labels), one_copy.shape[1]))
        by_group[np.arange(n), self.grouping.positions_in(rows.frame)] = one_copy
        return by_group.reshape(n, -1)

    # Names and kinds.

    @property
    def names(self) -> list[str]:
        one_copy = [f"{name}|{self.grouping.name}" for name in self.inner.names]
        if self._has_single_copy:
            return one_copy
        return [f"{name}[{label}]" for label in self.grouping.labels for name in one_copy]

    @property
    def shares(self) -> list[str]:
        return self._for_each_copy(f"{share}|{self.grouping.name}" for share in self.inner.shares)

    @property
    def is_row_effect(self) -> bool:
        return self.inner.name == "1"  # `with_fewer_columns` gives such noise this name.

    @property
    def is_own_level(self) -> bool:
        return self.is_own and self.inner.sets_level

    @property
    def is_covariate(self) -> bool:  # type: ignore[override]
        return self.is_own and self.inner.is_covariate

    @property
    def is_selected(self) -> bool:  # type: ignore[override]
        """A series' own sparse coefficients are not selected, but normal with one learnt sd."""
        return self.inner.is_selected and not self.is_own

    @property
    def signature(self) -> tuple[object, ...]:
        return type(self), self.grouping.name, self.drifts, self.inner.signature

    # The prior.

    def standardised(self, X: np.ndarray, data: Scales) -> Standardised:
        """One scale for all copies of a column.

        As with lme4's ||, nothing is centred, since the coefficients are independent at zero.
        """
        pooled = self._by_copy(X).sum(1)
        scales = sizes = np.ones(pooled.shape[1])
        if self.inner.is_covariate:
            root_mean_squares = (pooled**2).mean(0) ** 0.5
            scales = np.where(pooled.any(0), root_mean_squares, 1)
            sds = pooled.std(0)
            sizes = np.where(sds > _ROUNDING * scales, sds / scales, 1)
        return Standardised(
            centres=0.0, scales=self._for_each_copy(scales), sizes=self._for_each_copy(sizes)
        )

    def _inner_first_sds(self, sizes: np.ndarray, data: Scales) -> np.ndarray:
        """The prior sd that each inner coefficient would have without the bar."""
        inner_sizes = sizes[: len(self.inner.names)]
        return np.broadcast_to(self.inner.first_law(inner_sizes, data).sd, inner_sizes.shape)

    def first_law(self, sizes: np.ndarray, data: Scales) -> FirstLaw:
        """A coefficient with an sd across groups has the sd 1 here, and that sd as its factor."""
        inner_sds = self._inner_first_sds(sizes, data)
        sds = [1.0 if name else sd for name, sd in zip(self._spread_names, inner_sds, strict=True)]
        return FirstLaw(mean=0.0, sd=self._for_each_copy(sds))

    def first_sd_factors(self, params: Params) -> list[Numbers | float]:
        inner_factors = self.inner.first_sd_factors(self._by_inner_name(params))
        factors = [
            params[name] if name else factor
            for name, factor in zip(self._spread_names, inner_factors, strict=True)
        ]
        return self._for_each_copy(factors)

    def directions(self, X: np.ndarray, steps: np.ndarray) -> Directions:
        """The other groups hold back each copy, unless the covariate is zero in all of them."""
        if self.is_selected or not self.inner.is_covariate:
            return Directions.none(X)
        by_copy = self._by_copy(X)
        always_zero = np.flatnonzero(~by_copy.any((0, 1)))
        names = [f"{self.inner.names[i]}|{self.grouping.name}" for i in always_zero]
        return Directions(signals=by_copy[:, 0, always_zero], names=names)

    def parameters(self, sizes: np.ndarray, units: np.ndarray, data: Scales) -> list[Unknown]:
        """The sds across groups, and then the inner term's parameters."""
        inner_sizes = sizes[: len(self.inner.names)]
        inner_units = units[: len(self.inner.names)]
        # Groups are expected to differ by the signal's spread, where the wide prior had `wide`.
        prior_means = self._inner_first_sds(sizes, data) * data.spread / data.wide
        across_groups = [
            unknown_sd(name, mean, unit)
            for name, mean, unit in zip(self._spread_names, prior_means, inner_units, strict=True)
            if name
        ]
        of_inner = [
            unknown._replace(name=self._outer_name(unknown.name))
            for unknown in self.inner.parameters(inner_sizes, inner_units, data)
        ]
        return across_groups + of_inner

    def transition(self, params: Params, gaps: np.ndarray) -> Transition:
        if self.drifts:
            return self.inner.transition(self._by_inner_name(params), gaps)
        return super().transition(params, gaps)

    # Results.

    def effects(self, coefficients: np.ndarray) -> np.ndarray:
        return self.inner.effects(self._by_copy(coefficients)).reshape(coefficients.shape)

    def reported(self, rows: SummaryRows, last: np.ndarray) -> SummaryRows:
        """The rows that the inner term replaces. One that it adds would be a single group's."""
        inner_rows = self._by_inner_name(rows)
        reported = self.inner.reported(inner_rows, last)
        return {self._outer_name(name): row for name, row in reported.items() if name in inner_rows}
