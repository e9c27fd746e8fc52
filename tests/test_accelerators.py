"""What can be checked of GPUs and TPUs without one: the programs that they would be given."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sunjax.runtime import branching, compiling
from sunjax.smoothing import posterior_draws
from tests import cases
from tests.cases import key
from tests.entry_points import ENTRY_POINTS
from tests.runtime.test_devices import gpu


def lowered(function, *arguments, platforms=("cuda",)):
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *x: jax.tree.leaves(function(*structure.unflatten(x))))
    return jax.export.export(flat, platforms=platforms)(*leaves).mlir_module()


def assert_full_precision(text):
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert all("HIGHEST, HIGHEST" in line for line in products)
    return len(products)


@pytest.mark.slow
@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_lowers_for_cuda_and_tpu_without_callbacks_float64_or_cheap_products(name):
    problem = cases.padded_case("general")[:2]
    text = lowered(ENTRY_POINTS[name], key(), *problem, platforms=["cuda", "tpu"])
    assert not re.search(r"[<x]f64>|[<x]b?f16>", text)
    assert not re.search(r"custom_call @\w*(callback|lapack)", text)
    assert_full_precision(text)
    if name.startswith("sample_") or name in ("bootstrap", "rao_blackwell", "lookahead"):
        # A GPU may add in any order, which only whole numbers forgive.
        assert not re.search(r"scatter.*\n.*\n.*stablehlo\.add .*f32", text)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lookahead", "likelihood_gradient", "ekf_gradient"])
def test_batches_and_gradients_of_twenty_states_keep_full_precision(name):
    arrays, y = cases.random_model(0, 4, 2, 20)
    batch = jax.tree.map(lambda x: jnp.stack([x, x]), (key(), cases.build(arrays), y))
    products = assert_full_precision(lowered(jax.vmap(ENTRY_POINTS[name]), *batch))
    assert products > (6 if name == "ekf_gradient" else 10)  # That program has seven.


def stalls(function, n):
    """How often a program for cuda meets a branch, or a loop without a fixed end."""
    arrays, y = cases.random_model(0, n, 2, 2)
    program = jax.jit(function).trace(key(), cases.build(arrays), y)
    module = program.lower(lowering_platforms=("cuda",)).compiler_ir()
    functions = {op.attributes["sym_name"].value: op.operation for op in module.body}

    def children(op):
        return [x.operation for region in op.regions for block in region for x in block]

    def walk(op, trips):
        if op.name == "func.call":
            op = functions[op.attributes["callee"].value]
        elif op.name == "stablehlo.case":
            # The choice of platform is a case on a constant, and then one with a single branch.
            on_constant = "stablehlo.constant" in str(op.operands[0].owner).split("\n")[0]
            if len(op.regions) > 1 and not on_constant:
                yield trips
        elif op.name == "stablehlo.while":
            test = [x.operation for x in op.regions[0].blocks[0]]
            if [x.name for x in test[:-1]] == ["stablehlo.constant", "stablehlo.compare"]:
                trips *= int(re.search(r"dense<(\d+)>", str(test[0]))[1])
            else:
                yield trips
        for child in children(op):
            yield from walk(child, trips)

    return sum(walk(functions["main"], 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["bootstrap", "optimal", "rao_blackwell", "lookahead", "ekf", "outcomes", "sample_posterior"],
)
def test_the_branches_on_a_gpu_do_not_multiply_with_the_steps(name):
    assert stalls(ENTRY_POINTS[name], 9) == stalls(ENTRY_POINTS[name], 300)


def test_the_count_of_branches_sees_one_in_a_step():
    def scan(key, model, y):
        return jax.lax.map(lambda x: jax.lax.cond(x[0] > 0, jnp.sin, jnp.cos, x), y)

    assert stalls(scan, 9) == 9


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lookahead", "outcomes", "sample_posterior"])
def test_the_accelerators_forms_give_the_cpus_results(unoptimised, float64, monkeypatch, name):
    arguments = key(), *cases.padded_case("general")[:2]
    expected = ENTRY_POINTS[name](*arguments)
    monkeypatch.setattr(compiling, "device_of", lambda _: gpu())
    monkeypatch.setattr(posterior_draws, "is_cpu", lambda: True)  # The same batches of draws.
    found = ENTRY_POINTS[name](*arguments)
    chex.assert_trees_all_close(found, expected, atol=1e-8)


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
