import chex
import jax
import numpy as np
import pytest

import sunjax
from sunjax.runtime.padding import rounded_up
from tests.cases import key
from tests.runtime.test_batches import run_python

DATA = sunjax.datasets.seattle_rain()
CALLS = {
    "ep": sunjax.ep_smoother,
    "filter": lambda *a: sunjax.run_filter(key(), *a, sunjax.Lookahead(64), num_draws=4),
    "likelihood": lambda *a: sunjax.log_marginal_likelihood(key(), *a)[::2],
    "posterior": lambda *a: sunjax.sample_posterior(key(), *a, 20),
    "exact": lambda *a: sunjax.sample_smoothing(key(), *a, 20),
}


def first(n):
    return sunjax.regression(DATA.X[:n], W=0.01), DATA.y[:n]


def test_padding_adds_less_than_a_quarter():
    assert all(n <= rounded_up(n) < 1.25 * n for n in range(1, 100_000, 7))


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_a_new_length_compiles_nothing_and_padding_changes_nothing(
    unoptimised, float64, name, count_compilations
):
    CALLS[name](*first(30))
    with count_compilations() as compiled:
        padded = CALLS[name](*first(29))
    assert not compiled
    chex.assert_trees_all_close(padded, jax.jit(CALLS[name])(*first(29)), atol=1e-7)


def cache_events():
    seen = []
    jax.monitoring.register_event_listener(lambda event, **_: seen.append(event.split("/")[-1]))
    sunjax.fit_W(key(), sunjax.level(0.1), np.arange(20) % 2, standard_errors=False)
    sunjax.run_filter(key(), sunjax.level(0.1), [1, 0], sunjax.RaoBlackwell(10))
    return {name: seen.count(name) for name in ("cache_hits", "cache_misses")}


@pytest.mark.slow
def test_a_second_process_finds_every_program_in_the_persistent_cache(tmp_path):
    script = "import json, tests.runtime.test_padding as t; print(json.dumps(t.cache_events()))"
    options = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    before, after = (run_python("-c", script, **options) for _ in range(2))
    assert after["cache_misses"] == 0 and after["cache_hits"] >= before["cache_misses"] > 5
