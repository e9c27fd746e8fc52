"""`noise()`: independent normal noise in each row's signal."""

import numpy as np

from sunjax.frames.priors import Unknown, unknown_sd
from sunjax.frames.terms.base import Params, Scales, Transition
from sunjax.frames.terms.stationary import Stationary


class Noise(Stationary):
    """A state that is drawn afresh at every row: G = 0 and W = σ², even if no time has passed."""

    loadings = (1.0,)
    has_panel = False
    has_memory = False

    def parameters(self, sizes: np.ndarray, units: np.ndarray, data: Scales) -> list[Unknown]:
        return [unknown_sd(self.sd_names[0], data.spread, data.scale)]

    def transition(self, params: Params, gaps: np.ndarray) -> Transition:
        sd = params[self.sd_names[0]]
        return Transition(G={(0, 0): 0.0}, W={(0, 0): sd**2})
