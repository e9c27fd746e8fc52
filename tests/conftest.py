"""Fixtures for both precisions, and a compilation cache that workers and runs share."""

import contextlib
import os
import warnings
from importlib.metadata import version
from pathlib import Path

os.environ.setdefault("MPLBACKEND", "Agg")
# The tests are mostly compiling, which this halves. `make wheel-check` runs with XLA's defaults.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=1"
    + " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10."),
)
# Through the environment, so that the tests' own subprocesses share the cache too.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")

import jax
import numpy as np
import pytest

from sunjax.runtime import mappings

# This warning comes once in a process, at no fixed place. It would upset tests of warnings.
with warnings.catch_warnings(action="ignore"):
    mappings._warn_once()

_LINES = Path(__file__).with_name("weekly.txt").read_text().splitlines()
WEEKLY = tuple(line for line in _LINES if line and not line.startswith("#"))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The tests of a subpackage compile the same programs, so one worker gets them all."""
    for item in items:
        group = item.path.stem if item.path.parent.name == "tests" else item.path.parent.name
        # Small groups run last, where the manual's long examples would leave one worker idle.
        item.add_marker(pytest.mark.xdist_group("frames" if group == "test_package" else group))
        if f"{item.path.stem}::{item.name}".startswith(WEEKLY):
            item.add_marker(pytest.mark.weekly)
    items.sort(key=lambda item: item.path.name == "test_mappings.py")  # It clears JAX's caches.


def pytest_generate_tests(metafunc):
    """float64 doubles the compiling, so only tests marked `precision` run in it too."""
    if "dtype" in metafunc.fixturenames:
        both = metafunc.definition.get_closest_marker("precision")
        double = [pytest.param("float64", marks=pytest.mark.slow)] if both else []
        metafunc.parametrize("dtype", ["float32", *double], indirect=True)


@pytest.fixture
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)


@pytest.fixture
def unoptimised():
    """For tests that run each program once, on a few numbers."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def count_compilations(monkeypatch):
    """Gives a list that gains an entry for each program that is compiled, or read from the cache.

    A long run of tests fills the memory mappings, and sunjax then drops every program. Room is made
    beforehand, so that this cannot fall between a test's first call and the one that it counts.
    """
    with monkeypatch.context() as early:
        early.setattr(mappings, "_USABLE", mappings._USABLE / 2)
        mappings.make_room()

    @contextlib.contextmanager
    def count(wanted=lambda name: True):
        seen = []

        def listen(event, duration, **details):
            if event.endswith("/backend_compile_duration") and wanted(details.get("fun_name")):
                seen.append(details.get("fun_name"))

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            yield seen
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    return count
