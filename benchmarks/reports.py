"""One report in a process of its own, by `infer` or by a peer. `frames.py` runs this file.

Nothing is imported before it is needed, since the clock starts with Python.
"""

import json
import resource
import sys
import time

import numpy as np
import pandas as pd

RANDOM = np.random.default_rng(0)


def seattle(n, _):
    from vega_datasets import local_data

    weather = local_data.seattle_weather()
    frame = pd.DataFrame({"date": weather.date, "y": weather.precipitation > 0})
    return "y ~ level() + lag(1)", frame, {"time": "date"}


def vans(n, path):
    """Van drivers killed in Britain (Durbin and Koopman, 2012), or a like series."""
    law, level = 1.0 * (np.arange(n) >= 169), np.cumsum(RANDOM.normal(0, 0.025, n))
    frame = pd.DataFrame(
        {"van_killed": RANDOM.poisson(np.exp(2.3 + level - 0.3 * law)), "law": law}
    )
    frame = (pd.read_csv(path) if path else frame).rename(columns={"van_killed": "y"})
    return "y ~ level() + season(12) + law", frame, {"outcome": "poisson"}


def classes(n, _):
    g = RANDOM.integers(0, 50, n)
    y = RANDOM.normal(size=50)[g] + RANDOM.normal(size=n)
    return "y ~ g", pd.DataFrame({"g": [f"c{i}" for i in g], "y": y}), {}


def daily(n, _):
    t, level = np.arange(n), np.cumsum(RANDOM.normal(0.01, 0.1, n))
    y = level + np.sin(2 * np.pi * t / 7) + 3 * np.sin(2 * np.pi * t / 365.25)
    frame = pd.DataFrame({"date": pd.date_range("1970", periods=n), "y": y + RANDOM.normal(size=n)})
    return 'y ~ trend() + season("week") + season("year")', frame, {"time": "date"}


def zeros(n, _):
    b = np.arange(n) >= 0.9 * n
    frame = pd.DataFrame({"y": np.where(b, 0, 4 + np.arange(n) % 3), "g": np.where(b, "b", "a")})
    return "y ~ g", frame, {"outcome": "poisson"}


def spells(n, _):
    return "y ~ level()", pd.DataFrame({"y": 7 * np.arange(n) // n % 2}), {}


def counts(n, _):
    frame = pd.DataFrame(RANDOM.normal(size=(n, 50))).add_prefix("x")
    signal = 1.5 + np.cumsum(RANDOM.normal(0, n**-0.5, n)) + frame @ RANDOM.normal(0, 0.05, 50)
    formula = f"y ~ level() + {' + '.join(frame)}"
    return formula, frame.assign(y=RANDOM.poisson(np.exp(signal))), {"outcome": "poisson"}


def by_infer(formula, frame, options):
    import sunjax

    result = sunjax.infer(formula, frame, **options)
    result.summary()
    return result


def by_statsmodels(formula, frame, options):
    """Maximum likelihood. Its state-space models are Gaussian."""
    import statsmodels.api as sm

    if "date" not in frame:
        return sm.OLS.from_formula(formula, frame).fit().summary()
    angles = np.outer(np.arange(len(frame)), 2 * np.pi / np.r_[7 / np.r_[1:4], 365.25 / np.r_[1:5]])
    X = np.c_[np.sin(angles), np.cos(angles)]
    model = sm.tsa.UnobservedComponents(frame.y, "local linear trend", exog=X)
    return model.fit(disp=False, maxiter=500).summary()


def by_prophet(formula, frame, options):
    """The posterior mode of a piecewise linear trend with both seasons, and its components."""
    from prophet import Prophet

    return Prophet().fit(frame.rename(columns={"date": "ds"})).predict()


def by_nuts(formula, frame, options):
    """One chain of 500 warm-up steps and 1,000 draws, with non-centred states and like priors."""
    import jax
    import numpyro
    from numpyro import distributions as laws

    y, spread = frame.y.to_numpy(float), 1.0
    if "g" in frame:
        X = pd.get_dummies(frame.g).to_numpy(float)
    elif "law" in frame:
        X = np.c_[np.eye(12)[np.arange(len(y)) % 12], frame.law]
        spread = np.log(y + 0.5).std()
    else:
        y, X = y[1:], np.c_[np.ones(len(y) - 1), y[:-1]]

    def model():
        signal = X @ numpyro.sample("coefficients", laws.Normal(0, 5).expand(X.shape[1:]))
        if "g" in frame:
            law = laws.Normal(signal, numpyro.sample("sd", laws.Exponential(1 / y.std())))
        else:
            sd = numpyro.sample("sd", laws.Exponential(len(y) ** 0.5 / 2 / spread))
            signal += sd * numpyro.sample("steps", laws.Normal().expand(y.shape)).cumsum()
            log_odds = jax.scipy.special.log_ndtr(signal) - jax.scipy.special.log_ndtr(-signal)
            is_count = "law" in frame
            law = (
                laws.Poisson(jax.numpy.exp(signal)) if is_count else laws.BernoulliLogits(log_odds)
            )
        numpyro.sample("y", law, obs=y)

    kernel = numpyro.infer.NUTS(model)
    chain = numpyro.infer.MCMC(kernel, num_warmup=500, num_samples=1000, progress_bar=False)
    chain.run(jax.random.key(0))
    draws = chain.get_samples()
    return numpyro.diagnostics.summary({x: draws[x] for x in ("coefficients", "sd")}, 0.9, False)


def timed(call, *arguments):
    start = time.time()
    return call(*arguments), time.time() - start


def plot(result):
    """The number of programs that a plot compiles."""
    import jax

    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda x, *_, **__: events.append(x))
    result.plot()[0].figure.canvas.draw()
    return sum("backend_compile" in x for x in events)


def main(method, data, n, path, started, again):
    given, call = globals()[data](n, path), globals()[f"by_{method}"]
    if method == "infer":
        import sunjax  # noqa: F401
    result, first = timed(call, *given)
    row = {"from start s": time.time() - started, "first s": first}
    row["MB"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    if method == "infer":
        row["distance"] = float(result.draws.distance)
    if again and method == "infer":
        row["plot's programs"], row["plot s"] = timed(plot, result)
    if again:
        row["later s"] = timed(call, *given)[1]
    print(json.dumps(row))


if __name__ == "__main__":
    main(*json.loads(sys.argv[1]))
