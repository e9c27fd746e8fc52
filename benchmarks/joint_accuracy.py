"""Are joint draws right: by simulation from the prior, and against a long run of NUTS?"""

import jax
import jax.numpy as jnp
import numpy as np
import peers
from common import KEY
from jax.scipy.special import log_ndtr
from jax.scipy.stats import norm

import sunjax


def counts(x):
    outcome = sunjax.NegativeBinomial(jnp.exp(1.5 + 0.5 * x[2]), exposure=5)
    return sunjax.ar1(jnp.tanh(1 + 0.4 * x[0]), jnp.exp(-2 + 0.7 * x[1])).replace(outcome=outcome)


def calibration(name, build, k, count):
    """The parameters are standard normal."""
    from tests import oracles

    ranks, failed = [], 0
    for i in range(count):
        first, second, third = jax.random.split(jax.random.key(i), 3)
        x = jax.random.normal(first, (k,))
        states, y = sunjax.simulate(second, build(x), 50)
        draws = sunjax.sample_joint(third, build, np.zeros(k), y, 99, log_prior=norm.logpdf)
        below = np.c_[draws.params < x, draws.samples[:, 25] < states[25]]
        ranks.append((below.sum(0) + 0.5) / 100)
        failed += not draws.ok
    p_values = ", ".join(f"{oracles.uniformity(column, 10):.2f}" for column in np.transpose(ranks))
    return {
        "model": name,
        "series": count,
        "flagged": failed,
        "p-values, with a state last": p_values,
    }


def against_nuts(name, X, y, scale, size):
    """Drifting coefficients, whose sds have half-normal priors."""
    n, p = X.shape

    def log_prior(log_sd):
        return (norm.logpdf(jnp.exp(log_sd), scale=scale) + log_sd).sum()

    def build(log_sd):
        return sunjax.regression(X, W=jnp.exp(2 * log_sd))

    def paths(x):
        return 3**0.5 * x[1] + jnp.exp(x[0]) * jnp.cumsum(x[2:], 0)

    def log_posterior(x):
        signal = (X * paths(x)).sum(1)
        return log_prior(x[0]) + norm.logpdf(x[1:]).sum() + log_ndtr((2 * y - 1) * signal).sum()

    ours = sunjax.sample_joint(KEY, build, np.full(p, -2.0), y, 1000, log_prior=log_prior)
    chain = peers.nuts_on(log_posterior, 500, size)(KEY, jnp.zeros((n + 2, p)).at[0].set(-2))
    row = {"model": name, "ok": bool(ours.ok), "acceptance": float(ours.acceptance_rate)}
    for label, a, b in (
        ("sds", jnp.exp(ours.params), jnp.exp(chain[:, 0])),
        ("states", ours.samples[:, ::25], jax.vmap(paths)(chain)[:, ::25]),
    ):
        a, b = np.asarray(a, float), np.asarray(b, float)
        error = np.sqrt(a.var(0) / len(a) + b.var(0) / peers.effective_size(b))
        row[f"{label}: largest z"] = float(np.abs((a.mean(0) - b.mean(0)) / error).max())
        row[f"{label}: largest gap in sds"] = float(
            np.abs((a.mean(0) - b.mean(0)) / b.std(0)).max()
        )
    return row | {"NUTS, fewest effective": peers.fewest_effective(chain[:, 0])}


def hard_models(path):
    random = np.random.default_rng(0)
    X = np.column_stack([np.ones(300), random.normal(size=(300, 7))]) / 2
    states = np.cumsum(random.normal(size=X.shape) * np.repeat([0.1, 0], 4), 0)
    yield (
        "eight sds, four of them zero",
        X,
        1.0 * ((X * states).sum(1) > random.normal(size=300)),
        0.1,
    )
    if path is not None:
        table = np.genfromtxt(path, delimiter=",", names=True)
        X = np.column_stack([np.ones(len(table) - 12), table["spread"][:-12]])
        yield "recessions", X, table["recession"][12:], 0.5


def tables(options):
    count = 50 if options.quick else 200
    models = ("binary", lambda x: sunjax.level(jnp.exp(x[0] - 3), P0=0.5), 1), ("counts", counts, 3)
    yield "Ranks of the truth among 99 joint draws", (calibration(*x, count) for x in models)
    if peers.installed("numpyro") and not options.quick:
        rows = (against_nuts(*x, 3000) for x in hard_models(options.recession))
        yield "Means of 1,000 joint draws against 3,000 of NUTS on the states and parameters", rows
