import sys

import jax
import numpy as np
import pytest

import sunjax
from sunjax.runtime import mappings
from tests.cases import key

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="The limit is Linux's")


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [jax.vmap, sunjax.map_batch], ids=["vmap", "map_batch"])
def test_a_loop_over_batch_sizes_stays_within_the_limit(monkeypatch, wrap):
    if jax.default_backend() != "cpu":
        pytest.skip("Only a CPU's kernels hold mappings")
    jax.clear_caches()
    keys = jax.random.split(key(), 30)

    def member(key):
        return sunjax.simulate(key, sunjax.level(0.1), 5).states

    def run(keys):
        return jax.vmap(member)(keys) if wrap is jax.vmap else wrap(member, keys)

    whole, start = np.asarray(run(keys)), mappings._in_use()
    run(keys[:-1])
    limit = start + 7 * (mappings._in_use() - start)
    monkeypatch.setattr(mappings, "_allowed", lambda: limit)
    monkeypatch.setattr(mappings, "_kept", start)
    for n in range(10, 24):
        np.testing.assert_allclose(run(keys[:n]), whole[:n], atol=1e-5)
        assert mappings._in_use() < limit


def test_programs_are_not_dropped_again_when_that_freed_nothing(monkeypatch):
    releases = []
    monkeypatch.setattr(jax, "clear_caches", lambda: releases.append(1))
    monkeypatch.setattr(mappings, "_allowed", lambda: 1000)
    monkeypatch.setattr(mappings, "_kept", 0)
    for in_use, expected in (700, 0), (900, 1), (910, 1), (990, 2):
        monkeypatch.setattr(mappings, "_in_use", lambda count=in_use: count)
        mappings.make_room()
        assert len(releases) == expected


def test_dropping_programs_warns_once(monkeypatch):
    releases = []
    monkeypatch.setattr(jax, "clear_caches", lambda: releases.append(1))
    monkeypatch.setattr(mappings, "_in_use", mappings._allowed)
    mappings._warn_once.cache_clear()
    with pytest.warns(RuntimeWarning, match="clear_caches") as caught:
        for _ in range(2):
            monkeypatch.setattr(mappings, "_kept", 0)
            mappings.make_room()
    assert len(releases) == 2 and len(caught) == 1
