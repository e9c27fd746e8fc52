"""A design and its rows as linear Gaussian systems, one for each value of the parameters.

A system is put together from three parts, for one series as for many:

1. `observed` gives what y says about the signal: the noise V, and a factor on each z.
2. The loadings of the coefficients that drift become H, and `as_columns` takes the fixed ones.
3. `Coefficients` gives the first law, G and W.

z is the latent Gaussian value behind a row's y, and its *factor* is the probability of y given z.
Expectation propagation (EP) stands in for each factor with a Gaussian *site*.

`target_of` does so for the samplers of one series, and `series/model.py` for many.
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from sunjax.frames.design import Design
from sunjax.frames.priors import look_up
from sunjax.frames.reading.rows import FrameRows, lengthened
from sunjax.frames.responses.base import Emitter, Fields, emission_model
from sunjax.frames.terms.base import Params
from sunjax.inputs.checks import numpy_for
from sunjax.inputs.types import Numbers, SameKind
from sunjax.learning.chains.selection import CHAINS
from sunjax.learning.conditionals import Systems
from sunjax.learning.joint.sampler import Target, batch_width
from sunjax.models.observations import in_basis
from sunjax.models.series import Series
from sunjax.runtime.compiling import compiled

_FURTHEST = 20  # The priors' tables end at this coordinate, and the prior is zero beyond it.


class SystemRows(NamedTuple):
    """Rows as a Kalman pass takes them: in the model's units, and with NaN only in y."""

    values: Mapping[str, np.ndarray]  # (n,) The outcome's arguments.
    offset: np.ndarray  # (n, m)
    y: np.ndarray  # (n, 1)
    F: np.ndarray  # (n, m, q) In the order of the terms.

    @classmethod
    def of(cls, design: Design, rows: FrameRows) -> "SystemRows":
        """A row whose loadings are unknown has no y, so zeros can take their place."""
        F = np.nan_to_num(design.F(rows), copy=False)
        offset = np.nan_to_num(design.offset(rows))
        return cls(
            values=design.values(rows),
            offset=np.repeat(offset[:, None], F.shape[1], 1),
            y=design.y(rows)[:, None],
            F=F,
        )


def observed(
    emitter: Emitter,
    m: int,
    fields: Fields,
    values: Mapping[str, Numbers],
    offset: Array,
    y: Array,
) -> Systems:
    """What y (n, 1) says about the m signals, as one system whose states are the signals."""
    model = emission_model(emitter, m, fields, values, offset)
    return Systems.of(in_basis(model, Series(y, None, len(y)), None))


def as_columns(loadings: SameKind, p: int) -> SameKind:
    """The X of `Systems`, from loadings (n, d, q, B) on z whose first p coefficients drift.

    X acts on (first state, fixed coefficients, 1), and loads only on the middle part.
    """
    return numpy_for(loadings).pad(loadings[:, :, p:], [(0, 0), (0, 0), (p, 1), (0, 0)])


def coordinates(design: Design, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The x (…, k) of `Design.build` and the log of its Jacobian, from the sampler's u (…, k).

    An sd that may be zero has a long tail in logs, and two that compete lie on a bent ridge. So the
    sampler draws its square root: u = exp(power (x − start)). With no power, u = 1 + x − start.
    """
    power = _powers(design)
    has_power = power != 0
    log_u = np.log(u)
    from_start = np.where(has_power, log_u / power, u - 1)
    du_by_dx = u * abs(power)
    log_slopes = np.where(has_power, -np.log(du_by_dx), 0)
    return design.starts + from_start, log_slopes.sum(-1)


def _sampler_coordinates(design: Design, x: np.ndarray) -> np.ndarray:
    """The inverse of `coordinates`: u from x."""
    power = _powers(design)
    from_start = x - design.starts
    with_power = np.exp(power * from_start)
    return np.where(power == 0, 1 + from_start, with_power)


def _powers(design: Design) -> np.ndarray:
    return np.array([parameter.power for parameter in design.sampled])


def target_of(design: Design, rows: FrameRows, earlier: np.ndarray | None = None) -> Target:
    """The posterior of one series' parameters, in the sampler's coordinates.

    `earlier` holds draws (R, k) of x from a posterior that is near this one.
    """
    systems = _SystemsOfOneSeries(design, rows)
    tables = np.stack([parameter.table for parameter in design.sampled])

    def log_prior(u: np.ndarray) -> np.ndarray:
        x, log_jacobian = coordinates(design, u)
        return np.where(np.isfinite(log_jacobian), look_up(tables, x) + log_jacobian, -np.inf)

    return Target(
        systems_at=systems.at,
        log_prior=log_prior,
        start=systems.start,
        width=systems.width,
        steps=slice(0, rows.size),
        earlier=None if earlier is None else _sampler_coordinates(design, earlier),
    )


class _SystemsOfOneSeries:
    """Gives a batch of systems for a batch of u, and keeps the parts that u does not change."""

    def __init__(self, design: Design, rows: FrameRows) -> None:
        self._design = design
        self._response = design.reader.response
        self._coefficients = design.shared_coefficients
        padded = lengthened(rows)
        self._rows = SystemRows.of(design, padded)

        self._gaps = np.diff(padded.steps, prepend=padded.steps[0] - 1)
        if (self._gaps[: rows.size] == 1).all():
            self._gaps = self._gaps[:1]  # One G and one W then serve all steps.

        n, m, q = self._rows.F.shape
        p = self._coefficients.num_states
        self._is_sparse = design.selected.any()
        # Roughly the numbers that a pass holds for one member: loadings, means and covariances.
        numbers_in_a_step = q + p * q + 3 * p**2 + 8
        numbers_in_a_pass = n * m * numbers_in_a_step
        self.width = CHAINS if self._is_sparse else batch_width(numbers_in_a_pass)
        self.start = np.ones(len(design.sampled))  # The priors' medians, as u.

        fields = self._response.fields(self._params(np.tile(self.start, (self.width, 1))))
        self._outcome_has_parameters = bool(fields)
        self._observed_at_start = self._observed(fields)
        signal_to_z = np.asarray(self._observed_at_start.steps.H)
        loadings = (signal_to_z @ self._rows.F[..., self._coefficients.order])[..., None]
        self._H = jax.device_put(loadings[:, :, :p])
        self._X = jax.device_put(as_columns(loadings, p))

    def at(self, u: np.ndarray) -> Systems:
        """The systems for the sampler's coordinates u (width, k)."""
        params = self._params(u)
        seen = self._observed_at_start
        if self._outcome_has_parameters:
            seen = self._observed(self._response.fields(params))
        G, W = self._coefficients.dynamics(params, self._gaps[:, None])
        first = self._coefficients.first_law_of_system(params)
        # If no parameter tells the members apart, one serves for all.
        members = self.width if params or self._is_sparse else 1
        shape = *self._H.shape[:2], members
        return Systems(
            a0=first.mean[:, None],
            root=first.root,
            steps=seen.steps._replace(G=G, W=W, H=self._H),
            X=self._X,
            guess=jax.tree.map(lambda array: np.broadcast_to(array, shape), seen.guess),
            log_constant=seen.log_constant,
        )

    def _params(self, u: np.ndarray) -> Params:
        x, _ = coordinates(self._design, u)
        # A proposal beyond the prior has no weight, so any finite value serves for it.
        return self._design.params(np.nan_to_num(x).clip(-_FURTHEST, _FURTHEST))

    def _observed(self, fields: Fields) -> Systems:
        rows = self._rows
        m = rows.F.shape[1]
        emitter = self._response.emitter
        return _observe(emitter, m, fields, values=rows.values, offset=rows.offset, y=rows.y)


@compiled("emitter", "m", size=lambda _, m, fields, **__: np.inf if fields else 0)
def _observe(
    emitter: Emitter,
    m: int,
    fields: Fields,
    values: Mapping[str, Numbers],
    offset: Array,
    y: Array,
) -> Systems:
    """`observed` for each value (B,) of the outcome's parameters, with the batch last.

    An outcome without parameters is observed only once, so that program is not worth optimising.
    """
    for_one_value = functools.partial(observed, emitter, m, values=values, offset=offset, y=y)
    systems = jax.vmap(for_one_value, out_axes=-1, axis_size=None if fields else 1)(fields)
    steps = systems.steps._replace(G=None, W=None, H=systems.steps.H[..., 0])
    return systems._replace(a0=None, root=None, steps=steps)  # type: ignore[arg-type]
