"""How do the filters compare with cuthbert's, at equal particles and at equal error?"""

import jax
import numpy as np
import peers
from common import KEY, in_turn, measure
from series import cac40

import sunjax

PEER = "cuthbert bootstrap"
KINDS = [sunjax.RaoBlackwell, sunjax.Lookahead, sunjax.Optimal, sunjax.Bootstrap]


def equal_particles(path, count, kinds):
    model, y = cac40(path)
    timings = {x.__name__: measure(sunjax.run_filter, KEY, model, y, x(count)) for x in kinds}
    if peers.installed("cuthbert"):
        timings = {PEER: measure(peers.cuthbert_bootstrap(count), KEY, model, y), **timings}
    times = dict(zip(timings, in_turn(*timings.values(), rounds=8), strict=True))
    for name, seconds in times.items():
        row = {"filter": name, **timings[name].columns, "seconds": seconds}
        if name != PEER:
            row["ns per particle and step"] = seconds / count / len(y) * 1e9
            row |= {"times faster": times[PEER] / seconds} if PEER in times else {}
        yield row


def equal_error(path, count, replicates):
    """Squared error falls as 1 / time, so time × squared error is the cost of a given error."""
    model, y = cac40(path)
    exact = float(sunjax.log_marginal_likelihood(KEY, model, y, 10_000).value)
    candidates = {}
    if peers.installed("cuthbert"):
        candidates[PEER] = peers.cuthbert_bootstrap(count)
        candidates["cuthbert, resampling below ESS R/2"] = peers.cuthbert_bootstrap(count, 0.5)
    for kind in KINDS[:2]:
        candidates[kind.__name__] = lambda *a, kind=kind: (
            sunjax.run_filter(*a, kind(count)).log_likelihood
        )
    first = None
    for name, function in candidates.items():
        timing, y = measure(function, KEY, model, y), jax.device_put(y)
        values = np.array(
            [timing.program(key, model, y) for key in jax.random.split(KEY, replicates)], float
        )
        error = float(np.sqrt(((values - exact) ** 2).mean()))
        cost = timing.seconds * (error / 0.01) ** 2
        first = first or cost
        yield {
            "filter": name,
            "seconds": timing.seconds,
            "rms error": error,
            "seconds for error 0.01": cost,
            "times faster": first / cost,
        }


def tables(options):
    count, replicates = (10_000, 20) if options.quick else (100_000, 50)
    yield f"CAC40, {count:,} particles, float32", equal_particles(options.cac40, count, KINDS)
    jax.config.update("jax_enable_x64", True)  # Globally, or cuthbert's callback would not see it.
    yield f"CAC40, {count:,} particles, float64", equal_particles(options.cac40, count, KINDS[:2])
    jax.config.update("jax_enable_x64", False)
    title = (
        f"Equal error in the log likelihood, from {replicates} runs of {count // 10:,} particles"
    )
    yield title, equal_error(options.cac40, count // 10, replicates)
