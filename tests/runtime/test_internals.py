"""Each use of JAX's undocumented API works on this version, and fails safely on another."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import sunjax
from sunjax.runtime import internals
from sunjax.runtime.compiling import compiled


def test_no_other_file_reaches_into_jax():
    inside = re.compile(r"jax\.(_src|extend|interpreters|experimental|monitoring|core\.(?!Tracer))")
    files = Path(sunjax.__file__).parent.rglob("*.py")
    assert [x.name for x in files if inside.search(x.read_text())] == ["internals.py"]


def test_is_eager_only_outside_transformations():
    seen = []

    def look(x):
        seen.append(internals.is_eager())
        return x.sum()

    for transform in lambda f: f, jax.jit, jax.vmap, jax.grad:
        transform(look)(jnp.ones(2))
    assert seen == [True, False, False, False]


def test_without_is_eager_a_call_runs_as_under_jit(monkeypatch):
    monkeypatch.delattr(core, "get_opaque_trace_state")
    assert not internals.is_eager()
    assert sunjax.map_batch(jnp.square, np.arange(3.0), chunk_size=2).tolist() == [0, 1, 4]


@pytest.mark.parametrize("available", [True, False])
def test_a_function_traced_once_does_not_run_its_python_again(monkeypatch, available):
    calls = []
    if not available:
        monkeypatch.delattr(core, "jaxpr_as_fun")
    double = internals.traced_once(lambda x: calls.append(1) or {"twice": 2 * x}, np.float32(0))
    assert [double(np.float32(x)) for x in (1, 2)] == [{"twice": 2}, {"twice": 4}]
    assert len(calls) == (1 if available else 3)


def test_the_sizes_of_arrays_inside_loops_are_seen_or_else_members_run_singly(monkeypatch):
    def function(x):
        return jax.lax.fori_loop(0, 2, lambda _, x: (x * jnp.ones(1000)).mean(), x)

    assert max(internals.array_bytes(jax.make_jaxpr(function)(1.0))) == 4000
    monkeypatch.delattr(core, "jaxprs_in_params")
    assert internals.array_bytes(jax.make_jaxpr(function)(1.0)) == []
    assert_allclose(sunjax.map_batch(function, np.arange(3.0)), [0, 1, 2], rtol=1e-6)


def test_an_option_that_xla_does_not_know_is_dropped_alone():
    known = {"xla_backend_optimization_level": 0}
    assert internals.known_options(xla_no_such_option=True, **known) == known


def test_compiling_is_heard():
    seconds = []
    internals.after_compiling(seconds.append)
    jax.jit(lambda x: x + 1)(np.float32(1))
    assert len(seconds) == 1 and seconds[0] > 0


def in_shard_map(function):
    mesh = jax.make_mesh((1,), ("x",), (jax.sharding.AxisType.Auto,))
    return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=P("x"), out_specs=P("x")))


def test_a_loop_need_not_know_that_its_input_varies_between_devices():
    cube = compiled()(lambda x: jax.lax.fori_loop(0, 3, lambda _, total: total * x, 1.0))
    x = np.float32([2, 3])
    assert_allclose(in_shard_map(jax.vmap(cube))(x), [8, 27])
    for derivative in jax.grad, jax.jacfwd:
        assert_allclose(in_shard_map(jax.vmap(derivative(cube)))(x), [12, 27])


def test_without_retyping_a_shard_map_is_refused_with_the_remedy(monkeypatch):
    monkeypatch.setattr(internals, "_retype", lambda: None)
    with pytest.raises(NotImplementedError, match="check_vma=False"):
        in_shard_map(compiled()(jnp.sin))(np.float32([2]))
