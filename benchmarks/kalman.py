"""How does a local level of 10,000 measurements compare with statsmodels?"""

import jax.numpy as jnp
import numpy as np
import peers
from common import KEY, clock

import sunjax


def build(logs):
    return sunjax.level(jnp.exp(logs[0]), P0=1e6).replace(
        V=jnp.exp(logs[1]), outcome=sunjax.Continuous()
    )


def against_statsmodels():
    from statsmodels.tsa.api import UnobservedComponents

    random = np.random.default_rng(0)
    y = np.cumsum(random.normal(0, 0.3, 10_000)) + random.normal(size=10_000)
    peer, model = UnobservedComponents(y, "llevel"), build(np.log([0.09, 1]))
    for name, ours, theirs in (
        ("smoothing", lambda: sunjax.ep_smoother(model, y), lambda: peer.smooth([1, 0.09]).llf),
        ("a fit", lambda: sunjax.fit(KEY, build, np.zeros(2), y), lambda: peer.fit(disp=False).llf),
    ):
        a, b = clock(ours), clock(theirs)
        yield {
            "work": name,
            "first s": a.first,
            "later s": a.seconds,
            "statsmodels s": b.seconds,
            "times faster": b.seconds / a.seconds,
        }


def tables(options):
    if peers.installed("statsmodels"):
        yield "A local level of 10,000 steps, in float32 against float64", against_statsmodels()
