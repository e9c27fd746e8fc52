"""The results that many functions share."""

from typing import NamedTuple

from jax import Array


class Draws(NamedTuple):
    """Exact independent draws. If `ok` is False the samples are NaN."""

    samples: Array  # The draw axis is first.
    acceptance_rate: Array  # Draws per proposal.
    ok: Array


class Estimate(NamedTuple):
    """A Monte Carlo estimate of a log probability. If `ok` is False, do not trust it."""

    value: Array
    stderr: Array  # Of `value`, rounding error included.
    ok: Array


class PosteriorDraws(NamedTuple):
    """Independent draws from a law near the posterior. If only that is in doubt, they are kept."""

    samples: Array  # (R, n, p)
    distance: Array  # An estimated bound on the total variation between that law and the posterior.
    acceptance_rate: Array  # Draws per proposal.
    ok: Array
