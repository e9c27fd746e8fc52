"""Is the true state's rank among the draws uniform, over many series simulated from the prior?"""

import jax
import numpy as np
from common import KEY

import sunjax


def panel_coverage(count):
    X = np.random.default_rng(0).normal(size=(40, 50, 1))

    def build(log_W, X):
        return sunjax.regression(X, W=jax.numpy.exp(log_W), P0=0.5)

    simulate = jax.jit(jax.vmap(lambda key, X: sunjax.simulate(key, build(np.log(0.05), X)).y))
    ys = (simulate(jax.random.split(jax.random.key(i), len(X)), X) for i in range(count))
    fits = [sunjax.fit(KEY, build, -2.0, y, panel=X) for y in ys]
    scores = np.array([(x.params - np.log(0.05)) / x.stderr for x in fits], float)
    covered = float((np.abs(scores) < 1.645).mean())
    yield {
        "panels": count,
        "90% intervals cover": covered,
        "sd of the z-scores": float(scores.std()),
    }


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
    yield "Standard errors of log W in panels of 40 × 50", panel_coverage(count // 5)
