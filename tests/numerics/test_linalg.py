import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sunjax.numerics import linalg


@pytest.mark.parametrize("order", [1, 2, 5, 20])
def test_small_kernels_match_numpy(float64, order):
    random = np.random.default_rng(order)
    M, draws = random.normal(size=(order, order + 2)), random.normal(size=(order, 16))
    A, cov, thin = M[:, :order], M @ M.T, M[:, :1] @ M[:, :1].T
    L = np.linalg.cholesky(cov)

    @jax.jit
    def ours():
        roots = linalg.triangularize(M), linalg.cholesky(cov), linalg.invert_lower(L)
        singular = linalg.gram(linalg.psd_root(thin)), linalg.gram(linalg.triangularize(thin))
        on_draws = linalg.apply(A, draws), linalg.take(draws, np.array([3, 0]))
        return *roots, *linalg.invert(A), *singular, *on_draws

    expected = [
        L,
        L,
        np.linalg.inv(L),
        np.linalg.inv(A),
        np.linalg.slogdet(A)[1],
        thin,
        thin @ thin,
    ]
    for got, want in zip(ours(), [*expected, A @ draws, draws[:, [3, 0]]], strict=True):
        assert_allclose(got, want, atol=1e-10)


def test_root_of_an_indefinite_matrix_is_nan():
    assert np.isnan(linalg.psd_root(np.array([[1, 2], [2, 1]], np.float32))).all()
