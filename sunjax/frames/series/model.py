"""One series' model, for a batch of series and of values of their parameters.

A *member* of a batch is one series at one value. Its first state and its own fixed coefficients
are integrated out, and what it shares with the others is a known *shift* of its signal. The same
code runs on NumPy's arrays after a fit, and inside the sampler's trajectories.
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.frames.design import Design, transition
from sunjax.frames.responses.base import Emitter, Fields, emission_model
from sunjax.frames.systems import observed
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
    # (n, B) The time since the row before, or its position among the model's `gaps`.
    gaps: Numbers | None


class Members(NamedTuple):
    """A batch's systems."""

    systems: Systems
    H: Array  # (n, d, m, B) From the signal to z.


class SeriesModel:
    """The series' own terms of a design. It is the `UnitModel` of a hierarchy."""

    def __init__(
        self, design: Design, gaps: tuple[float, ...] | None, sampled: tuple[int, ...] = ()
    ) -> None:
        """`gaps` are all that occur, if they are whole. `sampled` are the positions of u."""
        self.design, self.gaps, self.sampled = design, gaps, sampled
        self.order = np.argsort(~design.drifts[design.own], stable=True)
        self._drifting = [term for term in design.terms if term.is_own and term.drifts]
        self.is_exact = len(sampled) == len(self.order) and not self._drifting
        self.is_gaussian = design.reader.response.is_gaussian

    @functools.cached_property
    def _signature(self) -> tuple[object, ...]:
        """All that a program depends on, so that fits of one formula to other data share it."""
        design = self.design
        parameters = [design.parameters[name] for name in design.own_parameters]
        return (
            design.reader.response.emitter,
            tuple(term.signature for term in design.terms if term.is_own),
            tuple((x.name, x.low, x.high, x.origin) for x in parameters),
            np.tile(design.sd0, len(design.classes))[design.own].tobytes(),
            self.gaps,
            self.sampled,
        )

    def __hash__(self) -> int:
        return hash(self._signature)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SeriesModel) and self._signature == other._signature

    def _params(self, x: Numbers) -> dict[str, Numbers]:
        return self.design.params(x.T.clip(-_FURTHEST, _FURTHEST), self.design.own_parameters)

    def first_root(self, x: Numbers) -> Numbers:
        """Of the covariance (q, q, 1 or B) of the first state and the coefficients, at x (k, B)."""
        root = self.design.first_law(self._params(x), own=True)[1]
        return root if (np.diff(self.order) == 1).all() else root[self.order][:, self.order]

    def coefficient_root(self, x: Numbers) -> Numbers:
        """The same for those that are sampled."""
        sampled = np.array(self.sampled, int)
        return self.first_root(x)[sampled][:, sampled]

    def moves(self, data: SeriesData, x: Numbers) -> tuple[Numbers, Numbers]:
        """G and W (1 or n, p, p, 1 or B)."""
        params = self._params(x)
        if self.gaps is None:
            return transition(self._drifting, params, data.gaps)
        for_each_gap = transition(self._drifting, params, np.array(self.gaps)[:, None])

        def by_row(matrices: Numbers) -> Numbers:
            if data.gaps is None or len(matrices) == 1:
                return matrices
            return numpy_for((matrices, data.gaps)).take_along_axis(
                matrices, data.gaps[:, None, None], 0
            )

        return jax.tree.map(by_row, for_each_gap)

    def members(self, data: SeriesData, x: Numbers, shift: Numbers) -> Members:
        """For a shift (n, m, B) of the signal, with nothing sampled."""
        response, p = self.design.reader.response, sum(len(x.names) for x in self._drifting)
        fields = response.fields(self._params(x))
        systems, H = _observe(response.emitter, p, fields, data._replace(gaps=None), shift)
        G, W = self.moves(data, x)
        root = self.first_root(x)
        steps = systems.steps._replace(G=G, W=W)
        return Members(systems._replace(a0=np.zeros(root.shape[1:]), root=root, steps=steps), H)

    def systems(self, data: SeriesData, x: Array, u: Array, shift: Array) -> Systems:
        """Given the sampled coefficients u (j, B)."""
        systems = self.members(data, x, shift).systems
        if not self.sampled:
            return systems
        is_left = ~np.isin(np.arange(len(self.order)), self.sampled)
        a0 = jnp.zeros((len(is_left), u.shape[1])).at[np.array(self.sampled)].set(u)
        return systems._replace(a0=a0, root=systems.root * is_left[:, None, None])

    def log_likelihood(self, data: SeriesData, x: Array, u: Array, shift: Array) -> Array:
        """Of each member (B,), if all its coefficients are sampled."""
        response, (n, m, _) = self.design.reader.response, shift.shape
        signal = data.offset + shift + (data.F * u).sum(2)
        # A row without y takes the data of one that has it, so that its gradient is not NaN.
        is_seen = ~jnp.isnan(data.y[:, 0])
        values, y = jax.tree.map(
            lambda a: jnp.where(is_seen, a, jnp.ravel(a)[is_seen.argmax()]),
            (data.values, data.y[:, 0]),
        )

        def one(fields: Fields, values: dict[str, Array], y: Array, signal: Array) -> Array:
            emission = emission_of(emission_model(response.emitter, m, fields, values), n)
            return jax.vmap(_log_probability)(emission, y[:, None], signal)

        each = jax.vmap(one, (0, -1, -1, -1), -1)(
            response.fields(self._params(x)), values, y, signal
        )
        return each.sum(0, where=is_seen)


def _log_probability(at: Emission, y: Array, signal: Array) -> Array:
    """Of one row's y (1,), given its signal (m,)."""
    if isinstance(at.outcome, Likelihood):
        return at.outcome.log_prob(y, signal)[0]
    return at.outcome._log_probability(y, signal, at.V, at.V)[0]


@compiled("emitter", "p", size=repeated)
def _observe(emitter: Emitter, p: int, fields: Fields, data: SeriesData, shift: Array) -> Members:
    """The members but for their prior and their moves. The first p coefficients drift."""
    one = functools.partial(observed, emitter, data.F.shape[1])
    found = jax.vmap(one, (0, -1, -1, -1), -1)(fields, data.values, data.offset, data.y)
    H = found.steps.H
    loadings = jax.vmap(mul)(H, jnp.asarray(data.F))
    steps = found.steps._replace(
        G=None,
        W=None,
        W_root=None,
        H=loadings[:, :, :p],
        offset=found.steps.offset + jax.vmap(matvec)(H, shift),
        factor=found.steps.factor.rough(),
    )
    X = jnp.pad(loadings[:, :, p:], [(0, 0), (0, 0), (p, 1), (0, 0)])
    return Members(found._replace(a0=None, root=None, steps=steps, X=X), H)
