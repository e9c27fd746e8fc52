"""The series as batches of systems of one shape, which the Kalman pass takes as they are.

A member of a batch is one series at one value of its parameters. Its x holds its own coefficients,
and what it shares with the others is a known *shift* of its signal, or else more columns.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from sunjax.frames.design import Design, transition
from sunjax.frames.responses.base import Emitter
from sunjax.frames.rows import FrameRows
from sunjax.frames.systems import observed
from sunjax.kalman.sites import Sites
from sunjax.learning.conditionals import Systems
from sunjax.numerics.batched import matvec, mul
from sunjax.runtime.compiling import compiled, repeated
from sunjax.runtime.devices import device_of
from sunjax.runtime.placement import devices_for_batches
from sunjax.runtime.waiting import at_hand

_ROOM = 2**18  # Numbers in a batch's largest array, on a CPU.


class Batch(NamedTuple):
    """B members. The last ones may only fill it."""

    wanted: np.ndarray  # The position of each real one among those that were asked for.
    filled: np.ndarray  # (B,) The same for all.
    series: np.ndarray  # (B,)
    rows: np.ndarray  # (n, B) The position of each step's row.
    real: np.ndarray  # (n, B) False after the series' last row.

    def laid_out(self, x: Any) -> np.ndarray:
        """An array (rows, …) as (n, …, B)."""
        _, first, which = np.unique(self.series, return_index=True, return_inverse=True)
        return np.moveaxis(x[self.rows[:, first]], 1, -1).take(which, -1)

    def store(self, whole: Any, x: np.ndarray, which: Any = True) -> None:
        """The way back, for the members that `which` marks."""
        real = self.real & which & (np.arange(len(self.filled)) < len(self.wanted))
        whole[self.rows[real]] = np.moveaxis(x, -1, 1)[real]


class Members(NamedTuple):
    """A batch's systems."""

    systems: Systems
    H: Any  # (n, d, m, B) From the signal to z.

    def sites(self, batch: Batch, stored: Sites) -> Sites:
        """From those that are stored by row. They are relative to the guess from y alone, which
        follows the outcome's parameters.
        """
        guess = at_hand(self.systems.guess)
        ratio, shift = map(batch.laid_out, stored)
        return Sites(guess.precision * ratio, guess.location + shift)

    def store(self, batch: Batch, stored: Sites, sites: Sites, which: Any = True) -> None:
        """The way back, but for a member that has overflowed."""
        guess = at_hand(self.systems.guess)
        ratio = np.where(guess.precision > 0, sites.precision / guess.precision, 1)
        shift = sites.location - guess.location
        which = which & np.isfinite(ratio + shift).all((0, 1))
        batch.store(stored.precision, ratio, which)
        batch.store(stored.location, shift, which)


@compiled("emitter", "p", size=repeated)
def _members(emitter: Emitter, p: int, given: tuple, F: Any, shift: Any) -> Members:
    one = functools.partial(observed, emitter, F.shape[1])
    found = jax.vmap(one, (0, -1, -1, -1), -1)(*given)
    steps, H = found.steps, found.steps.H
    loadings = jax.vmap(mul)(H, F)
    steps = steps._replace(
        G=None,
        W=None,
        W_root=None,
        H=loadings[:, :, :p],
        offset=steps.offset + jax.vmap(matvec)(H, shift),
        factor=steps.factor.rough(),
    )
    X = jnp.pad(loadings[:, :, p:], [(0, 0), (0, 0), (p, 1), (0, 0)])
    return Members(found._replace(a0=None, root=None, steps=steps, X=X), H)


class Layout:
    """Some rows by series. Each series' own are in time order.

    With `since`, a step for each series, their first states are those of that step, or of the step
    before their first row where it is NaN.
    """

    def __init__(self, design: Design, rows: FrameRows, since: Any = None) -> None:
        self.design, self.rows, self.F = design, rows, np.nan_to_num(design.F(rows), copy=False)
        self.devices = devices_for_batches(rows.size >= 2**16)
        self.count = len(design.reader.series.labels)
        self.order = np.argsort(~design.drifts[design.own], stable=True)  # Of x.
        self.own = self.F[..., np.flatnonzero(design.own)[self.order]]
        self.F = self.F[..., ~design.own]
        self.sorted = np.argsort(rows.series, stable=True)
        self.lengths = np.bincount(rows.series, minlength=self.count)
        self.starts = self.lengths.cumsum() - self.lengths
        self.gaps, firsts = np.empty(rows.size), self.sorted[self.starts[self.lengths > 0]]
        self.gaps[self.sorted] = np.diff(rows.steps[self.sorted], prepend=0)
        self.gaps[firsts] = 1
        if since is not None:
            self.gaps[firsts] = np.nan_to_num(rows.steps - since[rows.series], nan=1)[firsts]
        self.is_even = since is None and (self.gaps == 1).all()
        self.given = design.values(rows), np.nan_to_num(rows.offset / design.scale), design.y(rows)

    def guessed_sites(self) -> Sites:
        """As they are stored."""
        shape = self.rows.size, len(self.design.classes)
        return Sites(np.ones(shape), np.zeros(shape))  # type: ignore[arg-type]

    def batches(self, series: np.ndarray, size: int, most: int, unit: int = 1) -> Iterator[Batch]:
        """For these members, which take `size` more numbers a step than their own coefficients.

        The width is a multiple of `unit`. It suits `most` members, so that calls share programs.
        """
        longest, (_, m, q) = int(self.lengths.max()), self.own.shape
        # Series that are far shorter get a shape of their own, if that repays its compiling.
        wasted = longest * self.count > 2 * self.rows.size + 2**14
        shorter = np.log(longest / self.lengths.clip(4)).clip(0) // np.log(4) * wasted
        for level in np.unique(shorter[series]):
            n, wanted = int(np.ceil(longest / 4**level)), np.flatnonzero(shorter[series] == level)
            n += -n % 4 * (n > 4)
            each = m * (n + q) * (q + size + 1)  # As in `batch_width`, few would be slow.
            fitting = (
                max(
                    _ROOM * (1 if self.devices[0].platform == "cpu" else 2**7) // each,
                    min(2**24 // each, 16),
                )
                // unit
            )
            needed = 2 ** ((most - 1) // unit).bit_length()
            width = -(-min(max(fitting, 1), needed) // len(self.devices)) * len(self.devices) * unit
            for first in range(0, len(wanted), width):
                filled = wanted[np.minimum(first + np.arange(width), len(wanted) - 1)]
                own, steps = series[filled], np.arange(n)[:, None]
                at = self.starts[own] + np.minimum(steps, self.lengths[own] - 1)
                rows, real = self.sorted[at.clip(0)], steps < self.lengths[own]
                yield Batch(wanted[first : first + width], filled, own, rows, real)

    def members(self, batch: Batch, x: np.ndarray, shift: Any) -> Members:
        """For parameters x (B, k), and a shift (n, m, B) of the signal."""
        design, (values, offset, y) = self.design, jax.tree.map(batch.laid_out, self.given)
        params = design.params(x.clip(-40, 40), design.own_parameters)
        response, terms = design.reader.response, [x for x in design.terms if x.is_own and x.drifts]
        offset = np.repeat(offset[:, None], self.own.shape[1], 1)
        given = values, offset, np.where(batch.real, y, np.nan)[:, None]
        given, *rest = _spread((given, batch.laid_out(self.own), shift + 0 * offset), self.devices)
        p = sum(len(x.names) for x in terms)
        found, H = _members(response.emitter, p, (response.fields(params), *given), *rest)
        gaps = np.ones((1, 1)) if self.is_even else batch.laid_out(self.gaps) * batch.real
        G, W = transition(terms, params, gaps)
        root = design.first_law(params, own=True)[1][np.ix_(self.order, self.order)]
        steps = found.steps._replace(G=G, W=W)
        return Members(found._replace(a0=np.zeros(root.shape[1:]), root=root, steps=steps), H)


def _spread(arrays: Any, devices: list[Any]) -> Any:
    """Over the devices, along the last axis. The programs that take them follow."""
    if len(devices) == 1:
        return arrays if devices[0] == device_of(None) else jax.device_put(arrays, devices[0])
    mesh = Mesh(np.array(devices), ("members",))

    def put(x: np.ndarray) -> Any:
        return jax.device_put(
            x, NamedSharding(mesh, PartitionSpec(*[None] * (x.ndim - 1), "members"))
        )

    return jax.tree.map(put, arrays)
