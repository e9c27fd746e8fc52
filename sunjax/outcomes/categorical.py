"""A choice: the largest of m utilities (Fasano and Durante, 2022).

The choice k says that the m − 1 *contrasts* z_k − z_j are all positive. So its factors are
half-lines, as a probit's are, and its probability is that of an orthant of a normal law.

That probability is estimated as in the GHK simulator. Each contrast is drawn in turn given the
earlier ones and given that it is positive, and the chances of being positive are multiplied.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.inputs.types import Numbers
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
from sunjax.outcomes.base import Observed, Outcome, Tails
from sunjax.outcomes.intervals import Intervals
from sunjax.outcomes.scoring import tally_classes
from sunjax.outcomes.validation import is_class

# The points of the lattice rule for 3 classes, for 4, and for more. They trade time for accuracy,
# in an integral of m − 2 dimensions.
_POINTS_BY_CLASSES = {3: 32, 4: 128}
_MOST_POINTS = 512
_MANY_MEANS = 256  # Each estimate is unbiased, so a mixture of so many needs one point for each.


class Categorical(Outcome):
    """An outcome that is a choice among m unordered classes: the multinomial probit.

    The model has a row of F for each class. The latent z holds the classes' utilities, which are
    the signal, offset + F θ, plus normal noise with the covariance V. y is the position of the
    largest, from 0 to m − 1. So y has the shape (n,) for n steps.

    Results report the probability of each class, (n, m). For more than two classes those are
    integrals, which are approximated by a lattice rule.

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

    def _check_model(self, V: Numbers) -> None:
        if V.shape[-1] < 2:
            raise ValueError("a Categorical outcome needs a row of F for each of m ≥ 2 classes")

    def _allows(self, y: Numbers, m: int) -> Numbers:
        return is_class(y, m)

    def _rule(self, m: int, series: int) -> str:
        return f"the classes 0 to {m - 1}"

    def _observed(self, y: Array, V: Array, trial: Array) -> Observed:
        contrasts, others = _contrasts(y[0], len(V), V.dtype)
        zeros = jnp.zeros(len(contrasts), V.dtype)
        return Observed(
            map=contrasts,
            back=-others.T,  # Only differences matter, so the chosen utility is put at zero.
            origin=zeros,
            factor=Intervals(),
            log_constant=zeros,
            is_point=zeros > 0,  # All False.
        )

    def _probabilities(self, mean: Array, cov: Array) -> Array:
        chances = _chances(mean, cov, _points(len(cov)))
        return chances / chances.sum(0)

    def _mixture_probabilities(self, mean: Array, cov: Array, weights: Array) -> Array:
        points = 1 if len(weights) >= _MANY_MEANS else _points(len(cov))
        chances = weighted_mean(_chances(mean, cov, points), weights)
        return chances / chances.sum()

    def _log_probability(self, y: Array, mean: Array, cov: Array, V: Array) -> Array:
        return _log_chance(y[0], mean[:, None], cov, _points(len(cov)))

    def _tails(
        self, key: Array, y: Array, means: Array, cov: Array, weights: Array, V: Array
    ) -> Tails:
        prob = self._mixture_probabilities(means, cov, weights)
        classes = jnp.arange(len(cov))
        chosen = prob.sum(where=classes == y)[None]
        below = prob.sum(where=classes < y)[None]
        above = prob.sum(where=classes > y)[None]
        return Tails(log_prob=jnp.log(chosen), below=below, above=above)

    def _sample(self, key: Array, z: Array, signal: Array, V: Array) -> Array:
        return jnp.argmax(z, 1, keepdims=True).astype(z.dtype)

    def _tally(self, prob: Array, y: Array) -> tuple[Array, Array]:
        return tally_classes(prob, y)


def _points(m: int) -> int:
    """How many points the lattice rule has for m classes."""
    return _POINTS_BY_CLASSES.get(m, _MOST_POINTS)


def _contrasts(choice: Array, m: int, dtype: np.dtype) -> tuple[Array, Array]:
    """Two matrices (m − 1, m): the rows z_choice − z_j for each other j, and the rows z_j."""
    row = jnp.arange(m - 1)[:, None]
    classes = jnp.arange(m)
    is_past_choice = row >= choice
    others = (classes == row + is_past_choice).astype(dtype)  # Later rows skip one class.
    return (classes == choice) - others, others


def _chances(mean: Array, cov: Array, points: int) -> Array:
    """Estimates (m, R) of each class's probability, if z is N(mean, cov) for each mean (m, R)."""
    classes = jnp.arange(len(cov))
    log_chances = lax.map(lambda choice: _log_chance(choice, mean, cov, points), classes)
    return jnp.exp(log_chances)


def _log_chance(choice: Array, mean: Array, cov: Array, points: int) -> Array:
    """log P(choice) for each of the R means (m, R), from `points` draws of the contrasts."""
    m, count = mean.shape
    D, _ = _contrasts(choice, m, cov.dtype)
    L = cholesky(symmetric(matmul(matmul(D, cov), D.T)))
    # The contrasts are D mean + L x. So the standard normal x_j must exceed this bound, as long as
    # the earlier x are zero.
    bounds = -apply(D, mean) / diagonal(L)[:, None]
    if m == 2:
        return log_tail(bounds[0])

    # The bound of x_j falls by L_jk x_k / L_jj, and x_k is its own bound plus its excess. Solved
    # for the bounds, that is shift + coupling @ excess.
    solve = invert_lower(L / diagonal(L)[:, None])
    shift = jnp.repeat(apply(solve, bounds), points, 1)
    coupling = jnp.tril(solve, -1)[..., None]

    fixed_seed = jnp.zeros(2, np.uint32)
    if points == 1:
        u = stratified_uniforms(fixed_seed, (m - 2, count), cov.dtype)
        return _log_orthant(shift, coupling, u)
    u, log_weights = lattice_rule(fixed_seed, (m - 2, points), cov.dtype)
    log_estimates = _log_orthant(shift, coupling, jnp.tile(u, count)).reshape(count, points)
    return jax.nn.logsumexp(log_estimates + log_weights, 1)


def _log_orthant(shift: Array, coupling: Array, u: Array) -> Array:
    """The log of one estimate for each column of the uniforms u (m − 2, …).

    The last contrast needs no draw, since only its chance of being positive matters.
    """
    bounds, excess, scaled_log_mass = draw_in_order(shift[:-1], coupling[:-1, :-1], u, None)
    last_bound = shift[-1] + apply(coupling[-1:, :-1, 0], excess)[0]
    log_chances = scaled_log_mass - tail_decay(bounds)
    return log_chances.sum(0) + log_tail(last_bound)
