"""The public base class of outcomes that are given by a log probability.

A subclass writes a few public methods. The private ones below them derive from those all that an
`Outcome` must provide. Such an outcome has no noise between the signal and z, so the two are the
same here, and its factor is a `Quadrature`.
"""

import abc
import dataclasses
import math
from typing import ClassVar, cast, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.inputs import checks
from sunjax.inputs.types import Numbers
from sunjax.kalman.sites import Cavities
from sunjax.numerics.linalg import diagonal, dot, identity, weighted_mean
from sunjax.numerics.sequential import per_draw
from sunjax.numerics.uniforms import stratified_uniforms, to_normal
from sunjax.outcomes.base import Observed, Outcome, Tails
from sunjax.outcomes.factors import Tilted, settle
from sunjax.outcomes.nodes import normal_mean
from sunjax.outcomes.pytree import ArrayField
from sunjax.outcomes.quadrature import Quadrature
from sunjax.outcomes.searching import highest_point, precision_at
from sunjax.outcomes.shared_fields import share_fields
from sunjax.outcomes.validation import Range

# Fields of these types are not arrays. With postponed annotations, a type is a string.
_STATIC_TYPES = str, bool, "str", "bool"

_PREFERENCE = 0.5  # In log_prob. Only a signal that is so much better replaces a user's start.

# Numbers of draws, which trade time for Monte Carlo error.
_CDF_DRAWS = 256  # For each value of the default `cdf`.
_ENOUGH_SIGNALS = 1000  # To stand for a mixture of normals.


def array_field(*, default: float, kw_only: bool = False) -> ArrayField:
    """`dataclasses.field` for an `ArrayField` with a default. Only type checkers need this."""
    return cast(ArrayField, dataclasses.field(default=default, kw_only=kw_only))


@dataclass_transform(eq_default=False, field_specifiers=(dataclasses.field, array_field))
class Likelihood(Outcome):
    """The base class for an outcome of your own, which is given by its log probability.

    The law of y depends on the state through the *signal*, offset + F θ, which has one number for
    each series at each step. There is no further noise, so the model's V is not used. Write a
    subclass, and give an instance to a model, as in `model.replace(outcome=Mine())`, or to `infer`.
    The smoothers, the filters and `fit` then work with it. The closed forms and the exact samplers
    do not.

    **Three methods are required.**

    - `log_prob(y, signal)` gives log p(y | signal), with its normalising constant. JAX must be able
      to differentiate it in the signal.
    - `sample(key, signal)` draws one y for each entry of the signal.
    - `mean(signal)` gives E(y | signal). This is what `loo`, `forecast` and others report as the
      outcome's *probabilities*.

    Write them with `jax.numpy`, as if for one y and one signal. They get arrays of any shape, and
    must work elementwise and broadcast. You need not handle missing values. The methods are tried
    on your data first, and one that gives a wrong shape or NaN is named in an error.

    **Four methods are optional.** Each has a default.

    - `allows(y)` says whether each y can occur, so that a wrong value is refused with its position.
      By default every finite number can.
    - `cdf(y, signal)` gives P(a value of at most y | signal). With it `residuals` is more precise,
      above all in the tails. Without it, y is ranked among simulated values.
    - `starting_signal(y)` gives the signal at which `log_prob` is about highest. By default a
      search on grids finds it.
    - `moments(y, mean, variance)` gives log p(y) and the posterior mean and variance of a signal
      whose prior is N(mean, variance). Write it if they have a closed form. By default they come
      from quadrature.

    **Say if it is log-concave.** Set `is_log_concave = True` in the class, without an annotation,
    if `log_prob` is concave in the signal for every y. The posterior then has one mode, and
    inference is quicker. This is taken on trust, so leave it False if in doubt. Expectation
    propagation (EP) then runs from three starts, since there may be several modes. `log_prob` may
    then also have one narrow spike, as a mixture for outliers does. The spike is found if the
    signal there is y, is log y, makes the mean equal y, or is the `starting_signal`. If a trial on
    simulated values shows a spike elsewhere, the result's `ok` is False.

    **Parameters are annotated fields,** as in a data class. They are the arguments of the
    constructor, so write no `__init__`. Each becomes an array that JAX can differentiate, so `fit`
    can learn it. For n steps of m series it may be a scalar, (n,) for a value at each step, (1, m)
    for a value for each series, or (n, m). In a method it broadcasts against y and the signal, so
    use it as if it were one number. A field of the type `str` or `bool` is not an array, but a
    fixed setting that a method may test with `if`.

    **A shared field** is an array of any shape that is the same at every step and for every series,
    such as a mixture's weights. Declare it with `dataclasses.field(metadata={"shared": True})`. A
    method sees it in its own shape, and `fit` can learn it too. For `infer`, every field must be a
    scalar or shared.

    You may also subclass a built-in likelihood, such as `Poisson`. If you replace its `log_prob`,
    then `is_log_concave`, `cdf` and `moments` return to the defaults unless you give them too.

    Example:
        Waiting times, whose mean is `unit` times the exponential of the signal.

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

        Noise from an equal mixture of normals, whose standard deviations are a shared field.

        >>> import dataclasses
        >>> class MixedNoise(sunjax.Likelihood):
        ...     sds: jax.Array = dataclasses.field(metadata={"shared": True})
        ...
        ...     def log_prob(self, y, signal):
        ...         parts = jax.scipy.stats.norm.logpdf((y - signal)[..., None], 0, self.sds)
        ...         return jax.nn.logsumexp(parts, axis=-1) - jnp.log(len(self.sds))
        ...
        ...     def sample(self, key, signal):
        ...         part_key, noise_key = jax.random.split(key)
        ...         sd = jax.random.choice(part_key, self.sds, signal.shape)
        ...         return signal + sd * jax.random.normal(noise_key, signal.shape)
        ...
        ...     def mean(self, signal):
        ...         return signal
        >>> noisy = sunjax.level(0.1).replace(outcome=MixedNoise(sds=[0.5, 2.0]))
        >>> bool(sunjax.ep_smoother(noisy, [0.5, 2.0, 1.2]).ok)
        True
    """

    #: Whether `log_prob` is concave in the signal, for every y and every value of the fields.
    is_log_concave: ClassVar[bool] = False

    _ranges: ClassVar[dict[str, Range]] = {}  # The values that each named field may have.
    _per_step = True
    _has_events = False
    _label = "mean of y"

    def __init_subclass__(cls) -> None:
        """Make the subclass a data class, and a pytree of the fields that it annotates."""
        dataclasses.dataclass(cls, eq=False, repr=False)
        leaves = []
        statics = []
        shared = []
        for field in dataclasses.fields(cls):  # type: ignore[arg-type]
            if field.type in _STATIC_TYPES or field.metadata.get("static"):
                statics.append(field.name)
            else:
                leaves.append(field.name)
            if field.metadata.get("shared"):
                shared.append(field.name)
        cls._leaves = tuple(leaves)
        cls._statics = tuple(statics)
        cls._subtrees += tuple(name for name in shared if name not in cls._subtrees)
        if shared:
            share_fields(cls, shared)

        if "log_prob" in vars(cls):  # What a parent knew of its own log_prob no longer holds.
            for name in "is_log_concave", "cdf", "moments":
                if name not in vars(cls):
                    setattr(cls, name, vars(Likelihood)[name])
        super().__init_subclass__()

    def __post_init__(self) -> None:
        """Turn the fields into arrays, and refuse a value outside its range."""
        for name in self._arrays:
            setattr(self, name, checks.as_parameter(name, getattr(self, name)))
        for name, allowed in self._ranges.items():
            value = getattr(self, name)
            if checks.is_traced(value):
                continue
            is_valid = allowed.holds(value)
            if value.ndim > 0:
                is_valid = is_valid | np.isnan(value)  # A step's value may be missing, as y may.
            checks.check_entries(name, value, ~is_valid, allowed.words)

    # What a subclass must write.

    @abc.abstractmethod
    def log_prob(self, y: Array, signal: Array) -> Array:
        """The log probability, or log density, of each y given its signal.

        Args:
            y: observed values, of any shape.
            signal: values of offset + F θ, which broadcast against y.

        Returns:
            log p(y | signal), in the shape to which the two broadcast.
        """

    @abc.abstractmethod
    def sample(self, key: Array, signal: Array) -> Array:
        """An independent draw of y for each signal.

        Args:
            key: a JAX random key.
            signal: values of offset + F θ, of any shape.

        Returns:
            The draws, in the shape of the signal.
        """

    @abc.abstractmethod
    def mean(self, signal: Array) -> Array:
        """The mean of y given each signal. For a `Binomial` it is the mean of one trial.

        Args:
            signal: values of offset + F θ, of any shape.

        Returns:
            E(y | signal), in the shape of the signal.
        """

    # What a subclass may replace.

    def allows(self, y: Numbers) -> Numbers:
        """Whether each y can occur. By default every finite number can.

        Args:
            y: values of any shape, as an array of NumPy's or of JAX's. Comparisons joined by `&`
                and `|` serve both.

        Returns:
            Booleans in the shape of y.
        """
        return (y > -np.inf) & (y < np.inf)

    def cdf(self, y: Array, signal: Array) -> Array:
        """The distribution function of y given the signal. By default, the share of 256 draws.

        Args:
            y: any real numbers, including those that cannot occur.
            signal: values of offset + F θ, which broadcast against y.

        Returns:
            P(a value of at most y | signal), in the shape to which the two broadcast. For the
            built-in counts and successes it is an approximation, within about 0.001.
        """
        shape = jnp.broadcast_shapes(jnp.shape(y), jnp.shape(signal))
        draws = self.sample(jax.random.key(0), jnp.broadcast_to(signal, (_CDF_DRAWS, *shape)))
        return (draws <= y).mean(0)

    def moments(self, y: Array, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        """What one y says about a signal with a normal prior. By default it is found by quadrature.

        Args:
            y: observed values, of any shape.
            mean: the prior mean of each signal, which broadcasts against y.
            variance: the prior variance of each signal, likewise.

        Returns:
            A tuple of three arrays, in the shape to which the arguments broadcast. They are
            log p(y) with the signal integrated out, and the signal's mean and variance given y.
        """
        as_floats = checks.as_floats(y=y, mean=mean, var=variance)
        y, mean, variance = jnp.broadcast_arrays(*as_floats)
        factor = self._factor(y)
        tilted = _tilted(factor, mean, jnp.sqrt(variance))
        return tilted.log_mass, factor.origin + tilted.mean, tilted.sd**2

    def starting_signal(self, y: Array) -> Array:
        """A signal that suits each y. By default, about the one at which `log_prob` is highest.

        Inference starts there, and looks there for a narrow spike.

        Args:
            y: observed values, of any shape.

        Returns:
            Finite signals, in the shape of y.
        """
        return highest_point(lambda signal: self._penalised_log_prob(y, signal), y)

    # What is known of the shape of `log_prob`. Built-in subclasses replace some by closed forms.

    def _replaces(self, method: str) -> bool:
        """Whether the class has its own version of an optional method."""
        return getattr(type(self), method) is not getattr(Likelihood, method)

    @property
    def _may_spike(self) -> bool:
        """Whether `log_prob` may have a narrow spike on a wide tail."""
        return not self.is_log_concave

    def _is_concave_now(self) -> Array | bool:
        """Whether `log_prob` is concave with the values that the fields have."""
        return self.is_log_concave

    def _penalised_log_prob(self, y: Array, signal: Array) -> Array:
        """`log_prob`, less a slight penalty, without which a zero count's best signal is −∞."""
        return self.log_prob(y, signal) - 0.01 * jnp.abs(jnp.arcsinh(signal))

    def _peak(self, y: Array) -> Array:
        """Where `log_prob` is highest. A grid steps over a spike, so its usual places are tried."""
        start = self.starting_signal(y) + jnp.zeros_like(y)
        if not (self._may_spike and self._is_foreign):
            return start
        candidates = jnp.stack([start, y, jnp.log(y), self._signal_for(y)])
        heights = jnp.nan_to_num(self._penalised_log_prob(y, candidates), nan=-jnp.inf)
        if self._replaces("starting_signal"):
            heights = heights.at[0].add(_PREFERENCE)
        best = heights.argmax(0)
        return jnp.take_along_axis(candidates, best[None], 0)[0]

    def _starting_precision(self, y: Array, signal: Array) -> Array:
        """About the precision with which y alone determines the signal, whose peak is given."""
        return precision_at(lambda nearby: self.log_prob(y, nearby), signal)

    def _signal_for(self, mean: Array) -> Array:
        """The signal at which y has this mean."""

        def closeness(signal: Array) -> Array:
            return -jnp.abs(jnp.arcsinh(self.mean(signal)) - jnp.arcsinh(mean))

        return highest_point(closeness, mean)

    # The methods of `Validation`.

    @property
    def _is_foreign(self) -> bool:
        package, _, _ = type(self).__module__.partition(".")
        return package != "sunjax"

    def _suits(self, V: Array) -> Array:
        is_valid = []
        for name, allowed in self._ranges.items():
            value = getattr(self, name)
            is_valid.append((allowed.holds(value) | jnp.isnan(value)).all())
        return jnp.array(is_valid, bool).all()

    def _allows(self, y: Numbers, m: int) -> Numbers:
        return self.allows(y)

    def _rule(self, m: int, series: int) -> str:
        return f"values that {type(self).__name__} can give"

    # The methods of `Outcome`: from y to z.

    @property
    def _has_intervals(self) -> bool:
        return False

    def _factor(self, y: Array) -> Quadrature:
        """The factor of each y. Its origin is the peak, and has no derivative, as any is valid."""
        fixed = lax.stop_gradient(self)
        for_each_y = jax.tree.map(lambda leaf: leaf + jnp.zeros_like(y), self)
        origin = jnp.nan_to_num(fixed._peak(y), posinf=0, neginf=0)
        precision = fixed._starting_precision(y, origin) + jnp.zeros_like(y)
        precision = jnp.where(precision > 0, precision, 1)  # Zero would mark y as missing.
        return Quadrature(likelihood=for_each_y, y=y, origin=origin, precision=precision)

    def _observed(self, y: Array, V: Array, trial: Array) -> Observed:
        factor = self._factor(y)
        unchanged = identity(V)
        return Observed(
            map=unchanged,
            back=unchanged,
            origin=factor.origin,
            factor=factor,
            log_constant=jnp.zeros_like(y),
            is_point=y != y,  # All False, since no y here is NaN.
        )

    # From z to y. The fields are (m,), so means and signals (m, R) are transposed to meet them.

    def _noise(self, V: Array) -> Array:
        return jnp.zeros_like(V)

    def _sample(self, key: Array, z: Array, signal: Array, V: Array) -> Array:
        return self.sample(key, signal).astype(signal.dtype)

    def _probabilities(self, mean: Array, cov: Array) -> Array:
        return normal_mean(self.mean, mean.T, _sd_from(diagonal(cov))).T

    def _given_signal(self, signal: Array, V: Array) -> Array:
        return self.mean(signal.T).T

    def _mixture_probabilities(self, mean: Array, cov: Array, weights: Array) -> Array:
        if len(weights) < _ENOUGH_SIGNALS:
            return weighted_mean(self._probabilities(mean, cov), weights)
        # Many means need only one point each, and its mirror image.
        fixed_seed = jnp.zeros(2, np.uint32)
        u = stratified_uniforms(fixed_seed, (len(mean), len(weights)), mean.dtype)
        noise = _sd_from(diagonal(cov))[:, None] * to_normal(u)
        sum_of_pair = self.mean((mean + noise).T) + self.mean((mean - noise).T)
        return weighted_mean(sum_of_pair.T, weights) / 2

    def _log_probability(self, y: Array, mean: Array, cov: Array, V: Array) -> Array:
        factor = self._factor(y)
        sd = jnp.sqrt(_positive_variance(cov, factor))
        return _tilted(factor, mean, sd).log_mass

    def _tails(
        self, key: Array, y: Array, means: Array, cov: Array, weights: Array, V: Array
    ) -> Tails:
        log_prob = _log_mixture_mass(self._factor(y), means, cov, weights)
        signal_key, y_key, tie_key = jax.random.split(key, 3)
        signals, weights = _draw_signals(signal_key, means, diagonal(cov), weights)

        if self._replaces("cdf"):
            last_digit = jnp.maximum(jnp.finfo(y.dtype).eps * jnp.abs(y), 1e-30)
            just_below_and_at = jnp.stack([y - last_digit, y])
            below, up_to = dot(weights, self.cdf(just_below_and_at[:, None], signals))
            return Tails(log_prob=log_prob, below=below, above=jnp.maximum(1 - up_to, 0))

        # The rank of y among draws of it, with y itself as one more draw. Ties are split at random.
        draws = self.sample(y_key, signals)
        tie_share = jax.random.uniform(tie_key, y.shape, y.dtype)
        weight_of_y = 1 / (len(weights) + 1)
        rank = dot(weights, (draws < y) + tie_share * (draws == y))
        below = (1 - weight_of_y) * rank + tie_share * weight_of_y
        return Tails(log_prob=log_prob, below=below, above=1 - below)


def _sd_from(variance: Array) -> Array:
    """The root of a variance that rounding may have made negative."""
    return jnp.sqrt(jnp.maximum(variance, 0))


def _positive_variance(cov: Array, factor: Quadrature) -> Array:
    """Each signal's variance, plus what rounding would give it. A cavity needs a positive one."""
    return diagonal(cov) + jnp.finfo(factor.y.dtype).eps * factor.variance


def _tilted(factor: Quadrature, mean: Array, sd: Array) -> Tilted:
    """The factor's tilted moments, for a signal that is N(mean, sd²)."""
    return settle(factor, Cavities(t=(factor.origin - mean) / sd, sd=sd))


def _log_mixture_mass(factor: Quadrature, means: Array, cov: Array, weights: Array) -> Array:
    """log p(y) of each series, if the signal is a mixture of normals with the R means (m, R)."""
    # One site, fitted to the mixture as a whole, places the nodes for all of its parts.
    centre = weighted_mean(means, weights)
    variance_within = _positive_variance(cov, factor)
    variance_between = dot((means - centre[:, None]) ** 2, weights)
    site = _tilted(factor, centre, jnp.sqrt(variance_within + variance_between)).site

    factor, site, origin, sd = per_draw((factor, site, factor.origin, jnp.sqrt(variance_within)))
    cavities = Cavities(t=(origin - means) / sd, sd=sd + 0 * means)  # Both are (m, R).
    log_masses = factor.tilted(cavities, site).log_mass
    return jax.nn.logsumexp(log_masses, axis=1, b=weights)


def _draw_signals(key: Array, means: Array, variance: Array, weights: Array) -> tuple[Array, Array]:
    """At least 1,000 weighted draws (…, m) from a mixture of normals with these means (m, R)."""
    copies = math.ceil(_ENOUGH_SIGNALS / len(weights))
    means = jnp.tile(means, copies).T
    weights = jnp.tile(weights, copies) / copies
    noise = jax.random.normal(key, means.shape, means.dtype)
    return means + _sd_from(variance) * noise, weights
