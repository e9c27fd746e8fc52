"""lme4's `(x | g)`: a group's intercept and slopes are jointly normal, with learnt correlations.

A group's k coefficients are L ε, for standard normals ε and a lower triangular L. The parameters
are their sds σ_j and their partial correlations r_ij: that of i and j, given those before i.

    L_ji = σ_j r_ij ∏_{h < i} √(1 − r_hj²)    for i < j,        L_jj = σ_j ∏_{h < j} √(1 − r_hj²)

Each r_ij is free to lie anywhere in (−1, 1), and with beta priors the correlation matrix has the
LKJ law (Lewandowski, Kurowicka and Joe, 2009).

The model's intercept is that at the mean covariates, and the default priors are set there. So the
answer does not depend on a covariate's origin. Tables give the intercept at zero, as lme4 does.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Collection
from typing import TYPE_CHECKING, Self

import numpy as np

from sunjax.frames.priors import Prior, Unknown, unknown_sd
from sunjax.frames.reading.clock import Clock
from sunjax.frames.terms.base import Params, RawRows, Scales, Standardised, SummaryRows
from sunjax.frames.terms.covariates import Covariates, root_mean_square
from sunjax.frames.terms.grouped import Grouped
from sunjax.inputs.checks import numpy_for
from sunjax.inputs.types import Numbers

if TYPE_CHECKING:
    import pandas as pd

_LKJ_SHAPE = 2  # With it, correlations near ±1 are unlikely, and all others about as likely.


@dataclasses.dataclass(frozen=True)
class WithIntercept(Covariates):
    """An intercept, and then covariates less their means. It only stands inside `Correlated`."""

    centres: tuple[float, ...] = ()  # Each covariate's mean in the data.
    sds: tuple[float, ...] = ()  # And its sd.

    def learnt(self, frame: pd.DataFrame, clock: Clock) -> Self:
        term = super().learnt(frame, clock)
        X = term._coded(frame)
        complete = X[np.isfinite(X).all(1)]
        centres = complete.mean(0)
        sds = root_mean_square(complete, centres, if_constant=centres)
        return dataclasses.replace(term, centres=tuple(centres), sds=tuple(sds))

    def columns(self, rows: RawRows) -> np.ndarray:
        centred = super().columns(rows) - self.centres
        return np.c_[np.ones(len(rows.y)), centred]

    @property
    def names(self) -> list[str]:
        return ["Intercept", *super().names]

    @property
    def shares(self) -> list[str]:
        return ["Intercept", *super().shares]

    @property
    def spread_labels(self) -> list[str | None]:
        return ["1", *super().names]

    def effects(self, coefficients: np.ndarray) -> np.ndarray:
        """The coefficients, with the intercept moved from the mean covariates to zero."""
        at_zero = coefficients.copy()
        at_zero[..., 0] -= coefficients[..., 1:] @ self.centres
        return at_zero


@dataclasses.dataclass(frozen=True)
class Correlated(Grouped):
    """Copies of `WithIntercept`, or else of plain covariates, each with correlated coefficients."""

    # Whether the parameters are those of the intercept at zero, since the user's prior is for one.
    is_at_zero: bool = False

    @property
    def _has_intercept(self) -> bool:
        return isinstance(self.inner, WithIntercept)

    @property
    def _standardised_means(self) -> np.ndarray:
        """How far each covariate's mean lies from zero, in its sds."""
        assert isinstance(self.inner, WithIntercept)
        return np.divide(self.inner.centres, self.inner.sds)

    @property
    def _sigma_names(self) -> list[str]:
        """The name of each coefficient's sd across groups. Here every coefficient has one."""
        return [name for name in self._spread_names if name]

    @property
    def _correlation_names(self) -> dict[tuple[int, int], str]:
        """The name of the parameter for each pair i < j of coefficients."""
        labels = self.inner.spread_labels
        pairs = itertools.combinations(range(len(labels)), 2)
        return {(i, j): self._outer_name(f"cor({labels[i]},{labels[j]})") for i, j in pairs}

    @property
    def signature(self) -> tuple[object, ...]:
        means = tuple(self._standardised_means) if self.is_at_zero else None
        return *super().signature, means

    def with_priors(self, names: Collection[str]) -> Self:
        given = {pair: name for pair, name in self._correlation_names.items() if name in names}
        for (i, _), name in given.items():
            if i > 0:  # Only with the first coefficient is the partial correlation the plain one.
                raise ValueError(
                    f"{name} takes no prior, since the other correlations limit its range. Only "
                    f"those with {self.inner.spread_labels[0]} take one."
                )
        concerns_first = bool(given) or self._sigma_names[0] in names
        return dataclasses.replace(self, is_at_zero=self._has_intercept and concerns_first)

    def standardised(self, X: np.ndarray, data: Scales) -> Standardised:
        if not isinstance(self.inner, WithIntercept):
            return super().standardised(X, data)
        scales = self._for_each_copy([1.0, *self.inner.sds])
        return Standardised(centres=0.0, scales=scales, sizes=[1.0] * len(scales))

    def parameters(self, sizes: np.ndarray, units: np.ndarray, data: Scales) -> list[Unknown]:
        sds = super().parameters(sizes, units, data)
        if self.is_at_zero:
            # On the way from the mean covariates to zero, the slopes spread the intercepts further.
            widening = float(np.linalg.norm([1, *self._standardised_means]))
            sds[0] = unknown_sd(sds[0].name, data.spread * widening, sds[0].unit)
        correlations = [
            Unknown(name, _partial_prior(count=len(sds), given=i), low=-1, high=1)
            for (i, _), name in self._correlation_names.items()
        ]
        return sds + correlations

    def _root(self, params: Params) -> Numbers:
        """L (k, k, B): Cholesky's root of the covariance that the parameters (B,) describe."""
        xp = numpy_for(params)
        sigma_names = self._sigma_names
        correlation_names = self._correlation_names
        rows = []
        for j, sigma_name in enumerate(sigma_names):
            unexplained_sd = params[sigma_name]
            left_of_diagonal = []
            for i in range(j):
                partial = params[correlation_names[i, j]]
                left_of_diagonal.append(unexplained_sd * partial)
                unexplained_sd = unexplained_sd * xp.sqrt((1 - partial) * (1 + partial))
            zeros = [0 * unexplained_sd] * (len(sigma_names) - j - 1)
            rows.append(xp.stack([*left_of_diagonal, unexplained_sd, *zeros]))
        return xp.stack(rows)

    def first_values(self, params: Params, normals: Numbers) -> Numbers:
        root = self._root(params)
        k = len(root)
        if self.is_at_zero:
            to_the_means = np.eye(k)
            to_the_means[0, 1:] = self._standardised_means
            products = to_the_means[:, :, None, None] * root
            root = products.sum(1)
        by_group = normals.reshape(-1, k, *normals.shape[1:])
        # L ε (groups, k, c, B), as the sum over the columns of L.
        contributions = (root[:, i, None] * by_group[:, i, None] for i in range(k))
        values = sum(contributions)
        return numpy_for(values).concatenate(values)

    def reported(self, rows: SummaryRows, last: np.ndarray) -> SummaryRows:
        """Plain correlations in place of the partial ones, and the intercept's sd at zero."""
        draws = {name: values for name, (values, _) in rows.items()}
        transposed_root = np.asarray(self._root(draws)).T  # (R, k, k)
        where = ""  # Says where the priors that concern the intercept hold, if that is not at zero.
        if self._has_intercept and not self.is_at_zero:
            transposed_root = self.inner.effects(transposed_root)
            where = " at the mean covariates"
        covariance = transposed_root.mT @ transposed_root
        sds = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))

        first_name = self._sigma_names[0]
        _, prior = rows[first_name]
        replaced = {first_name: (sds[:, 0], prior + where)}
        for (i, j), name in self._correlation_names.items():
            correlation = covariance[:, i, j] / (sds[:, i] * sds[:, j])
            _, prior = rows[name]
            replaced[name] = correlation, (prior + where if i == 0 else prior)
        return replaced


def _partial_prior(count: int, given: int) -> Prior:
    """The prior ∝ (1 − r²)^power of a partial correlation r under the LKJ law.

    There are `count` coefficients, and r is that of two of them, `given` so many others.
    """
    power = _LKJ_SHAPE - 1 + (count - 2 - given) / 2
    return Prior(f"LKJ({_LKJ_SHAPE})", lambda r: power * np.log1p(-r * r))
