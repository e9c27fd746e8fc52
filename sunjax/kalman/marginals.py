"""What EP reads from one pass of the smoother, for a few series or for many."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sunjax.kalman.collapsing import Collapsed, Errors
from sunjax.kalman.items import in_turn, item_by_item
from sunjax.kalman.posterior import Posterior
from sunjax.kalman.sites import Cavities, Sites
from sunjax.kalman.smoother import Start, smooth
from sunjax.kalman.state_space import StateSpace, Steps
from sunjax.numerics import banded
from sunjax.numerics.batched import diagonal
from sunjax.runtime.compiling import own_rules

_MOST_CANCELLED = 100  # How many times its smoothed variance a filtered variance may be.


class Wanted(NamedTuple):
    """What a pass reads beside the cavities and the evidence. Each takes time to compile."""

    rounding: bool = False
    states: bool = False
    gradient: bool = False


class States(NamedTuple):
    """The smoothing moments."""

    mean: Array  # (p,)
    cov: Array  # (p, p)
    cancels: Array  # Whether a variance is a small difference of large ones.


class Marginals(NamedTuple):
    """A system times sites, with time first. What was not `Wanted` is None."""

    cavities: Cavities
    log_evidence: Array  # With that of the `Start`, they sum to log E Π sites.
    rounding: Array | None  # As `Posterior.rounding`.
    states: States | None
    gradient: Steps | None  # Of the log evidence.


def relevance(cavities: Cavities, sites: Sites) -> Array:
    """The precision of each site and its cavity together, against which an error of z counts.

    A z whose factor is flat around it has a flat site, and no error of it matters.
    """
    precision = jnp.abs(sites.precision)
    return precision / (1 + precision * cavities.sd**2)


def marginals(system: StateSpace, sites: Sites, wanted: Wanted) -> tuple[Marginals, Start]:
    """One pass. Independent series that outnumber the moving states are collapsed first."""
    steps = system.steps
    if not isinstance(steps.V, banded.Banded):
        return _together(system, sites, wanted)
    if steps.H.shape[1] > steps.G.shape[-1]:
        return _collapsed(system._replace(steps=steps._replace(factor=None)), sites, wanted)
    dense = steps._replace(V=banded.dense(steps.V), V_root=None)
    found, start = _together(system._replace(steps=dense), sites, wanted)
    if found.gradient is not None:
        gradient = found.gradient._replace(V=banded.like(steps.V, found.gradient.V))
        found = found._replace(gradient=gradient)
    return found, start


def _read(wanted: Wanted, at: Posterior) -> Marginals:
    cavities, states = at.cavities(), None
    if wanted.states:
        mean, cov = at.state()
        filtered = diagonal(at.after.P)
        cancels = filtered > _MOST_CANCELLED * diagonal(cov)[: len(filtered)]
        states = States(mean, cov, cancels.any(0))
    return Marginals(
        cavities=cavities,
        log_evidence=at.log_evidence(),
        rounding=at.rounding(relevance(cavities, at.sites)) if wanted.rounding else None,
        states=states,
        gradient=at.gradient() if wanted.gradient else None,
    )


def _together(system: StateSpace, sites: Sites, wanted: Wanted) -> tuple[Marginals, Start]:
    """With one m × m update at each step."""
    return smooth(system, sites, functools.partial(_read, wanted), wanted.states or wanted.gradient)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _collapsed(system: StateSpace, sites: Sites, wanted: Wanted) -> tuple[Marginals, Start]:
    few = Collapsed.of(system.steps, sites)

    def read(at: Posterior) -> tuple[Marginals, Errors, tuple[Array, Array] | None]:
        with_state = at.errors_with_state() if wanted.gradient else None
        return _read(wanted, at), Errors(*at.errors()), with_state

    (found, errors, with_state), start = smooth(
        system._replace(steps=few.steps),
        few.sites,
        read,
        states=wanted.states or wanted.gradient,
        known=few.about_columns(),
    )
    cavities = few.cavities(errors)
    log_shrinkage = jnp.log1p(sites.precision * few.noise).sum(1)
    log_evidence = found.log_evidence + few.log_evidence(errors) - log_shrinkage / 2
    rounding = gradient = None
    if found.rounding is not None:
        # Only the largest rounding and the sum of squares count, so any series can take these.
        size = jnp.abs(sites.location - system.steps.offset)
        rounding = jnp.sqrt(relevance(cavities, sites)) * size
        rounding = rounding.at[:, : few.num_moving].add(found.rounding)
    if with_state is not None and found.gradient is not None:
        gradient = few.gradient(errors, *with_state, found.gradient)._replace(V_root=None)
    return Marginals(cavities, log_evidence, rounding, found.states, gradient), start


def _in_turn(system: StateSpace, sites: Sites, wanted: Wanted) -> tuple[Marginals, Start]:
    """What `_collapsed` gives, by a slower way that is smooth at any rank of H."""
    n, m, _ = system.shape
    found, start = _together(item_by_item(system), in_turn(sites), wanted)

    def by_series(x: Array) -> Array:
        return x.reshape(n, m, *x.shape[2:])

    def at_first_items(x: Array) -> Array:
        return x[::m]

    gradient = found.gradient
    if gradient is not None:
        G, W, W_root = jax.tree.map(at_first_items, gradient[:3])
        V = banded.Banded(by_series(gradient.V).mT)
        gradient = Steps(G, W, W_root, by_series(gradient.H), V, None, by_series(gradient.offset))
    return Marginals(
        cavities=jax.tree.map(by_series, found.cavities),
        log_evidence=found.log_evidence.reshape(n, m).sum(1),
        rounding=jax.tree.map(by_series, found.rounding),
        states=jax.tree.map(at_first_items, found.states),
        gradient=gradient,
    ), start


@_collapsed.defjvp
@own_rules()
def _collapsed_jvp(
    wanted: Wanted, primals: tuple[StateSpace, Sites], tangents: tuple[StateSpace, Sites]
) -> tuple[tuple[Marginals, Start], tuple[Marginals, Start]]:
    return jax.jvp(functools.partial(_in_turn, wanted=wanted), primals, tangents)
