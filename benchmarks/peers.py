"""The peers, each set up as its own documentation advises. All are optional dependencies."""

import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr


def installed(name):
    if importlib.util.find_spec(name) is None:
        print(f"{name} is not installed, so its rows are left out.")
        return False
    return True


def cuthbert_bootstrap(num_particles, ess_threshold=None):
    """A jitted function (key, model, y) -> log likelihood, for m = 1, G = I and a diagonal W.

    It resamples systematically: at every step, or below a share of the effective sample size.
    Only the likelihood is returned, so XLA drops the particle history that cuthbert would store.
    """
    import cuthbert
    from cuthbert.smc import particle_filter
    from cuthbertlib.resampling import adaptive, systematic

    resampling = systematic.resampling
    if ess_threshold is not None:
        resampling = adaptive.ess_decorator(resampling, ess_threshold)

    @jax.jit
    def run(key, model, y):
        def noise(key, cov):
            return jnp.sqrt(jnp.diag(cov)) * jax.random.normal(key, model.a0.shape, cov.dtype)

        method = particle_filter.build_filter(
            init_sample=lambda key: model.a0 + noise(key, model.P0),
            propagate_sample=lambda key, theta, _: theta + noise(key, model.W),
            log_potential=lambda _, theta, row: log_ndtr(row @ theta),
            n_filter_particles=num_particles,
            resampling_fn=resampling,
        )
        first, rest = jax.random.split(key)
        rows = (2 * y - 1)[:, None] * model.F[:, 0]
        states = cuthbert.filter(method, rows, method.init_prepare(key=first), key=rest)
        return states.log_normalizing_constant[-1]

    return run


def scipy_log_orthant(gamma, Gamma, seed):
    """log Φ(gamma; Gamma) by SciPy's quasi-Monte Carlo rule, at its default tolerances."""
    from scipy.stats import multivariate_normal

    law = multivariate_normal(cov=np.asarray(Gamma, float), seed=seed)
    return float(law.logcdf(np.asarray(gamma, float)))


def numpyro_nuts(num_warmup, num_samples):
    """A jitted function (key, model, y) -> draws (R, n, p), from a non-centred NUTS chain."""
    import numpyro
    import numpyro.distributions as dist

    def posterior(model, y):
        shocks = numpyro.sample("shocks", dist.Normal().expand(model.F[:, 0].shape).to_event(2))
        scale = jnp.broadcast_to(jnp.diag(model.W), shocks.shape).at[0].add(jnp.diag(model.P0))
        theta = numpyro.deterministic("theta", model.a0 + jnp.cumsum(jnp.sqrt(scale) * shocks, 0))
        numpyro.factor("y", log_ndtr((2 * y - 1) * (model.F[:, 0] * theta).sum(1)).sum())

    @jax.jit
    def run(key, model, y):
        kernel = numpyro.infer.NUTS(posterior)
        chain = numpyro.infer.MCMC(
            kernel, num_warmup=num_warmup, num_samples=num_samples, progress_bar=False
        )
        chain.run(key, model, y)
        return chain.get_samples()["theta"]

    return run
