"""`ar1()`: a stationary autoregression of order one.

    θ_t = φ θ_{t−1} + N(0, σ² (1 − φ²))

So σ is the stationary sd, and not that of a step. Over a gap of d steps G is φ^d, and W is that of
one step times 1 + φ² + … + φ^(2 (d − 1)).
"""

import numpy as np

from sunjax.frames.priors import Prior, Unknown, unknown_sd
from sunjax.frames.terms.base import Params, Scales, Transition
from sunjax.frames.terms.stationary import Stationary
from sunjax.inputs.types import Numbers
from sunjax.models.times import power


class Autoregression(Stationary):
    """One state, with the parameters `coefficient(ar1)` for φ and `sd(ar1)` for σ."""

    loadings = (1.0,)

    @property
    def names(self) -> list[str]:
        return ["ar1"]

    def first_sd_factors(self, params: Params) -> list[Numbers | float]:
        return [params["sd(ar1)"]]

    def parameters(self, sizes: np.ndarray, units: np.ndarray, data: Scales) -> list[Unknown]:
        low = -1 if data.whole_steps else 0  # A negative φ has no fractional power.
        uniform = Prior(f"Uniform({low}, 1)", np.zeros_like)
        return [
            Unknown("coefficient(ar1)", uniform, low=low, high=1),
            unknown_sd("sd(ar1)", data.spread, data.scale),
        ]

    def transition(self, params: Params, gaps: np.ndarray) -> Transition:
        phi = params["coefficient(ar1)"]
        step_variance = params["sd(ar1)"] ** 2 * (1 - phi) * (1 + phi)
        decay, _ = power(phi, gaps)
        _, geometric_sum = power(phi * phi, gaps)
        return Transition(G={(0, 0): decay}, W={(0, 0): step_variance * geometric_sum})
