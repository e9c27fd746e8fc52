"""How fast is a jitted value and gradient of EP's likelihood, as in a training loop?

Each job runs in a process of its own, with this package and with that of `--baseline`. A baseline
without `ep_likelihood` differentiates `ep_smoother`. The floor is a plain Kalman filter.
"""

import json
import sys

import jax
import jax.numpy as jnp
import jobs
import numpy as np
from common import measure

import sunjax

SMALL_STEP = 0.01  # The sd of what an optimiser's step adds to each parameter.


def draw(random, outcome, signal):
    if outcome == "counts":
        return random.poisson(np.exp(signal))
    z = signal + random.normal(size=signal.shape)
    return z if outcome == "measurements" else z > 0


OUTCOMES = {"counts": sunjax.Poisson, "yes or no": sunjax.Binary, "measurements": sunjax.Continuous}


def factors(outcome, series=200, trials=16, steps=100, p=5):
    """Many series on a few states: a `build`, its parameters and y."""
    random = np.random.default_rng(0)
    F, states = 0.4 * random.normal(size=(series, p)), [random.normal(size=(trials, p))]
    for _ in range(steps):
        states.append(0.95 * states[-1] + 0.1**0.5 * random.normal(size=(trials, p)))
    y = draw(random, outcome, np.stack(states[1:], 1) @ F.T - 1)

    def build(x):
        kind = OUTCOMES[outcome]()
        return sunjax.DynamicProbit(x["F"], x["G"], 0.1, 1, 0, 1, offset=x["offset"], outcome=kind)

    return build, {"F": F, "G": 0.95 * np.eye(p), "offset": np.full(series, -1.0)}, y


def single_series(outcome, count=256, steps=104):
    random = np.random.default_rng(0)
    y = draw(random, outcome, 1 + 0.1 * random.normal(size=(count, steps)).cumsum(1))

    def build(x):
        return sunjax.level(jnp.exp(x["W"])).replace(outcome=OUTCOMES[outcome]())

    return build, {"W": np.log(0.01)}, y


def judges(items=45, steps=5000):
    """Each item has a drifting state of its own, and all share one more."""
    random = np.random.default_rng(0)
    F = np.c_[np.eye(items), np.ones(items)]
    y = draw(random, "yes or no", 0.03 * random.normal(size=(1, steps, items + 1)).cumsum(1) @ F.T)

    def build(x):
        return sunjax.DynamicProbit(F, 1.0, jnp.exp(x["W"]), 1, 0, 1)

    return build, {"W": np.full(items + 1, np.log(0.001))}, y


JOBS = {
    "200 counts on five states": lambda: factors("counts"),
    "the same with yes or no": lambda: factors("yes or no"),
    "2,000 counts on five states": lambda: factors("counts", 2000),
    "256 single count series": lambda: single_series("counts"),
    "the same with measurements": lambda: single_series("measurements"),
    "45 items with 46 states": judges,
}
TOO_LARGE_FOR_A_BASELINE = "2,000 counts on five states", "45 items with 46 states"


def plain_kalman_filter(x, y):
    """The summed log likelihood of measured levels."""

    def step(state, y):
        mean, variance = state[0], state[1] + jnp.exp(x["W"])
        error, total = y - mean, variance + 1
        log_density = -(jnp.log(2 * np.pi * total) + error**2 / total) / 2
        return (mean + variance / total * error, variance / total), log_density

    first = jnp.zeros(()), sunjax.level(1.0).P0[0, 0]
    return jax.vmap(lambda y: jax.lax.scan(step, first, y)[1].sum())(y).sum()


def run_job(name):
    build, params, y = JOBS[name]()
    random = np.random.default_rng(1)
    moved = jax.tree.map(lambda x: x + SMALL_STEP * random.normal(size=np.shape(x)), params)
    params, moved, y = jax.tree.map(np.float32, (params, moved, y))

    def total(x, y, sites=None):
        def one(y, sites):
            if not hasattr(sunjax, "ep_likelihood"):
                return sunjax.ep_smoother(build(x), y).log_likelihood, None
            return sunjax.ep_likelihood(build(x), y, start=sites)[:2]

        values, sites = jax.vmap(one)(y, sites)
        return values.sum(), sites

    step = jax.value_and_grad(total, has_aux=True)
    cold = measure(step, moved, y)
    (value, sites), gradient = cold.result
    slope = float(jax.tree.leaves(gradient)[0].ravel()[0])
    row = {"value": f"{value:.2f}", "a slope": f"{slope:.4f}", **cold.columns}
    if sites is not None and name not in TOO_LARGE_FOR_A_BASELINE:
        row["with start="] = measure(step, moved, y, cold.program(params, y)[0][1]).seconds
    if "measurements" in name:
        row["floor"] = measure(jax.value_and_grad(plain_kalman_filter), moved, y).seconds
    return row


def rows(options):
    for name in JOBS:
        yield {"job": name, **json.loads(jobs.in_new_process(options, [__file__, name]))}
        if options.baseline and name not in TOO_LARGE_FOR_A_BASELINE:
            text = jobs.in_new_process(options, [__file__, name], baseline=True)
            yield {"job": "baseline", **json.loads(text)}


def tables(options):
    yield "A jitted value and gradient", rows(options)


if __name__ == "__main__":
    print(json.dumps(run_job(sys.argv[1])))
