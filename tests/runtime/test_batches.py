import functools
import json
import os
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sunjax
from examples import sweep_hosts
from tests import cases
from tests.cases import key
from tests.entry_points import ENTRY_POINTS

ROOT = Path(__file__).parents[2]


def run_python(*arguments, **environment):
    """The JSON on the last line that a fresh interpreter prints."""
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=ROOT,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    return json.loads([line for line in done.stdout.splitlines() if line.startswith("{")][-1])


@pytest.mark.parametrize("chunk_size", [None, 1, 3])
def test_map_batch_equals_vmap(chunk_size, capsys):
    def function(key, x):
        return {"sum": x["a"].sum() + jax.random.uniform(key), "double": 2 * x["a"]}

    batches = jax.random.split(key(), 7), {"a": np.arange(14.0).reshape(7, 2)}
    got = sunjax.map_batch(function, *batches, chunk_size=chunk_size, progress=chunk_size == 3)
    chex.assert_trees_all_close(got, jax.vmap(function)(*batches), rtol=1e-7)
    assert ("7/7" in capsys.readouterr().err) == (chunk_size == 3)


def test_batches_of_unequal_size_are_refused():
    with pytest.raises(ValueError, match="first axis"):
        sunjax.map_batch(jnp.add, np.ones(3), np.ones(4))


@pytest.mark.slow
def test_one_bad_series_leaves_the_others_untouched():
    model, y, _ = cases.padded_case("general")
    method, keys = sunjax.RaoBlackwell(cases.FEW), jax.random.split(key(), 3)
    ys = np.stack([y, 2 * y, np.where(np.arange(8)[:, None] < 5, y, np.nan)])
    with pytest.warns(sunjax.SunjaxWarning, match="1 of 3 members.*member 1"):
        batch = sunjax.map_batch(lambda key, y: sunjax.run_filter(key, model, y, method), keys, ys)
    assert_array_equal(batch.ok, [True, False, True])
    assert np.isnan(batch.mean[1]).all()
    for i in 0, 2:
        alone = sunjax.run_filter(keys[i], model, ys[i], method, num_draws=cases.FEW)
        assert_allclose(batch.mean[i], alone.mean, atol=1e-4)


# Those with batching rules of their own, or loops whose lengths differ between members.
# test_meshes.py does the same for a filter.
@pytest.mark.slow
@pytest.mark.parametrize("name", ["truncated_normal", "sample_smoothing", "summaries"])
def test_vmap_over_keys_models_and_series_gives_the_single_calls(float64, name):
    members = [
        (key(i), cases.build(arrays), y)
        for i in range(2)
        for arrays, y in [cases.random_model(i, 4, 2, 2)]
    ]
    members[1][2][3] = np.nan  # A shorter series.
    quickly = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
    single = quickly(ENTRY_POINTS[name])
    batch = quickly(jax.vmap(ENTRY_POINTS[name]))(*jax.tree.map(lambda *x: jnp.stack(x), *members))
    for i, member in enumerate(members):
        got = jax.tree.map(lambda x, i=i: x[i], batch)
        chex.assert_trees_all_close(got, single(*member), rtol=1e-6, atol=1e-8)


def on_these_devices():
    """Results that must not depend on the devices, and where each member ran."""
    model, y = sunjax.level(0.1), np.array([1, 0, 0, 1, 1])

    def member(key):
        result = sunjax.run_filter(key, model, y, sunjax.RaoBlackwell(100))
        return result.log_likelihood, jax.lax.axis_index("batch")

    values, devices = sunjax.map_batch(member, jax.random.split(key(), 7))
    estimate = sunjax.spread_draws(
        sunjax.log_marginal_likelihood, key(), model, y, num_samples=3200
    )
    draws = sunjax.spread_draws(
        sunjax.truncated_normal, key(), [0.0], [[1.0]], 0, np.inf, num_samples=1001
    )
    results = dict(
        values=values, devices=devices, estimate=jnp.stack(estimate[:2]), draws=draws.samples
    )
    return {name: x.tolist() for name, x in results.items()}


@pytest.mark.slow
def test_four_devices_match_one_and_share_the_work():
    script = "import json, tests.runtime.test_batches as t; print(json.dumps(t.on_these_devices()))"
    four, one = (
        run_python("-c", script, JAX_NUM_CPU_DEVICES="4", JAX_PLATFORMS="cpu"),
        on_these_devices(),
    )
    assert four["devices"] == [0, 0, 1, 1, 2, 2, 3]
    for name in "values", "estimate", "draws":
        assert_allclose(four[name], one[name], rtol=1e-4)
    value, stderr = four["estimate"]
    assert (
        abs(value - cases.oracles.quadrature(cases.walk(5, W=0.1), [1, 0, 0, 1, 1]).log_likelihood)
        < 4 * stderr
    )
    cases.assert_moments(
        np.array(four["draws"])[:, None], np.array([[0.797885]]), np.array([[0.60281]])
    )


@pytest.mark.slow
def test_two_processes_match_one_and_share_the_work():
    two = run_python("examples/sweep_hosts.py", "--local", "2")
    assert two["device"] == [0, 0, 0, 0, 1, 1, 1]
    assert_allclose(two["log_likelihood"], sweep_hosts.sweep()["log_likelihood"], rtol=1e-5)
