"""Is the true state's rank among the draws uniform, over many series simulated from the prior?"""

import jax
import numpy as np
from common import KEY

import sunjax


def tables(options):
    from tests import cases, oracles

    count, (n, m, p) = 300 if options.quick else 1000, (12, 2, 2)
    model = cases.build(cases.random_model(0, n, m, p)[0])
    truth = jax.vmap(sunjax.simulate, (0, None))(jax.random.split(KEY, count), model)
    methods = {
        "sample_smoothing, 4 blocks": lambda key, y: (
            sunjax.sample_smoothing(key, model, y, 99, num_blocks=4).samples
        ),
        "sample_posterior": lambda key, y: sunjax.sample_posterior(key, model, y, 99).samples,
        "sample_filtering": lambda key, y: sunjax.sample_filtering(key, model, y, 99).samples,
    }
    for kind in sunjax.Bootstrap, sunjax.Optimal, sunjax.RaoBlackwell, sunjax.Lookahead:
        methods[kind.__name__] = lambda key, y, kind=kind: (
            sunjax.run_filter(key, model, y, kind(1000), num_draws=99).draws
        )

    def row(name, infer):
        draws = sunjax.map_batch(infer, jax.random.split(jax.random.key(1), count), truth.y)
        ranks = ((np.asarray(draws) < np.asarray(truth.states)[:, None]).sum(1) + 0.5) / 100
        p_values = [oracles.uniformity(column, 10) for column in ranks.reshape(count, -1).T]
        return {
            "method": name,
            "least p-value, Bonferroni-adjusted": min(1.0, float(min(p_values)) * n * p),
        }

    yield (
        f"Calibration over {count:,} series with n = {n}, m = {m}, p = {p}",
        (row(*x) for x in methods.items()),
    )
