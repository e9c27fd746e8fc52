import jax
import numpy as np
import pytest
from scipy import special

from sunjax.numerics.special import log, tail_remainder, upper_quantile
from sunjax.numerics.uniforms import stratified_uniforms
from tests.cases import key


@pytest.mark.parametrize("count", [20, 50, 150, 300])
def test_a_few_stratified_draws_are_no_worse_than_independent_ones(count):
    u = np.sort(stratified_uniforms(jax.random.bits(key(), (2,)), (4000, count), np.float32))
    plain = np.sort(np.random.default_rng(0).random(u.shape))
    ours, theirs = (np.abs(x - (np.arange(count) + 0.5) / count).max(1) for x in (u, plain))
    assert (np.quantile(ours, [0.5, 0.9, 0.99, 1]) < np.quantile(theirs, [0.5, 0.9, 0.99, 1])).all()


@pytest.mark.precision
def test_the_kernels_are_as_accurate_as_they_claim(dtype):
    def worst(found, exact):
        return np.abs(np.asarray(found, float) / exact - 1).max() / np.finfo(dtype).eps

    t = np.concatenate([np.linspace(0, 8, 20_001), np.geomspace(8, 1e6, 2000)]).astype(dtype)
    hazard = (2 / np.pi) ** 0.5 / special.erfcx(t.astype(float) / 2**0.5)
    v = np.concatenate([np.geomspace(1e-25, 0.4, 20_000), np.linspace(0.4, 0.999, 2001)]).astype(
        dtype
    )
    errors = [
        worst(t + 1 / (t + tail_remainder(t)), hazard),
        worst(upper_quantile(v), -special.ndtri(v.astype(float))),
        worst(log(v), np.log(v.astype(float))),
    ]
    assert max(errors) < 16
