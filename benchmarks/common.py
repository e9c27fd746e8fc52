"""Timing and reports for the benchmarks."""

import argparse
import json
import os
import platform
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import jax

sys.path.append(str(Path(__file__).parent.parent))  # For the quadrature in tests/oracles.py.
KEY = jax.random.key(0)


# Each file's columns, and its source. The scripts simulate a series like one of the first four.
FILES = {
    "cac40": "cac40_up and nikkei225_up, of 241 trading days of 2018. The paper's authors publish "
    "them as Financial.RData in github.com/augustofasano/Dynamic-Probit-EP",
    "rat": "right, s1, s2, c and h: 20,000 choices of a rat (Akrami and others, 2018), with two "
    "stimuli, its last choice and the last rewarded side",
    "league": "date, home, away and result (A, D or H), of at least three Premier League seasons",
    "seatbelts": "van_killed and law (Harvey and Durbin, 1986), as Seatbelts in R",
    "football": "date, home, away, home_goals, away_goals and neutral, of 49,520 matches, from "
    "github.com/martj42/international_results",
    "recession": "recession and spread, of 777 months in the US",
    "page-views": "date and log_views, of the Wikipedia page that is Prophet's own example",
    "polls": "date, pollster, asked and labor (Jackman, 2009), from the R package pscl",
    "hospital": "month, and one for each series (Hyndman and others, 2008), from the R package "
    "expsmooth",
    "influenza": "week and one for each district, and a second with district and population_share "
    "(Paul and Held, 2011), from the R package surveillance",
}


def parser(description):
    result = argparse.ArgumentParser(description=description)
    for name, text in FILES.items():
        count = 2 if name == "influenza" else None
        columns = f"a CSV file with the columns {text}"
        result.add_argument(f"--{name}", nargs=count, type=os.path.abspath, help=columns)
    result.add_argument("--baseline", type=Path, help="another checkout of sunjax, to compare with")
    result.add_argument(
        "--baseline-python", default=sys.executable, help="the Python to run it with"
    )
    result.add_argument("--quick", action="store_true", help="smaller sizes, fewer replicates")
    result.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    return result


def clock(call, repeats=5):
    """Time a call outside `jit`: the first, and the best of a few later ones."""
    times = []
    while len(times) < 2 or (len(times) <= repeats and sum(times[1:]) < 5):
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return SimpleNamespace(result=result, first=times[0], seconds=min(times[1:]))


def measure(function, *arguments, repeats=30):
    """Compile apart, then take the best run within 4 s. `megabytes` is all that XLA allocates."""
    arguments = jax.device_put(arguments)
    jax.clear_caches()  # Or a program that was measured before would seem to compile at once.
    start = time.perf_counter()
    program = jax.jit(function).lower(*arguments).compile()
    compile_seconds, times, results = time.perf_counter() - start, [], []

    def run():
        start = time.perf_counter()
        results[:] = [jax.block_until_ready(program(*arguments))]
        return time.perf_counter() - start

    while len(times) < repeats and sum(times) < 4:
        times.append(run())
    memory = program.memory_analysis()
    size = memory.temp_size_in_bytes + memory.output_size_in_bytes + memory.argument_size_in_bytes
    return SimpleNamespace(
        result=results[0],
        run=run,
        program=program,
        seconds=min(times),
        compile=compile_seconds,
        megabytes=size / 1e6,
        columns={"seconds": min(times), "compile s": compile_seconds, "MB": size / 1e6},
    )


def in_turn(*timings, rounds=20):
    """The best seconds of programs from `measure`, run in turn so that a busy spell hits all."""
    each = [[x.run() for x in timings] for _ in range(rounds)]
    return [min(times) for times in zip(*each, strict=True)]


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
        **{
            name: "the real series" if getattr(options, name) else "SIMULATED"
            for name in ("cac40", "rat", "league")
        },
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
