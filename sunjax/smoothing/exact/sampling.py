"""Exact independent draws from the smoothing and filtering distributions.

The law is that of the paper's Algorithm 1: first z given its signs, then θ given z. The dense
algorithm is `sun_smoother(model, y).joint().sample`, and its acceptance falls exponentially with n.
Here z is drawn by blocks and merges, for which it falls only polynomially.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.typing import ArrayLike

from sunjax.kalman.chain import Chain, idle_steps
from sunjax.kalman.whitening import whiten
from sunjax.models.model import DynamicProbit
from sunjax.models.observations import check_series, to_chain
from sunjax.numerics.linalg import apply
from sunjax.numerics.uniforms import seed_of, substream
from sunjax.runtime import checks
from sunjax.runtime.compiling import compiled, nan_unless, own_rules, select
from sunjax.runtime.failures import FLOAT64, Failures, report, succeeded
from sunjax.runtime.results import Draws
from sunjax.smoothing.exact.rounds import Settings, draw_paths
from sunjax.truncated.rejection import check_budget

_MAX_DEPTH = 8
_MAX_FILTERING_STEPS = 20_000  # The time is quadratic in n, and hours at this length.


def sample_smoothing(
    key: Array,
    model: DynamicProbit,
    y: ArrayLike,
    num_samples: int,
    *,
    max_proposals: float | None = None,
    num_blocks: int | None = None,
) -> Draws:
    """Exact independent draws (R, n, p) from p(θ_1..n | y_1..n).

    The sampler picks its own blocks, unless `num_blocks`, a power of two, is given. It returns
    `ok=False` as soon as it is clear that more than `max_proposals` proposals of the whole series
    would be needed. The draws have no derivatives.
    """
    y = check_series(model, y)
    return report(_run(_smoothing, key, model, y, num_samples, max_proposals, num_blocks))


def sample_filtering(
    key: Array,
    model: DynamicProbit,
    y: ArrayLike,
    num_samples: int,
    *,
    max_proposals: float | None = None,
    num_blocks: int | None = None,
) -> Draws:
    """Exact independent draws (R, n, p), where [:, t] is from p(θ_t | y up to t).

    This runs the sampler of `sample_smoothing` once for each t, with a budget of its own, so draws
    at different t are independent. From the first step that fails on, the draws are NaN.
    `acceptance_rate` is the lowest of any step.
    """
    y = check_series(model, y)
    remedy = "Use run_filter with num_draws, or sample_smoothing for exact draws of the last state."
    checks.check_size("The number of steps", len(y), _MAX_FILTERING_STEPS, remedy)
    return report(_run(_filtering, key, model, y, num_samples, max_proposals, num_blocks))


def _run(
    sampler: Callable[..., Any],
    key: Array,
    model: DynamicProbit,
    y: Array,
    num_samples: int,
    max_proposals: float | None,
    num_blocks: int | None,
) -> tuple[Draws, Failures]:
    count = checks.check_num_samples(num_samples, len(y) * model.num_states)
    if num_blocks is None:
        depth = min(max((y.size // 16).bit_length() - 1, 0), len(y).bit_length() - 1, _MAX_DEPTH)
    else:
        depth = checks.check_count("num_blocks", num_blocks).bit_length() - 1
        if num_blocks != 2**depth or num_blocks > len(y):
            raise ValueError(f"num_blocks must be a power of two up to n, but is {num_blocks}")
    # A CPU wants a batch that stays in cache, and an accelerator one that fills it.
    widest = 4096 if jax.default_backend() == "cpu" else 32768
    batch = min(max(4 * count, widest // 4), widest)
    budget = check_budget(max_proposals, count)
    settings = Settings(count, depth, num_blocks is not None, batch)
    return _sample(checks.check_key(key), model, y, budget, sampler, settings)


@compiled("sampler", "settings")
def _sample(
    key: Array, model: DynamicProbit, y: Array, budget: Array, sampler: Any, settings: Settings
) -> tuple[Draws, Failures]:
    chain, failures = lax.stop_gradient(to_chain(model, y))

    # A member of a batch already fills the machine, and members need very different amounts of
    # work. Under vmap they therefore run in turn, and none waits for another.
    @sequential_vmap
    def run(seed: Array, chain: Chain, budget: Array) -> tuple[Array, Array, Failures]:
        with own_rules():
            return sampler(seed, chain, budget, settings)

    budget = jnp.where(succeeded(failures), budget, 0).astype(y.dtype)
    states, rate, more = run(seed_of(key), chain, budget)
    failures |= more
    failures[7, f"The draws overflowed. Try to {FLOAT64}."] = ~jnp.isfinite(states).all()
    return Draws(states.transpose(2, 0, 1), rate, succeeded(failures)), failures


def _smoothing(
    seed: Array, chain: Chain, budget: Array, settings: Settings
) -> tuple[Array, Array, Failures]:
    white, means, roots = whiten(chain)
    u, rate, failures = draw_paths(seed, white, jnp.array(len(means), jnp.int32), budget, settings)
    return nan_unless(succeeded(failures), means)[..., None] + apply(roots, u), rate, failures


def _filtering(
    seed: Array, chain: Chain, budget: Array, settings: Settings
) -> tuple[Array, Array, Failures]:
    white, means, roots = whiten(chain)
    n, m, p = chain.shape
    idle = idle_steps(n, m, p, means.dtype)

    def one_time(budget: Array, length: Array) -> tuple[Array, tuple]:
        # Idle steps carry θ_t to the end unchanged, so one compiled sampler serves every t.
        so_far = white._replace(steps=jax.vmap(select)(jnp.arange(n) < length, white.steps, idle))
        u, rate, failures = draw_paths(
            substream(seed, length), so_far, length, budget, settings, only_last=True
        )
        ok = succeeded(failures)
        return jnp.where(ok, budget, 0), (nan_unless(ok, u[-1]), rate, failures)

    u, rates, failures = lax.scan(one_time, budget, jnp.arange(1, n + 1, dtype=jnp.int32))[1]
    return means[..., None] + apply(roots, u), rates.min(), jax.tree.map(jnp.any, failures)
