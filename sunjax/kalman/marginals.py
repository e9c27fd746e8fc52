"""What EP reads from one pass of the smoother, for a few series or for many.

There are three ways to the same `Marginals`:

- `_together` updates by all m series at once, which costs m³ at each step.
- `_collapsed` first reduces many independent series to a few, as collapsing.py says.
- `_by_items` takes those series one at a time, as items.py says. It is slower, and serves only as
  the derivative of `_collapsed`.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sunjax.kalman.collapsing import Collapsed
from sunjax.kalman.items import in_turn, item_by_item
from sunjax.kalman.posterior import Posterior, Start
from sunjax.kalman.sites import Cavities, Sites
from sunjax.kalman.smoother import smooth
from sunjax.kalman.state_space import Moments, StateSpace, Steps
from sunjax.numerics import banded
from sunjax.numerics.batched import diagonal
from sunjax.runtime.compiling import own_rules

# A smoothed variance is the filtered one less a term. If the filtered one is over so many times as
# large, that difference has lost two digits, and is marked for a slower method.
_MOST_CANCELLED = 100


class Wanted(NamedTuple):
    """What a pass reads beside the cavities and the evidence. Each takes time to compile."""

    rounding: bool = False
    states: bool = False
    gradient: bool = False

    @property
    def needs_filtered_states(self) -> bool:
        """Whether the filter must keep its states for the pass back."""
        return self.states or self.gradient


class States(NamedTuple):
    """The smoothing moments."""

    mean: Array  # (n, p)
    cov: Array  # (n, p, p)
    cancels: Array  # (n,) Whether a variance is a small difference of large ones.


class Marginals(NamedTuple):
    """A system times sites, with time first. What was not `Wanted` is None."""

    cavities: Cavities  # (n, m)
    log_evidence: Array  # (n,) With that of the `Start`, they sum to log E Π sites.
    rounding: Array | None  # (n, m) As `Posterior.rounding`.
    states: States | None
    gradient: Steps | None  # Of the log evidence.


def relevance(cavities: Cavities, sites: Sites) -> Array:
    """The precision against which an error of z counts: 1 / (site's variance + cavity's).

    A z whose factor is flat around it has a flat site, and no error of it matters.
    """
    precision = jnp.abs(sites.precision)
    return precision / (1 + precision * cavities.sd**2)


def marginals(system: StateSpace, sites: Sites, wanted: Wanted) -> tuple[Marginals, Start]:
    """Run the smoother once. Independent series that outnumber the moving states are collapsed."""
    steps = system.steps
    if not isinstance(steps.V, banded.Banded):
        return _together(system, sites, wanted)
    num_series = steps.H.shape[1]
    num_moving = steps.G.shape[-1]
    if num_series > num_moving:
        return _collapsed(system._replace(steps=steps._replace(factor=None)), sites, wanted)

    with_dense_V = steps._replace(V=banded.dense(steps.V), V_root=None)
    smoothed, start = _together(system._replace(steps=with_dense_V), sites, wanted)
    if smoothed.gradient is not None:
        in_V = banded.like(steps.V, smoothed.gradient.V)
        smoothed = smoothed._replace(gradient=smoothed.gradient._replace(V=in_V))
    return smoothed, start


def _read(wanted: Wanted, posterior: Posterior) -> Marginals:
    """The `Marginals` of one step."""
    cavities = posterior.cavities()
    states = _read_states(posterior) if wanted.states else None
    log_evidence = posterior.log_evidence()
    rounding = None
    if wanted.rounding:
        rounding = posterior.rounding(relevance(cavities, posterior.sites))
    return Marginals(
        cavities=cavities,
        log_evidence=log_evidence,
        rounding=rounding,
        states=states,
        gradient=posterior.gradient() if wanted.gradient else None,
    )


def _read_states(posterior: Posterior) -> States:
    """The `States` of one step."""
    mean, cov = posterior.state()
    filtered_variance = diagonal(posterior.filtered.P)
    smoothed_variance = diagonal(cov)[: len(filtered_variance)]
    cancels = filtered_variance > _MOST_CANCELLED * smoothed_variance
    return States(mean=mean, cov=cov, cancels=cancels.any(0))


def _together(system: StateSpace, sites: Sites, wanted: Wanted) -> tuple[Marginals, Start]:
    """The marginals, by one m × m update at each step."""
    read = functools.partial(_read, wanted)
    return smooth(system, sites, read, states=wanted.needs_filtered_states)


class _CollapsedStep(NamedTuple):
    """What the way back to the m series needs of a collapsed step."""

    marginals: Marginals
    w: Moments  # As in collapsing.py.
    with_state: tuple[Array, Array] | None  # `Posterior.errors_with_state`, for a gradient.


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _collapsed(system: StateSpace, sites: Sites, wanted: Wanted) -> tuple[Marginals, Start]:
    """The marginals of many independent series, from a pass over their collapsed sites."""
    collapsed = Collapsed.of(system.steps, sites)

    def read(posterior: Posterior) -> _CollapsedStep:
        with_state = posterior.errors_with_state() if wanted.gradient else None
        return _CollapsedStep(
            marginals=_read(wanted, posterior), w=posterior.errors(), with_state=with_state
        )

    (smoothed, w, with_state), start = smooth(
        system._replace(steps=collapsed.steps),
        collapsed.sites,
        read,
        states=wanted.needs_filtered_states,
        known=collapsed.about_columns(),
    )
    cavities = collapsed.cavities(w)
    # Averaged over its noise, a site on z is one on the signal times 1 / √(1 + precision × noise).
    log_shrinkage = jnp.log1p(sites.precision * collapsed.noise).sum(1)
    log_evidence = smoothed.log_evidence + collapsed.log_evidence(w) - log_shrinkage / 2

    rounding = None
    if smoothed.rounding is not None:
        size = jnp.abs(sites.location - system.steps.offset)
        rounding = jnp.sqrt(relevance(cavities, sites)) * size
        # Only the largest rounding and the sum of squares count, so any series can take these.
        rounding = rounding.at[:, : collapsed.num_moving].add(smoothed.rounding)

    gradient = None
    if with_state is not None and smoothed.gradient is not None:
        state_mean, w_with_state = with_state
        gradient = collapsed.gradient(w, state_mean, w_with_state, smoothed.gradient)
        gradient = gradient._replace(V_root=None)

    of_series = Marginals(
        cavities=cavities,
        log_evidence=log_evidence,
        rounding=rounding,
        states=smoothed.states,
        gradient=gradient,
    )
    return of_series, start


def _by_items(system: StateSpace, sites: Sites, wanted: Wanted) -> tuple[Marginals, Start]:
    """What `_collapsed` gives, by a slower way that is smooth at any rank of H."""
    n, m, _ = system.shape
    items, start = _together(item_by_item(system), in_turn(sites), wanted)

    def by_series(array: Array) -> Array:
        return array.reshape(n, m, *array.shape[2:])

    def at_first_items(array: Array) -> Array:
        return array[::m]

    gradient = None
    if items.gradient is not None:
        gradient = items.gradient._replace(
            G=jax.tree.map(at_first_items, items.gradient.G),
            W=jax.tree.map(at_first_items, items.gradient.W),
            W_root=jax.tree.map(at_first_items, items.gradient.W_root),
            V=banded.Banded(by_series(items.gradient.V).mT),
            V_root=None,
            H=by_series(items.gradient.H),
            offset=by_series(items.gradient.offset),
        )
    of_series = Marginals(
        cavities=jax.tree.map(by_series, items.cavities),
        log_evidence=items.log_evidence.reshape(n, m).sum(1),
        rounding=jax.tree.map(by_series, items.rounding),
        states=jax.tree.map(at_first_items, items.states),
        gradient=gradient,
    )
    return of_series, start


@_collapsed.defjvp
@own_rules()
def _collapsed_jvp(
    wanted: Wanted, primals: tuple[StateSpace, Sites], tangents: tuple[StateSpace, Sites]
) -> tuple[tuple[Marginals, Start], tuple[Marginals, Start]]:
    return jax.jvp(functools.partial(_by_items, wanted=wanted), primals, tangents)
