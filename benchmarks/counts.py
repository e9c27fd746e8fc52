"""What do posterior draws for counts cost, beside those for signs and against NUTS?"""

import jax.numpy as jnp
import numpy as np
import peers
from common import KEY, clock

import sunjax

OUTCOMES = {
    "Binary()": sunjax.Binary(),
    "Poisson()": sunjax.Poisson(),
    "Binomial(10)": sunjax.Binomial(10),
    "Binomial(10⁶)": sunjax.Binomial(10**6),
}


def simulated(n, outcome):
    X = np.column_stack([np.ones(n), np.random.default_rng(0).normal(size=(n, 2))])
    model = sunjax.regression(X, W=1e-5, P0=0.1).replace(outcome=outcome)
    return model, np.asarray(sunjax.simulate(KEY, model).y)[:, 0]


def draws(model, y):
    return clock(lambda: sunjax.sample_posterior(KEY, model, y, 1000))


def against_binary():
    binary = None
    for name, outcome in OUTCOMES.items():
        timing = draws(*simulated(5000, outcome))
        binary = binary or timing.seconds
        yield {
            "outcome": name,
            "first s": timing.first,
            "later s": timing.seconds,
            "later / binary": timing.seconds / binary,
            "acceptance": float(timing.result.acceptance_rate),
            "ok": bool(timing.result.ok),
        }


def against_nuts():
    model, y = simulated(1000, sunjax.Poisson())
    chain = peers.numpyro_nuts(300, 500, lambda y, signal: y * signal - jnp.exp(signal))
    nuts = clock(lambda: chain(KEY, model, y), 1)
    theirs, ours = (
        peers.fewest_effective(nuts.result) / nuts.seconds,
        1000 / draws(model, y).seconds,
    )
    yield {"NUTS": theirs, "sample_posterior": ours, "ratio": ours / theirs}


def tables(options):
    yield "1,000 draws at n = 5,000 and p = 3, float32", against_binary()
    if peers.installed("numpyro"):
        yield "Effective draws a second of the worst state, for 1,000 counts", against_nuts()
