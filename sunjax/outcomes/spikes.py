"""Where to look at a cavity times a likelihood that may have a narrow spike and a wide tail.

Student's t is one, and a mixture for outliers is another. The product then has two parts, one as
narrow as the spike and one as wide as the cavity. Nodes on any one Gaussian see only one of them.
So the points here lie on a stretched axis u,

    offset = peak ± unit · log(1 + ratio · (exp |u| − 1)),

which is logarithmic in the distance from the spike while that is small, and linear beyond. Even
steps in u then resolve both parts. `Product.of` finds an interval that holds all the mass,
`narrowed` trims it, and `quadrature_rule` lays nodes on it.

Lengths are in the cavity's standard deviations. Every function is elementwise, and points lie
along a new first axis. Nothing here is to be differentiated: any points are valid.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.kalman.sites import Cavities
from sunjax.outcomes.nodes import LogFactor, as_column
from sunjax.runtime.branching import repeat_while

_REACH = 7.0  # Beyond this many sds a normal has a mass of 1e-12.
_NEGLIGIBLE = _REACH**2 / 2  # The fall of its log density there.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)  # On each side. Errors are under 1e-4.
_NARROWEST = 1e-10  # Of a spike, relative to the linear part. It keeps float32 from overflowing.
_FARTHEST = 10  # Units of the linear part, beyond which the axis is linear to e⁻¹⁰.
_COARSE = 17  # Points at which an interval is searched for its negligible ends.
_WORTHWHILE = 0.8  # An interval is replaced only by one that is under this share of it.
_MOST_NARROWINGS = 8  # Each can shorten the interval eightfold.
# The largest `Axis.ratio` for quadrature. So the nodes crowd at any peak, since its top may be
# sharper than its width suggests. A smaller ratio would leave fewer nodes for the wide part.
_CROWDED = 1 / 30


class Product(NamedTuple):
    """A cavity times a factor, as a function of the *offset* from a base point.

    The base is the factor's peak if that can hold any mass, and otherwise the cavity's mean. So an
    offset keeps its digits, however narrow the one or the other is.
    """

    log_factor: LogFactor  # Its peak is at z = 0.
    cavity: Cavities
    is_based_on_peak: Array
    width: Array  # Of the spike.
    lower: Array  # The offsets between which the mass lies.
    upper: Array

    @classmethod
    def of(cls, log_factor: LogFactor, cavity: Cavities, spike_sd: Array) -> "Product":
        """The product with a factor whose peak has about this sd, in the units of z."""
        t, sd = jnp.broadcast_arrays(cavity.t, cavity.sd)
        # The peak lies t from the cavity's mean. The factor is nowhere higher than at its peak, so
        # beyond this radius it cannot make up for the cavity's fall.
        rise_to_peak = log_factor(jnp.zeros_like(t)) - log_factor(-t * sd)
        radius = jnp.sqrt(_REACH**2 + 2 * jnp.maximum(rise_to_peak, 0))
        # Nor is there mass far beyond both the mean and the peak. fmax and fmin pass over a NaN.
        lower = jnp.fmax(jnp.minimum(t, 0) - _REACH, -radius)
        upper = jnp.fmin(jnp.maximum(t, 0) + _REACH, radius)
        holds_peak = (lower < t) & (t < upper)
        base = jnp.where(holds_peak, t, 0)
        return cls(
            log_factor=log_factor,
            cavity=cavity,
            is_based_on_peak=holds_peak,
            width=spike_sd / sd,
            lower=lower - base,
            upper=upper - base,
        )

    @property
    def base(self) -> Array:
        """How far the base lies from the cavity's mean."""
        return jnp.where(self.is_based_on_peak, self.cavity.t, 0)

    @property
    def peak(self) -> Array:
        """The offset of the factor's peak."""
        return jnp.where(self.is_based_on_peak, 0, self.cavity.t)

    def z(self, offset: Array) -> Array:
        """The z at an offset, in the units of z."""
        return self.cavity.sd * (offset - self.peak)

    def log_cavity(self, offset: Array) -> Array:
        """The cavity's log density at an offset, less that at its mean."""
        return -((self.base + offset) ** 2) / 2

    def log_density(self, offset: Array) -> Array:
        """The product's log density at an offset, up to a constant. It is −∞ where log l is NaN."""
        log_density = self.log_factor(self.z(offset)) + self.log_cavity(offset)
        return jnp.where(jnp.isnan(log_density), -jnp.inf, log_density)


class Axis(NamedTuple):
    """The stretched axis u, on which offset = peak ± unit · log(1 + ratio · (exp |u| − 1))."""

    peak: Array  # The offset at u = 0.
    unit: Array  # What a step of one in u covers far from the peak.
    ratio: Array  # What it covers at the peak, over that.
    first: Array  # The u of the interval's ends.
    last: Array

    @classmethod
    def over(cls, product: Product, largest_ratio: float) -> "Axis":
        """The axis for a product's interval. At the peak a step covers half the spike's width."""
        unit = (product.upper - product.lower) / (2 * _REACH)
        ratio = jnp.clip(product.width / 2 / unit, _NARROWEST, largest_ratio)
        # A peak far outside the interval is brought nearer, so that exp |u| cannot overflow.
        margin = _FARTHEST * unit
        peak = jnp.clip(product.peak, product.lower - margin, product.upper + margin)

        def u_of(offset: Array) -> Array:
            distance = (offset - peak) / unit
            return jnp.sign(distance) * jnp.log1p(jnp.expm1(jnp.abs(distance)) / ratio)

        first = u_of(product.lower)
        last = u_of(product.upper)
        return cls(peak=peak, unit=unit, ratio=ratio, first=first, last=last)

    def offset_and_slope(self, u: Array) -> tuple[Array, Array]:
        """The offset at u, and its derivative in u."""
        stretch = self.ratio * jnp.expm1(jnp.abs(u))
        offset = self.peak + jnp.sign(u) * self.unit * jnp.log1p(stretch)
        slope = self.unit * (stretch + self.ratio) / (1 + stretch)
        return offset, slope

    def evenly(self, count: int) -> Array:
        """Offsets (count, …) from one end of the interval to the other, at even steps in u."""
        shares = as_column(np.linspace(0, 1, count), self.first)
        offsets, _ = self.offset_and_slope(self.first + shares * (self.last - self.first))
        return offsets


class _Narrowing(NamedTuple):
    """The state of the loop in `narrowed`."""

    lower: Array
    upper: Array
    has_shrunk: Array  # Whether the last turn shortened any interval.


def narrowed(product: Product) -> Product:
    """The product without the ends of its interval that hold no mass.

    That matters where the factor has no wide tail after all, so that the product is far narrower
    than the cavity, or lies far from both the cavity and the peak.
    """

    def narrow(last: _Narrowing) -> _Narrowing:
        lower, upper, _ = last
        axis = Axis.over(product._replace(lower=lower, upper=upper), largest_ratio=1.0)
        grid = axis.evenly(_COARSE)
        # A coarse grid can step over either part, so their centres are tried too.
        centres = jnp.stack([product.peak, -product.base]).clip(lower, upper)
        points = jnp.concatenate([grid, centres])

        # What lies around a point adds to the variance as the cube of its distance.
        distance = jnp.abs(points - product.peak) + product.width
        log_importance = product.log_density(points) + 3 * jnp.log(distance)
        matters = log_importance >= log_importance.max(0) - _NEGLIGIBLE

        # The new ends are the nearest points outside all those that matter.
        lowest = jnp.where(matters, points, jnp.inf).min(0)
        highest = jnp.where(matters, points, -jnp.inf).max(0)
        new_lower = jnp.where(points < lowest, points, lower).max(0)
        new_upper = jnp.where(points > highest, points, upper).min(0)
        is_interval = new_lower < new_upper
        shrinks = is_interval & (new_upper - new_lower < _WORTHWHILE * (upper - lower))
        return _Narrowing(
            lower=jnp.where(shrinks, new_lower, lower),
            upper=jnp.where(shrinks, new_upper, upper),
            has_shrunk=shrinks.any(),
        )

    start = _Narrowing(lower=product.lower, upper=product.upper, has_shrunk=jnp.array(True))
    end = repeat_while(lambda last: last.has_shrunk, narrow, start, _MOST_NARROWINGS)
    return product._replace(lower=end.lower, upper=end.upper)


def quadrature_rule(product: Product) -> tuple[Array, Array]:
    """Rising offsets (64, …) and their log weights, for the integral of a function of the offset.

    Gauss–Legendre's rule in u serves each side of the peak, so a kink there does no harm.
    """
    axis = Axis.over(product, largest_ratio=_CROWDED)
    holds_peak = (axis.first < 0) & (axis.last > 0)
    split = jnp.where(holds_peak, 0, (axis.first + axis.last) / 2)

    # Each node's place as a share of its side, from −1 at the first end to 1 at the last.
    both_sides = np.concatenate([_NODES - 1, _NODES + 1])
    shares = as_column(both_sides / 2, split)
    weights = as_column(np.tile(_WEIGHTS, 2) / 2, split)
    length = jnp.where(shares < 0, split - axis.first, axis.last - split)
    offsets, slopes = axis.offset_and_slope(split + shares * length)
    return offsets, jnp.log(weights * length * slopes)
