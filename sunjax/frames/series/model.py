"""One series' model, for a batch of series and of values of their parameters.

    signal_t = offset_t + shift_t + F_t θ_t,    and y_t follows from the signal by the outcome

θ holds the series' own coefficients, and the *shift* is the part of the signal that it shares with
the others, which is taken as known. The series' own parameters x give the prior of θ and the
outcome's fields. θ is integrated out, but for any first values u that the chains sample.

A *member* of a batch is one series at one value of x. The same code runs on NumPy's arrays after a
fit, and inside the sampler's trajectories.
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.frames.coefficients import Dynamics
from sunjax.frames.design import Design
from sunjax.frames.responses.base import Emitter, Fields, emission_model
from sunjax.frames.systems import as_columns, observed
from sunjax.frames.terms.base import Params
from sunjax.inputs.checks import numpy_for
from sunjax.inputs.types import Numbers
from sunjax.learning.conditionals import Systems
from sunjax.models.emission import Emission, emission_of
from sunjax.numerics.batched import matvec, mul
from sunjax.outcomes.likelihood import Likelihood
from sunjax.runtime.compiling import compiled, repeated

_FURTHEST = 40  # A parameter's log beyond which its square would lose all digits.


class SeriesData(NamedTuple):
    """The rows of a batch, in the model's units."""

    values: Mapping[str, Numbers]  # (n, B) The outcome's arguments.
    offset: Numbers  # (n, m, B)
    y: Numbers  # (n, 1, B)
    F: Numbers  # (n, m, q, B) Of the series' own coefficients, with those that drift first.
    # (n, B) The time since the row before, or its position among the model's `gaps`. It is None if
    # the model has only one gap.
    gaps: Numbers | None


class Members(NamedTuple):
    """A batch's systems."""

    systems: Systems
    H: Array  # (n, d, m, B) From the signal to z.


class SeriesModel:
    """The series' own terms of a design. It is the `UnitModel` of a hierarchy.

    A design without series is of one series, and all its terms and parameters count as its own.
    """

    def __init__(
        self, design: Design, gaps: tuple[float, ...] | None, sampled: tuple[int, ...] = ()
    ) -> None:
        """`gaps` are all that occur, if they are whole. `sampled` are the positions of u in θ."""
        self.design = design
        self.gaps = gaps
        self.sampled = sampled
        is_single = design.reader.series is None
        self.coefficients = design.shared_coefficients if is_single else design.own_coefficients
        self.names = tuple(design.parameters) if is_single else design.own_parameters
        samples_all = len(sampled) == len(self.coefficients.order)
        self.is_exact = samples_all and not self.coefficients.num_states
        self.is_gaussian = design.reader.response.is_gaussian

    @functools.cached_property
    def _signature(self) -> tuple[object, ...]:
        """All that a program depends on, so that fits of one formula to other data share it."""
        parameters = [self.design.parameters[name] for name in self.names]
        return (
            self.design.reader.response.emitter,
            tuple((term.signature, len(term.names)) for term in self.coefficients.terms),
            tuple((each.name, each.low, each.high, each.origin) for each in parameters),
            self.coefficients.a0.tobytes(),
            self.coefficients.sd0.tobytes(),
            self.gaps,
            self.sampled,
        )

    def __hash__(self) -> int:
        return hash(self._signature)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SeriesModel) and self._signature == other._signature

    def _params(self, x: Numbers) -> Params:
        """The series' own parameters (B,) by name, from their coordinates x (k, B)."""
        return self.design.params(x.T.clip(-_FURTHEST, _FURTHEST), self.names)

    def first_root(self, x: Numbers) -> Numbers:
        """A root (q, q, 1 or B) of the prior covariance of the first θ, at x (k, B)."""
        return self.coefficients.first_law_of_system(self._params(x)).root

    def coefficient_root(self, x: Numbers) -> Numbers:
        """A root (j, j, 1 or B) of the prior covariance of u, at x (k, B)."""
        sampled = np.array(self.sampled, int)
        return self.first_root(x)[sampled][:, sampled]

    def dynamics(self, data: SeriesData, x: Numbers) -> Dynamics:
        """G and W for each row of the batch, at x (k, B)."""
        params = self._params(x)
        gaps = data.gaps
        if self.gaps is None:
            assert gaps is not None
            return self.coefficients.dynamics(params, gaps)
        for_each_gap = self.coefficients.dynamics(params, np.array(self.gaps)[:, None])

        def by_row(matrices: Numbers) -> Numbers:
            if gaps is None or len(matrices) == 1:
                return matrices
            xp = numpy_for((matrices, gaps))
            return xp.take_along_axis(matrices, gaps[:, None, None], 0)

        return jax.tree.map(by_row, for_each_gap)

    def members(self, data: SeriesData, x: Numbers, shift: Numbers) -> Members:
        """The systems at x (k, B) and a shift (n, m, B) of the signal, with nothing sampled."""
        response = self.design.reader.response
        params = self._params(x)
        fields = response.fields(params)
        p = self.coefficients.num_states
        seen = _observe(response.emitter, p, fields, data._replace(gaps=None), shift)
        G, W = self.dynamics(data, x)
        mean, root = self.coefficients.first_law_of_system(params)
        a0 = np.broadcast_to(mean[:, None], root.shape[1:])
        steps = seen.systems.steps._replace(G=G, W=W)
        systems = seen.systems._replace(a0=a0, root=root, steps=steps)
        return Members(systems=systems, H=seen.H)

    def systems(self, data: SeriesData, x: Array, u: Array, shift: Array) -> Systems:
        """The systems of `members`, given the sampled coefficients u (j, B)."""
        systems = self.members(data, x, shift).systems
        if not self.sampled:
            return systems
        q = len(self.coefficients.order)
        is_unknown = ~np.isin(np.arange(q), self.sampled)
        a0 = jnp.zeros((q, u.shape[1])).at[np.array(self.sampled)].set(u)
        root = systems.root * is_unknown[:, None, None]  # A sampled value has no variance left.
        return systems._replace(a0=a0, root=root)

    def log_likelihood(self, data: SeriesData, x: Array, u: Array, shift: Array) -> Array:
        """Each member's exact log likelihood (B,), if all its coefficients are sampled."""
        response = self.design.reader.response
        n, m, _ = shift.shape
        signal = data.offset + shift + (data.F * u).sum(2)
        is_seen = ~jnp.isnan(data.y[:, 0])

        def filled(column: Array) -> Array:
            """A row without y takes the data of one that has it, so its gradient is not NaN."""
            return jnp.where(is_seen, column, jnp.ravel(column)[is_seen.argmax()])

        def of_member(fields: Fields, values: dict[str, Array], y: Array, signal: Array) -> Array:
            emission = emission_of(emission_model(response.emitter, m, fields, values), n)
            return jax.vmap(_log_probability)(emission, y[:, None], signal)

        values, y = jax.tree.map(filled, (data.values, data.y[:, 0]))
        fields = response.fields(self._params(x))
        of_members = jax.vmap(of_member, in_axes=(0, -1, -1, -1), out_axes=-1)
        return of_members(fields, values, y, signal).sum(0, where=is_seen)


def _log_probability(emission: Emission, y: Array, signal: Array) -> Array:
    """The log probability of one row's y (1,), given its signal (m,)."""
    if isinstance(emission.outcome, Likelihood):
        return emission.outcome.log_prob(y, signal)[0]
    return emission.outcome._log_probability(y, signal, emission.V, emission.V)[0]


@compiled("emitter", "p", size=repeated)
def _observe(emitter: Emitter, p: int, fields: Fields, data: SeriesData, shift: Array) -> Members:
    """The members without their first law, G and W. The first p coefficients drift."""
    of_member = functools.partial(observed, emitter, data.F.shape[1])
    of_members = jax.vmap(of_member, in_axes=(0, -1, -1, -1), out_axes=-1)
    systems = of_members(fields, data.values, jnp.asarray(data.offset), jnp.asarray(data.y))
    signal_to_z = systems.steps.H
    loadings = jax.vmap(mul)(signal_to_z, jnp.asarray(data.F))
    steps = systems.steps._replace(
        G=None,
        W=None,
        W_root=None,
        H=loadings[:, :, :p],
        offset=systems.steps.offset + jax.vmap(matvec)(signal_to_z, shift),
        factor=systems.steps.factor.rough(),
    )
    X = as_columns(loadings, p)
    systems = systems._replace(a0=None, root=None, steps=steps, X=X)  # type: ignore[arg-type]
    return Members(systems=systems, H=signal_to_z)
