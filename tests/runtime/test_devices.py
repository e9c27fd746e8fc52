"""Options, sizes and forms follow the device of the arrays, and not the default one."""

import types

import jax
import numpy as np
import pytest

import sunjax
from sunjax.runtime import batches, compiling
from sunjax.runtime.branching import cpu_or_accelerator
from sunjax.runtime.devices import device_of, is_cpu
from tests.runtime.test_batches import run_python


def gpu(bytes_limit=0):
    return types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": bytes_limit})


def test_a_program_for_arrays_on_a_gpu_takes_its_forms_and_no_cpu_options(monkeypatch):
    asked = []
    monkeypatch.setattr(compiling, "known_options", lambda **options: asked.append(options))
    form = compiling.compiled()(lambda x: (cpu_or_accelerator(lambda: x, lambda: -x), is_cpu()))
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(compiling, "device_of", lambda _: gpu())
        assert form(np.float32(1)) == (-1, False) and not asked
    assert form(np.float32(1)) == (1, True) and asked


def test_a_chunk_suits_the_memory_of_the_chosen_device(monkeypatch):
    devices = {"gpu": [gpu(2**30)], "cpu": jax.devices("cpu")}
    monkeypatch.setattr(jax, "local_devices", lambda backend: devices[backend])
    batch = (np.ones((2, 1024), np.float32),)
    sizes = [batches._fitting_chunk(jax.lax.sin, batch, None, x) for (x,) in devices.values()]
    assert sizes == [2**29 // 8192, 2**24 // 8192]


def where_things_run():
    _, second = jax.devices()
    placed = jax.device_put(np.ones(3), second)
    results = sunjax.map_batch(jax.lax.sin, np.ones(3), devices=[second])
    return {"ids": [device_of(x).id for x in (np.ones(3), [1, placed], results)]}


@pytest.mark.slow
def test_work_follows_the_arrays_or_the_chosen_device():
    script = "import json, tests.runtime.test_devices as t; print(json.dumps(t.where_things_run()))"
    found = run_python("-c", script, JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu")
    assert found == {"ids": [0, 1, 1]}
