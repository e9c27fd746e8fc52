"""What y says about z, in the form that the algorithms use.

Given y, the likelihood is a product of functions l(z), one *factor* for each coordinate of z. An
algorithm has a Gaussian belief about z from everything else, the *cavity*. The product of the two
is called the *tilted* distribution, as in expectation propagation (EP; Minka, 2001):

    tilted(z) = cavity(z) l(z) / mass.

A cavity is N(−t sd, sd²), so z = 0 lies t sds above its mean. A *site* is the Gaussian that stands
in for a factor, exp(−precision (z − location)² / 2).

EP, `loo`, the importance paths and the particle filters ask a factor two questions about it:

1. `tilted`: what are its mass, mean and variance?
2. `draw`: give a draw from near it, with that draw's importance weight.

A factor must also weigh a given draw, guess a first site, and become flat where y is missing. Its
other methods are hints and shortcuts, which have defaults. After the class come the algorithms that
need only the two questions, and then the treatment of missing values.
"""

import abc
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.kalman.sites import Cavities, Sites, log_site_integral, steered_cavities
from sunjax.kalman.state_space import Steps
from sunjax.numerics import banded
from sunjax.numerics.linalg import apply, cholesky
from sunjax.numerics.sequential import in_order, per_draw
from sunjax.numerics.tails import NO_BOUND
from sunjax.runtime.branching import repeat_while
from sunjax.runtime.compiling import partial_gradient, select

# `settle` stops when no tilted mean moves by more than so many of its sds, or after so many refits.
# The site only places the nodes of a quadrature, so a tighter limit would cost time for little.
_SETTLED = 0.1
_MOST_REFITS = 16


class Tilted(NamedTuple):
    """The moments of a cavity times a factor, and the site that has the same effect."""

    log_mass: Array
    mean: Array
    sd: Array
    site: Sites  # The Gaussian function that gives the cavity the same mean and sd.
    slope: Array  # The derivative of `log_mass` in the cavity's mean.
    # The share of the site's precision that the factor keeps far from the mean, on its flatter
    # side. It is 1 for a Gaussian factor, and 0 for one that levels off, as a half-line's does.
    tail_share: Array


class Drawn(NamedTuple):
    """A draw from a proposal q. The draw and the densities are in units of the cavity's sd."""

    z: Array
    log_weight: Array  # log (cavity × l / q)
    log_density: Array  # log (√2π q)
    log_factor: Array  # log l


class Factor(abc.ABC):
    """The functions l(z), as a pytree of arrays that each have an entry for each z.

    Every method is elementwise. A method's `site` is a Gaussian guess at the factor, which says
    where to look.
    """

    is_gaussian: ClassVar[bool] = False  # If so, `first_site` is exact, and EP needs no sweep.
    is_exact: ClassVar[bool] = True  # If so, both answers are closed forms.

    @abc.abstractmethod
    def tilted(self, cavity: Cavities, site: Sites) -> Tilted:
        """The mass, mean and sd of the cavity times the factor, and the site that matches them."""

    @abc.abstractmethod
    def draw(self, cavity: Cavities, site: Sites, u: Array) -> Drawn:
        """A weighted draw from near the tilted law, as a smooth function of the uniform u."""

    @abc.abstractmethod
    def weigh(self, cavity: Cavities, site: Sites, z: Array) -> Drawn:
        """What `draw` returns when it draws this z, which is in units of the cavity's sd."""

    @abc.abstractmethod
    def first_site(self, noise_sd: Array) -> Sites:
        """A guess at the site from y alone, for a z whose noise has this sd."""

    @abc.abstractmethod
    def where(self, keep: Array) -> Self:
        """The factor, but flat where `keep` is False, provided that z is N(NO_BOUND, 1) there."""

    # What the factor's shape is like.

    @property
    def is_log_concave(self) -> bool:
        """Whether log l is concave. Then no site's precision is negative, and there is one mode."""
        return True

    def has_one_mode(self) -> Array | bool:
        """Whether log l is concave, if only with the values that the factor's arrays have."""
        return self.is_log_concave

    @property
    def may_spike(self) -> bool:
        """Whether l may have a narrow spike on a wide tail, which no Gaussian resembles."""
        return False

    @property
    def needs_site(self) -> bool:
        """Whether `tilted` is accurate only with a site that is nearly right."""
        return not self.is_exact

    @property
    def variance(self) -> Array | float:
        """How loosely y determines a z that has no noise of its own. It is zero for any other z."""
        return 0.0

    # Other ways to the same answers.

    def quickly_tilted(self, cavity: Cavities, site: Sites) -> Tilted:
        """`tilted` as accurately, by a way that may be quicker and that has no derivatives."""
        return self.tilted(cavity, site)

    def mass_gradient(self, cavity: Cavities, site: Sites, wanted: Self) -> Self:
        """The gradient of the sum of the tilted log masses in the factor's own arrays.

        `wanted` has a flag in place of each array. Where that is False, the gradient is left zero.
        """

        def total_log_mass(factor: Self) -> tuple[Array, None]:
            return factor.tilted(cavity, site).log_mass.sum(), None

        gradient, _ = partial_gradient(total_log_mass, self, wanted)
        return gradient

    def rough(self) -> "Factor":
        """The same factor, whose `tilted` may be cheaper, and good to only about 1%."""
        return self

    def for_filters(self) -> "Factor":
        """The same factor, whose draws need not rely on a site that knows the later steps."""
        return self

    def for_paths(self, cavity: Cavities, site: Sites) -> "Factor":
        """The same factor, whose draws stay near the tilted laws of cavities like these."""
        return self

    # Checks of the answers.

    def unvisited_mass(self, cavity: Cavities, site: Sites) -> Array:
        """The tilted law's mass where draws from the cavity times the site all but never fall."""
        return jnp.zeros_like(cavity.t)

    def is_unresolved(self, cavity: Cavities) -> Array:
        """Whether `tilted` is found to miss a peak, for any of these cavities."""
        return jnp.array(False)


class _Refit(NamedTuple):
    """The state of the loop in `settle`."""

    site: Sites
    mean: Array  # The tilted mean that gave the site.
    is_moving: Array  # Whether any mean is still far from the one before.


def settle(factor: Factor, cavity: Cavities) -> Tilted:
    """`factor.tilted` where no good site is known.

    Each answer's site is the guess for the next, until the tilted mean stays where it is. Only the
    last answer is differentiated.
    """
    first_site = factor.first_site(cavity.sd)
    if not factor.needs_site:
        return factor.tilted(cavity, first_site)
    fixed_factor, fixed_cavity = lax.stop_gradient((factor, cavity))

    def refit(last: _Refit) -> _Refit:
        tilted = fixed_factor.tilted(fixed_cavity, last.site)
        has_moved = jnp.abs(tilted.mean - last.mean) > _SETTLED * tilted.sd
        return _Refit(site=tilted.site, mean=tilted.mean, is_moving=has_moved.any())

    start = _Refit(
        site=lax.stop_gradient(first_site),
        mean=jnp.full_like(first_site.location, jnp.inf),
        is_moving=jnp.array(True),
    )
    settled = repeat_while(lambda last: last.is_moving, refit, start, _MOST_REFITS)
    return factor.tilted(cavity, settled.site)


def draw_in_order(
    factor: Factor, cavities: Cavities, coupling: Array, sites: Sites, u: Array
) -> Drawn:
    """Draws (d, R) of a step's z, one coordinate after another, from the uniforms u (d, R).

    The factor and the sites are (d,). Each draw moves the t of the later coordinates' cavities by
    `coupling`, as in `numerics.sequential.in_order`.
    """

    def draw(t: Array, sd: Array, u: Array, factor: Factor, site: Sites) -> Drawn:
        return factor.draw(Cavities(t=t, sd=sd), site, u)

    factor, sites = per_draw((factor, sites))
    _, drawn = in_order(draw, cavities.t, coupling, cavities.sd, u, factor, sites)
    return drawn


def log_ratios_in_order(factor: Factor, sites: Sites, L: Array, mean: Array, u: Array) -> Array:
    """Logs (R,) of unbiased estimates of E Π factors / E Π sites, for z ~ N(mean, L L').

    The mean is (d, R) or (d, 1), and the uniforms u are (d, R). Each estimate is from one draw of
    z, whose earlier coordinates are steered by the sites of the later ones.
    """
    sd, constant, from_mean, coupling = steered_cavities(L, sites)
    t = jnp.broadcast_to(constant[:, None] + apply(from_mean, mean), u.shape)
    before_draws = Cavities(t=t, sd=sd[:, None])
    drawn = draw_in_order(factor, before_draws, coupling[..., None], sites, u)
    given_earlier = Cavities(t=t + apply(coupling, drawn.z), sd=sd[:, None])
    log_ratios = drawn.log_weight - log_site_integral(given_earlier, per_draw(sites))
    return log_ratios.sum(0)


def resolution(steps: Steps) -> Array:
    """The scale (m,) on which y can tell values of each z apart. A vague prior leaves it alone."""
    return jnp.sqrt(steps.noise_sd**2 + steps.factor.variance)


def only_observed(steps: Steps, keep: Array) -> Steps:
    """The steps as if y were missing wherever `keep` (n, m) is False.

    Such a z becomes N(NO_BOUND, 1), independent of everything. It lies far above zero, where its
    factor is flat. No algorithm then needs a special case for it.
    """
    V: banded.Matrix
    V_root: banded.Matrix
    if isinstance(steps.V, banded.Banded):
        variances = jnp.where(keep[..., None, :], steps.V.bands, 1)
        V = banded.Banded(variances)
        V_root = banded.Banded(jnp.sqrt(variances))
    else:
        both_kept = keep[..., :, None] & keep[..., None, :]
        V = jnp.where(both_kept, steps.V, jnp.eye(keep.shape[-1], dtype=steps.V.dtype))
        V_root = jax.vmap(cholesky)(V)
    return steps._replace(
        H=jnp.where(keep[..., None, :], steps.H.mT, 0).mT,  # So XLA vectorises over the series.
        V=V,
        V_root=V_root,
        offset=jnp.where(keep, steps.offset, NO_BOUND),
        factor=steps.factor.where(keep),
    )


def is_observed(steps: Steps) -> Array:
    """For each z (n, m), whether y says anything about it, by the marks of `only_observed`."""
    has_offset = steps.offset != NO_BOUND
    has_loading = (steps.H.mT != 0).any(-2)
    return has_offset | has_loading


def empty_steps(like: Steps, count: int) -> Steps:
    """So many dense steps of the same kind, which neither move the state nor say anything of it."""
    m, p = like.H.shape[-2:]
    dtype = like.H.dtype
    no_drift = jnp.zeros((p, p), dtype)
    first = jax.tree.map(lambda x: x[0], like)
    still = first._replace(
        G=jnp.eye(p, dtype=dtype),
        W=no_drift,
        W_root=no_drift,
        state_offset=jax.tree.map(jnp.zeros_like, first.state_offset),
    )
    steps = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), still)
    return only_observed(steps, keep=jnp.zeros((count, m), bool))


def empty_after(steps: Steps, length: Array) -> Steps:
    """The first `length` steps, and empty ones in place of the others."""
    n = len(steps.H)
    is_kept = jnp.arange(n) < length
    return jax.vmap(select)(is_kept, steps, empty_steps(steps, n))
