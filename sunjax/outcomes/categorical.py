"""A choice: the largest of m utilities (Fasano and Durante, 2022)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.numerics.linalg import (
    apply,
    cholesky,
    diagonal,
    invert_lower,
    matmul,
    symmetric,
    weighted_mean,
)
from sunjax.numerics.sequential import draw_in_order
from sunjax.numerics.tails import log_tail, tail_decay
from sunjax.numerics.uniforms import lattice_rule, stratified_uniforms
from sunjax.outcomes.base import Observed, Outcome
from sunjax.outcomes.intervals import Intervals
from sunjax.outcomes.scoring import tally_classes
from sunjax.outcomes.validation import is_class


def _contrasts(choice: Array, m: int, dtype: Any) -> tuple[Array, Array]:
    """The rows z_choice − z_j for each other j, and the rows that pick out those z_j."""
    rank = jnp.arange(m - 1)[:, None]
    others = (jnp.arange(m) == rank + (rank >= choice)).astype(dtype)
    return (jnp.arange(m) == choice) - others, others


class Categorical(Outcome):
    """y is (n,): the position of the largest of the m entries of z.

    Its probabilities are those of each class, (n, m). For m > 2 they are integrals, which are
    approximated by a lattice rule.

    Example:
        >>> utilities = sunjax.shared_factor(sunjax.level(0.1), [0, 1, -1])
        >>> model = utilities.replace(outcome=sunjax.Categorical())
        >>> sunjax.ep_smoother(model, [2, 0, 1]).mean.shape
        (3, 1)
    """

    _joint = True

    def _num_factors(self, m: int) -> int:
        return m - 1

    def _classes(self, m: int) -> int:
        return m

    def _split(self, m: int) -> list[Outcome]:
        raise ValueError(
            "a Categorical outcome takes all m series, so it cannot stand beside others"
        )

    def _check_model(self, V: Any) -> None:
        if V.shape[-1] < 2:
            raise ValueError("a Categorical outcome needs a row of F for each of m ≥ 2 classes")

    def _allows(self, y: Any, m: int) -> Any:
        return is_class(y, m)

    def _rule(self, m: int, series: int) -> str:
        return f"the classes 0 to {m - 1}"

    def _observed(self, y: Array, V: Array, trial: Array) -> Observed:
        contrasts, others = _contrasts(y[0], len(V), V.dtype)
        zero = jnp.zeros(len(contrasts), V.dtype)
        return Observed(contrasts, -others.T, zero, Intervals(), zero, zero > 0)

    def _log_chance(self, choice: Array, mean: Array, cov: Array, points: int) -> Array:
        """log P(choice) as (R,), from this many sequential draws of the contrasts for each mean."""
        (m, count), D = mean.shape, _contrasts(choice, len(cov), cov.dtype)[0]
        L = cholesky(symmetric(matmul(matmul(D, cov), D.T)))
        start = -apply(D, mean) / diagonal(L)[:, None]
        if m == 2:
            return log_tail(start[0])
        # The bound of x_j falls by L_jk x_k / L_jj, and x_k is its own bound plus its excess.
        undo = invert_lower(L / diagonal(L)[:, None])
        shift, coupling = jnp.repeat(apply(undo, start), points, 1), jnp.tril(undo, -1)[..., None]
        seed = jnp.zeros(2, np.uint32)
        if points == 1:
            u = stratified_uniforms(seed, (m - 2, count), cov.dtype)
        else:
            u, log_weights = lattice_rule(seed, (m - 2, points), cov.dtype)
            u = jnp.tile(u, count)
        t, excess, scaled = draw_in_order(shift[:-1], coupling[:-1, :-1], u, None)
        last = shift[-1] + apply(coupling[-1:, :-1, 0], excess)[0]
        logs = ((scaled - tail_decay(t)).sum(0) + log_tail(last)).reshape(count, points)
        if points == 1:
            return logs[:, 0]
        return jax.nn.logsumexp(logs + log_weights, 1)

    def _chances(self, mean: Array, cov: Array, points: int) -> Array:
        classes = jnp.arange(len(cov))
        return jnp.exp(lax.map(lambda k: self._log_chance(k, mean, cov, points), classes))

    def _probabilities(self, mean: Array, cov: Array) -> Array:
        prob = self._chances(mean, cov, _points(len(cov)))
        return prob / prob.sum(0)

    def _mixture_probabilities(self, mean: Array, cov: Array, weights: Array) -> Array:
        # Each estimate is unbiased, so many means need only one point each.
        points = 1 if len(weights) >= 256 else _points(len(cov))
        prob = weighted_mean(self._chances(mean, cov, points), weights)
        return prob / prob.sum()

    def _log_probability(self, y: Array, mean: Array, cov: Array, V: Array) -> Array:
        return self._log_chance(y[0], mean[:, None], cov, _points(len(cov)))

    def _tails(
        self, key: Array, y: Array, means: Array, cov: Array, weights: Array, V: Array
    ) -> Any:
        prob, classes = self._mixture_probabilities(means, cov, weights), jnp.arange(len(cov))
        own, below, above = (
            prob.sum(where=x)[None] for x in (classes == y, classes < y, classes > y)
        )
        return jnp.log(own), below, above

    def _sample(self, key: Array, z: Array, signal: Array, V: Array) -> Array:
        return jnp.argmax(z, 1, keepdims=True).astype(z.dtype)

    def _tally(self, prob: Array, y: Array) -> tuple[Array, Array]:
        return tally_classes(prob, y)


def _points(m: int) -> int:
    return {3: 32, 4: 128}.get(m, 512)
