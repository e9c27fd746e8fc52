"""The results that many functions share."""

from typing import Any, NamedTuple

from jax import Array


class Draws(NamedTuple):
    """Exact independent draws. If `ok` is False the samples are NaN.

    Attributes:
        samples: (R, …).
        acceptance_rate: draws per proposal.
        ok: whether the result can be trusted.
    """

    samples: Array
    acceptance_rate: Array
    ok: Array


class Estimate(NamedTuple):
    """A Monte Carlo estimate of a log probability. If `ok` is False, do not trust it.

    Attributes:
        value: the estimate.
        stderr: of `value`, rounding error included.
        ok: whether the result can be trusted.
    """

    value: Array
    stderr: Array
    ok: Array


class PosteriorDraws(NamedTuple):
    """Independent draws from a law near the posterior. If only that is in doubt, they are kept.

    Attributes:
        samples: (R, n, p)
        distance: an estimated bound on the total variation between that law and the posterior.
        acceptance_rate: draws per proposal.
        ok: whether the result can be trusted.
    """

    samples: Array
    distance: Array
    acceptance_rate: Array
    ok: Array


class JointDraws(NamedTuple):
    """Independent draws from a law near the joint posterior. If that is in doubt, they are kept.

    Attributes:
        params: like the starting parameters, with R first in every leaf.
        samples: (R, n, p), or (R, B, n, p) for a panel. Each path is given its own parameters.
        log_evidence: an `Estimate` of log p(y), if the prior is normalised.
        distance: an estimated bound on the total variation between that law and the posterior.
        acceptance_rate: draws per proposal.
        ok: whether the result can be trusted.
    """

    params: Any
    samples: Array
    log_evidence: Estimate
    distance: Array
    acceptance_rate: Array
    ok: Array
