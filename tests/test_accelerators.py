"""What can be checked of GPUs and TPUs without one: the programs that they would be given."""

import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sunjax.runtime import branching
from tests import cases
from tests.cases import key
from tests.entry_points import ENTRY_POINTS


@pytest.mark.slow
@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_lowers_for_cuda_and_tpu_without_callbacks_float64_or_cheap_products(name):
    model, y, _ = cases.padded_case("general")
    leaves, structure = jax.tree.flatten(model)

    @jax.jit
    def flat(seed, y, *leaves):
        return jax.tree.leaves(
            ENTRY_POINTS[name](jax.random.key(seed), structure.unflatten(leaves), y)
        )

    text = jax.export.export(flat, platforms=["cuda", "tpu"])(0, y, *leaves).mlir_module()
    assert not re.search(r"[<x]f64>|[<x]b?f16>", text)
    assert not re.search(r"custom_call @\w*(callback|lapack)", text)
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert all("HIGHEST, HIGHEST" in line for line in products)


@pytest.mark.slow
@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_float32_stays_float32_when_float64_is_enabled(float64, name):
    model, y, _ = cases.padded_case("general")
    shapes = jax.eval_shape(ENTRY_POINTS[name], key(), jax.tree.map(np.float32, model), y)
    assert all(leaf.dtype != np.float64 for leaf in jax.tree.leaves(shapes))


@pytest.mark.parametrize("platform", [0, 1], ids=["cpu", "accelerator"])
def test_both_forms_of_the_rare_update_agree(monkeypatch, platform):
    monkeypatch.setattr(branching, "cpu_or_accelerator", lambda *forms: forms[platform]())
    flags, values = (
        np.array([[True, False, True], [False, False, True]]),
        np.arange(12.0).reshape(2, 3, 2),
    )

    def one(flag, value):
        return branching.update_if(flag, lambda value, extra: value[::-1] * extra, value, 2.0)

    expected = np.where(flags[..., None], 2 * values[..., ::-1], values)
    assert_allclose(jax.jit(jax.vmap(one))(flags[0], values[0]), expected[0])
    assert_allclose(jax.jit(jax.vmap(jax.vmap(one)))(flags, values), expected)
