"""The rows of many series, laid out as batches of one shape for the Kalman pass."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from sunjax.frames.design import Design
from sunjax.frames.reading.rows import FrameRows
from sunjax.frames.reading.steps import is_whole
from sunjax.frames.series.model import Members, SeriesData, SeriesModel
from sunjax.frames.systems import SystemRows
from sunjax.kalman.sites import Sites
from sunjax.runtime.devices import device_of
from sunjax.runtime.placement import devices_for_batches
from sunjax.runtime.waiting import at_hand

# Numbers in a batch's largest array. A CPU's fits its cache.
_ROOM, _ROOM_ON_AN_ACCELERATOR = 2**18, 2**24
_NARROWEST = 16  # Members, which fill a vector register.
_MANY_ROWS = 2**16  # They repay the trip to an accelerator.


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

    @property
    def is_wanted(self) -> np.ndarray:
        """(B,) False for the members that only fill it."""
        return np.arange(len(self.filled)) < len(self.wanted)

    def store(self, whole: Any, x: np.ndarray, which: Any = True) -> None:
        """The way back, for the members that `which` marks."""
        real = self.real & which & self.is_wanted
        whole[self.rows[real]] = np.moveaxis(x, -1, 1)[real]

    def sites(self, members: Members, stored: Sites) -> Sites:
        """From those that are stored by row.

        They are relative to the guess from y alone, which follows the outcome's parameters.
        """
        guess = at_hand(members.systems.guess)
        ratio, shift = map(self.laid_out, stored)
        return Sites(guess.precision * ratio, guess.location + shift)

    def store_sites(self, members: Members, stored: Sites, sites: Sites, which: Any = True) -> None:
        """The way back, but for a member that has overflowed."""
        guess = at_hand(members.systems.guess)
        ratio = np.where(guess.precision > 0, sites.precision / guess.precision, 1)
        shift = sites.location - guess.location
        which = which & np.isfinite(ratio + shift).all((0, 1))
        self.store(stored.precision, ratio, which)
        self.store(stored.location, shift, which)


class Layout:
    """Some rows by series. Each series' own are in time order.

    With `since`, a step for each series, their first states are those of that step, or of the step
    before their first row where it is NaN.
    """

    def __init__(self, design: Design, rows: FrameRows, since: np.ndarray | None = None) -> None:
        self.design, self.rows = design, rows
        self.devices = devices_for_batches(rows.size >= _MANY_ROWS)
        self.count = len(design.reader.series.labels)
        self.sorted = np.argsort(rows.series, stable=True)
        self.lengths = np.bincount(rows.series, minlength=self.count)
        self.starts = self.lengths.cumsum() - self.lengths

        gaps: np.ndarray = np.empty(rows.size)
        firsts = self.sorted[self.starts[self.lengths > 0]]
        gaps[self.sorted] = np.diff(rows.steps[self.sorted], prepend=0)
        gaps[firsts] = 1
        if since is not None:
            gaps[firsts] = np.nan_to_num(rows.steps - since[rows.series], nan=1)[firsts]
        distinct = None
        if is_whole(gaps).all():
            values, gaps = np.unique(gaps.round(), return_inverse=True)
            distinct = tuple(values.tolist())
        self.model = SeriesModel(design, distinct)

        by_row = SystemRows.of(design, rows)
        self.shared_loadings = by_row.F[..., ~design.own]
        self.data = SeriesData(  # By row.
            values=by_row.values,
            offset=by_row.offset,
            y=by_row.y,
            F=by_row.F[..., np.flatnonzero(design.own)[design.own_coefficients.order]],
            gaps=None if distinct and len(distinct) == 1 else gaps,
        )

    def guessed_sites(self) -> Sites:
        """As they are stored."""
        shape = self.rows.size, len(self.design.classes)
        return Sites(np.ones(shape), np.zeros(shape))  # type: ignore[arg-type]

    def batches(
        self, series: np.ndarray, size: int, most: int | None = None, unit: int = 1
    ) -> Iterator[Batch]:
        """For these members, which take `size` more numbers a step than their own coefficients.

        The width is a multiple of `unit`. If it is to suit `most` members, calls share programs.
        """
        longest, (_, m, q) = int(self.lengths.max()), self.data.F.shape
        # Series that are far shorter get a shape of their own, if that repays its compiling.
        is_wasteful = longest * self.count > 2 * self.rows.size + 2**14
        shorter = np.log(longest / self.lengths.clip(4)).clip(0) // np.log(4) * is_wasteful
        for level in np.unique(shorter[series]):
            wanted = np.flatnonzero(shorter[series] == level)
            n = int(np.ceil(longest / 4**level))
            n += -n % 4 * (n > 8)
            each = m * (n + q) * (q + size + 1)
            width = unit * self._width((most or len(wanted)) // unit, each * unit, unit)
            for first in range(0, len(wanted), width):
                filled = wanted[np.minimum(first + np.arange(width), len(wanted) - 1)]
                own, steps = series[filled], np.arange(n)[:, None]
                at = self.starts[own] + np.minimum(steps, self.lengths[own] - 1)
                rows, real = self.sorted[at.clip(0)], steps < self.lengths[own]
                yield Batch(wanted[first : first + width], filled, own, rows, real)

    def _width(self, count: int, size: int, unit: int) -> int:
        """How many of `count` arrays of this size make a batch, so that all are about full."""
        room = _ROOM if self.devices[0].platform == "cpu" else _ROOM_ON_AN_ACCELERATOR
        narrowest = min(_NARROWEST // unit, _ROOM_ON_AN_ACCELERATOR // size)
        fitting = max(room // size, narrowest, 1)
        width = math.ceil(count / math.ceil(count / fitting))
        return math.ceil(width / len(self.devices)) * len(self.devices)

    def laid_out(self, batch: Batch) -> SeriesData:
        """The batch's rows."""
        data = jax.tree.map(batch.laid_out, self.data)
        return data._replace(y=np.where(batch.real[:, None], data.y, np.nan))

    def members(self, batch: Batch, x: np.ndarray, shift: np.ndarray) -> Members:
        """For parameters x (B, k), and a shift (n, m, B) of the signal."""
        data = self.laid_out(batch)
        placed, shift = _spread((data._replace(gaps=None), shift), self.devices)
        return self.model.members(placed._replace(gaps=data.gaps), x.T, shift)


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
