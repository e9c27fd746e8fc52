"""Which coefficients the rows cannot tell: those of columns that are constant or collinear.

The posterior is proper all the same, but only the prior then speaks for such a coefficient. Columns
are collinear if their Gram matrix, at unit lengths, has an eigenvalue of nearly zero. Its
eigenvector says which columns take part.
"""

from typing import NamedTuple

import numpy as np

from sunjax.frames.reading.rows import Reader

_ROUNDING = 1e-9  # A standardised column that varies by less is constant.
_COLLINEAR = 1e-6  # The squared length under which a sum of columns of length 1 counts as zero.
_LEAST_PART = 1e-3  # A column whose squared weight in such sums is less takes no part in them.


def is_constant(X: np.ndarray, has_level: bool) -> np.ndarray:
    """Which standardised columns say nothing: zeros, and beside a level any constant."""
    never_changes = np.ptp(X, axis=0) < _ROUNDING
    return never_changes if has_level else never_changes & ~X.any(0)


class Signals(NamedTuple):
    """What some coefficients add to the signal."""

    names: list[str]
    values: np.ndarray  # (names, n) Each has the length 1.

    @classmethod
    def of(cls, named: list[tuple[str, np.ndarray]], n: int) -> "Signals":
        """From signals (n,) of any length, with their names."""
        values = np.zeros((len(named), n))
        for i, (_, signal) in enumerate(named):
            values[i] = signal / max(float(np.linalg.norm(signal)), 1e-300)
        return cls(names=[name for name, _ in named], values=values)


class Columns(NamedTuple):
    """The columns of some rows, by what those rows can say of their coefficients."""

    constant: list[str]
    wide: Signals  # Only a wide prior holds these back.
    sparse: Signals

    @classmethod
    def of(cls, reader: Reader, X: np.ndarray, steps: np.ndarray) -> "Columns":
        """From standardised loadings X at these steps. A column that holds NaN is passed over."""
        has_level = any(term.sets_level for term in reader.terms)
        constant = []
        wide: list[tuple[str, np.ndarray]] = []
        sparse: list[tuple[str, np.ndarray]] = []
        for term, place in reader.places():
            if term.is_selected and not term.grouping:
                signals = X[:, place]
                names = term.names
                varying = sparse
            else:
                signals, names = term.directions(X[:, place], steps)
                varying = wide
            comes_from_data = term.is_covariate or term.grouping
            for signal, name in zip(signals.T, names, strict=True):
                if comes_from_data and is_constant(signal, has_level):
                    constant.append(name)
                elif np.isfinite(signal).all():
                    varying.append((name, signal))
        return cls(
            constant=constant, wide=Signals.of(wide, len(X)), sparse=Signals.of(sparse, len(X))
        )

    def collinear(self) -> list[str]:
        """The names of the columns that others give exactly."""
        names = self.wide.names + self.sparse.names
        signals = np.concatenate([self.wide.values, self.sparse.values])
        num_columns, n = signals.shape
        gram = signals @ signals.T
        has_twin = (abs(gram) > 1 - _COLLINEAR).sum(1) > 1

        # Nearly as many columns as rows are collinear by chance. sparse() is meant for that, so its
        # columns are then compared only in pairs.
        count = num_columns if 2 * num_columns <= n else len(self.wide.names)
        eigenvalues, eigenvectors = np.linalg.eigh(gram[:count, :count])
        zero_sums = eigenvectors[:, eigenvalues < _COLLINEAR]
        is_in_sum = np.zeros(num_columns, bool)
        is_in_sum[:count] = (zero_sums**2).sum(1) > _LEAST_PART
        return list(dict.fromkeys(names[i] for i in np.flatnonzero(has_twin | is_in_sum)))

    def unlearnt(self) -> list[str]:
        """The names of the columns that are constant or collinear."""
        return self.constant + self.collinear()

    def give_exactly(self, y: np.ndarray) -> bool:
        """Whether the wide columns, though fewer than the rows, fit a standardised y exactly."""
        signals = self.wide.values
        if len(y) <= len(signals):
            return False
        least_squares = np.linalg.lstsq(signals.T, y)[0]
        return bool(abs(y - least_squares @ signals).max() < _ROUNDING)
