"""Does the default device give the CPU's answers, and how much sooner?

    python benchmarks/accelerator.py [--small] [--cpu] [names]

It needs only sunjax's own dependencies, pandas and formulaic, and no network. It prints as it goes,
and exits with an error if any entry failed, or if JAX finds no accelerator.
"""

import argparse
import concurrent.futures
import multiprocessing
import os
import sys
import time
import traceback
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

import jax
import numpy as np
from work import BATCHES, CALLS, small_problem, wards

import sunjax

KEYS = 6  # They measure the Monte Carlo error.


def timed(function, arguments, count, traced, device=None):
    """The results and the seconds of calls with so many different keys.

    Without a device nothing is chosen or placed, so that the call takes the route that users get.
    """
    results, seconds = [], []
    with jax.default_device(device):
        function = jax.jit(function) if traced else function
        key, *rest = jax.device_put(arguments, device)
        for i in range(count):
            own = jax.vmap(jax.random.fold_in, (0, None))(key.ravel(), i).reshape(key.shape)
            start = time.perf_counter()
            results.append(np.asarray(function(own, *rest), float).ravel())
            seconds.append(time.perf_counter() - start)
    return np.array(results), seconds


def compare(function, arguments, traced=False, keys=KEYS):
    """A row of the table, for the same call by the default route and on the CPU."""
    ours, seconds = timed(function, arguments, keys, traced)
    theirs, on_cpu = ours[::-1], seconds
    if jax.default_backend() != "cpu":
        theirs, on_cpu = timed(function, arguments, 2, traced, jax.devices("cpu")[0])
    # The pooled spread steadies that of a few keys.
    noise = np.sqrt((ours.var(0, ddof=1) + ours.var(0, ddof=1).mean()) / 2)
    error = abs(theirs[0] - ours[:-1].mean(0)) / (8 * noise + 2e-3 * (1 + abs(theirs[0])))
    if not (np.isfinite(ours).all() and error.max() < 1):
        raise AssertionError(f"the answers differ, by {error.max():.2g} times what chance allows")
    return [seconds[0], min(seconds[1:]), on_cpu[0], min(on_cpu[1:])]


def floor(count):
    """The seconds for so many standard normals on the default device."""
    size = min(count, 2**24)
    draw = jax.jit(lambda key: jax.random.normal(key, (size,)))
    seconds = []
    for i in range(4):
        start = time.perf_counter()
        draw(jax.random.key(i)).block_until_ready()
        seconds.append(time.perf_counter() - start)
    return min(seconds) * count / size


def many_series(share):
    frame = wards(max(round(10_000 * share), 20))

    def run(key):
        formula, seed = "cases ~ season(12) + (level() | ward)", int(jax.random.key_data(key)[0])
        result = sunjax.infer(formula, frame, time="month", outcome="poisson", seed=seed)
        return np.log(result.summary()["median"])

    return run, (jax.random.key(0),), 100 * len(frame)  # About its passes over the rows.


def entry(name, share):
    """Its row, and whether it passed. The CPU gets a part of a batch, and its time is scaled up."""
    try:
        warnings.simplefilter("ignore", sunjax.SunjaxWarning)  # What is not ok is NaN here.
        if name in CALLS:
            return [*compare(CALLS[name], small_problem()), np.nan], True
        make, part = BATCHES.get(name, many_series), min(share, 0.02)
        function, arguments, size = make(part)
        row = compare(function, arguments, name in BATCHES, KEYS if name in BATCHES else 3)
        if share > part:
            function, arguments, whole = make(share)
            found, seconds = timed(function, arguments, 2, name in BATCHES)
            assert np.isfinite(found).all(), "the whole batch failed"
            row, size = [*seconds, row[2], row[3] * whole / size], whole
        return [*row, row[1] / floor(size)], True
    except Exception:
        return traceback.format_exc(limit=-2), False


def device_found():
    return jax.default_backend(), jax.devices()[0].device_kind


def in_a_process(function, *arguments):
    """Each has the card to itself and compiles afresh. This process never opens the card."""
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(function, *arguments).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="by default all")
    parser.add_argument("--small", action="store_true", help="batches of a thousandth the size")
    parser.add_argument("--cpu", action="store_true", help="run even if there is no accelerator")
    options, failed, start = parser.parse_args(), [], time.time()
    share, names = 0.001 if options.small else 1, options.names or ["series", *BATCHES, *CALLS]
    platform, kind = in_a_process(device_found)
    print(f"JAX {jax.__version__} on {kind}, with {os.cpu_count()} cores")
    if platform == "cpu" and not options.cpu:
        sys.exit(
            "JAX found no GPU or TPU. If there is a card, its driver or JAX's plugin failed to "
            "load. To try this script on the CPU alone, add --cpu."
        )
    print(
        f"{'seconds':<22}",
        *(f"{x:>10}" for x in ("first", "later", "CPU first", "CPU later", "floors")),
    )
    for name in names:
        try:
            row, passed = in_a_process(entry, name, share)
        except concurrent.futures.BrokenExecutor:
            row, passed = "Its process crashed.", False
        text = " ".join(f"{x:10.3g}" for x in row) if passed else f"FAILED\n{row}"
        print(f"{name:<22}", text.replace("nan", "   "), flush=True)
        failed += [name] * (not passed)
    print(f"{len(names) - len(failed)} of {len(names)} passed, in {time.time() - start:.0f} s")
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
