"""The public base class of outcomes that are given by a log probability."""

import abc
import dataclasses
from typing import Any, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.inputs import checks
from sunjax.kalman.sites import Cavities
from sunjax.numerics.linalg import diagonal, dot, identity
from sunjax.outcomes.base import Observed, Outcome, draw_signals
from sunjax.outcomes.quadrature import Quadrature

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)


@dataclass_transform(eq_default=False)
class Likelihood(Outcome):
    """An outcome that sees the signal, offset + F θ, and no latent noise. It does not use V.

    A subclass gives `log_prob`, `sample` and `mean`, all elementwise. Its annotated fields are the
    arguments of its constructor, and leaves that `fit` can learn. Each is a scalar, (n,) or (n, m).
    Its *probabilities*, as in `loo` or `forecast`, are the mean of y.

    Example:
        >>> class Exponential(sunjax.Likelihood):
        ...     unit: float = 1.0
        ...
        ...     def log_prob(self, y, signal):
        ...         return -y / self.mean(signal) - signal - jnp.log(self.unit)
        ...
        ...     def sample(self, key, signal):
        ...         return self.mean(signal) * jax.random.exponential(key, signal.shape)
        ...
        ...     def mean(self, signal):
        ...         return self.unit * jnp.exp(signal)
        >>> waits = sunjax.level(0.1).replace(outcome=Exponential())
        >>> bool(sunjax.ep_smoother(waits, [0.5, 2.0, 1.2]).ok)
        True
    """

    _per_step, _label = True, "mean of y"

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, eq=False, repr=False)
        cls._leaves = tuple(field.name for field in dataclasses.fields(cls))  # type: ignore[arg-type]
        super().__init_subclass__()

    def __post_init__(self) -> None:
        for name in self._leaves:
            setattr(self, name, checks.as_parameter(name, getattr(self, name)))

    @abc.abstractmethod
    def log_prob(self, y: Array, signal: Array) -> Array:
        """log p(y | signal), with broadcasting."""

    @abc.abstractmethod
    def sample(self, key: Array, signal: Array) -> Array:
        """A draw of y for each signal."""

    @abc.abstractmethod
    def mean(self, signal: Array) -> Array:
        """E(y | signal)."""

    def allows(self, y: Any) -> Any:
        """Whether each y can occur. By default every finite number can."""
        return abs(y) < np.inf

    def starting_signal(self, y: Array) -> Array:
        """A signal that suits each y. By default, about the one that suits it best."""

        def zoom(centre: Array, width: Array) -> tuple[Array, None]:
            grid = centre + width * jnp.linspace(-1, 1, 33, dtype=y.dtype)[:, None]
            # The penalty keeps a zero count from asking for −∞.
            score = self.log_prob(y, jnp.sinh(grid)) - 0.01 * jnp.abs(grid)
            best = jnp.argmax(jnp.nan_to_num(score, nan=-jnp.inf), 0)
            return jnp.take_along_axis(grid, best[None], 0)[0], None

        widths = jnp.asarray(32 / 16 ** np.arange(6.0), y.dtype)
        return jnp.sinh(lax.scan(zoom, jnp.zeros_like(y), widths)[0])

    @property
    def _has_intervals(self) -> bool:
        return False

    def _allows(self, y: Any, m: int) -> Any:
        return self.allows(y)

    def _rule(self, m: int, series: int) -> str:
        return f"values that {type(self).__name__} can give"

    def _noise(self, V: Array) -> Array:
        return jnp.zeros_like(V)

    def _observed(self, y: Array, V: Array, trial: Array) -> Observed:
        fixed = lax.stop_gradient(self)
        origin = fixed.starting_signal(y)
        slope = jax.grad(lambda signal: fixed.log_prob(y, signal).sum())
        precision = -jax.jvp(slope, (origin,), (jnp.ones_like(y),))[1]
        precision = jnp.where((precision > 0) & jnp.isfinite(precision), precision, 1)
        own = jax.tree.map(lambda x: jnp.broadcast_to(x, y.shape), self)
        factor, same = Quadrature(own, y, origin, precision), identity(V)
        return Observed(same, same, origin, factor, jnp.zeros_like(y), y != y)

    def _probabilities(self, mean: Array, cov: Array) -> Array:
        sd, weights = jnp.sqrt(diagonal(cov)), jnp.asarray(_WEIGHTS / _WEIGHTS.sum(), mean.dtype)
        signals = mean.T[:, None] + _NODES.astype(mean.dtype)[:, None] * sd
        return dot(weights, self.mean(signals)).T

    def _mixture_probabilities(self, mean: Array, cov: Array, weights: Array) -> Array:
        return dot(self._probabilities(mean, cov), weights)

    def _log_probability(self, y: Array, mean: Array, cov: Array, V: Array) -> Array:
        at, sd = self._observed(y, V, jnp.zeros((), int)), jnp.sqrt(diagonal(cov))
        cavity = Cavities((at.origin - mean) / sd, sd)
        refit = lambda _, site: at.factor.tilted(cavity, site).site  # noqa: E731
        return at.factor.tilted(
            cavity, lax.fori_loop(0, 8, refit, at.factor.first_site(sd))
        ).log_mass

    def _tails(
        self, key: Array, y: Array, means: Array, cov: Array, weights: Array, V: Array
    ) -> Any:
        first, second, third = jax.random.split(key, 3)
        signal, weights = draw_signals(first, means, diagonal(cov), weights)
        others, u = self.sample(second, signal), jax.random.uniform(third, y.shape, y.dtype)
        # The rank of y among these draws, with itself as one more.
        share = 1 / (len(weights) + 1)
        below = (1 - share) * dot(weights, (others < y) + u * (others == y)) + u * share
        return jax.nn.logsumexp(self.log_prob(y, signal), 0, weights[:, None]), below, 1 - below

    def _sample(self, key: Array, z: Array, signal: Array, V: Array) -> Array:
        return self.sample(key, signal).astype(signal.dtype)

    def _tally(self, prob: Array, y: Array) -> tuple[Array, Array]:
        raise ValueError(f"{type(self).__name__} has no event to score. Use residuals or loo.")
