"""`noise()`."""

from typing import Any

import numpy as np

from sunjax.frames.priors import Unknown, unknown_sd
from sunjax.frames.terms.base import Entries, Scales, Term


class Noise(Term):
    """Independent normal noise in each row's signal: a state that forgets all at every row."""

    rank, loadings, has_panel, has_memory = 3, (1.0,), False, False

    @property
    def spreads(self) -> list[str | None]:
        return [None]

    def first_law(self, sizes: np.ndarray, data: Scales) -> tuple[Any, Any]:
        return 0.0, 1.0

    def directions(self, X: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, list[str]]:
        return X[:, :0], []

    def parameters(self, sizes: np.ndarray, units: np.ndarray, data: Scales) -> list[Unknown]:
        return [unknown_sd(self.sd_names[0], data.spread, data.scale)]

    def transition(self, params: dict[str, Any], gaps: np.ndarray) -> tuple[Entries, Entries]:
        return {(0, 0): 0.0}, {(0, 0): params[self.sd_names[0]] ** 2}
