"""Taking the paper's theorems to series in which some values of z are known.

A binary y confines z to a half-line, and a measurement confines it to a point. With half-lines and
points only, the posterior is a SUN (Anceschi, Fasano, Durante and Zanella, 2023). For

    p(θ | y) ∝ p(θ | the points) P(the half-lines | θ, the points),

and given the points the states are still a linear Gaussian system. The Kalman smoother finds that
system, and the theorems then apply to its half-lines.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sunjax.kalman.conditioning import condition_start
from sunjax.kalman.messages import backward_pass
from sunjax.kalman.posterior import Posterior
from sunjax.kalman.smoother import smooth
from sunjax.kalman.state_space import StateSpace, Steps
from sunjax.outcomes.factors import only_observed
from sunjax.outcomes.intervals import Intervals, Points


class GivenPoints(NamedTuple):
    """A system of N steps, conditioned on the values of z that are known."""

    # The system of θ − shift, whose factors are all half-lines. The roots of its covariances may
    # not be valid, since the closed forms do not use them.
    deviations: StateSpace
    shift: Array  # (N, p) The states' mean given the points, or zero if the outcome has no points.
    log_mass: Array  # The log probability of the points, each of which is a narrow interval.


def given_points(system: StateSpace, is_point: Array) -> GivenPoints:
    """The system conditioned on the z that `is_point` (N, d) marks."""
    steps = system.steps
    if steps.factor.width is None:  # All factors are half-lines.
        dtype = system.a0.dtype
        no_shift = jnp.zeros((len(is_point), len(system.a0)), dtype)
        return GivenPoints(deviations=system, shift=no_shift, log_mass=jnp.zeros((), dtype))

    def mean_and_log_evidence(posterior: Posterior) -> tuple[Array, Array]:
        return posterior.state()[0], posterior.log_evidence()

    points = Points(steps.factor.width).where(is_point)
    sites = points.first_site()
    (mean, log_evidences), start = smooth(system, sites, mean_and_log_evidence, states=True)
    log_mass = log_evidences.sum() + start.log_evidence + points.log_height().sum()

    # The laws of θ_t given θ_{t−1}, and of z_t given θ_t, once the points are known.
    first_message, twisted = backward_pass(system, sites, jnp.zeros_like(steps.offset))
    transition = twisted.transition
    emission = twisted.emission
    conditioned = Steps(
        G=transition.matrix,
        W=transition.cov,
        W_root=transition.cov,
        H=emission.matrix,
        V=emission.cov,
        V_root=emission.cov,
        offset=emission.mean(mean),
        factor=Intervals(),
    )
    P0 = condition_start(system, first_message).cov
    deviations = StateSpace(
        a0=0 * system.a0, P0=P0, P0_root=P0, steps=only_observed(conditioned, ~is_point)
    )
    return GivenPoints(deviations=deviations, shift=mean, log_mass=log_mass)
