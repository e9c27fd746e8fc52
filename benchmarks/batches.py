"""Does a batch of small filters cost as little per particle and step as one large filter?"""

import jax
import numpy as np
from common import KEY, measure
from series import cac40

import sunjax


def compare(path, num_series):
    model, y = cac40(path)
    keys = jax.random.split(KEY, num_series)
    # Each series is the same days in another order, so members resample at different steps.
    orders = np.random.default_rng(0).permuted(np.tile(np.arange(len(y)), (num_series, 1)), axis=1)

    def member(key, F, y):
        return sunjax.run_filter(key, model.replace(F=F), y, sunjax.RaoBlackwell(1000))

    batch, single = (keys, model.F[orders], y[orders]), None
    for name, particles, function, arguments in (
        ("one filter", 100_000, sunjax.run_filter, (KEY, model, y, sunjax.RaoBlackwell(100_000))),
        ("jax.vmap", 1000 * num_series, jax.vmap(member), batch),
        ("map_batch", 1000 * num_series, lambda *a: sunjax.map_batch(member, *a), batch),
    ):
        timing = measure(function, *arguments)
        each = timing.seconds / particles / len(y) * 1e9
        single = single or each
        yield {
            "run": name,
            **timing.columns,
            "ns per particle and step": each,
            "ratio": each / single,
        }


def tables(options):
    count = 100 if options.quick else 1000
    yield (
        f"RaoBlackwell on {count:,} series of 1,000 particles, and on one of 100,000",
        compare(options.cac40, count),
    )
