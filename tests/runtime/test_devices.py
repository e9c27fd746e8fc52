"""Options, sizes and forms follow the device of the arrays, and not the default one."""

import types

import jax
import numpy as np
import pytest

import sunjax
from sunjax.runtime import batches, compiling, placement
from sunjax.runtime.branching import cpu_or_accelerator
from sunjax.runtime.devices import device_of, is_cpu
from sunjax.smoothing.exact import sampling
from tests.cases import key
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
    found = [device_of(x).id for x in (np.ones(3), [1, placed], results)]
    y, X, W, seed = (jax.device_put(x, second) for x in (np.ones(3), np.ones((3, 1)), 0.1, key()))
    plain = np.ones(3), np.ones((3, 1)), 0.1
    for y, X, W in (y, *plain[1:]), (plain[0], X, 0.1), (*plain[:2], W):  # noqa: B020
        found += [x.id for x in sunjax.ep_smoother(sunjax.regression(X, W=W), y).mean.devices()]
    model, both = sunjax.regression(X, W=W), jax.devices()
    each = [
        sunjax.map_batch(lambda y: sunjax.ep_smoother(model, y).log_likelihood, np.ones((3, 3))),
        sunjax.map_batch(jax.lax.sin, placed),
        sunjax.spread_draws(sunjax.log_marginal_likelihood, seed, model, y, num_samples=64).value,
        sunjax.map_batch(jax.lax.sin, placed, devices=both),
    ]
    return {"ids": found, "batches": [sorted(x.id for x in own.devices()) for own in each]}


@pytest.mark.slow
def test_work_follows_the_arrays_or_the_chosen_device():
    script = "import json, tests.runtime.test_devices as t; print(json.dumps(t.where_things_run()))"
    found = run_python("-c", script, JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu")
    assert found == {"ids": [0, 1, 1, 1, 1, 1], "batches": [[1], [1], [1], [0, 1]]}


@pytest.mark.parametrize(
    ("platform", "sequential", "chosen", "moves"),
    [
        ("gpu", True, False, True),
        ("gpu", False, False, False),
        ("gpu", True, True, False),
        ("tpu", False, True, True),
    ],
)
def test_float64_goes_to_the_host_if_it_must_or_is_quicker(
    monkeypatch, platform, sequential, chosen, moves
):
    monkeypatch.setattr(placement, "device_of", lambda _: types.SimpleNamespace(platform=platform))
    with jax.default_device(jax.devices()[0] if chosen else None), placement.in_float64(sequential):
        assert (jax.default_device.value == "cpu") == moves and jax.config.jax_enable_x64


def test_the_exact_samplers_batch_suits_the_budget_and_the_memory(monkeypatch):
    def batch(n, p, count, limit, **options):
        monkeypatch.setattr(sampling, "device_memory", lambda _: limit)
        model = sunjax.regression(np.ones((n, p)), W=0.1)
        with pytest.raises(StopIteration) as stopped:
            sunjax.sample_smoothing(key(), model, np.ones(n), count, **options)
        return stopped.value.value.batch

    def stop(*arguments):
        raise StopIteration(arguments[5])

    monkeypatch.setattr(sampling, "_sample", stop)
    on_a_cpu = batch(100, 1, 100, 2**36, max_proposals=5000)
    monkeypatch.setattr(sampling, "is_cpu", lambda _: False)
    assert batch(100, 1, 100, 2**36, max_proposals=5000) == on_a_cpu < batch(100, 1, 100, 2**36)
    assert batch(5000, 12, 10_000, 2**34) < batch(5000, 12, 10_000, 2**37) == 32768
    with pytest.raises(ValueError, match=r"needs about \d+ GB, but there are 4 GB"):
        batch(5000, 12, 10_000, 2**32)


@pytest.mark.parametrize("is_placed", [False, True])
def test_short_passes_go_to_the_host_unless_an_input_was_placed(monkeypatch, is_placed):
    monkeypatch.setattr(placement, "device_of", lambda _: gpu())
    y = jax.device_put(np.ones(3), jax.devices()[0] if is_placed else None)
    with placement.in_short_passes({"y": y, 1: 0.0}):  # JAX cannot sort these keys.
        assert (jax.default_device.value == "cpu") != is_placed
