"""The results that many functions share."""

from typing import NamedTuple

from jax import Array

from sunjax.inputs.types import PyTree


class Draws(NamedTuple):
    """R exact and independent draws.

    Attributes:
        samples: the draws (R, …), along the first axis. They are NaN if `ok` is False.
        acceptance_rate: the number of draws for each proposal that was made.
        ok: whether the result can be trusted.
    """

    samples: Array
    acceptance_rate: Array
    ok: Array


class Estimate(NamedTuple):
    """A Monte Carlo estimate of a log probability.

    Attributes:
        value: the estimate of the log probability.
        stderr: the standard error of `value`, which includes its rounding error.
        ok: whether the result can be trusted.
    """

    value: Array
    stderr: Array
    ok: Array


class PosteriorDraws(NamedTuple):
    """R independent draws of the path of the states, from a law near their posterior.

    If the only doubt is how near that law is, `ok` is False but the draws are kept.

    Attributes:
        samples: the paths (R, n, p), each with n steps of p states.
        distance: an estimated bound on the total variation between that law and the posterior,
            which is the most by which they differ on the probability of any event.
        acceptance_rate: the number of draws for each proposal that was made.
        ok: whether the result can be trusted.
    """

    samples: Array
    distance: Array
    acceptance_rate: Array
    ok: Array


class JointDraws(NamedTuple):
    """R independent draws of parameters and states, from a law near their joint posterior.

    If it is in doubt how near that law is, `ok` is False but the draws are kept.

    Attributes:
        params: the draws of the parameters. They have the structure of the starting parameters,
            with a first axis of length R on every array.
        samples: the paths (R, n, p), each with n steps of p states, or (R, B, n, p) for a panel of
            B series. Each path is drawn given the parameters of the same draw.
        log_evidence: an `Estimate` of log p(y), if the prior is normalised.
        distance: an estimated bound on the total variation between that law and the posterior,
            which is the most by which they differ on the probability of any event.
        acceptance_rate: the number of draws for each proposal that was made.
        ok: whether the result can be trusted.
    """

    params: PyTree
    samples: Array
    log_evidence: Estimate
    distance: Array
    acceptance_rate: Array
    ok: Array
