"""What do the likelihood and its gradient cost, against n and against dense orthant methods?"""

import time

import jax
import numpy as np
import peers
from common import KEY, measure
from series import cac40, seattle

import sunjax


def value(key, model, y):
    return sunjax.log_marginal_likelihood(key, model, y).value


def against_n(sizes):
    for n in sizes:
        alone, both = (measure(f, KEY, *seattle(n)) for f in (value, jax.value_and_grad(value, 1)))
        yield {
            "n": n,
            "value s": alone.seconds,
            "with gradient s": both.seconds,
            "ratio": both.seconds / alone.seconds,
            "value MB": alone.megabytes,
            "with gradient MB": both.megabytes,
            "compile s": alone.compile,
            "with gradient compile s": both.compile,
        }


def orthant(path):
    from tests.oracles import quadrature

    model, y = cac40(path)
    exact, smooth = (
        quadrature(model, y, limit=11, points=321).log_likelihood,
        sunjax.sun_smoother(model, y),
    )
    dense = KEY, np.zeros(len(y)), smooth.Gamma, smooth.gamma
    for name, timing in (
        (
            "log_marginal_likelihood, 10,000 draws",
            measure(lambda *a: sunjax.log_marginal_likelihood(*a, 10_000), KEY, model, y),
        ),
        (
            "log_box_probability, 10,000 draws",
            measure(lambda *a: sunjax.log_box_probability(*a[:3], -np.inf, a[3], 10_000), *dense),
        ),
    ):
        error, stderr = float(timing.result.value) - exact, float(timing.result.stderr)
        yield {"method": name, "error": error, "stderr": stderr, **timing.columns}
    ep = measure(sunjax.ep_smoother, model, y)
    yield {"method": "ep_smoother", "error": float(ep.result.log_likelihood) - exact, **ep.columns}
    start = time.perf_counter()
    error = peers.scipy_log_orthant(smooth.gamma, smooth.Gamma, 0) - exact
    yield {"method": "SciPy, float64", "error": error, "seconds": time.perf_counter() - start}


def tables(options):
    yield "The log likelihood of CAC40, float32", orthant(options.cac40)
    sizes = [1000, 10_000] if options.quick else [1000, 10_000, 100_000]
    yield "The likelihood and its gradient in all matrices, 1,000 draws, float32", against_n(sizes)
