"""The partially collapsed lookahead filter: Algorithm 3 of the paper (section 4.2.2).

Given z, the model is linear and Gaussian. So a particle is a path of z, and is kept as the Kalman
mean a that the path implies. The Kalman covariance P is the same for all, and θ is never sampled.

With a lookahead of k steps, z_{t−k} is committed only once y_t is known. The *delayed* particles
end at t − k. The later z are drawn afresh at each t, only to give the law of θ_t. With k = 0 this
is the Rao-Blackwellised filter of Andrieu and Doucet (2002), as the paper's Remark 1 says.

    step of Algorithm 3                                     where

    [1]    the first k steps, by Algorithm 1                `Lookahead._redo_opening`
    [2]    P, S and r of Proposition 1                      `long_window` of window.py
    [3]    resample by the weights (18)                     `_resample_by_window`
    [4.1]  draw z_{t−k:t}, by Propositions 1 and 2          `_draw_z`
    [4.2]  update the delayed particle by z_{t−k}           `after_first_step` of latents.py
    [4.3]  filter on to t with the other z                  `window.after_last`
    [4.4]  draw θ_t, if draws are asked for                 `_draw`

`Lookahead._move` takes steps [2] to [4.3] in turn. The shared methods are in particle_method.py.

The weight of equation (18) is p(y_{t−k:t} | the particle) / p(y_{t−k:t−1} | the particle). Its
numerator is estimated as z is drawn. Its denominator is never computed. The turn before weighted
the particle by an estimate of it, and a delayed particle is stored without that part of its weight.
"""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.filters.latents import after_first_step
from sunjax.filters.method import Seeds, StepInfo
from sunjax.filters.particle_method import ParticleMethod
from sunjax.filters.state import FilterState, Lag, Particles, SavedFactor, Summary, summarise
from sunjax.filters.window import Window, WindowDraws, approximate_sites, long_window, single_window
from sunjax.inputs import checks
from sunjax.kalman.state_space import StateSpace, Steps
from sunjax.numerics.linalg import apply, diagonal, invert_lower
from sunjax.outcomes.intervals import Intervals
from sunjax.runtime.branching import any_member
from sunjax.runtime.compiling import Tree, select
from sunjax.runtime.failures import succeeded
from sunjax.truncated.dense import draw_in_box, tilt
from sunjax.truncated.rejection import default_budget
from sunjax.truncated.tilting import centred_box

# The most coordinates in a window. A step's cost is cubic in their number.
_MAX_WINDOW = 2048
# An interval this narrow, in standard deviations of its z, is as good as a known value.
_KNOWN_VALUE = 1e-3


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class RaoBlackwell(ParticleMethod):
    """The Rao-Blackwellised particle filter, as a `method` for `run_filter`.

    The particles draw only the latent z, and a Kalman filter gives the state's law for each. So it
    is usually far more accurate than a filter that draws the state, and is a good first choice. It
    is due to Andrieu and Doucet (2002), and is `Lookahead` with k = 0.

    Args:
        num_particles: R, the number of particles. The Monte Carlo error falls as 1/√R.
        resampling: the scheme, "systematic" or "multinomial".
        ess_threshold: resample once the effective sample size has fallen to this share of R. So 1
            means at every step, and 0 never.
        stratified: whether to spread the uniforms behind each draw evenly over the particles.
        defensive: whether to keep particles on every scale while a vague prior lasts, so that some
            are left if the state turns out to be small. Their weights allow for it.

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> sunjax.run_filter(jax.random.key(0), model, y, sunjax.RaoBlackwell(500)).mean.shape
        (6, 1)
    """

    defensive: bool = dataclasses.field(default=True, kw_only=True)

    def plain(self) -> Self:
        """This filter as the paper states it, which is less accurate than the default.

        It resamples at every step, by the multinomial scheme. Its uniforms are independent, and it
        is not `defensive`.
        """
        return dataclasses.replace(super().plain(), defensive=False)

    @property
    def _oversamples(self) -> bool:
        return self.defensive

    def _move(self, seeds: Seeds, state: FilterState, step: Steps) -> tuple[FilterState, StepInfo]:
        """One turn of Algorithm 3 with k = 0. The numbers in brackets are its steps."""
        # [2] The law of z_t given each particle.
        window = single_window(state.particles.root, step)
        sites = approximate_sites(state.summary, step)

        # [3] Resample by equation (18), whose denominator is 1.
        particles, resampling_ess = self._resample_by_window(
            seeds, state.particles, state.summary.ess, window, sites
        )

        # [4.1] Draw z_t given y_t.
        particles, drawn = self._draw_z(seeds, particles, window, sites)

        # [4.2] Update each Kalman mean by its z_t. Step [4.3] has nothing left to do.
        particles = after_first_step(seeds.theta, step, window, particles, drawn)
        return self._end_step(state, particles, resampling_ess, root_given_z=particles.root)


class _Filtered(NamedTuple):
    """The part of a step's result that an exact draw replaces."""

    particles: Particles
    summary: Summary
    info: StepInfo


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Lookahead(RaoBlackwell):
    """The paper's lookahead particle filter (its Algorithm 3), as a `method` for `run_filter`.

    Like `RaoBlackwell`, it draws only the latent z. But it settles each z only once the next k
    observations are known too, so that they surprise the particles less. The results are still
    those of a filter: step t uses y up to t, and no later. If y confines z to intervals, as binary
    y does, the first k steps from the prior are drawn exactly where that is possible, and are
    otherwise weighted like the rest.

    Args:
        num_particles: R, the number of particles. The Monte Carlo error falls as 1/√R.
        k: the number of steps to look ahead. Each adds to the cost, and more than 5 rarely help.
        resampling: the scheme, "systematic" or "multinomial".
        ess_threshold: resample once the effective sample size has fallen to this share of R. So 1
            means at every step, and 0 never.
        stratified: whether to spread the uniforms behind each draw evenly over the particles.
        defensive: whether to keep particles on every scale while a vague prior lasts, so that some
            are left if the state turns out to be small. Their weights allow for it.

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> sunjax.run_filter(jax.random.key(0), model, y, sunjax.Lookahead(500, k=1)).mean.shape
        (6, 1)
    """

    k: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.check_count("k", self.k, minimum=0)
        check_window(self.k, 1)

    @property
    def _lag(self) -> int:
        return self.k

    def _move(self, seeds: Seeds, state: FilterState, step: Steps) -> tuple[FilterState, StepInfo]:
        """One turn of Algorithm 3. The numbers in brackets are its steps.

        A series begins with k empty steps in its window, so the first turns need no special case.
        """
        if state.lag is None:  # Then k is 0.
            return super()._move(seeds, state, step)

        # [2] The law of z_{t−k:t} given each delayed particle, which ends at t − k − 1.
        delayed = state.lag.particles
        steps = _appended(state.lag.steps, step)
        sites_by_step = _appended(state.lag.sites, approximate_sites(state.summary, step))
        window = long_window(delayed.root, steps)
        sites = jax.tree.map(jnp.ravel, sites_by_step)

        # [3] Resample by equation (18).
        delayed, resampling_ess = self._resample_by_window(
            seeds, delayed, state.summary.ess, window, sites
        )

        # [4.1] Draw z_{t−k:t} given y_{t−k:t}: equations (17) and (19) in one go.
        delayed, drawn = self._draw_z(seeds, delayed, window, sites)

        # [4.3] Filter through all those z. The mixture N(a*, P*) is the filtering distribution.
        particles = window.after_last.particles(delayed, drawn)
        state, info = self._end_step(state, particles, resampling_ess, root_given_z=particles.root)

        # [4.2] Commit z_{t−k} alone, with only its own step's weight. Dropping the rest divides out
        # the very estimate of the next turn's denominator in (18) that the mixture was weighted by.
        oldest_step = jax.tree.map(lambda by_step: by_step[0], steps)
        committed = after_first_step(seeds.theta, oldest_step, window, delayed, drawn)
        # These weights are scaled as the mixture's were, so that the next sum is a likelihood too.
        committed = committed._replace(log_weights=committed.log_weights - info.log_likelihood)
        lag = Lag(
            particles=committed, steps=_without_oldest(steps), sites=_without_oldest(sites_by_step)
        )
        return state._replace(lag=lag), info

    def _num_opening_steps(self, d: int) -> int:
        is_single_constraint = self.k * d == 1  # `_move` draws that as well as rejection would.
        return 0 if is_single_constraint else self.k

    def _redo_opening(
        self, seeds: Seeds, before: FilterState, step: Steps, after: FilterState, info: StepInfo
    ) -> tuple[FilterState, StepInfo]:
        """Step [1] of Algorithm 3: while the window holds the whole series, draw it exactly.

        Only the filtering mixture is replaced. If rejection fails, the weighted one is kept.
        """
        lag = before.lag
        assert lag is not None
        holds_whole_series = before.gaussian_start & (before.time < self.k)
        weighted = _Filtered(particles=after.particles, summary=after.summary, info=info)

        def by_rejection() -> _Filtered:
            window = long_window(lag.particles.root, _appended(lag.steps, step))
            particles, ok = _draw_exactly(seeds.theta, window, lag.particles, holds_whole_series)
            particles, summary, _ = summarise(particles)
            exact_info = info._replace(ess=summary.ess, healthy=ok)
            exact = _Filtered(particles=particles, summary=summary, info=exact_info)
            return select(ok, exact, weighted)

        best = lax.cond(any_member(holds_whole_series), by_rejection, lambda: weighted)
        return after._replace(particles=best.particles, summary=best.summary), best.info


def _draw_exactly(
    seed: Array, window: Window, prior: Particles, wanted: Array
) -> tuple[Particles, Array]:
    """Algorithm 1 for a window that starts from the prior, by rejection with minimax tilting.

    Returns the equally weighted particles after the window, and whether they were drawn.
    """
    count = len(prior.log_weights)
    r = window.z_means(prior.means[:, :1])[:, 0]  # At the prior, all particles are the same.
    assert isinstance(window.factor, Intervals)
    two_sided = window.factor.width is not None
    upper = window.factor.with_width(r).width
    assert upper is not None
    wanted &= (upper > _KNOWN_VALUE * diagonal(window.L)).all()  # Weights serve a known value well.

    tilted = tilt(window.L, centred_box(r, jnp.zeros_like(r), upper), two_sided)
    z_less_r, _, failures = draw_in_box(
        seed, tilted, count, default_budget(count), two_sided, wanted
    )
    x = apply(invert_lower(window.L), z_less_r)
    drawn = WindowDraws(x=x, log_weights=jnp.zeros_like(x))
    return window.after_last.particles(prior, drawn), succeeded(failures)


def _appended(by_step: Tree, newest: Tree) -> Tree:
    """Arrays with time first, with one more step at the end."""
    return jax.tree.map(lambda old, new: jnp.concatenate([old, new[None]]), by_step, newest)


def _without_oldest(by_step: Tree) -> Tree:
    """Arrays with time first, without their first step."""
    return jax.tree.map(lambda array: array[1:], by_step)


def check_window(k: int, m: int) -> None:
    """Refuse a lookahead whose cost, cubic in m (k + 1) at each step, is out of reach."""
    remedy = "Lower k, which rarely helps above 5, or get exact draws from sample_filtering."
    checks.check_size("The lookahead window m (k + 1)", m * (k + 1), _MAX_WINDOW, remedy)


def with_state_offset(steps: Steps) -> Steps:
    """The steps with a state offset, which is zero if they had none.

    A window's steps always have one, so that a state keeps its structure whatever the model.
    """
    if steps.state_offset is not None:
        return steps
    return steps._replace(state_offset=jnp.zeros(steps.G.shape[:-1], steps.G.dtype))


def resume_window(system: StateSpace, state: FilterState) -> tuple[StateSpace, FilterState]:
    """The system and the state with one kind of factor, so that their steps can share a window.

    The steps that the state holds back may be those of another outcome, or come from a file. If no
    kind serves both, those steps are dropped. The filtering mixture alone is a valid start.
    """
    if state.lag is None:
        return system, state
    held = with_state_offset(state.lag.steps)
    new = system.steps
    if isinstance(held.factor, Intervals) and isinstance(new.factor, Intervals):
        if held.factor.width is not None or new.factor.width is not None:
            held = held._replace(factor=held.factor.with_width(held.offset))
            new = new._replace(factor=new.factor.with_width(new.offset))
    else:
        saved = SavedFactor.of(held.factor)
        if saved.kind != SavedFactor.of(new.factor).kind:
            return system, state._replace(lag=None, gaussian_start=jnp.array(False))
        with_code = jax.tree.unflatten(jax.tree.structure(new.factor), saved.arrays)
        held = held._replace(factor=with_code)
    return system._replace(steps=new), state._replace(lag=state.lag._replace(steps=held))
