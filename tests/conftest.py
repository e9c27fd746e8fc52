"""Fixtures for both precisions, and a compilation cache that workers and runs share."""

import os

os.environ.setdefault("MPLBACKEND", "Agg")
# The tests are mostly compiling, which this halves. `make wheel-check` runs with XLA's defaults.
os.environ.setdefault(
    "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")

import jax
import numpy as np
import pytest


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The tests of a subpackage compile the same programs, so one worker gets them all."""
    for item in items:
        group = item.path.stem if item.path.parent.name == "tests" else item.path.parent.name
        item.add_marker(pytest.mark.xdist_group(group))


@pytest.fixture(scope="session", autouse=True)
def _compilation_cache(pytestconfig):
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = pytestconfig.rootpath / ".pytest_cache" / "compiled"
        jax.config.update("jax_compilation_cache_dir", str(folder))


@pytest.fixture(params=["float32", pytest.param("float64", marks=pytest.mark.slow)])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield
