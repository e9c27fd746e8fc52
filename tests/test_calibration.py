"""Simulate from the prior and infer: the true state's rank among the draws must be uniform.

benchmarks/calibration.py has the larger study, with every method.
"""

import jax
import numpy as np
import pytest

import sunjax
from tests import cases
from tests.cases import FEW, PARTICLE_FILTERS, key


def infer(name, key, model, y):
    if name == "smoothing":
        return sunjax.sample_smoothing(key, model, y, 2000, num_blocks=4).samples
    return sunjax.run_filter(key, model, y, PARTICLE_FILTERS[name](FEW), num_draws=FEW).draws


@pytest.mark.parametrize("name", ["smoothing", "rao_blackwell", "lookahead"])
def test_ranks_are_uniform(name):
    model, _, _ = cases.padded_case("general")
    states, ys = jax.device_get(
        jax.vmap(sunjax.simulate, (0, None))(jax.random.split(key(1), 200), model)
    )
    ranks = np.array(
        [(np.asarray(infer(name, key(i), model, y)) < states[i]).mean(0) for i, y in enumerate(ys)]
    )
    cases.assert_calibrated(ranks)
