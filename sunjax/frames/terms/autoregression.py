"""`ar1()`."""

from typing import Any

import numpy as np

from sunjax.frames.priors import Prior, Unknown, unknown_sd
from sunjax.frames.terms.base import Entries, Scales, Term
from sunjax.models.times import power


class Autoregression(Term):
    """A stationary autoregression of order one. Its sd is the stationary one."""

    rank, loadings = 3, (1.0,)

    @property
    def names(self) -> list[str]:
        return ["ar1"]

    @property
    def spreads(self) -> list[str | None]:
        return [None]

    def first_law(self, sizes: np.ndarray, data: Scales) -> tuple[Any, Any]:
        return 0.0, 1.0

    def first_sd(self, params: dict[str, Any]) -> list[Any]:
        return [params["sd(ar1)"]]

    def directions(self, X: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, list[str]]:
        return X[:, :0], []

    def parameters(self, sizes: np.ndarray, units: np.ndarray, data: Scales) -> list[Unknown]:
        low = -1 if data.whole_steps else 0
        uniform = Prior(f"Uniform({low}, 1)", np.zeros_like)
        sd = unknown_sd("sd(ar1)", data.spread, data.scale)
        return [Unknown("coefficient(ar1)", uniform, low=low, high=1), sd]

    def transition(self, params: dict[str, Any], gaps: np.ndarray) -> tuple[Entries, Entries]:
        G = params["coefficient(ar1)"]
        W = params["sd(ar1)"] ** 2 * (1 - G) * (1 + G)
        return {(0, 0): power(G, gaps)[0]}, {(0, 0): W * power(G * G, gaps)[1]}
