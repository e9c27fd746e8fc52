"""Which models are SUN, and what to do about values that are known.

With half-lines and points only, the posterior is SUN (Anceschi, Fasano, Durante and Zanella, 2023).
Given the points the states are still a Gaussian chain, to which the paper's theorems apply.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from sunjax.kalman.chain import Chain, Steps, without_constraints
from sunjax.kalman.conditioning import condition_start
from sunjax.kalman.messages import backward_pass
from sunjax.kalman.parallel import cut_into_lanes, sites_in_lanes
from sunjax.kalman.posterior import smooth
from sunjax.kalman.sites import Sites
from sunjax.models.model import DynamicProbit
from sunjax.models.outcomes.mixed import as_one
from sunjax.models.series import Series, check_series, unpadded
from sunjax.numerics.lanes import in_order


def check_closed_form(model: DynamicProbit, y: Any) -> tuple[Series, int]:
    """The series, and its number of constraints h, if the posterior is SUN."""
    y, outcome = check_series(model, y), as_one(model.outcome)
    if not outcome._is_skew_normal:
        raise ValueError(
            "A class between two cutpoints bounds z on both sides, so the posterior is not a SUN. "
            "Use sample_smoothing for exact draws, or run_filter or log_marginal_likelihood."
        )
    series = unpadded(model, y)
    return series, series.size * outcome._num_constraints(model.num_series)


def given_points(chain: Chain, is_point: Array) -> tuple[Chain, Array, Array]:
    """A chain of half-lines for θ less a shift (N, p), that shift, and the points' log mass.

    The chain has no valid roots, which the closed forms do not use.
    """
    n, steps = len(is_point), chain.steps
    if steps.width is None:
        return chain, jnp.zeros((n, len(chain.a0)), chain.a0.dtype), jnp.zeros((), chain.a0.dtype)
    # A site with the mean, the variance and the integral of a very narrow interval.
    width = jnp.where(is_point, steps.width, 1)
    sites = Sites(jnp.where(is_point, 12 / width**2, 0), width / 2)
    lanes = cut_into_lanes(chain)
    posterior = smooth(lanes, sites_in_lanes(sites, lanes))
    mean = in_order(posterior.states()[0], n)
    log_mass = posterior.log_evidence().sum() + is_point.sum() * math.log(6 / math.pi) / 2

    first, (transition, emission, _, _) = backward_pass(chain, sites, jnp.zeros_like(width))
    G, _, W = transition
    moved = Steps(G, W, W, emission.matrix, emission.cov, emission.cov, emission.mean(mean))
    P0 = condition_start(chain, first).cov
    deviations = Chain(0 * chain.a0, P0, P0, without_constraints(moved, ~is_point))
    return deviations, mean, log_mass
