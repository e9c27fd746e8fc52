"""A design and its rows as the joint sampler's target. What does not drift becomes columns."""

import functools
from typing import Any

import jax
import numpy as np

from sunjax.frames.design import Design, transition
from sunjax.frames.priors import look_up
from sunjax.frames.reading.rows import FrameRows, lengthened
from sunjax.frames.responses.base import Emitter, emission_model
from sunjax.learning.chains.selection import CHAINS
from sunjax.learning.conditionals import Systems
from sunjax.learning.joint.sampler import Target, batch_width
from sunjax.models.observations import in_basis
from sunjax.models.series import Series
from sunjax.runtime.compiling import compiled


def coordinates(design: Design, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The x of `Design.build` and the log of its Jacobian, from the sampler's u.

    An sd that may be zero has a long tail in logs, and two that compete lie on a bent ridge. So the
    sampler draws its square root: u = exp(power (x − start)). With no power, u = 1 + x − start.
    """
    start, power = design.starts, np.array([x.power for x in design.sampled])
    x = start + np.where(power == 0, u - 1, np.log(u) / power)
    return x, np.where(power == 0, 0, -np.log(u * abs(power))).sum(-1)


def observed(emitter: Emitter, m: int, fields: Any, values: Any, offset: Any, y: Any) -> Systems:
    """What y says about the signal, as a system whose states are the signal."""
    model = emission_model(emitter, m, fields, values, offset)
    return Systems.of(in_basis(model, Series(y, None, len(y)), None))


@compiled("emitter", "m", size=lambda _, m, fields, **__: np.inf if fields else 0)
def _observe(emitter: Emitter, m: int, fields: Any, values: Any, offset: Any, y: Any) -> Systems:
    """The same for each value of the outcome's parameters."""
    one = functools.partial(observed, emitter, m, values=values, offset=offset, y=y)
    found = jax.vmap(one, out_axes=-1, axis_size=None if fields else 1)(fields)
    steps = found.steps._replace(G=None, W=None, H=found.steps.H[..., 0])
    return found._replace(a0=None, root=None, steps=steps)


def target_of(design: Design, given: FrameRows, earlier: np.ndarray | None = None) -> Target:
    """The posterior of the parameters, in the sampler's coordinates, near any `earlier` draws."""
    rows, response, drifts = lengthened(given), design.reader.response, design.drifts
    F, y, values = np.nan_to_num(design.F(rows)), design.y(rows)[:, None], design.values(rows)
    (n, m, q), p, order = F.shape, int(drifts.sum()), np.argsort(~drifts, stable=True)
    offset = np.nan_to_num(rows.offset[:, None] / design.scale + np.zeros(m))
    width = batch_width(n * m * (q + p * (q + 3 * p) + 8))
    is_selected = design.selected.any()
    width = CHAINS if is_selected else width
    start, tables = np.ones(len(design.sampled)), np.stack([x.table for x in design.sampled])
    gaps = np.diff(rows.steps, prepend=rows.steps[0] - 1)
    gaps = gaps[:1] if (gaps[: given.size] == 1).all() else gaps
    observe = functools.partial(_observe, response.emitter, m, values=values, offset=offset, y=y)

    def params_at(u: np.ndarray) -> dict[str, np.ndarray]:  # Beyond the prior, any value serves.
        return design.params(np.nan_to_num(coordinates(design, u)[0]).clip(-20, 20))

    fields = response.fields(params_at(np.tile(start, (width, 1))))
    first = observe(fields)
    loadings = (np.asarray(first.steps.H) @ F[..., order])[..., None]
    X = np.pad(loadings[:, :, p:], [(0, 0), (0, 0), (p, 1), (0, 0)])
    H, X = jax.device_put((loadings[:, :, :p], X))

    def systems_at(u: np.ndarray) -> Systems:
        params = params_at(u)
        seen = observe(response.fields(params)) if fields else first
        G, W = transition([term for term in design.terms if term.drifts], params, gaps[:, None])
        a0, root = design.first_law(params)
        shape = n, H.shape[1], width if params or is_selected else 1
        guess = jax.tree.map(lambda x: np.broadcast_to(x, shape), seen.guess)
        prior = a0[order, None], root[np.ix_(order, order)]
        return Systems(
            prior[0], prior[1], seen.steps._replace(G=G, W=W, H=H), X, guess, seen.log_constant
        )

    def log_prior(u: np.ndarray) -> np.ndarray:
        x, log_jacobian = coordinates(design, u)
        return np.where(np.isfinite(log_jacobian), look_up(tables, x) + log_jacobian, -np.inf)

    if earlier is not None:
        power, moved = np.array([x.power for x in design.sampled]), earlier - design.starts
        earlier = np.where(power == 0, 1 + moved, np.exp(power * moved))
    return Target(systems_at, log_prior, start, width, slice(0, given.size), earlier=earlier)
