"""The closed-form smoother: Theorem 2 and Corollary 2 of the paper."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from sunjax.closed_form.filtering import check_dense, check_step
from sunjax.closed_form.sun import SUN, unchecked_sun
from sunjax.kalman.chain import Steps
from sunjax.models.model import DynamicProbit
from sunjax.models.observations import check_series, to_chain
from sunjax.numerics.linalg import diagonal, dot, einsum, scales, symmetric
from sunjax.runtime.compiling import compiled, nan_unless
from sunjax.runtime.failures import Failures, report, succeeded


class SUNSmoother(NamedTuple):
    """The smoothing distribution of a series. Missing values are padded as in `SUNFilter`."""

    xi: Array  # (n, p)
    Omega: Array  # (n, p, n, p)
    Delta: Array  # (n, p, m n)
    gamma: Array  # (m n,)
    Gamma: Array  # (m n, m n)

    def joint(self) -> SUN:
        """p(θ_1..n | y), Theorem 2. Its n p coordinates are the states, step after step."""
        size = self.xi.size
        Omega, Delta = self.Omega.reshape(size, size), self.Delta.reshape(size, -1)
        return unchecked_sun(self.xi.reshape(size), Omega, Delta, self.gamma, self.Gamma)

    def marginal(self, t: Any) -> SUN:
        """p(θ_t | y), Corollary 2."""
        t = check_step(t, len(self.xi))
        sun = unchecked_sun(self.xi[t], self.Omega[t, :, t], self.Delta[t], self.gamma, self.Gamma)
        return nan_unless((t >= 0) & (t < len(self.xi)), sun)


def sun_smoother(model: DynamicProbit, y: ArrayLike) -> SUNSmoother:
    """The SUN parameters of the smoothing distribution, in O((m n)² + (p n)²) memory."""
    y = check_series(model, y)
    check_dense("max(m, p) n", len(y) * max(model.num_series, model.num_states))
    return report(_sun_smoother(model, y))


@compiled()
def _sun_smoother(model: DynamicProbit, y: Array) -> tuple[SUNSmoother, Failures]:
    chain, failures = to_chain(model, y)
    n, m, p = chain.shape

    def prior_row(carry: tuple, inputs: tuple[Steps, Array]) -> tuple[tuple, tuple]:
        # The mean of θ_t, and its covariance with each state so far.
        (xi, variance, row), (step, t) = carry, inputs
        variance = symmetric(dot(step.G, variance, step.G.T) + step.W)
        row = lax.dynamic_update_slice_in_dim(dot(step.G, row), variance, p * t, 1)
        return (dot(step.G, xi), variance, row), (dot(step.G, xi), row)

    start = chain.a0, chain.P0, jnp.zeros((p, p * n), y.dtype)
    xi, rows = lax.scan(prior_row, start, (chain.steps, jnp.arange(n)))[1]
    lower = jnp.tril(rows.reshape(p * n, p * n))
    Omega = lower + jnp.tril(lower, -1).T

    # D and Lambda are block diagonal, with the blocks B F and B V B.
    D, Lambda = chain.steps.H, chain.steps.V
    Omega_D = einsum("itp,tmp->itm", Omega.reshape(-1, n, p), D).reshape(n, p, m * n)
    noise = jnp.eye(n, dtype=y.dtype)[:, None, :, None] * Lambda[:, :, None, :]
    S = symmetric((dot(D, Omega_D)).reshape(m * n, m * n) + noise.reshape(m * n, m * n))
    s = jnp.sqrt(diagonal(S))
    smoother = SUNSmoother(
        xi=xi,
        Omega=Omega.reshape(n, p, n, p),
        Delta=Omega_D / scales(Omega).reshape(n, p, 1) / s,
        gamma=(einsum("tmp,tp->tm", D, xi) + chain.steps.offset).reshape(-1) / s,
        Gamma=S / s[:, None] / s,
    )
    return nan_unless(succeeded(failures), smoother), failures
