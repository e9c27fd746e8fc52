"""How does a filter's cost grow with n, R, m, p and k?"""

from common import KEY, measure
from series import simulated

import sunjax

USUAL = {"n": 200, "R": 10_000, "m": 1, "p": 2, "k": 0}
CHANGES = {"n": [2000], "R": [1000, 1_000_000], "m": [2, 5, 10], "p": [10, 20], "k": [1, 2, 4, 10]}


def cost(sizes):
    n, R, m, p, k = sizes.values()
    timing = measure(sunjax.run_filter, KEY, *simulated(n, m, p), sunjax.Lookahead(R, k=k))
    return {**sizes, **timing.columns, "ns per particle and step": timing.seconds / n / R * 1e9}


def tables(options):
    changes = [
        {name: x}
        for name, values in CHANGES.items()
        for x in values[: 1 if options.quick else None]
    ]
    yield "Lookahead against size, float32", (cost(USUAL | change) for change in [{}, *changes])
