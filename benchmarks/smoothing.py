"""What does an exact draw cost: in floors, against NUTS, and as n, m and p grow?"""

import numpy as np
import peers
from common import KEY, cac40, floor, measure, seattle, simulated

import sunjax


def exact(name, model, y, count):
    timing = measure(lambda *a: sunjax.sample_smoothing(*a, count), KEY, model, y)
    return {
        "series": name,
        "draws": count,
        **timing.columns,
        "floors": timing.seconds / floor(timing.result.samples),
        "acceptance": float(timing.result.acceptance_rate),
        "ok": bool(timing.result.ok),
    }


def against_nuts(path, ours):
    from numpyro.diagnostics import effective_sample_size

    nuts = measure(peers.numpyro_nuts(1000, 2000), KEY, *cac40(path))
    ess = effective_sample_size(np.asarray(nuts.result)[None])
    for name, seconds, least, median in (
        ("sample_smoothing", ours["seconds"], ours["draws"], ours["draws"]),
        (
            "NumPyro NUTS, 1,000 warm-up steps and 2,000 draws",
            nuts.seconds,
            ess.min(),
            np.median(ess),
        ),
    ):
        yield {
            "method": name,
            "seconds": seconds,
            "least ESS per s": float(least / seconds),
            "median ESS per s": float(median / seconds),
        }


def tables(options):
    rows = [
        exact("CAC40, n = 241", *cac40(options.cac40), 10_000),
        exact("Seattle, n = 1,460", *seattle(), 1000),
    ]
    sizes = [500] if options.quick else [500, 4000, 10_000]
    rows += [exact(f"Seattle cut or repeated to n = {n:,}", *seattle(n), 1000) for n in sizes]
    yield "Exact smoothing, set-up included, float32", rows
    if peers.installed("numpyro"):
        yield (
            "Effective draws of the states per second on CAC40",
            against_nuts(options.cac40, rows[0]),
        )
    shapes = [(3, 2, 300, 1000)] + [(1, 5, 1000, 50), (1, 10, 1000, 50)] * (not options.quick)
    rows = (
        exact(f"m = {m}, p = {p}, n = {n:,}", *simulated(n, m, p), count)
        for m, p, n, count in shapes
    )
    yield "Exact smoothing of larger simulated models", rows
