"""Do groups and series agree with NUTS, how well do they forecast, and how do they scale?"""

import json
import resource
import sys
import time

import jax
import jax.numpy as jnp
import jobs
import numpy as np
import pandas as pd
import peers
from common import KEY
from hospital import FORMULA
from work import wards

import sunjax


def nuts(model):
    import numpyro

    kernel = numpyro.infer.NUTS(
        model, target_accept_prob=0.9, init_strategy=numpyro.infer.init_to_feasible
    )
    chain = numpyro.infer.MCMC(kernel, num_warmup=500, num_samples=3000, progress_bar=False)
    chain.run(KEY)
    return jax.device_get(chain.get_samples())


def errors(name, table, draws):
    """Of the means in NUTS's sds, and of the intervals' widths as a ratio."""
    error = abs(np.asarray(table["mean"]) - draws.mean(0)) / draws.std(0)
    ratio = np.asarray(table["upper"] - table["lower"]) / np.ptp(
        np.quantile(draws, [0.05, 0.95], 0), 0
    )
    return {"of": name, "largest error": float(error.max()), "width": float(np.median(ratio))}


def prior_mean(result, name):
    return float(result.summary().prior[name].removeprefix("Exponential(mean ")[:-1])


def fixed_groups(outcome):
    from numpyro import deterministic, distributions, sample

    random, g = np.random.default_rng(0), np.repeat(np.arange(20), 15)
    x, (a, b) = random.normal(size=300), random.normal(size=(2, 20))[:, g]
    z = 0.3 + 0.7 * a + (0.5 + 0.4 * b) * x
    y = random.poisson(np.exp(z)) if outcome == "poisson" else 1 * (random.logistic(z) > 0)
    result = sunjax.infer("y ~ x + (x || g)", {"y": y, "x": x, "g": g}, outcome=outcome)
    rates = 1 / np.array([prior_mean(result, f"sd({name}|g)") for name in "1x"])

    def model():
        shared, sd = (
            sample("shared", distributions.Normal(0, 5).expand([2])),
            sample("sd", distributions.Exponential(rates)),
        )
        own = deterministic("own", sd * sample("e", distributions.Normal().expand([20, 2])))
        z = ((shared + own[g]) * np.c_[np.ones(300), x]).sum(1)
        is_count = outcome == "poisson"
        sample(
            "y",
            distributions.Poisson(jnp.exp(z)) if is_count else distributions.BernoulliLogits(z),
            obs=y,
        )

    draws, groups = nuts(model), result.groups("g").stack(0)
    yield errors(f"{outcome}: the summary", result.summary(), np.c_[draws["shared"], draws["sd"]])
    yield errors(f"{outcome}: the groups", groups, draws["own"].reshape(-1, 40))


def polls(path):
    from numpyro import deterministic, distributions, sample

    frame = pd.read_csv(path).sort_values("date").assign(poll=lambda x: range(len(x)))
    frame["day"] = (pd.to_datetime(frame.date) - pd.Timestamp(frame.date.min())).dt.days
    formula = "labor ~ level() + (1 | pollster) + (1 | poll)"
    result = sunjax.infer(formula, frame, time="date", trials="asked")
    house, gaps = frame.pollster.factorize(sort=True)[0], np.diff(frame.day, prepend=0) ** 0.5

    def model():
        sd = sample("sd", distributions.Exponential(np.array([frame.day.max() ** 0.5 / 2, 1, 1])))
        steps, noise = sample("e", distributions.Normal().expand([2, len(frame)]))
        own = deterministic("own", sd[1] * sample("houses", distributions.Normal().expand([5])))
        z = sample("first", distributions.Normal(0, 5)) + sd[0] * (gaps * steps).cumsum()
        z += own[house] + sd[2] * noise
        odds = jax.scipy.special.log_ndtr(z) - jax.scipy.special.log_ndtr(-z)
        sample("y", distributions.BinomialLogits(odds, frame.asked.values), obs=frame.labor.values)

    yield errors("polls: house effects", result.groups("pollster")["Intercept"], nuts(model)["own"])


def nested(has_shared_level, drift=0.12, count=8, n=40):
    """Poisson counts, under the manual's law of the series' parameters."""
    from numpyro import deterministic, distributions, sample

    random, (g, t) = np.random.default_rng(0), np.indices((count, n)).reshape(2, -1)
    x, walks = random.normal(size=(count, n)), random.normal(size=(count + 1, n)).cumsum(1)
    z = random.normal(1, 0.7, (count, 1)) + drift * walks[1:] + 0.1 * has_shared_level * walks[0]
    y = random.poisson(np.exp(z + 0.3 * x))
    formula = "y ~ x + (level() | g)" + " + level()" * has_shared_level
    frame = {"y": y.ravel(), "x": x.ravel(), "g": g, "t": t}
    result = sunjax.infer(formula, frame, time="t", outcome="poisson")
    rates = 1 / np.array([prior_mean(result, f"sd({name}|g)") for name in ("1", "level")])

    def model():
        median = sample("median", distributions.Exponential(rates))
        scales = sample("scales", distributions.LogNormal(np.log(0.35), 0.7).expand([2]))
        slope = sample("slope", distributions.Normal(0, 0.7))
        e = sample(
            "spread",
            distributions.MultivariateStudentT(5, jnp.zeros(2), jnp.eye(2)).expand([count]),
        )
        parts = e * scales  # Of the first level, and of the drift.
        sd = median * jnp.exp(parts.at[:, 0].add(slope * parts[:, 1]))
        steps = sample("steps", distributions.Normal().expand([count + 1, n + 1]))
        own = deterministic("own", sd[:, :1] * steps[1:, :1] + sd[:, 1:] * steps[1:, 1:].cumsum(1))
        first, slope = sample("shared", distributions.Normal(np.array([np.log(y.mean()), 0]), 5))
        shared = has_shared_level * sample("drift", distributions.Exponential(rates[1]))
        mean = jnp.exp(first + shared * steps[0, 1:].cumsum() + own + slope * x)
        sample("y", distributions.Poisson(deterministic("mean", mean)), obs=y)

    draws, table = nuts(model), result.summary()
    yield errors(f"{formula}, drifting by {drift}: x", table.loc[["x"]], draws["shared"][:, 1:])
    yield errors("its medians", table.loc[["sd(1|g)", "sd(level|g)"]], draws["median"])
    yield errors(
        "its levels", result.components()["level()|g"], draws["own"].reshape(-1, count * n)
    )
    yield errors("its means", result.fitted(), draws["mean"].reshape(-1, count * n))


def against_nuts(options):
    yield from (*fixed_groups("poisson"), *fixed_groups("logit"), *nested(False), *nested(True))
    yield from nested(False, drift=0)
    if options.polls:
        yield from polls(options.polls)


def influenza(cases, districts):
    frame = pd.read_csv(cases).melt("week", var_name="district", value_name="cases")
    frame = frame.merge(pd.read_csv(districts, dtype={"district": str}))
    formula, start = "cases ~ season(52, harmonics=1) + ar1() + (ar1() | district)", time.time()
    options = {"outcome": "negative_binomial", "exposure": "population_share"}
    result, fitted = sunjax.infer(formula, frame, time="week", **options), time.time()
    loss = -result.backtest(1, start=312).log_score.mean()
    yield {
        "ok": bool(result.ok),
        "one-step log loss": loss,
        "fit s": fitted - start,
        "backtest s": time.time() - fitted,
    }


def scaling(options):
    """Each in a new process, with no compilation cache."""
    for count in (250, 2500) if options.quick else (2500, 25_000):
        yield json.loads(jobs.in_new_process(options, [__file__, str(count)]))


def tables(options):
    if peers.installed("numpyro"):
        yield "Against NUTS: errors in posterior sds", against_nuts(options)
    if options.influenza:
        yield "Influenza in 140 districts, over the last 104 weeks", influenza(*options.influenza)
    yield "Series of 40 monthly counts", scaling(options)


def time_wards(count):
    frame = wards(count)
    start = time.time()
    result = sunjax.infer(FORMULA, frame, time="month", outcome="negative_binomial")
    fitted = time.time()
    result.forecast(12)
    return {
        "series": count,
        "ok": bool(result.ok),
        "effective draws": round(result.effective_draws),
        "infer s": fitted - start,
        "forecast s": time.time() - fitted,
        "MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
    }


if __name__ == "__main__":
    print(json.dumps(time_wards(int(sys.argv[1]))))
