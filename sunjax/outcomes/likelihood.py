"""The public base class of outcomes that are given by a log probability."""

import abc
import dataclasses
from typing import Any, ClassVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.inputs import checks
from sunjax.kalman.sites import Cavities
from sunjax.numerics.linalg import diagonal, dot, identity, weighted_mean
from sunjax.numerics.sequential import per_draw
from sunjax.numerics.uniforms import stratified_uniforms, to_normal
from sunjax.outcomes.base import Observed, Outcome, draw_signals
from sunjax.outcomes.factors import settle
from sunjax.outcomes.quadrature import Quadrature, normal_mean
from sunjax.outcomes.searching import highest_point, precision_at
from sunjax.outcomes.shared_fields import METHODS, SharedField, elementwise
from sunjax.outcomes.validation import Range

_LABELS = str, bool, "str", "bool"  # Fields of these types are no arrays.
_PREFERENCE = 0.5  # In log_prob. Only a signal that is so much better replaces a user's start.


def _penalty(signal: Array) -> Array:
    """On a search for the best signal. It keeps a zero count from asking for −∞."""
    return 0.01 * jnp.abs(jnp.arcsinh(signal))


@dataclass_transform(eq_default=False, field_specifiers=(dataclasses.field,))
class Likelihood(Outcome):
    """An outcome that sees the signal, offset + F θ, and no latent noise. It does not use V.

    A subclass gives `log_prob`, `sample` and `mean`, all elementwise. It may replace `allows`,
    `cdf`, `moments` and `starting_signal`. Its annotated fields are the arguments of its
    constructor, and leaves that `fit` can learn. Each is a scalar, (n,), (n, m), or (1, m) for a
    value for each series, unless its type is `str` or `bool`. One that is declared with
    `dataclasses.field(metadata={"shared": True})` is an array of any shape that is the same at
    every step, such as a mixture's weights. Its *probabilities*, as in `loo` or `forecast`, are the
    mean of y.

    Set `is_log_concave = True` if `log_prob` is concave in the signal. Otherwise the posterior may
    have several modes, so EP runs from three starts. `log_prob` may then have one narrow spike, as
    a mixture for outliers does. It is found if it lies at y, at log y, where the mean is y, or at
    `starting_signal`. If a trial on simulated values shows a spike elsewhere, `ok` is False.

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

    is_log_concave: ClassVar[bool] = False
    _ranges: ClassVar[dict[str, Range]] = {}
    _per_step, _has_events, _label = True, False, "mean of y"

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, eq=False, repr=False)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        static = [x.type in _LABELS or x.metadata.get("static") for x in fields]
        cls._leaves = tuple(x.name for x, fixed in zip(fields, static, strict=True) if not fixed)
        cls._statics = tuple(x.name for x in fields if x.name not in cls._leaves)
        shared = [x.name for x in fields if x.metadata.get("shared")]
        cls._subtrees = tuple(dict.fromkeys([*cls._subtrees, *shared]))
        for name in shared:
            setattr(cls, name, SharedField(name))
        for name in vars(cls).keys() & (METHODS if shared else ()):
            setattr(cls, name, elementwise(vars(cls)[name]))
        if "log_prob" in vars(cls):  # What a parent knew of its own log_prob no longer holds.
            for name in {"is_log_concave", "cdf", "moments"} - vars(cls).keys():
                setattr(cls, name, vars(Likelihood)[name])
        super().__init_subclass__()

    def __post_init__(self) -> None:
        for name in self._arrays:
            setattr(self, name, checks.as_parameter(name, getattr(self, name)))
        for name, (holds, words) in self._ranges.items():
            if not checks.is_traced(x := getattr(self, name)):
                unknown = np.isnan(x) & (x.ndim > 0)  # As y may be.
                checks.check_entries(name, x, ~(holds(x) | unknown), words)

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

    def cdf(self, y: Array, signal: Array) -> Array:
        """P(a value of at most y | signal), for any real y. By default, the share of 256 draws."""
        shape = 256, *jnp.broadcast_shapes(jnp.shape(y), jnp.shape(signal))
        return (self.sample(jax.random.key(0), jnp.broadcast_to(signal, shape)) <= y).mean(0)

    def moments(self, y: Array, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        """log p(y), and the signal's mean and variance given y, if it is N(mean, variance).

        By default they come from quadrature.
        """
        y, mean, variance = jnp.broadcast_arrays(*checks.as_floats(y=y, mean=mean, var=variance))
        factor, sd = self._factor(y), jnp.sqrt(variance)
        found = settle(factor, Cavities((factor.origin - mean) / sd, sd))
        return found.log_mass, factor.origin + found.mean, found.sd**2

    def starting_signal(self, y: Array) -> Array:
        """A signal that suits each y. By default, about the one that suits it best."""
        return highest_point(lambda x: self.log_prob(y, x) - _penalty(x), y)

    def _peak(self, y: Array) -> Array:
        """Where `log_prob` is highest. A grid steps over a spike, so its usual places are tried."""
        start = self.starting_signal(y) + jnp.zeros_like(y)
        if not (self._may_spike and self._is_foreign):
            return start
        candidates = jnp.stack([start, y, jnp.log(y), self._signal_for(y)])
        heights = jnp.nan_to_num(self.log_prob(y, candidates) - _penalty(candidates), nan=-jnp.inf)
        if self._replaces("starting_signal"):
            heights = heights.at[0].add(_PREFERENCE)
        return jnp.take_along_axis(candidates, heights.argmax(0)[None], 0)[0]

    @property
    def _may_spike(self) -> bool:
        """Whether `log_prob` may have a narrow spike on a wide tail."""
        return not self.is_log_concave

    def _is_concave_now(self) -> Array | bool:
        """Whether `log_prob` is concave with the values that the fields have."""
        return self.is_log_concave

    def _starting_precision(self, y: Array, signal: Array) -> Array:
        """About what y alone says of the signal."""
        return precision_at(lambda x: self.log_prob(y, x), signal)

    def _replaces(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Likelihood, method)

    @property
    def _has_intervals(self) -> bool:
        return False

    @property
    def _is_foreign(self) -> bool:
        return type(self).__module__.partition(".")[0] != "sunjax"

    def _suits(self, V: Array) -> Array:
        values = ((getattr(self, name), holds) for name, (holds, _) in self._ranges.items())
        return jnp.array([(holds(x) | jnp.isnan(x)).all() for x, holds in values], bool).all()

    def _allows(self, y: Any, m: int) -> Any:
        return self.allows(y)

    def _rule(self, m: int, series: int) -> str:
        return f"values that {type(self).__name__} can give"

    def _noise(self, V: Array) -> Array:
        return jnp.zeros_like(V)

    def _factor(self, y: Array) -> Quadrature:
        fixed, own = lax.stop_gradient(self), jax.tree.map(lambda x: x + jnp.zeros_like(y), self)
        origin = jnp.nan_to_num(fixed._peak(y), posinf=0, neginf=0)
        precision = fixed._starting_precision(y, origin) + jnp.zeros_like(y)
        return Quadrature(own, y, origin, jnp.where(precision > 0, precision, 1))

    def _observed(self, y: Array, V: Array, trial: Array) -> Observed:
        factor, same = self._factor(y), identity(V)
        return Observed(same, same, factor.origin, factor, jnp.zeros_like(y), y != y)

    def _probabilities(self, mean: Array, cov: Array) -> Array:
        return normal_mean(self.mean, mean.T, jnp.sqrt(jnp.maximum(diagonal(cov), 0))).T

    def _given_signal(self, signal: Array, V: Array) -> Array:
        return self.mean(signal.T).T

    def _mixture_probabilities(self, mean: Array, cov: Array, weights: Array) -> Array:
        if len(weights) < 1000:
            return weighted_mean(self._probabilities(mean, cov), weights)
        # Many means need only one point each, and its mirror image.
        u = stratified_uniforms(jnp.zeros(2, np.uint32), (len(mean), len(weights)), mean.dtype)
        noise = jnp.sqrt(jnp.maximum(diagonal(cov), 0))[:, None] * to_normal(u)
        return (
            weighted_mean((self.mean((mean + noise).T) + self.mean((mean - noise).T)).T, weights)
            / 2
        )

    def _log_probability(self, y: Array, mean: Array, cov: Array, V: Array) -> Array:
        factor = self._factor(y)
        sd = jnp.sqrt(diagonal(cov) + jnp.finfo(y.dtype).eps * factor.variance)
        return settle(factor, Cavities((factor.origin - mean) / sd, sd)).log_mass

    def _tails(
        self, key: Array, y: Array, means: Array, cov: Array, weights: Array, V: Array
    ) -> Any:
        factor, centre = self._factor(y), weighted_mean(means, weights)
        within = diagonal(cov) + jnp.finfo(y.dtype).eps * factor.variance
        sd = jnp.sqrt(within + dot((means - centre[:, None]) ** 2, weights))
        site = settle(factor, Cavities((factor.origin - centre) / sd, sd)).site
        each, site, origin, sd = per_draw((factor, site, factor.origin, jnp.sqrt(within)))
        masses = each.tilted(Cavities((origin - means) / sd, sd + 0 * means), site).log_mass
        log_prob = jax.nn.logsumexp(masses, 1, weights)

        first, second, third = jax.random.split(key, 3)
        signal, weights = draw_signals(first, means, diagonal(cov), weights)
        if self._replaces("cdf"):
            just_below = y - jnp.maximum(jnp.finfo(y.dtype).eps * jnp.abs(y), 1e-30)
            below, up_to = dot(weights, self.cdf(jnp.stack([just_below, y])[:, None], signal))
            return log_prob, below, jnp.maximum(1 - up_to, 0)
        # The rank of y among these draws, with itself as one more.
        others, u = self.sample(second, signal), jax.random.uniform(third, y.shape, y.dtype)
        share = 1 / (len(weights) + 1)
        below = (1 - share) * dot(weights, (others < y) + u * (others == y)) + u * share
        return log_prob, below, 1 - below

    def _sample(self, key: Array, z: Array, signal: Array, V: Array) -> Array:
        return self.sample(key, signal).astype(signal.dtype)

    def _signal_for(self, mean: Array) -> Array:
        """The signal that gives this mean."""
        return highest_point(
            lambda x: -jnp.abs(jnp.arcsinh(self.mean(x)) - jnp.arcsinh(mean)), mean
        )
