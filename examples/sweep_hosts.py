"""A sweep over W, shared among several processes by `jax.distributed`.

Two processes on one machine:

    python examples/sweep_hosts.py --local 2

Under SLURM, JAX finds the other processes by itself. Start one per GPU:

    srun --nodes=2 --ntasks-per-node=4 --gpus-per-node=4 python examples/sweep_hosts.py
"""

import argparse
import json
import socket
import subprocess
import sys

import jax
import numpy as np

import sunjax


def sweep():
    """Each W's log likelihood on a year of Seattle rain, and the device that computed it."""
    data = sunjax.datasets.seattle_rain()

    def log_likelihood(W):
        model = sunjax.regression(data.X[:365], W=W)
        return sunjax.ep_smoother(model, data.y[:365]).log_likelihood, jax.lax.axis_index("batch")

    grid = np.logspace(-4, -1, 7)
    values, devices = sunjax.map_batch(log_likelihood, grid)
    return {"W": grid.tolist(), "log_likelihood": values.tolist(), "device": devices.tolist()}


def launch(count):
    """Start this script `count` times on loopback, and wait for all."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, __file__, "--local", str(count), "--port", str(port)]
    workers = [subprocess.Popen([*command, "--rank", str(rank)]) for rank in range(count)]
    try:
        return max(abs(worker.wait(timeout=600)) for worker in workers)
    finally:
        for worker in workers:
            worker.kill()


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--local", type=int, help="run this many processes on this machine's CPU")
    parser.add_argument("--rank", type=int, help=argparse.SUPPRESS)
    parser.add_argument("--port", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.local is None:
        jax.distributed.initialize(cluster_detection_method="slurm")
    elif options.rank is None:
        sys.exit(launch(options.local))
    else:
        jax.config.update("jax_platforms", "cpu")
        address = f"127.0.0.1:{options.port}"
        jax.distributed.initialize(
            address,
            options.local,
            options.rank,
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
        )
    result = sweep()
    if jax.process_index() == 0:
        print(json.dumps(result))


if __name__ == "__main__":
    main()
