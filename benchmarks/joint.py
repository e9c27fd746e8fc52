"""What do joint draws of parameters and states cost, against fixed parameters and against NUTS?"""

import jax.numpy as jnp
import peers
from common import KEY, clock
from jax.scipy.stats import norm

import sunjax

DATA = sunjax.datasets.seattle_rain()


def build(log_W):
    return sunjax.regression(DATA.X, W=jnp.exp(log_W))


def log_prior(log_W):
    return norm.logpdf(log_W, -5, 2).sum()


def seattle():
    start = jnp.full(2, -5.0)
    joint = clock(
        lambda: sunjax.sample_joint(KEY, build, start, DATA.y, 1000, log_prior=log_prior), 1
    )
    fitted = clock(lambda: sunjax.fit_W(KEY, build(start), DATA.y), 1)
    fixed = clock(lambda: sunjax.sample_posterior(KEY, fitted.result.model, DATA.y, 1000))
    row = {
        "first s": joint.first,
        "first / (fit_W + sample_posterior)": joint.first / (fitted.first + fixed.first),
        "later s": joint.seconds,
        "later / sample_posterior": joint.seconds / fixed.seconds,
    }
    if peers.installed("numpyro"):
        chain = peers.nuts_on(
            lambda x: log_prior(x) + sunjax.ep_smoother(build(x), DATA.y).log_likelihood, 200, 500
        )
        nuts = clock(lambda: chain(KEY, start), 1)
        theirs = peers.fewest_effective(nuts.result) / nuts.seconds
        row |= {"NUTS, effective a second": theirs, "times NUTS": 1000 / joint.seconds / theirs}
    yield row


def tables(options):
    yield "1,000 joint draws of two variances on Seattle, float32", seattle()
