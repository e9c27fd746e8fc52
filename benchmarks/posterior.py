"""What do 1,000 draws of `sample_posterior` cost: in floors, in memory, and against NUTS?"""

import peers
import series
from common import KEY, floor, measure

import sunjax

COUNT = 1000


def cost(name, model, y):
    timing = measure(lambda *x: sunjax.sample_posterior(*x, COUNT), KEY, model, y)
    draws = timing.result
    return {
        "series": name,
        "n": len(y),
        "p": model.num_states,
        "seconds": timing.seconds,
        "floors": timing.seconds / floor(draws.samples),
        "memory / draws": timing.megabytes * 1e6 / draws.samples.nbytes,
        "acceptance": float(draws.acceptance_rate),
        "distance": float(draws.distance),
        "ok": bool(draws.ok),
    }


def against_nuts(name, model, y):
    nuts = measure(peers.numpyro_nuts(300, 500), KEY, model, y, repeats=1)
    theirs = peers.fewest_effective(nuts.result) / nuts.seconds
    ours = COUNT / cost(name, model, y)["seconds"]
    return {
        "series": name,
        "n": len(y),
        "p": model.num_states,
        "NUTS s": nuts.seconds,
        "NUTS": theirs,
        "sample_posterior": ours,
        "ratio": ours / theirs,
    }


def tables(options):
    cases = [
        ("Seattle with a season", *series.seasonal_seattle()),
        ("league", *series.league(options.league)),
        ("normal covariates", *series.simulated(1000, 1, 10)),
        ("rat", *series.rat(options.rat, 1000, 5)),
    ]
    if not options.quick:
        cases += [("rat", *series.rat(options.rat, 10_000, 5))]
        model, y = series.simulated(1000, 1, 50)
        slow = model.replace(W=model.W / 100, P0=model.P0 / 100)
        cases += [("normal covariates, W and P0 / 100", slow, sunjax.simulate(KEY, slow).y)]
        cases += [("normal covariates", model, y)]
    yield "sample_posterior, 1,000 draws, set-up included, float32", (cost(*x) for x in cases)
    if peers.installed("numpyro") and not options.quick:
        yield (
            "Effective draws a second of the worst state. NUTS has 300 warm-up steps and 500 draws",
            (against_nuts(*cases[i]) for i in (3, 1)),
        )
