"""Reading any of the library's results as a posterior: its draws, or else its moments."""

from typing import NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from sunjax.inputs import checks
from sunjax.inputs.types import Numbers, NumbersLike
from sunjax.runtime.compiling import Tree


class _HasSamples(Protocol):
    """The result of a sampler."""

    @property
    def samples(self) -> Array: ...


class _HasStates(Protocol):
    """A forecast."""

    @property
    def states(self) -> Array: ...


class _HasMoments(Protocol):
    """The result of EP or of a filter. A filter's also has `draws`, of which there may be none."""

    @property
    def mean(self) -> Array: ...

    @property
    def cov(self) -> Array: ...


# What a user may give for a posterior: a result of the library, or an array of draws.
PosteriorLike: TypeAlias = _HasSamples | _HasStates | _HasMoments | NumbersLike


class Gaussian(NamedTuple):
    """A law that is known only by its moments, usually at each of n steps."""

    mean: Array  # (n, p)
    cov: Array  # (n, p, p)


def read_posterior(
    name: str, posterior: PosteriorLike, *shapes: tuple[int | str, ...]
) -> Numbers | Gaussian:
    """The posterior's draws, which must have one of these shapes, or if it has none its moments.

    The mean must have the first of the shapes, without its axis of draws. `name` is what errors
    call the argument.
    """
    draws = _draws_in(posterior)
    moments = _moments_in(posterior)
    if moments is not None and (draws is None or len(draws) == 0):
        checks.check_shape(f"{name}.mean", moments.mean, shapes[0][1:])
        return moments
    (array,) = checks.as_floats(**{name: posterior if draws is None else draws})
    checks.check_shape(name, array, *shapes)
    return array


def _draws_in(result: object) -> Array | None:
    """The draws of the states that a result holds, by whichever name."""
    for field in ("samples", "states", "draws"):
        draws = getattr(result, field, None)
        if draws is not None:
            return draws
    return None


def _moments_in(result: object) -> Gaussian | None:
    """The mean and covariance that a result holds."""
    if hasattr(result, "iloc"):  # A table of pandas has methods of these names.
        return None
    if hasattr(result, "mean") and hasattr(result, "cov"):
        return Gaussian(mean=result.mean, cov=result.cov)
    return None


def draws_first(tree: Tree) -> Tree:
    """Arrays (…, R) as (R, …), which is how results hold their draws."""
    return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), tree)


def only_draw(tree: Tree) -> Tree:
    """Arrays (…, 1) without their axis of draws."""
    return jax.tree.map(lambda array: array[..., 0], tree)
