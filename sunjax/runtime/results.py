"""The two results that many functions share."""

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
