"""The user's own sharding, on four CPU devices in a process of its own."""

import chex
import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import sunjax
from tests.cases import key
from tests.runtime.test_batches import run_python

YS = (np.random.default_rng(0).random((4, 12)) < 0.5).astype(np.float32)
MEMBERS = {
    "filter": lambda W, y: sunjax.run_filter(key(), sunjax.level(W), y, sunjax.Lookahead(64)).mean,
    "gradient": jax.grad(lambda W, y: sunjax.ep_smoother(sunjax.level(W), y).log_likelihood),
    "draws": lambda W, y: sunjax.sample_smoothing(key(), sunjax.level(W), y, 4).samples,
    "fit": lambda W, y: sunjax.fit_W(key(), sunjax.level(W), y, num_samples=50).path[0],
}


def check(name):
    def member(y):
        return MEMBERS[name](0.1 + 0 * y[0], y)

    expected = np.stack([jax.jit(member)(y) for y in YS])

    def assert_spread(result):
        chex.assert_trees_all_close(np.asarray(result), expected, atol=2e-4)
        assert not result.sharding.is_fully_replicated

    mesh = jax.make_mesh((4,), ("x",), (AxisType.Explicit,))
    ys = jax.device_put(YS, NamedSharding(mesh, P("x")))
    local = jax.shard_map(
        lambda y: member(y[0])[None], mesh=mesh, in_specs=P("x"), out_specs=P("x")
    )
    assert_spread(jax.jit(local)(ys))
    if name in ("filter", "gradient"):  # All programs leave an explicit mesh in the same way.
        assert_spread(jax.jit(jax.vmap(member))(ys))
    if name == "filter":
        assert_spread(local(ys))
        assert_spread(sunjax.map_batch(member, ys))
        with jax.set_mesh(mesh):
            assert_spread(sunjax.map_batch(member, ys))
            assert_spread(jax.vmap(member)(ys))
            over_time = jax.jit(lambda y: MEMBERS[name](0.1, y))(jax.device_put(YS[0], P("x")))
            chex.assert_trees_all_close(np.asarray(over_time), expected[0], atol=2e-4)
    if name == "gradient":  # Of one W that all devices share.
        total = jax.shard_map(
            lambda W, y: MEMBERS[name](W, y[0]), mesh=mesh, in_specs=(P(), P("x")), out_specs=P()
        )
        np.testing.assert_allclose(jax.jit(total)(0.1, ys), expected.sum(), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", MEMBERS)
def test_sharded_calls_equal_unsharded_ones(name):
    script = f"import tests.runtime.test_meshes as t; t.check({name!r}); print({{}})"
    assert (
        run_python(
            "-c",
            script,
            JAX_NUM_CPU_DEVICES="4",
            JAX_PLATFORMS="cpu",
            JAX_DISABLE_MOST_OPTIMIZATIONS="1",
        )
        == {}
    )
