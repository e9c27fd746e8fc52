"""lme4's `(x | g)`: a group's intercept and slopes are jointly normal, with learnt correlations.

The model's intercept is that at the mean covariates, and the default priors are set there. So the
answer does not depend on a covariate's origin. Tables give the intercept at zero, as lme4 does.

The parameters are partial correlations: that of coefficients i and j given those before i. Each is
free to lie anywhere in (−1, 1), and with beta priors the matrix has the LKJ law (Lewandowski,
Kurowicka and Joe, 2009).
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Self

import numpy as np

from sunjax.frames.priors import Prior, Unknown, unknown_sd
from sunjax.frames.reading.clock import Clock
from sunjax.frames.terms.base import Reading, Scales
from sunjax.frames.terms.covariates import Covariates, size_of
from sunjax.frames.terms.grouped import Grouped
from sunjax.inputs.checks import numpy_for
from sunjax.inputs.types import Numbers

if TYPE_CHECKING:
    import pandas as pd

_LKJ = 2  # Its shape. Correlations near ±1 are unlikely, and all others about as likely.


@dataclasses.dataclass(frozen=True)
class WithIntercept(Covariates):
    """An intercept, and covariates less their means."""

    centres: tuple[float, ...] = ()
    sds: tuple[float, ...] = ()

    def learnt(self, frame: pd.DataFrame, clock: Clock) -> Self:
        term = super().learnt(frame, clock)
        with np.errstate(invalid="ignore"):
            X = term.coding(frame)
        X = X[np.isfinite(X).all(1)]
        centres = X.mean(0)
        sds = size_of(X, centres, centres)
        return dataclasses.replace(term, centres=tuple(centres), sds=tuple(sds))

    def columns(self, at: Reading) -> np.ndarray:
        return np.c_[np.ones(len(at.y)), super().columns(at) - self.centres]

    @property
    def names(self) -> list[str]:
        return ["Intercept", *super().names]

    @property
    def shares(self) -> list[str]:
        return ["Intercept", *super().shares]

    @property
    def spreads(self) -> list[str | None]:
        return ["1", *super().names]

    def effects(self, coefficients: np.ndarray) -> np.ndarray:
        at_zero = coefficients.copy()
        at_zero[..., 0] -= coefficients[..., 1:] @ self.centres
        return at_zero


@dataclasses.dataclass(frozen=True)
class Correlated(Grouped):
    """Its inner term is `WithIntercept`, or else plain covariates."""

    # Whether the parameters are those of the intercept at zero, since the user's prior is for one.
    is_at_zero: bool = False

    @property
    def _has_intercept(self) -> bool:
        return isinstance(self.inner, WithIntercept)

    @property
    def _correlations(self) -> dict[tuple[int, int], str]:
        """The name for each pair i < j of coefficients."""
        pairs = itertools.combinations(enumerate(self.inner.spreads), 2)
        return {(i, j): self._outside(f"cor({a},{b})") for (i, a), (j, b) in pairs}

    @property
    def signature(self) -> tuple[object, ...]:
        return *super().signature, tuple(self._origin) if self.is_at_zero else None

    def with_priors(self, names: Collection[str]) -> Self:
        given = {pair: name for pair, name in self._correlations.items() if name in names}
        for (first, _), name in given.items():
            if first:
                raise ValueError(
                    f"{name} takes no prior, since the other correlations limit its range. Only "
                    f"those with {self.inner.spreads[0]} take one."
                )
        is_at_zero = self._has_intercept and (bool(given) or self._sds[0] in names)
        return dataclasses.replace(self, is_at_zero=is_at_zero)

    def standardised(self, X: np.ndarray, data: Scales) -> tuple[float, list[float], list[float]]:
        if not self._has_intercept:
            return super().standardised(X, data)
        scales = self._each([1.0, *self.inner.sds])
        return 0.0, scales, [1.0] * len(scales)

    @property
    def _origin(self) -> np.ndarray:
        """How far each covariate's mean lies from zero, in its sds."""
        return np.divide(self.inner.centres, self.inner.sds)

    def parameters(self, sizes: np.ndarray, units: np.ndarray, data: Scales) -> list[Unknown]:
        sds = super().parameters(sizes, units, data)
        if self.is_at_zero:  # The slopes reach all the way there.
            reach = float(np.linalg.norm([1, *self._origin]))
            sds[0] = unknown_sd(sds[0].name, data.spread * reach, sds[0].unit)
        return sds + [
            Unknown(name, _partial_prior(len(sds), first), low=-1, high=1)
            for (first, _), name in self._correlations.items()
        ]

    def _root(self, params: Mapping[str, Numbers]) -> Numbers:
        """Cholesky's root (k, k, B) of the covariance that the parameters (B,) describe."""
        xp, rows = numpy_for(params), []
        correlations = self._correlations
        for j, sd in enumerate(self._sds):
            unexplained, row = params[str(sd)], []
            for i in range(j):
                partial = params[correlations[i, j]]
                row.append(unexplained * partial)
                unexplained = unexplained * xp.sqrt((1 - partial) * (1 + partial))
            zeros = [0 * unexplained] * (len(self._sds) - j - 1)
            rows.append(xp.stack([*row, unexplained, *zeros]))
        return xp.stack(rows)

    def first_values(self, params: Mapping[str, Numbers], normals: Numbers) -> Numbers:
        root = self._root(params)
        if self.is_at_zero:
            to_the_means = np.eye(len(root))
            to_the_means[0, 1:] = self._origin
            root = (to_the_means[:, :, None, None] * root).sum(1)
        by_group = normals.reshape(-1, len(root), *normals.shape[1:])
        values = sum(root[:, i, None] * by_group[:, i, None] for i in range(len(root)))
        return numpy_for(values).concatenate(values)

    def reported(self, rows: dict[str, tuple], last: np.ndarray) -> dict[str, tuple]:
        root = self._root({name: draws for name, (draws, _) in rows.items()}).T
        where = ""
        if self._has_intercept and not self.is_at_zero:
            root, where = self.inner.effects(root), " at the mean covariates"
        cov = root.mT @ root
        sds = np.sqrt(np.diagonal(cov, 0, 1, 2))
        first = str(self._sds[0])
        found = {first: (sds[:, 0], rows[first][1] + where)}
        for (i, j), name in self._correlations.items():
            found[name] = cov[:, i, j] / (sds[:, i] * sds[:, j]), rows[name][1] + where * (not i)
        return found


def _partial_prior(count: int, given: int) -> Prior:
    """Of a partial correlation among `count` coefficients, of which so many are `given`."""
    power = _LKJ - 1 + (count - 2 - given) / 2
    return Prior(f"LKJ({_LKJ})", lambda x: power * np.log1p(-x * x))
