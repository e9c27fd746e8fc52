"""What the smoother knows about one step: cavities, evidence, moments and gradient.

Each is a formula of the smoother given x (Durbin and Koopman, 2012, chapter 4), averaged over x. A
mean given x is a matrix A that acts on (x − E x, 1). So its last column is the mean itself, and the
other columns A₁ add A₁ Cov(x) A₁' to the covariance given x.

The *evidence* is E Π sites, the mean of the sites' product under the system. Of the p states, the
first d move and the others are columns. Every array of a `Posterior` has one batch axis after those
that are shown.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sunjax.kalman.conditioning import Conditioned
from sunjax.kalman.messages import Message
from sunjax.kalman.recursions import Filtered, Later, Smoothed, Update
from sunjax.kalman.sites import Cavities, Sites
from sunjax.kalman.state_space import Moments, SmootherSteps, Steps
from sunjax.numerics import banded, linalg
from sunjax.numerics.batched import T, diagonal, identity, matvec, mul, symmetric


class Start(NamedTuple):
    """What the smoother knows about θ_0. It has no batch axis."""

    law: Conditioned  # Its posterior.
    message: Message  # What the sites say about it.
    log_evidence: Array  # The part of log E Π sites that belongs to no step.
    conditioning: Array  # How much the law of an x magnifies the rounding of its message.

    def gradient(self) -> tuple[Array, Array]:
        """The gradient of the log evidence in a0, and that in P0."""
        r = self.law.r
        N = linalg.symmetric(linalg.matmul(self.message.precision, self.law.prior_share))
        return r, (r[:, None] * r - N) / 2


class TermSizes(NamedTuple):
    """What the rounding of an update depends on."""

    mean: Array  # (m,) The sum of the sizes of the terms of H a.
    sd: Array  # (m,) The same of H √diag(P).
    loss: Array  # The largest factor by which a state's variance fell without Joseph's form's help.


def term_sizes(state: Filtered, step: SmootherSteps, update: Update) -> TermSizes:
    """The `TermSizes` of the update that gave this filtered state."""
    gain = T(update.K)
    variance = jnp.abs(diagonal(state.P))
    size_of_H = jnp.abs(step.H)
    removed = (gain * T(update.M)).sum(0)  # From each state's variance: the diagonal of K M'.
    unprotected = removed * (1 - (gain * step.H).sum(0)) ** 2
    has_fallen = unprotected > 0
    next_variance = variance + diagonal(jnp.asarray(banded.unfolded(step.W)))
    loss = jnp.where(has_fallen, unprotected / next_variance, 0)
    return TermSizes(
        mean=matvec(size_of_H, jnp.abs(state.a[:, -1])),
        sd=matvec(size_of_H, jnp.sqrt(variance)),
        loss=loss.max(0),
    )


class Posterior(NamedTuple):
    """One step of a system times sites."""

    step: SmootherSteps
    sites: Sites
    update: Update
    v: Array  # (m, c) The innovation.
    later: Later  # What the sites after this step say about its filtered state.
    smoothed: Smoothed
    x_mean: Array  # (p,)
    x_cov: Array | None  # (p, p) With None, x is standard normal about its mean.
    # The rest are None unless the filter was asked to keep them.
    term_size: TermSizes | None
    before: Filtered | None  # The filtered state of the step before.
    after: Filtered | None  # The filtered state of this step.

    def cavities(self) -> Cavities:
        """The law of each z without its own site. No sharp site is subtracted to find it."""
        E = self.update.site_share
        passed_on = mul(E, self._reduction())
        variance = T(E * self.update.S - passed_on * E).sum(0)  # Of each z, with its site.
        # This is 1 − precision × variance, the share of z's precision that is not its site's.
        share = diagonal(E) + (T(passed_on) * self.update.F_inverse).sum(0)
        # The share is lost only where the cavity is so vague that it does not matter.
        share = jnp.maximum(share, jnp.finfo(share.dtype).eps * diagonal(E))
        error = matvec(E, self.smoothed.residual[:, -1])
        mean = self.sites.location - error / share
        sd = jnp.sqrt(variance / share)
        return Cavities(t=-mean / sd, sd=sd)

    def joint_cavity(self) -> Moments:
        """The mean (m,) and covariance (m, m) of z without any site of this step."""
        reduction = self._reduction()
        effect_of_sites = identity(reduction) + mul(reduction, self.update.F_inverse)
        undo, _ = jax.vmap(linalg.invert, in_axes=-1, out_axes=-1)(effect_of_sites)
        return Moments(
            mean=self.sites.location - matvec(undo, self.smoothed.residual[:, -1]),
            cov=self.update.S - mul(undo, reduction),
        )

    def log_evidence(self) -> Array:
        """This step's term of log E Π sites, from its innovation at E x. It cannot cancel."""
        v = self.v[:, -1]
        squared_distance = (v * matvec(self.update.F_inverse, v)).sum(0)
        return -(squared_distance + self.update.log_determinant) / 2

    def state(self) -> Moments:
        """The mean (p,) and covariance (p, p) of the state, which ends with any columns."""
        mean = self._state_mean()
        P = self.filtered.P
        given_x = P - mul(mul(P, self.later.N), P)
        cov = symmetric(given_x + self._covariance(mean, mean))
        return self._with_columns(mean, cov)

    def errors(self) -> Moments:
        """The mean and covariance of each site's location less its z, followed by any columns."""
        E = self.update.site_share
        mean = self._error_mean()
        cov = mul(E, self.update.S - mul(self._reduction(), T(E)))
        return self._with_columns(mean, cov)

    def errors_with_state(self) -> tuple[Array, Array]:
        """The mean (p,) of the state, and the covariance of those `errors` with the state."""
        errors = self._error_mean()
        state = self.state()
        through_x = self._covariance(errors, self._state_mean())
        with_moving = through_x - mul(self.update.site_share, self._z_with_state())
        if not self._has_columns:
            return state.mean, with_moving
        with_all = jnp.concatenate([with_moving, self._covariance_with_columns(errors)], 1)
        return state.mean, jnp.concatenate([with_all, state.cov[self._num_moving :]])

    def gradient(self) -> Steps:
        """The log evidence's gradient in the step's matrices (Koopman and Shephard, 1992)."""
        u = self.smoothed.u
        u_with_state = self._second_moment(u, self._state_mean())
        in_H = u_with_state - mul(self.update.F_inverse, self._z_with_state())
        if self._has_columns:
            at_the_means = u[:, -1:] * self.x_mean[self._num_moving :]
            in_columns = at_the_means + self._covariance_with_columns(u)
            in_H = jnp.concatenate([in_H, in_columns], 1)
        return self.gradient_without_H()._replace(H=in_H)

    def gradient_without_H(self) -> Steps:
        """The log evidence's gradient in G, W, V and the offset, with zeros for all else."""
        assert self.before is not None
        step = self.step
        r, N = self.smoothed.predicted
        u = self.smoothed.u
        stored_like = jax.vmap(banded.like, in_axes=-1, out_axes=-1)
        GP = banded.move(step.G, self.before.P)
        earlier_mean = self.before.a + mul(T(GP), r)
        zeros = jax.tree.map(jnp.zeros_like, step)
        return zeros._replace(
            G=stored_like(step.G, self._second_moment(r, earlier_mean) - mul(N, GP)),
            W=stored_like(step.W, (self._second_moment(r, r) - N) / 2),
            V=(self._second_moment(u, u) - self.smoothed.D) / 2,
            offset=u[:, -1],
        )

    def rounding(self, weight: Array) -> Array:
        """For each z, by how many eps rounding may have moved it, relative to what is known.

        `weight` (m,) is the precision against which an error counts: `relevance` of marginals.py.
        """
        assert self.term_size is not None and self.x_cov is not None
        sizes = self.term_size
        x_sd = jnp.sqrt(jnp.abs(diagonal(self.x_cov)))
        size_of_mean = sizes.mean + jnp.abs(self.v[:, -1] - self.sites.location)
        through_x = matvec(jnp.abs(self.smoothed.residual[:, :-1]), x_sd) ** 2
        through_x *= jnp.minimum(weight, jnp.abs(diagonal(self.update.F_inverse)))
        return jnp.sqrt(weight) * size_of_mean + weight * sizes.sd**2 + through_x + sizes.loss

    @property
    def filtered(self) -> Filtered:
        """The step's filtered state, which the filter must have kept."""
        assert self.after is not None
        return self.after

    @property
    def _num_moving(self) -> int:
        return len(self.update.M)

    @property
    def _has_columns(self) -> bool:
        return self._num_moving < len(self.x_mean)

    def _state_mean(self) -> Array:
        """The mean (d, c) of the moving states, given x and all sites."""
        return self.filtered.a + mul(self.filtered.P, self.later.r)

    def _error_mean(self) -> Array:
        """The mean (m, c) of each site's location less its z, given x and all sites."""
        return mul(self.update.site_share, self.smoothed.residual)

    def _z_with_state(self) -> Array:
        """The covariance (m, d) of z with the state given x, but for the factor `site_share`."""
        M = self.update.M
        return T(M) - mul(mul(T(M), self.later.N), self.filtered.P)

    def _reduction(self) -> Array:
        """What the later sites take from S, less what the uncertainty of x adds to it: (m, m)."""
        residual = self.smoothed.residual
        return self.smoothed.reduction - self._covariance(residual, residual)

    def _covariance(self, A: Array, B: Array) -> Array:
        """The covariance of two means given x, as x varies."""
        left = A[:, :-1]
        if self.x_cov is not None:
            left = mul(left, self.x_cov)
        return mul(left, T(B[:, :-1]))

    def _second_moment(self, A: Array, B: Array) -> Array:
        """The mean of the outer product of two means given x, as x varies."""
        return A[:, -1:] * B[:, -1] + self._covariance(A, B)

    def _covariance_with_columns(self, A: Array) -> Array:
        """The covariance of a mean given x with the columns' coefficients, which end x."""
        assert self.x_cov is not None
        return mul(A[:, :-1], self.x_cov[:, self._num_moving :])

    def _with_columns(self, mean: Array, cov: Array) -> Moments:
        """The moments of a vector followed by any columns, from its mean given x and its `cov`."""
        if not self._has_columns:
            return Moments(mean=mean[:, -1], cov=cov)
        assert self.x_cov is not None
        d = self._num_moving
        cross = self._covariance_with_columns(mean)
        upper = jnp.concatenate([cov, cross], 1)
        lower = jnp.concatenate([T(cross), self.x_cov[d:, d:]], 1)
        return Moments(
            mean=jnp.concatenate([mean[:, -1], self.x_mean[d:]]),
            cov=jnp.concatenate([upper, lower]),
        )
