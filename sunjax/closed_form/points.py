"""Which models are SUN, and what to do about values that are known.

With half-lines and points only, the posterior is SUN (Anceschi, Fasano, Durante and Zanella, 2023).
Given the points the states are still a Gaussian system, to which the paper's theorems apply.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from sunjax.kalman.conditioning import condition_start
from sunjax.kalman.messages import backward_pass
from sunjax.kalman.smoother import smooth
from sunjax.kalman.state_space import StateSpace, Steps
from sunjax.models.model import DynamicProbit
from sunjax.models.series import Series, read_series, unpadded, with_intervals
from sunjax.outcomes.factors import only_observed
from sunjax.outcomes.intervals import Intervals, Points
from sunjax.outcomes.mixed import as_one


def check_closed_form(model: DynamicProbit, y: Any) -> tuple[DynamicProbit, Series, int]:
    """The model and series, and their number of constraints h, if the posterior is SUN."""
    model, y = read_series(model, y)
    model = with_intervals(model, "A closed form")
    outcome = as_one(model.outcome)
    if not outcome._is_skew_normal:
        raise ValueError(
            "A class between two cutpoints bounds z on both sides, so the posterior is not a SUN. "
            "Use sample_smoothing for exact draws, or run_filter or log_marginal_likelihood."
        )
    series = unpadded(model, y)
    return model, series, series.size * outcome._num_factors(model.num_series)


def given_points(system: StateSpace, is_point: Array) -> tuple[StateSpace, Array, Array]:
    """A system of half-lines for θ less a shift (N, p), that shift, and the points' log mass.

    The system has no valid roots, which the closed forms do not use.
    """
    n, steps = len(is_point), system.steps
    if steps.factor.width is None:
        return (
            system,
            jnp.zeros((n, len(system.a0)), system.a0.dtype),
            jnp.zeros((), system.a0.dtype),
        )
    points = Points(steps.factor.width).where(is_point)
    sites = points.first_site()
    (mean, terms), start = smooth(
        system, sites, lambda at: (at.state()[0], at.log_evidence()), states=True
    )
    log_mass = terms.sum() + start.log_evidence + points.log_height().sum()

    first, (transition, emission, _, _) = backward_pass(system, sites, jnp.zeros_like(steps.offset))
    G, _, W = transition
    moved = Steps(
        G, W, W, emission.matrix, emission.cov, emission.cov, emission.mean(mean), Intervals()
    )
    P0 = condition_start(system, first).cov
    deviations = StateSpace(0 * system.a0, P0, P0, only_observed(moved, ~is_point))
    return deviations, mean, log_mass
