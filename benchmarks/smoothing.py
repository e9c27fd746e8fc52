"""What does an exact draw cost: in floors, and as n, m and p grow?"""

from common import KEY, floor, measure
from series import cac40, seattle, simulated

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


def tables(options):
    rows = [
        exact("CAC40, n = 241", *cac40(options.cac40), 10_000),
        exact("Seattle, n = 1,460", *seattle(), 1000),
    ]
    sizes = [500] if options.quick else [500, 4000, 10_000]
    rows += [exact(f"Seattle cut or repeated to n = {n:,}", *seattle(n), 1000) for n in sizes]
    yield "Exact smoothing, set-up included, float32", rows
    shapes = [(3, 2, 300, 1000)] + [(1, 5, 1000, 50), (1, 10, 1000, 50)] * (not options.quick)
    rows = (
        exact(f"m = {m}, p = {p}, n = {n:,}", *simulated(n, m, p), count)
        for m, p, n, count in shapes
    )
    yield "Exact smoothing of larger simulated models", rows
