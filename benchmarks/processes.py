"""Is a Gaussian process linear in its steps, and do the intervals of `matern()` cover?"""

import jax
import jax.numpy as jnp
import numpy as np
from common import measure

import sunjax


def cost(n):
    """Of the likelihood and its gradient, for measurements at uneven times."""
    random = np.random.default_rng(0)
    times = random.exponential(size=n).cumsum()
    y = np.float32(np.sin(times / 10) + random.normal(size=n))

    def log_likelihood(logs, y):
        piece = sunjax.matern(*jnp.exp(logs), times=times)
        return sunjax.ep_likelihood(piece.replace(outcome=sunjax.Continuous()), y).value

    return {"n": n, **measure(jax.value_and_grad(log_likelihood), jnp.array([0, 2.0]), y).columns}


def coverage(count, n=120, sd=2, length=5, noise=0.5):
    """The share of 90% intervals that hold the truth, over series with the same parameters."""
    of_signal, of_parameters, flagged = [], [], 0
    for seed in range(count):
        random = np.random.default_rng(seed)
        times = np.sort(random.uniform(0, 100, n))
        distance = 3**0.5 * abs(times - times[:, None]) / length
        cov = sd**2 * (1 + distance) * np.exp(-distance)
        signal = random.multivariate_normal(np.full(n, 10), cov)
        frame = {"t": times, "y": signal + noise * random.normal(size=n)}
        result = sunjax.infer("y ~ matern()", frame, time="t", seed=seed)
        fitted, table, truth = result.fitted(), result.summary(), [10, sd, length, noise]
        of_signal.append(((fitted.lower < signal) & (signal < fitted.upper)).mean())
        of_parameters.append((table.lower < truth) & (truth < table.upper))
        flagged += not result.ok
    shares = dict(zip(table.index, np.mean(of_parameters, 0).tolist(), strict=True))
    yield {"series": count, "signal": np.mean(of_signal), **shares, "flagged": flagged}


def tables(options):
    sizes = [10**4, 10**5] if options.quick else [10**4, 10**5, 10**6]
    yield "A jitted value and gradient of matern", map(cost, sizes)
    yield "The coverage of matern()", coverage(20 if options.quick else 100)
