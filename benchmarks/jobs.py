"""Running a job in a new Python process, so that its time includes compiling."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path


def in_new_process(options, arguments, baseline=False, cache=None):
    """What Python prints with these arguments, on this checkout or on that of `--baseline`.

    JAX keeps programs only in a folder that is given as its `cache`. The job runs in an empty
    folder, so any paths must be absolute.
    """
    checkout = options.baseline if baseline else Path(__file__).parents[1]
    python = options.baseline_python if baseline else sys.executable
    settings = {
        "PYTHONPATH": str(checkout.resolve()),
        "JAX_ENABLE_COMPILATION_CACHE": str(cache is not None),
        "JAX_COMPILATION_CACHE_DIR": cache or "",
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "MPLBACKEND": "agg",
    }
    with tempfile.TemporaryDirectory() as folder:
        return subprocess.check_output([python, *arguments], cwd=folder, env=os.environ | settings)
