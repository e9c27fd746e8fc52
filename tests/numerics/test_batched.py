import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

from sunjax.numerics import batched


@pytest.mark.parametrize("shape", [(1, 40, 3), (3, 4, 5), (3, 20, 3)])
def test_each_form_of_the_product_and_its_derivatives(unoptimised, float64, shape):
    random = np.random.default_rng(0)
    A, B = random.normal(size=(*shape[:2], 1)), random.normal(size=(*shape[1:], 6))
    product = jax.jit(batched.mul)
    assert_allclose(product(A, B), np.einsum("ij,jkb->ikb", A[..., 0], B), atol=1e-12)
    check_grads(product, (A, B), 2 if shape[1] == 4 else 1)
