"""Compile for an H100 without one, and count the kernels that each call would launch.

Nothing runs, so these are counts and not times. It needs an environment of its own, of 2.3 GB:

    pip install jax==0.11.2 jax-cuda13-plugin==0.11.2 jax-cuda13-pjrt==0.11.2 optax chex \\
        nvidia-cuda-nvcc nvidia-nvvm nvidia-cuda-runtime nvidia-cublas nvidia-cusolver \\
        nvidia-cusparse nvidia-nvjitlink
    python benchmarks/launches.py [--entry-points] [names]

A loop with no fixed end counts as one turn, and a branch as its cheaper side.
"""

import argparse
import collections
import os
import re
import sys
import time
from pathlib import Path

os.environ |= {"JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1", "JAX_PLATFORMS": "cpu"}
sys.path.append(str(Path(__file__).parent.parent))

import jax
import numpy as np
from jax.experimental import topologies
from work import BATCHES, small_problem

from sunjax.runtime.devices import PLATFORM
from tests.entry_points import ENTRY_POINTS

# NVIDIA's published figures for the SXM card with 80 GB, under XLA's names.
CARD = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 79 * 2**30,
    "memory_bandwidth": 3352 * 10**9,
    "cuda_compute_capability": "{ major: 9 }",
}


def for_the_card(function, arguments):
    """The compiled program, with the sizes that sunjax chooses for a GPU."""
    fields = " ".join(f"{name}: {value}" for name, value in CARD.items())
    config = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" '
    config += 'device_description_str: "NVIDIA H100 80GB HBM3"'
    topology = topologies.get_topology_desc("h100", "cuda", target_config=config, topology="1x1x1")
    on_card = jax.sharding.SingleDeviceSharding(topology.devices[0])
    arrays, structure = jax.tree.flatten(jax.device_put(arguments))
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=on_card) for x in arrays]
    flat = jax.jit(lambda *x: jax.tree.leaves(function(*structure.unflatten(x))))
    with PLATFORM("gpu"):
        return flat.lower(*shapes).compile()


def kernels(text):
    """How often each kernel is launched, from a program's text."""
    computations = collections.defaultdict(list)
    for line in text.splitlines():
        if heading := re.match(r"(ENTRY )?%([\w.-]+) \(", line):
            name = "main" if heading[1] else heading[2]
        elif line.startswith("  "):
            computations[name].append(line)

    def count(name):
        found = collections.Counter()
        for line in computations[name]:
            kind = re.search(r" (while|conditional|call|fusion|custom-call|copy|sort)\(", line)
            if kind and kind[1] in ("while", "conditional", "call"):
                inside = re.findall(r"%([\w.-]+)", line[kind.end() :].partition(")")[2])
                each = [
                    count(x) for x in inside if x in computations and f"condition=%{x}" not in line
                ]
                turns = re.search(r'known_trip_count":\{"n":"(\d+)', line)
                cheapest = min(each, key=collections.Counter.total)
                found.update({x: n * (int(turns[1]) if turns else 1) for x, n in cheapest.items()})
            elif kind:
                found[line.split(" = ")[0].split()[-1]] += 1
        return found

    return count("main")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="by default all")
    parser.add_argument("--entry-points", action="store_true", help="those, on a small problem")
    options = parser.parse_args()
    work = {name: (x, small_problem) for name, x in ENTRY_POINTS.items()}
    for name, make in (work if options.entry_points else BATCHES).items():
        if name in (options.names or [name]):
            function, arguments = (make[0], make[1]()) if options.entry_points else make(1)[:2]
            start, program = time.time(), for_the_card(function, arguments)
            steps = np.shape(arguments[2])[0 if options.entry_points else -1]
            each, memory = kernels(program.as_text()).total() / steps, program.memory_analysis()
            print(
                f"{name}: {each:.1f} launches a step, {memory.temp_size_in_bytes / 1e6:,.0f} MB,",
                f"compiled in {time.time() - start:.0f} s",
                flush=True,
            )


if __name__ == "__main__":
    main()
