"""The work that a GPU is for. Each entry takes a share of its full size, and gives a function and
its arguments (key, model, y). The function's first result is an array of like values to compare.
"""

import jax
import jax.numpy as jnp
import numpy as np

import sunjax


def small_problem():
    """Eight steps of two correlated series, with a gap and with every matrix varying."""
    random = np.random.default_rng(0)
    F, G = random.normal(size=(8, 2, 2)), 0.8 * np.eye(2) + random.normal(0, 0.1, (8, 2, 2))
    model = sunjax.DynamicProbit(F, G, 0.2, [[1, 0.3], [0.3, 1]], np.zeros(2), 1.0)
    y = np.where(np.arange(16).reshape(8, 2) == 5, np.nan, random.integers(0, 2, (8, 2)))
    return jax.random.key(0), model, jnp.asarray(y)


def seattle(n=None, copies=None):
    """Its copies are the same days' rain, each begun at another."""
    data = sunjax.datasets.seattle_rain()
    y = data.y[:n] if copies is None else np.stack([np.roll(data.y, i)[:n] for i in range(copies)])
    key = jax.random.key(0) if copies is None else jax.random.split(jax.random.key(0), copies)
    return key, sunjax.regression(data.X[:n], W=0.01), jnp.asarray(y, float)


def part(size, share):
    return max(round(size * share), 2)


def one_filter(method):
    return lambda *a: sunjax.run_filter(*a, method).mean[-1], seattle()


def filters(share):
    def one(key, model, y):
        return sunjax.run_filter(key, model, y, sunjax.RaoBlackwell(1000)).mean[-1]

    return jax.vmap(one, (0, None, 0)), seattle(365, part(1000, share))


def fits(share):
    def one(key, model, y):
        return jnp.diag(sunjax.fit_W(key, model, y).model.W) ** 0.5

    return jax.vmap(one, (0, None, 0)), seattle(365, part(256, share))


def draws(sampler, count, n):
    return lambda *a: sampler(*a, count).samples[:, -1].mean(0), seattle(n)


def joint(share):
    def run(key, model, y):
        def build(x):
            return model.replace(W=jnp.diag(jnp.exp(2 * x)))

        options = {"log_prior": lambda x: jax.scipy.stats.norm.logpdf(x, -3).sum()}
        found = sunjax.sample_joint(
            key, build, jnp.full(2, -3.0), y, max(part(10**4, share), 500), **options
        )
        return found.samples[:, -1].mean(0)

    return run, seattle(365)


BATCHES = {
    "rao_blackwell": lambda share: one_filter(sunjax.RaoBlackwell(part(10**6, share))),
    "lookahead": lambda share: one_filter(sunjax.Lookahead(part(10**6, share), k=2)),
    "filters": filters,
    "fits": fits,
    "posterior": lambda share: draws(sunjax.sample_posterior, max(part(10**4, share), 500), None),
    "exact": lambda share: draws(sunjax.sample_smoothing, max(part(10**5, share), 500), 241),
    "joint": joint,
}
