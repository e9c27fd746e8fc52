"""What the smoother knows about one step: cavities, evidence, moments and gradient.

Each is a formula given x, averaged over x. By now every mean acts on (x − E x, 1), so its last
column is the mean itself. Every array has one batch axis after those that are shown.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sunjax.kalman.recursions import Filtered, Later, Smoothed, Update
from sunjax.kalman.sites import Cavities, Sites
from sunjax.kalman.state_space import Steps
from sunjax.numerics import banded
from sunjax.numerics.batched import T, diagonal, identity, matvec, mul, symmetric
from sunjax.numerics.linalg import invert


def log_evidence(update: Update, v: Array) -> Array:
    """A step's term of log E Π sites, from its innovation (m,) at E x. It cannot cancel."""
    return -((v * matvec(update.F_inverse, v)).sum(0) + update.log_determinant) / 2


class Posterior(NamedTuple):
    """One step of a system times sites. `before` and `after` are None unless asked for."""

    step: Steps
    sites: Sites
    update: Update
    v: Array
    later: Later
    smoothed: Smoothed
    x_mean: Array
    x_cov: Any  # With None, x is standard normal about its mean.
    term_size: tuple  # From `term_sizes`.
    before: Filtered
    after: Filtered

    def _covariance(self, A: Array, B: Array) -> Array:
        """Of the two means, as x varies."""
        return mul(A[:, :-1] if self.x_cov is None else mul(A[:, :-1], self.x_cov), T(B[:, :-1]))

    def _second_moment(self, A: Array, B: Array) -> Array:
        return A[:, -1:] * B[:, -1] + self._covariance(A, B)

    def _reduction(self) -> Array:
        residual = self.smoothed.residual
        return self.smoothed.reduction - self._covariance(residual, residual)

    def cavities(self) -> Cavities:
        """The law of each z without its own site. No sharp site is subtracted to find it."""
        at, E = self.update, self.update.site_share
        passed = mul(E, self._reduction())
        variance = T(E * at.S - passed * E).sum(0)
        share = diagonal(E) + (T(passed) * at.F_inverse).sum(0)  # 1 − precision × variance.
        # The share is lost only where the cavity is so vague that it does not matter.
        share = jnp.maximum(share, jnp.finfo(share.dtype).eps * diagonal(E))
        mean = self.sites.location - matvec(E, self.smoothed.residual[:, -1]) / share
        sd = jnp.sqrt(variance / share)
        return Cavities(-mean / sd, sd)

    def joint_cavity(self) -> tuple[Array, Array]:
        """The mean (m,) and covariance (m, m) of z without any site of this step."""
        at, reduction = self.update, self._reduction()
        undo = jax.vmap(invert, -1, -1)(identity(reduction) + mul(reduction, at.F_inverse))[0]
        mean = self.sites.location - matvec(undo, self.smoothed.residual[:, -1])
        return mean, at.S - mul(undo, reduction)

    def log_evidence(self) -> Array:
        """This step's term of log E Π sites."""
        return log_evidence(self.update, self.v[:, -1])

    def _mean(self) -> Array:
        return self.after.a + mul(self.after.P, self.later.r)

    def state(self) -> tuple[Array, Array]:
        """The mean (p,) and covariance (p, p) of the state, which ends with any columns."""
        mean, P, d = self._mean(), self.after.P, len(self.after.P)
        cov = symmetric(P - mul(mul(P, self.later.N), P) + self._covariance(mean, mean))
        if d == len(self.x_mean):
            return mean[:, -1], cov
        cross = mul(mean[:, :-1], self.x_cov[:, d:])
        rows = jnp.concatenate([cov, cross], 1), jnp.concatenate([T(cross), self.x_cov[d:, d:]], 1)
        return jnp.concatenate([mean[:, -1], self.x_mean[d:]]), jnp.concatenate(rows)

    def _errors(self) -> Array:
        """The mean of each site's location less its z."""
        return mul(self.update.site_share, self.smoothed.residual)

    def errors(self) -> tuple[Array, Array]:
        """The mean and covariance of each site's location less its z, followed by any columns."""
        E, errors, d = self.update.site_share, self._errors(), len(self.update.M)
        cov = mul(E, self.update.S - mul(self._reduction(), T(E)))
        if d == len(self.x_mean):
            return errors[:, -1], cov
        cross = mul(errors[:, :-1], self.x_cov[:, d:])
        rows = jnp.concatenate([cov, cross], 1), jnp.concatenate([T(cross), self.x_cov[d:, d:]], 1)
        return jnp.concatenate([errors[:, -1], self.x_mean[d:]]), jnp.concatenate(rows)

    def errors_with_state(self) -> tuple[Array, Array]:
        """The mean of the state, and the covariance of those `errors` with it."""
        errors, d = self._errors(), len(self.update.M)
        mean, cov = self.state()
        moving = self._covariance(errors, self._mean()) - mul(self.update.site_share, self._cross())
        if d == len(mean):
            return mean, moving
        own = jnp.concatenate([moving, mul(errors[:, :-1], self.x_cov[:, d:])], 1)
        return mean, jnp.concatenate([own, cov[d:]])

    def _cross(self) -> Array:
        """The covariance (m, p) of z with the state given x, but for the step's `site_share`."""
        return T(self.update.M) - mul(mul(T(self.update.M), self.later.N), self.after.P)

    def gradient(self) -> Steps:
        """Of the log evidence, in the step's matrices (Koopman and Shephard, 1992)."""
        u, d = self.smoothed.u, len(self.after.P)
        H = self._second_moment(u, self._mean()) - mul(self.update.F_inverse, self._cross())
        if d < len(self.x_mean):
            columns = u[:, -1:] * self.x_mean[d:] + mul(u[:, :-1], self.x_cov[:, d:])
            H = jnp.concatenate([H, columns], 1)
        return self.gradient_without_H()._replace(H=H)

    def gradient_without_H(self) -> Steps:
        """The same, with zeros for H."""
        step, ((r, N), _, _, u, D) = self.step, self.smoothed
        GP, like = banded.move(step.G, self.before.P), jax.vmap(banded.like, -1, -1)
        earlier_mean = self.before.a + mul(T(GP), r)
        return jax.tree.map(jnp.zeros_like, step)._replace(
            G=like(step.G, self._second_moment(r, earlier_mean) - mul(N, GP)),
            W=like(step.W, (self._second_moment(r, r) - N) / 2),
            V=(self._second_moment(u, u) - D) / 2,
            offset=u[:, -1],
        )

    def rounding(self, weight: Array) -> Array:
        """For each z, by how many eps rounding may have moved it, relative to what is known.

        `weight` is the precision of the z's site and cavity together.
        """
        (mean, sd, loss), x_sd = self.term_size, jnp.sqrt(jnp.abs(diagonal(self.x_cov)))
        mean += jnp.abs(self.v[:, -1] - self.sites.location)
        through_x = matvec(jnp.abs(self.smoothed.residual[:, :-1]), x_sd) ** 2
        through_x *= jnp.minimum(weight, jnp.abs(diagonal(self.update.F_inverse)))
        return jnp.sqrt(weight) * mean + weight * sd**2 + through_x + loss


def term_sizes(state: Filtered, step: Steps, update: Update) -> tuple[Array, Array, Array]:
    """What an update's rounding depends on.

    These are the sum (m,) of the sizes of the terms of H a, the same of H √diag(P), and the largest
    factor by which a state's variance fell without the help of Joseph's form.
    """
    K, variance, size = T(update.K), jnp.abs(diagonal(state.P)), jnp.abs(step.H)
    removed = (K * T(update.M)).sum(0) * (1 - (K * step.H).sum(0)) ** 2
    loss = jnp.where(removed > 0, removed / (variance + diagonal(banded.unfolded(step.W))), 0)
    return matvec(size, jnp.abs(state.a[:, -1])), matvec(size, jnp.sqrt(variance)), loss.max(0)
