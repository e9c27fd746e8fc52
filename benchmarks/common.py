"""Timing, data and reports for the benchmarks."""

import argparse
import json
import os
import platform
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np

import sunjax

sys.path.append(str(Path(__file__).parent.parent))  # For the quadrature in tests/oracles.py.
KEY = jax.random.key(0)


def parser(description):
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--cac40", help="a CSV file with the columns cac40_up and nikkei225_up")
    result.add_argument("--quick", action="store_true", help="smaller sizes, fewer replicates")
    result.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    return result


def cac40(path, n=241):
    """The paper's model and the first n days, or without a path a simulated series like them."""
    if path is not None:
        y, x = np.loadtxt(path, delimiter=",", skiprows=1)[:n].T
        return sunjax.regression(np.column_stack([np.ones(n), x]), W=0.01), y
    X = np.column_stack([np.ones(241), np.random.default_rng(0).random(241) < 0.5])
    y = sunjax.simulate(KEY, sunjax.regression(X, W=0.01, a0=[-0.5, 1.3], P0=0.0)).y[:, 0]
    return sunjax.regression(X[:n], W=0.01), np.asarray(y[:n])


def seattle(n=1460):
    """The Seattle model and series, repeated if n asks for more days."""
    data, days = sunjax.datasets.seattle_rain(), np.arange(n) % 1460
    return sunjax.regression(data.X[days], W=0.01), data.y[days]


def simulated(n, m, p):
    """Normal covariates, random-walk states with W = 0.01 I and P0 = 3 I, and correlated V."""
    F, unit = np.random.default_rng(0).normal(size=(n, m, p)), np.eye(p)
    model = sunjax.DynamicProbit(F, unit, 0.01 * unit, 0.6 * np.eye(m) + 0.4, np.zeros(p), 3 * unit)
    return model, sunjax.simulate(KEY, model).y


def measure(function, *arguments, repeats=3):
    """Compile apart, then take the best of a few runs. `megabytes` is all that XLA allocates."""
    arguments = jax.device_put(arguments)
    jax.clear_caches()  # Or a program that was measured before would seem to compile at once.
    start = time.perf_counter()
    program = jax.jit(function).lower(*arguments).compile()
    compile_seconds, times = time.perf_counter() - start, []
    while len(times) < repeats and sum(times) < 5:
        start = time.perf_counter()
        result = jax.block_until_ready(program(*arguments))
        times.append(time.perf_counter() - start)
    memory = program.memory_analysis()
    size = memory.temp_size_in_bytes + memory.output_size_in_bytes + memory.argument_size_in_bytes
    return SimpleNamespace(
        result=result,
        program=program,
        seconds=min(times),
        compile=compile_seconds,
        megabytes=size / 1e6,
        columns={"seconds": min(times), "compile s": compile_seconds, "MB": size / 1e6},
    )


def floor(like):
    """The seconds that `jax.random.normal` takes for an array like this one."""
    return measure(lambda key: jax.random.normal(key, like.shape, like.dtype), KEY).seconds


def environment(options):
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return {
        "device": f"{jax.device_count()} x {jax.devices()[0].device_kind}",
        "processor": f"{os.cpu_count()} cores of {names[0] if names else platform.machine()}",
        "software": f"Python {platform.python_version()}, JAX {jax.__version__}",
        "CAC40": "the real series" if options.cac40 else "SIMULATED from the paper's model",
    }


def markdown(rows):
    def cell(x):
        if not isinstance(x, float):
            return f"{x:,}" if type(x) is int else str(x)
        return f"{x:,.0f}" if abs(x) >= 1000 else f"{x:.3g}"

    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines = [
        columns,
        ["---"] * len(columns),
        *([cell(row.get(x, "")) for x in columns] for row in rows),
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def report(name, options, tables):
    """Print (title, rows) pairs as they come, and keep name.json and name.md up to date."""
    options.out.mkdir(parents=True, exist_ok=True)
    results = {"environment": environment(options), "tables": {}}
    text = "".join(f"- {label}: {value}\n" for label, value in results["environment"].items())
    print(text, flush=True)
    for title, rows in tables:
        results["tables"][title] = rows = list(rows)
        section = f"\n## {title}\n\n{markdown(rows)}\n"
        text += section
        print(section, flush=True)
        (options.out / f"{name}.json").write_text(json.dumps(results, indent=1))
        (options.out / f"{name}.md").write_text(text)
