"""Observations, and the one place where they become constraints on z."""

from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.kalman.chain import Chain, Steps, without_constraints
from sunjax.models.model import DynamicProbit, check_length, check_model, each_step, over_time
from sunjax.numerics.linalg import psd_root, symmetric
from sunjax.runtime import checks
from sunjax.runtime.compiling import all_finite
from sunjax.runtime.failures import Failures


def check_outcomes(y: Any) -> Any:
    """y as an array of 0, 1 and NaN."""
    y = checks.as_array("y", y)
    if not checks.is_traced(y):
        bad = ~((y == 0) | (y == 1) | np.isnan(y))
        checks.check_entries("y", y, bad, "hold only 0, 1 and NaN for a missing value")
    return y


def check_series(model: DynamicProbit, y: Any) -> Array:
    """y as (n,) or (n, m) in the model's dtype, once it is known to suit the model."""
    check_model(model)
    y = check_outcomes(y)
    n, m = model.num_steps or "n", model.num_series
    checks.check_shape("y", y, *([(n,), (n, 1)] if m == 1 else [(n, m)]))
    check_length(model, len(y))
    return y.astype(model.F.dtype)


def to_chain(model: DynamicProbit, y: Array) -> tuple[Chain, Failures]:
    """The model given y, as a Gaussian chain with positive outputs.

    An observation says on which side of zero z lies. Multiplying by the paper's sign matrix
    B = diag(2y − 1) makes that side the positive one. A missing value says nothing.
    """
    y = y.reshape(len(y), -1)
    n, observed = len(y), ~jnp.isnan(y)
    sign = jnp.where(y == 0, -1, 1).astype(y.dtype)
    V = sign[:, :, None] * symmetric(model.V) * sign[:, None, :]
    steps = Steps(
        G=over_time(model.G, n),
        W=over_time(symmetric(model.W), n),
        W_root=over_time(each_step(psd_root, model.W), n),
        H=sign[:, :, None] * model.F,
        V=V,
        V_root=V,  # Factorised below, once the missing values are out.
        offset=jnp.zeros_like(y),
    )
    steps = without_constraints(steps, observed)
    chain = Chain(model.a0, symmetric(model.P0), psd_root(model.P0), steps)
    chex.assert_type(jax.tree.leaves(chain), y.dtype)
    # Under jit the values could not be checked beforehand.
    valid = all_finite((model, chain)) & ((y == 0) | (y == 1) | ~observed).all()
    message = "y must hold 0, 1 or NaN, the model must be finite, and W, V, P0 must be covariances."
    return chain, {(0, message): ~valid}
