"""Is the likelihood's stderr honest with correlated outcomes, and what do steps and items cost?"""

import jax
import jax.numpy as jnp
import numpy as np
import series
from common import KEY, in_turn, measure
from scipy import special

import sunjax


def by_quadrature(correlation, y):
    f, ones = np.linspace(-9, 9, 6001), y.sum(1)[:, None]
    t = (correlation / (1 - correlation)) ** 0.5 * f
    each = ones * special.log_ndtr(t) + (y.shape[1] - ones) * special.log_ndtr(-t) - f * f / 2
    return (special.logsumexp(each, 1) + np.log((f[1] - f[0]) / (2 * np.pi) ** 0.5)).sum()


def honesty(keys):
    """300 independent steps of m outcomes, all with one correlation."""
    for m in 1, 2, 6, 10:
        for correlation in (0.5, 0.8, 0.95) if m > 1 else (0.5,):
            V = correlation + (1 - correlation) * np.eye(m)
            model = sunjax.DynamicProbit(np.eye(m), 0.0, 0.0, V, 0.0, 1.0)
            y = np.random.default_rng(0).multivariate_normal(np.zeros(m), V, 300) > 0
            exact, each = by_quadrature(correlation, y), jax.random.split(KEY, keys)
            value, stderr, ok = np.transpose(
                [sunjax.log_marginal_likelihood(x, model, y) for x in each]
            )
            yield {
                "m": m,
                "correlation": correlation,
                "EP's error": float(sunjax.ep_smoother(model, y).log_likelihood - exact),
                "mean stderr": stderr.mean(),
                "root mean square error": np.mean((value - exact) ** 2) ** 0.5,
                "largest error in stderr": np.max(abs(value - exact) / stderr),
                "ok": int(ok.sum()),
            }


def steps():
    model, y = series.seattle()
    kinds = sunjax.Bootstrap, sunjax.Optimal, sunjax.RaoBlackwell, sunjax.Lookahead
    for method in sunjax.EKF(), *(kind(1000) for kind in kinds):

        def by_steps(model, y, method=method):
            def step(state, t):
                return sunjax.filter_step(KEY, model.at(t), y[t], method, state)

            start = sunjax.start_filter(KEY, model.at(0), method)
            return jax.lax.scan(step, start, jnp.arange(len(y)))

        whole = measure(
            lambda *x, method=method: sunjax.run_filter(KEY, *x, method), model, y, repeats=1
        )
        ours, theirs = in_turn(measure(by_steps, model, y, repeats=1), whole, rounds=8)
        yield {"method": type(method).__name__, "seconds": ours, "/ run_filter": ours / theirs}


def items():
    def value(loadings, y):
        model = sunjax.shared_factor(sunjax.ar1(0.9, 0.19), loadings)
        return sunjax.ep_smoother(model, y).log_likelihood

    first = None
    for m in 20, 160:
        loadings = np.random.default_rng(0).uniform(0.5, 1.5, m)
        y = sunjax.simulate(KEY, sunjax.shared_factor(sunjax.ar1(0.9, 0.19), loadings), 200).y
        seconds = measure(jax.value_and_grad(value), loadings, y).seconds
        yield {"items": m, "seconds": seconds, "/ 20 items": seconds / (first := first or seconds)}


def tables(options):
    yield "A scan of filter_step on Seattle, with 1,000 particles", steps()
    yield "EP's value and gradient for one factor over 200 steps", items()
    yield "log_marginal_likelihood over many keys", honesty(5 if options.quick else 20)
