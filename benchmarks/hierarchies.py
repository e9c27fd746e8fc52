"""Do the chains for many series draw from the right law?

    python benchmarks/hierarchies.py oracle|calibration [cases] [--replicates N]

The oracle takes nothing from our answer. It tabulates each series' likelihood on a grid of its
three sds, by a plain Kalman filter, and runs long random-walk chains over their law.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import sunjax
from sunjax.learning.chains.diagnostics import Mixing
from sunjax.learning.chains.whitening import POPULATION_DF, USUAL_SCALE

SDS = ["sd(noise)", "sd(level|g)", "sd(1|g)"]  # In the order of the law's parameters.
SCALE_SPREAD = SLOPE_SPREAD = 0.7  # The priors of that law, as the manual gives them.
# The oracle's chains run together, so that one pass over its table serves all.
CHAINS = 16
TURNS = {5: 12_000, 300: 7000, 3000: 4000}  # By the number of series. Some 50 make a draw.
WARM_UP = 1200


def log_normal(median, sd=0.5):
    return stats.lognorm(sd, scale=median)


def root_of(theta, k):
    slopes = np.eye(k)
    slopes[np.tril_indices(k, -1)] = theta[2 * k :]
    return slopes * np.exp(theta[k : 2 * k])


def as_frame(y):
    g, t = np.indices(y.shape).reshape(2, -1)
    return pd.DataFrame({"g": g, "t": t, "y": y.ravel()})


def levels(random, first_sd, step_sd, steps):
    walks = random.normal(size=(len(first_sd), steps)).cumsum(1)
    return (first_sd * random.normal(size=len(first_sd)))[:, None] + step_sd[:, None] * walks


# The oracle.


def likelihoods_on_a_grid(y, axes):
    """(series, points), each up to a factor, with the intercept at zero."""
    noise, step, first = np.exp(2 * np.stack(np.meshgrid(*axes, indexing="ij")).reshape(3, -1))
    mean, variance, total = np.zeros((len(y), 1)), first, 0
    for seen in y.T:
        variance = variance + step
        error, spread = seen[:, None] - mean, variance + noise
        total = total - (np.log(spread) + error**2 / spread) / 2
        mean, variance = mean + variance / spread * error, variance * noise / spread
    relative = total - total.max(1, keepdims=True)
    return np.where(relative > -40, np.exp(relative), 0).astype(np.float32)  # Tiny ones are slow.


def oracle(y, truth, random, turns):
    """Draws (chains, length, 3) of the three medians. The grid lies about the truth."""
    spans = (2, 41), (3, 31), (3, 25)
    axes = [
        np.log(x) + np.linspace(-a, a, count) for x, (a, count) in zip(truth, spans, strict=True)
    ]
    table = np.vstack([likelihoods_on_a_grid(y[i : i + 5], axes) for i in range(0, len(y), 5)])
    points = np.stack(np.meshgrid(*axes, indexing="ij")).reshape(3, -1).astype(np.float32)

    # A law that is narrower than the grid would lock onto its points, so it counts as this wide.
    least_log_scales = np.log([0.6 * (axis[1] - axis[0]) for axis in axes])

    def law_on_the_grid(theta):
        resolved = np.r_[theta[:3], np.maximum(theta[3:6], least_log_scales), theta[6:]]
        e = np.float32(np.linalg.inv(root_of(resolved, 3))) @ (points - np.float32(theta[:3, None]))
        law = (1 + (e * e).sum(0) / POPULATION_DF) ** (-(POPULATION_DF + 3) / 2)
        return law / law.sum()

    def log_densities(thetas):
        laws = np.stack([law_on_the_grid(theta) for theta in thetas])
        centres = np.r_[np.log(truth), [np.log(USUAL_SCALE)] * 3, 0, 0, 0]
        standard = (thetas - centres) / np.repeat([0.5, SCALE_SPREAD, SLOPE_SPREAD], 3)
        return np.log(table @ laws.T).sum(0, dtype=float) - (standard**2).sum(1) / 2

    thetas = np.tile(np.r_[np.log(truth), [np.log(0.3)] * 3, 0, 0, 0], (CHAINS, 1))
    here = log_densities(thetas)
    root = 0.3 * np.eye(9) / len(y) ** 0.5
    path = []
    for turn in range(turns):
        if turn % 100 == 99 and turn < WARM_UP:
            recent = np.concatenate(path[turn // 2 :])
            root = 0.7 * np.linalg.cholesky(np.cov(recent.T) + 1e-6 * np.eye(9))
        proposed = thetas + random.normal(size=thetas.shape) @ root.T
        there = log_densities(proposed)
        is_accepted = np.log(random.random(CHAINS)) < there - here
        thetas = np.where(is_accepted[:, None], proposed, thetas)
        here = np.where(is_accepted, there, here)
        path.append(thetas)
    return np.exp(path[WARM_UP:])[..., :3].swapaxes(0, 1)


def against_the_oracle(count, is_strong, seeds):
    random, truth = np.random.default_rng(0), np.array([1, 0.5 if is_strong else 0.05, 2])
    noise, step, first = truth[:, None] * np.exp(0.3 * random.normal(size=(3, count)))
    steps = 100 if is_strong else 24
    y = levels(random, first, step, steps) + noise[:, None] * random.normal(size=(count, steps))
    by_chain = oracle(y, truth, random, TURNS[count])
    exact = by_chain.reshape(-1, 3)
    priors = dict(zip(SDS, map(log_normal, truth), strict=True)) | {"Intercept": (0, 1e-6)}
    errors, ratios, by_default = [], [], []
    for seed in range(seeds):
        for options in {"tolerance": 0.05}, {}:
            given = {"time": "t", "priors": priors, "seed": seed, **options}
            result = sunjax.infer("y ~ (level() | g)", as_frame(y), **given)
            table = result.summary().loc[SDS]
            error = (abs(table["mean"] - exact.mean(0)) / exact.std(0)).max()
            if options:
                errors.append(error if result.ok else np.nan)
                ratios += list(table["sd"] / exact.std(0))
            else:
                by_default.append(error * result.effective_draws**0.5)
    return {
        "series": count,
        "data": "strong" if is_strong else "weak",
        "the oracle's effective draws": round(
            Mixing.of(np.moveaxis(by_chain, 2, 0)).effective_draws
        ),
        "worst mean, in sds": float(np.max(errors)),
        "ratios of sds": f"{min(ratios):.2f} to {max(ratios):.2f}",
        "worst by default, times √effective_draws": float(max(by_default)),
    }


# Calibration.


def ranks_of_the_truth(outcome, is_shared, seed, count=6, steps=16):
    """Among 19 evenly spaced draws, for one small panel from the prior."""
    random = np.random.default_rng(seed)
    medians = {"sd(noise)": 0.5} if outcome == "continuous" else {}
    medians |= {"sd(level|g)": 0.15, "sd(1|g)": 0.8}
    k, priors = len(medians), {name: log_normal(x) for name, x in medians.items()}
    if is_shared:
        priors |= {"sd(ar1)": log_normal(0.4), "coefficient(ar1)": stats.beta(4, 2)}
    priors["Intercept"] = stats.norm(0.3, 0.5)
    truth = {name: prior.rvs(random_state=random) for name, prior in priors.items()}

    scales = np.log(USUAL_SCALE) + SCALE_SPREAD * random.normal(size=k)
    theta = np.r_[np.zeros(k), scales, SLOPE_SPREAD * random.normal(size=k * (k - 1) // 2)]
    e = random.normal(size=(k, count)) / np.sqrt(
        random.chisquare(POPULATION_DF, count) / POPULATION_DF
    )
    *noise, step, first = np.exp(root_of(theta, k) @ e) * [[truth[name]] for name in medians]
    z = truth["Intercept"] + levels(random, first, step, steps)
    if is_shared:
        G, sd = truth["coefficient(ar1)"], truth["sd(ar1)"]
        cov = sd**2 * G ** abs(np.subtract.outer(range(steps), range(steps)))
        z += random.multivariate_normal(np.zeros(steps), cov)
    if outcome == "poisson":
        if z.max() > 20:  # A choice by the data alone leaves the ranks uniform.
            return None
        y = random.poisson(np.exp(z))
    else:
        y = z + (noise[0][:, None] if noise else 1) * random.normal(size=z.shape)
        y = y if noise else y > 0

    formula = "y ~ (level() | g)" + " + ar1()" * is_shared
    with warnings.catch_warnings(action="ignore"):
        result = sunjax.infer(
            formula, as_frame(y), time="t", outcome=outcome, priors=priors, seed=seed
        )
    posterior, ranks = result.to_arviz().posterior, {"ok": result.ok}
    for name, value in truth.items():
        draws = posterior[name].to_numpy().ravel()
        ranks[name] = (draws[np.arange(19) * len(draws) // 19] < value).sum()
    return ranks


def calibration(outcome, is_shared, replicates):
    each = (ranks_of_the_truth(outcome, is_shared, seed) for seed in range(replicates))
    table = pd.DataFrame(list(filter(None, each)))
    ranks = table.drop(columns="ok")
    p = {x: stats.chisquare(np.bincount(ranks[x] // 4, minlength=5)).pvalue for x in ranks}
    least = min(p, key=p.get)
    return {
        "outcome": outcome,
        "shared ar1": is_shared,
        "panels": len(table),
        "ok": int(table["ok"].sum()),
        "least p": f"{p[least]:.3f}, of {least}",
    }


PANELS = [(count, is_strong) for count in (5, 300, 3000) for is_strong in (False, True)]
KINDS = [(x, is_shared) for x in ("continuous", "poisson", "binary") for is_shared in (False, True)]


def tables(options):
    panels, seeds, replicates = (PANELS[:4], 1, 25) if options.quick else (PANELS, 5, 100)
    yield "Many series against an oracle", (against_the_oracle(*x, seeds) for x in panels)
    yield "Ranks of the truth in small panels", (calibration(*x, replicates) for x in KINDS)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("check", choices=["oracle", "calibration"])
    parser.add_argument("cases", nargs="*", type=int, help="from 0 to 5, by default all")
    parser.add_argument("--replicates", type=int, help="seeds or panels, by default 5 or 100")
    given = parser.parse_args()
    for i in given.cases or range(6):
        if given.check == "oracle":
            print(against_the_oracle(*PANELS[i], given.replicates or 5), flush=True)
        else:
            print(calibration(*KINDS[i], given.replicates or 100), flush=True)
