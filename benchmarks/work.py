"""What `accelerator.py` runs and `launches.py` compiles, as functions of (key, model, y).

Each returns an array of like values, which are NaN unless the result is `ok`.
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
    """Its copies each have another day's rain turned round."""
    data = sunjax.datasets.seattle_rain()
    y = data.y[:n] if copies is None else abs(data.y[:n] - np.eye(n)[np.arange(copies) % n])
    key = jax.random.key(0) if copies is None else jax.random.split(jax.random.key(0), copies)
    return key, sunjax.regression(data.X[:n], W=0.01), jnp.asarray(y, float)


def wards(count, n=40):
    """Monthly counts, each series with its own level and its own size of season."""
    import pandas as pd  # The environment of launches.py has none.

    random, (ward, t) = np.random.default_rng(0), np.indices((count, n))
    z = random.normal(2.5, 1, (count, 1)) + 0.06 * random.normal(size=t.shape).cumsum(1)
    z += random.normal(0.2, 0.1, (count, 1)) * np.sin(t * np.pi / 6)
    month = pd.date_range("2020", periods=n, freq="MS")[t.ravel()]
    cases = random.poisson(random.gamma(20, np.exp(z) / 20)).ravel()
    return pd.DataFrame({"month": month, "ward": ward.ravel(), "cases": cases})


def part(size, share):
    return max(round(size * share), 2)


def checked(result, value):
    return jnp.where(result.ok, value(result), jnp.nan)


def filtered(method):
    return lambda *a: checked(sunjax.run_filter(*a, method), lambda x: x.log_likelihood)


def drawn(sampler, count):
    return lambda *a: checked(sampler(*a, count), lambda x: x.samples[:, -1].mean(0))


def fitted(key, model, y):
    return checked(sunjax.fit_W(key, model, y), lambda x: x.log_likelihood.value)


def jointly(count):
    def run(key, model, y, count):
        def build(x):
            return model.replace(W=jnp.diag(jnp.exp(2 * x)))

        def log_prior(x):
            return jax.scipy.stats.norm.logpdf(x, -3).sum()

        return sunjax.sample_joint(key, build, np.full(2, -3.0), y, count, log_prior=log_prior)

    return drawn(run, count)


def closed_forms(key, model, y):
    law = sunjax.sun_filter(model, y).filtering(1)
    return jnp.append(law.mean(), law.log_prob(model.a0))


def boxes(key, model, y):
    box = key, model.a0, model.V, model.a0 - 1, model.a0 + 2, 500
    mean = sunjax.truncated_normal(*box).samples.mean(0)
    return jnp.append(mean, sunjax.log_box_probability(*box).value)


def simulated(key, model, y):
    ahead = sunjax.forecast(key, model, jnp.zeros((500, 2)))
    bands = sunjax.predictive_bands(key, model, sunjax.ep_smoother(model, y))
    return jnp.append(ahead.states.mean(0), bands.mean), sunjax.simulate(key, model).states[0] / 10


def reported(key, model, y):
    frame = {"rain": sunjax.datasets.seattle_rain().y[:200]}
    effect = sunjax.impact(
        "rain ~ level()", frame, start=150, seed=int(jax.random.key_data(key)[0])
    )
    return checked(effect, lambda x: np.r_[x.analysis.summary()["mean"], x.effects()["mean"]])


def rated(key, model, y):
    first, second, won = np.random.default_rng(0).integers(0, [[6], [6], [2]], (3, 200))
    found = sunjax.rate(first, second + 6, won, times=np.arange(200), W=0.01, P0=1)
    return checked(found, lambda x: x.predictive_prob)


METHODS = sunjax.Bootstrap, sunjax.Optimal, sunjax.RaoBlackwell, sunjax.Lookahead
CALLS = {method.__name__: filtered(method(500)) for method in METHODS} | {
    "EKF": filtered(sunjax.EKF()),
    "ep_smoother": lambda _, *a: checked(sunjax.ep_smoother(*a), lambda x: x.mean),
    "its gradient": jax.jit(
        lambda _, model, y: jax.grad(lambda x: sunjax.ep_smoother(x, y).log_likelihood)(model).W
    ),
    "likelihood": lambda *a: checked(sunjax.log_marginal_likelihood(*a), lambda x: x.value),
    "spread_draws": lambda *a: (
        sunjax.spread_draws(sunjax.log_marginal_likelihood, *a, num_samples=1000).value
    ),
    "loo": lambda _, *a: jnp.nansum(sunjax.loo(*a).log_prob, 1),
    "residuals": lambda *a: jnp.nansum(sunjax.residuals(*a).log_prob, 1),
    "forecast and bands": lambda *a: jnp.concatenate(simulated(*a)),
    "closed forms": closed_forms,
    "boxes": boxes,
    "sample_filtering": drawn(sunjax.sample_filtering, 200),
    "infer and impact": reported,
    "rate": rated,
}


def batch(function, count, n, copies=False):
    """With its arguments, and the number of its states, which sets its floor."""
    arguments = seattle(n, count if copies else None)
    function = jax.vmap(function, (0, None, 0)) if copies else function
    return function, arguments, 2 * count * arguments[2].shape[-1] * (1000 if copies else 1)


def sized(make, full, n=None, least=500):
    return lambda share: batch(make(count := max(round(full * share), least)), count, n)


def many_counts(share):
    """The gradient in the loadings of 200 count series on five states, over many trials."""
    random, trials = np.random.default_rng(0), part(1024, share)
    F, states = 0.4 * random.normal(size=(200, 5)), random.normal(size=(trials, 100, 5))
    y = random.poisson(np.exp(0.1 * states.cumsum(1) @ F.T - 1))

    def total(F, y):
        model = sunjax.DynamicProbit(F, 1.0, 0.01, 1, 0, 1, offset=-1.0, outcome=sunjax.Poisson())
        return jax.vmap(lambda y: sunjax.ep_likelihood(model, y.T).value)(y).mean()

    arguments = jax.random.key(0), np.float32(F), np.float32(y.mT)  # Time is y's last axis.
    return lambda _, F, y: jax.grad(total)(F, y)[0], arguments, y.size


# Each takes a share of its full size.
BATCHES = {
    "rao_blackwell": sized(lambda count: filtered(sunjax.RaoBlackwell(count)), 10**6),
    "lookahead": sized(lambda count: filtered(sunjax.Lookahead(count, k=2)), 10**6),
    "filters": lambda x: batch(filtered(sunjax.RaoBlackwell(1000)), part(1000, x), 365, True),
    "fits": lambda x: batch(fitted, part(256, x), 365, True),
    "posterior": sized(lambda count: drawn(sunjax.sample_posterior, count), 10**4),
    "exact": sized(lambda count: drawn(sunjax.sample_smoothing, count), 10**5, 241),
    "joint": sized(jointly, 10**4, 365),
    "many_counts": many_counts,
}
