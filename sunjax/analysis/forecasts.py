"""What may happen next, from draws of the current state."""

from typing import NamedTuple

from jax import Array
from jax.typing import ArrayLike

from sunjax.models.model import DynamicProbit, resolve_steps
from sunjax.models.simulation import probability_given_states, run_forward
from sunjax.runtime import checks
from sunjax.runtime.compiling import compiled


class Forecast(NamedTuple):
    """R paths over the h steps ahead."""

    states: Array  # (R, h, p)
    prob: Array  # (R, h, m) P(y = 1 | that path's state). Its mean over R is the forecast.
    y: Array  # (R, h, m) of 0 and 1


def forecast(
    key: Array, model: DynamicProbit, draws: ArrayLike, num_steps: int | None = None
) -> Forecast:
    """Continue each of the draws (R, p) of the current state over the model's h steps.

    The model covers only the steps ahead, as in `model.window(n, n + h)`. Its a0 and P0 are unused.
    """
    h = resolve_steps(model, num_steps)
    start = checks.as_array("draws", draws).astype(model.F.dtype)
    checks.check_shape("draws", start, ("R", model.num_states))
    checks.check_finite(draws=start)
    checks.check_size(
        "The size of the forecast", start.size * h, checks.MAX_ELEMENTS, "Use fewer draws."
    )
    return _forecast(checks.check_key(key), model, start, h)


@compiled("h")
def _forecast(key: Array, model: DynamicProbit, start: Array, h: int) -> Forecast:
    states, y = run_forward(key, model, start, h)
    return Forecast(states, probability_given_states(model, states), y)
