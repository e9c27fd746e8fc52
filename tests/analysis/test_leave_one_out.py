import numpy as np
import pytest
from numpy.testing import assert_allclose

import sunjax
from tests import cases


@pytest.mark.parametrize("name", ["general", pytest.param("drifting", marks=pytest.mark.slow)])
def test_loo_agrees_with_really_leaving_a_value_out(dtype, name):
    arrays, y, _ = cases.case(name)
    model = cases.build(arrays)
    result, expected = sunjax.loo(model, y), np.empty(y.shape)
    for index in np.ndindex(y.shape):
        logs = []
        for value in 0, 1:
            changed = y.copy()
            changed[index] = value
            logs.append(float(sunjax.log_marginal_likelihood(cases.key(), model, changed).value))
        expected[index] = 1 / (1 + np.exp(logs[0] - logs[1]))
    assert result.ok and result.prob.dtype == dtype
    assert_allclose(result.prob, expected, atol=0.01)
    assert_allclose(
        np.exp(result.log_prob), y * result.prob + (1 - y) * (1 - result.prob), atol=1e-5
    )
