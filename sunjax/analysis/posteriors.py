"""Reading any of the library's results as a posterior: its draws, or else its moments."""

from typing import Any, NamedTuple

from jax import Array

from sunjax.inputs import checks


class Gaussian(NamedTuple):
    """A posterior that is known only by its moments, with time first."""

    mean: Array
    cov: Array


def read_posterior(name: str, posterior: Any, *shapes: tuple[int | str, ...]) -> Any:
    """Draws of one of these shapes, or a `Gaussian` whose mean has the first without its R."""
    fields = (getattr(posterior, x, None) for x in ("samples", "states", "draws"))
    draws = next((x for x in fields if x is not None), posterior)
    has_moments = hasattr(posterior, "cov") and not hasattr(posterior, "iloc")
    if has_moments and (draws is posterior or len(draws) == 0):
        checks.check_shape(f"{name}.mean", posterior.mean, shapes[0][1:])
        return Gaussian(posterior.mean, posterior.cov)
    (draws,) = checks.as_floats(**{name: draws})
    checks.check_shape(name, draws, *shapes)
    return draws
