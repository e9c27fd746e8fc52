"""What y says about z, in the form that the algorithms use.

Given y, the likelihood is a product of functions l(z), one *factor* for each coordinate of z. EP,
`loo`, the importance paths and the particle filters ask a factor two questions about its product
with a Gaussian cavity, which is called the tilted distribution:

1. `tilted`: what are its mass, mean and variance?
2. `draw`: give a draw from near it, with that draw's importance weight.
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


class Tilted(NamedTuple):
    """A cavity times a factor."""

    log_mass: Array
    mean: Array
    sd: Array
    site: Sites  # The Gaussian factor that gives the same mean and sd.
    slope: Array  # Of `log_mass` in the cavity's mean.
    tail_share: Array  # How much of the site's precision the factor keeps, far from the mean.


class Drawn(NamedTuple):
    """A draw from a proposal q. Everything is in units of the cavity's sd."""

    z: Array
    log_weight: Array  # log (cavity × l / q)
    log_density: Array  # log (√2π q)
    log_factor: Array  # log l


class Factor(abc.ABC):
    """A pytree of arrays that each have an entry for each z. Every method is elementwise.

    A method's `site` is a Gaussian guess at the factor, which says where to look.
    """

    is_gaussian: ClassVar[bool] = False  # If so, `first_site` is exact.
    is_exact: ClassVar[bool] = True  # If so, its answers are closed forms.

    @property
    def is_log_concave(self) -> bool:
        """If so, no site has a negative precision, and the posterior has one mode."""
        return True

    @property
    def needs_site(self) -> bool:
        """Whether `tilted` is accurate only with a site that is nearly right."""
        return not self.is_exact

    @property
    def may_spike(self) -> bool:
        """Whether it may have a narrow spike on a wide tail, which no Gaussian resembles."""
        return False

    @abc.abstractmethod
    def tilted(self, cavity: Cavities, site: Sites) -> Tilted:
        """The first question."""

    @abc.abstractmethod
    def draw(self, cavity: Cavities, site: Sites, u: Array) -> Drawn:
        """The second question. The draw is a smooth function of the uniform u."""

    @abc.abstractmethod
    def weigh(self, cavity: Cavities, site: Sites, z: Array) -> Drawn:
        """What `draw` returns when it draws this z."""

    @abc.abstractmethod
    def first_site(self, noise_sd: Array) -> Sites:
        """A guess from y alone, for a z with this noise."""

    @abc.abstractmethod
    def where(self, keep: Array) -> Self:
        """The factor, but flat where `keep` is False. There z is N(NO_BOUND, 1)."""

    def quickly_tilted(self, cavity: Cavities, site: Sites) -> Tilted:
        """`tilted` as accurately, by a way that may be quicker and that has no derivatives."""
        return self.tilted(cavity, site)

    def mass_gradient(self, cavity: Cavities, site: Sites, wanted: Self) -> Self:
        """Of `log_mass` in the factor's own arrays. It is zero but in those that are `wanted`."""

        def log_mass(factor: Factor) -> tuple[Array, None]:
            return factor.tilted(cavity, site).log_mass.sum(), None

        return partial_gradient(log_mass, self, wanted)[0]

    def has_one_mode(self) -> Array | bool:
        """Whether it is log-concave, if only with the values that its arrays now have."""
        return self.is_log_concave

    def rough(self) -> "Factor":
        """One whose `tilted` may be cheaper, and good to only about 1%."""
        return self

    def for_filters(self) -> "Factor":
        """The same factor, whose draws need not rely on a site that knows the later steps."""
        return self

    def for_paths(self, cavity: Cavities, site: Sites) -> "Factor":
        """The same factor, whose draws stay near the tilted laws of cavities like these."""
        return self

    def unvisited_mass(self, cavity: Cavities, site: Sites) -> Array:
        """The tilted law's mass where draws from the cavity times the site all but never fall."""
        return jnp.zeros_like(cavity.t)

    def is_unresolved(self, cavity: Cavities) -> Array:
        """Whether `tilted` is found to miss a peak, for any of these cavities."""
        return jnp.array(False)

    @property
    def variance(self) -> Array | float:
        """How loosely y determines a z that has no noise of its own, and otherwise zero."""
        return 0.0


def settle(factor: Factor, cavity: Cavities) -> Tilted:
    """`tilted` where no good site is known: it is asked again with its own, until that stays."""
    site = factor.first_site(cavity.sd)
    if not factor.needs_site:
        return factor.tilted(cavity, site)
    fixed, fixed_cavity = lax.stop_gradient((factor, cavity))

    def refit(last: tuple[Sites, Array, Array]) -> tuple[Sites, Array, Array]:
        found = fixed.tilted(fixed_cavity, last[0])
        return found.site, found.mean, (jnp.abs(found.mean - last[1]) > 0.1 * found.sd).any()

    start = lax.stop_gradient(site), jnp.full_like(site.location, jnp.inf), jnp.array(True)
    return factor.tilted(cavity, repeat_while(lambda at: at[2], refit, start, 16)[0])


def draw_in_order(
    factor: Factor, cavities: Cavities, coupling: Array, sites: Sites, u: Array
) -> Drawn:
    """Draws (d, R) of a step's z, where each coordinate moves the t of the later ones.

    The factor and the sites are (d,). `coupling` is as in `numerics.sequential.in_order`.
    """

    def draw(t: Array, sd: Array, u: Array, factor: Factor, site: Sites) -> Drawn:
        return factor.draw(Cavities(t, sd), site, u)

    return in_order(draw, cavities.t, coupling, cavities.sd, u, *per_draw((factor, sites)))[1]


def log_ratios_in_order(factor: Factor, sites: Sites, L: Array, mean: Array, u: Array) -> Array:
    """Logs (R,) of unbiased estimates of E Π factors / E Π sites, for z ~ N(mean, L L').

    The mean is (d, R) or (d, 1), and the uniforms are (d, R).
    """
    sd, constant, from_mean, coupling = steered_cavities(L, sites)
    t = jnp.broadcast_to(constant[:, None] + apply(from_mean, mean), u.shape)
    drawn = draw_in_order(factor, Cavities(t, sd[:, None]), coupling[..., None], sites, u)
    cavities = Cavities(t + apply(coupling, drawn.z), sd[:, None])
    return (drawn.log_weight - log_site_integral(cavities, per_draw(sites))).sum(0)


def resolution(steps: Steps) -> Array:
    """The scale (m,) on which y can tell values of each z apart. It is never vague."""
    return jnp.sqrt(steps.noise_sd**2 + steps.factor.variance)


def only_observed(steps: Steps, keep: Array) -> Steps:
    """The steps as if y were missing wherever `keep` (n, m) is False.

    Such a z becomes independent of everything, and lies far above zero, where its factor is flat.
    No algorithm then needs a special case for it.
    """
    V: banded.Matrix
    V_root: banded.Matrix
    if isinstance(steps.V, banded.Banded):
        V = banded.Banded(jnp.where(keep[..., None, :], steps.V.bands, 1))
        V_root = banded.Banded(jnp.sqrt(V.bands))
    else:
        pairs = keep[..., :, None] & keep[..., None, :]
        V = jnp.where(pairs, steps.V, jnp.eye(keep.shape[-1], dtype=steps.V.dtype))
        V_root = jax.vmap(cholesky)(V)
    return steps._replace(
        H=jnp.where(keep[..., None, :], steps.H.mT, 0).mT,  # So XLA vectorises over the series.
        V=V,
        V_root=V_root,
        offset=jnp.where(keep, steps.offset, NO_BOUND),
        factor=steps.factor.where(keep),
    )


def is_observed(steps: Steps) -> Array:
    """For each z, whether y says anything about it."""
    return (steps.offset != NO_BOUND) | (steps.H.mT != 0).any(-2)


def empty_steps(like: Steps, count: int) -> Steps:
    """Dense steps of the same kind that neither move the state nor say anything about it."""
    (m, p), dtype = like.H.shape[-2:], like.H.dtype
    still, first = jnp.zeros((p, p), dtype), jax.tree.map(lambda x: x[0], like)
    step = first._replace(G=jnp.eye(p, dtype=dtype), W=still, W_root=still)
    step = step._replace(state_offset=jax.tree.map(jnp.zeros_like, step.state_offset))
    steps = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), step)
    return only_observed(steps, jnp.zeros((count, m), bool))


def empty_after(steps: Steps, length: Array) -> Steps:
    """The first `length` steps, and then empty ones."""
    n = len(steps.H)
    return jax.vmap(select)(jnp.arange(n) < length, steps, empty_steps(steps, n))
