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


def numpyro_nuts(num_warmup, num_samples, log_prob=lambda y, x: log_ndtr((2 * y - 1) * x)):
    """A jitted function (key, model, y) -> draws (R, n, p), from a non-centred NUTS chain."""
    import numpyro
    import numpyro.distributions as dist

    def posterior(model, y):
        shocks = numpyro.sample("shocks", dist.Normal().expand(model.F[:, 0].shape).to_event(2))
        scale = jnp.broadcast_to(jnp.diagonal(model.W, 0, -2, -1), shocks.shape)
        scale = scale.at[0].add(jnp.diag(model.P0))
        theta = numpyro.deterministic("theta", model.a0 + jnp.cumsum(jnp.sqrt(scale) * shocks, 0))
        numpyro.factor("y", log_prob(y, (model.F[:, 0] * theta).sum(1)).sum())

    @jax.jit
    def run(key, model, y):
        kernel = numpyro.infer.NUTS(posterior)
        chain = numpyro.infer.MCMC(
            kernel, num_warmup=num_warmup, num_samples=num_samples, progress_bar=False
        )
        chain.run(key, model, y)
        return chain.get_samples()["theta"]

    return run


def psytrack_fit(X, y):
    """Drift variances on the probit's scale, and P(y = 1) at every trial. NaN in y is held out."""
    import psytrack

    seen = np.flatnonzero(~np.isnan(y))
    data = {"y": y[seen] + 1, "inputs": {"s1": X[seen, 1:2], "s2": X[seen, 2:3]}}
    if len(seen) < len(y):
        data["missing_trials"] = np.diff(seen, append=len(y)) - 1
    start = {"sigInit": 16, "sigma": [2**-4] * 3, "sigDay": None}
    best, _, weights, _ = psytrack.hyperOpt(data, start, {"bias": 1, "s1": 1, "s2": 1}, ["sigma"])
    # As in its own cross-validation, a trial that is held out has the weights of the one before.
    latest = np.maximum(np.searchsorted(seen, np.arange(len(y)), "right") - 1, 0)
    return (np.array(best["sigma"]) / 1.6) ** 2, 1 / (1 + np.exp(-(X * weights.T[latest]).sum(1)))


def kickscore_league(X, days, results, ahead=False):
    """Smooth the strengths. If `ahead`, refit each day and return the forecasts (n, 3) for it."""
    import kickscore

    model, days = kickscore.TernaryModel(margin=0.32), (days - days[0] + 1).astype(float)
    for column in range(X.shape[1]):
        kernel = kickscore.kernel.Constant(0.2) + kickscore.kernel.Wiener(4e-5, t0=0.0)
        model.add_item(str(column), kernel)
    sides = [[[str(j) for j in np.flatnonzero(row == sign)] for sign in (1, -1)] for row in X]
    forecasts = []
    for day in np.unique(days):
        today = np.flatnonzero(days == day)
        if ahead:
            forecasts += [model.probabilities(*sides[i], t=day)[::-1] for i in today]
        for i in today:
            model.observe(*sides[i][:: 1 if results[i] else -1], t=day, tie=results[i] == 1)
        if ahead or day == days[-1]:
            model.fit()
    return np.array(forecasts)


def kickscore_games(first, second, y, days, home, W, P0, margin):
    """A model that has observed these losses, draws and wins, and is not yet fitted."""
    import kickscore

    model = kickscore.TernaryModel(margin=margin)
    model.add_item("at home", kickscore.kernel.Constant(1.0))
    for a, b, result, day, at_home in zip(first, second, y, days, home, strict=True):
        for name in {str(a), str(b)} - model.item.keys():
            kernel = kickscore.kernel.Wiener(W, t0=float(day), var_t0=P0)
            model.add_item(name, kernel)
        sides = [str(a)] + ["at home"] * int(at_home), [str(b)]
        model.observe(*sides[:: 1 if result else -1], t=float(day), tie=result == 1)
    return model


def nuts_on(log_density, num_warmup, num_samples):
    """A jitted function (key, start) -> the draws of one chain."""
    from numpyro import infer

    @jax.jit
    def run(key, start):
        kernel = infer.NUTS(potential_fn=lambda x: -log_density(x))
        chain = infer.MCMC(
            kernel, num_warmup=num_warmup, num_samples=num_samples, progress_bar=False
        )
        chain.run(key, init_params=start)
        return chain.get_samples()

    return run


def effective_size(chain):
    from numpyro.diagnostics import effective_sample_size

    return effective_sample_size(np.asarray(chain)[None])


def fewest_effective(chain):
    return float(effective_size(chain).min())
