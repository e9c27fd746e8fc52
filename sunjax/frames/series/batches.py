"""The rows of many series, laid out as batches of one shape for the Kalman pass.

The data is stored by row, in time order. A pass wants it as (steps, …, members), so a batch holds
the position of each member's row at each step. A shorter series repeats its last row, with no y.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array, Device
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from sunjax.frames.design import Design
from sunjax.frames.reading.rows import FrameRows
from sunjax.frames.reading.steps import is_whole
from sunjax.frames.series.labels import grouping_of_series, series_of
from sunjax.frames.series.model import Members, SeriesData, SeriesModel
from sunjax.frames.systems import SystemRows
from sunjax.kalman.sites import Sites
from sunjax.learning.conditionals import Systems
from sunjax.runtime.devices import device_of
from sunjax.runtime.placement import devices_for_batches
from sunjax.runtime.waiting import at_hand

Tree = TypeVar("Tree")

# The numbers in a batch's largest array. On a CPU small batches stay in the cache, but each call
# from Python has a cost. A program that scans over the batches pays that only once.
_ROOM = 2**18
_ROOM_IN_A_SCAN = 2**16
_ROOM_ON_AN_ACCELERATOR = 2**24
_NARROWEST = 16  # Members, which fill a vector register.
_MANY_ROWS = 2**16  # They repay the trip to an accelerator.

# Far shorter series get batches of their own, which wastes fewer steps but compiles more shapes.
_SHORTER_BY = 4  # The ratio of one length of batch to the next.
_STEPS_FOR_A_SHAPE = 2**14  # So many must be wasted, beyond as many as there are rows.
_ROUND_LENGTH = 4  # A longer batch has a multiple of so many steps, so that fits share programs.


class StoredSites(NamedTuple):
    """EP's sites by row, both (rows, d).

    They are relative to the guess from y alone, which follows the outcome's parameters. So they are
    a good start at any value of those.
    """

    ratio: np.ndarray  # Of the precision to the guess's.
    shift: np.ndarray  # Of the location from the guess's.


class Batch(NamedTuple):
    """B members of n steps. The last members may only fill it."""

    wanted: np.ndarray  # The position of each real one among those that were asked for.
    filled: np.ndarray  # (B,) The same for all.
    series: np.ndarray  # (B,)
    rows: np.ndarray  # (n, B) The position of each step's row.
    real: np.ndarray  # (n, B) False after the series' last row.

    @property
    def is_wanted(self) -> np.ndarray:
        """(B,) False for the members that only fill it."""
        return np.arange(len(self.filled)) < len(self.wanted)

    def sets(self, count: int) -> np.ndarray:
        """Each member's parameter set (B,), if each series has `count` members in a row."""
        return np.arange(len(self.series)) % count

    def laid_out(self, by_row: np.ndarray) -> np.ndarray:
        """An array (rows, …) as (n, …, B)."""
        # The members of one series have the same rows, which are gathered once.
        _, first, copies = np.unique(self.series, return_index=True, return_inverse=True)
        by_series = np.moveaxis(by_row[self.rows[:, first]], 1, -1)
        return by_series.take(copies, -1)

    def store(
        self, by_row: np.ndarray, values: np.ndarray, which: np.ndarray | bool = True
    ) -> None:
        """Write values (n, …, B) into an array (rows, …), for the members that `which` marks."""
        is_stored = self.real & which & self.is_wanted
        by_row[self.rows[is_stored]] = np.moveaxis(values, -1, 1)[is_stored]

    def sites(self, members: Members, stored: StoredSites) -> Sites:
        """The members' sites (n, d, B), from those that are stored by row."""
        guess = at_hand(members.systems.guess)
        return Sites(
            precision=guess.precision * self.laid_out(stored.ratio),
            location=guess.location + self.laid_out(stored.shift),
        )

    def store_sites(
        self, members: Members, stored: StoredSites, sites: Sites, which: np.ndarray | bool = True
    ) -> None:
        """Store the sites of the members that `which` marks, unless they have overflowed."""
        guess = at_hand(members.systems.guess)
        ratio = np.where(guess.precision > 0, sites.precision / guess.precision, 1)
        shift = sites.location - guess.location
        is_finite = np.isfinite(ratio + shift).all((0, 1))
        is_stored = which & is_finite
        self.store(stored.ratio, ratio, is_stored)
        self.store(stored.shift, shift, is_stored)


class Start(NamedTuple):
    """The Gaussian law of each series' coefficients at its last row, for M parameter sets."""

    steps: np.ndarray  # (series,) Of that row. It is NaN for a series that has had none.
    mean: np.ndarray  # (series, M, q)
    root: np.ndarray  # (series, M, q, q)
    number: int = 0  # Of a backtest's origin, each of which has its own random numbers.

    def given_to(self, systems: Systems, batch: Batch) -> Systems:
        """The batch's systems with this law in place of the prior. A new series keeps the prior."""
        sets = batch.sets(self.mean.shape[1])
        mean = self.mean[batch.series, sets].T
        root = np.moveaxis(self.root[batch.series, sets], 0, -1)
        is_new = np.isnan(self.steps[batch.series])
        return systems._replace(a0=mean, root=np.where(is_new, systems.root, root))


class Layout:
    """Some rows by series. Each series' own are in time order.

    With `since`, a step for each series, their first states are those of that step, or of the step
    before their first row where it is NaN.
    """

    def __init__(self, design: Design, rows: FrameRows, since: np.ndarray | None = None) -> None:
        self.design = design
        self.rows = rows
        self.devices = devices_for_batches(rows.size >= _MANY_ROWS)
        self.num_series = len(grouping_of_series(design.reader).labels)
        self.lengths = np.bincount(series_of(rows), minlength=self.num_series)
        self._by_series = np.argsort(series_of(rows), stable=True)  # The rows, series after series.
        self._starts = self.lengths.cumsum() - self.lengths  # Where each series begins in those.

        distinct_gaps, gaps_by_row = coded_gaps(self._gaps(since))
        self.model = SeriesModel(design, distinct_gaps)

        by_row = SystemRows.of(design, rows)
        self.shared_loadings = by_row.F[..., ~design.own]  # (rows, m, shared coefficients)
        own_in_order = np.flatnonzero(design.own)[design.own_coefficients.order]
        self.data = SeriesData(  # With the rows first, and no axis of members.
            values=by_row.values,
            offset=by_row.offset,
            y=by_row.y,
            F=by_row.F[..., own_in_order],
            gaps=gaps_by_row,
        )

    def _gaps(self, since: np.ndarray | None) -> np.ndarray:
        """For each row, the time since its series' row before."""
        rows = self.rows
        gaps = np.empty(rows.size)
        gaps[self._by_series] = np.diff(rows.steps[self._by_series], prepend=0)
        first_rows = self._by_series[self._starts[self.lengths > 0]]
        gaps[first_rows] = 1
        if since is not None:
            elapsed = rows.steps[first_rows] - since[series_of(rows)[first_rows]]
            gaps[first_rows] = np.nan_to_num(elapsed, nan=1)
        return gaps

    def guessed_sites(self) -> StoredSites:
        """The sites that are guessed from y alone."""
        shape = self.rows.size, len(self.design.classes)
        return StoredSites(ratio=np.ones(shape), shift=np.zeros(shape))

    def batches(
        self,
        series: np.ndarray,
        extra_columns: int = 0,
        most_members: int | None = None,
        sets: int = 1,
        in_a_scan: bool = False,
    ) -> Iterator[Batch]:
        """Batches with `sets` members in a row for each of these series.

        A member takes `extra_columns` more numbers a step than its own coefficients do. The width
        suits `most_members` if that is given, so that calls with fewer share their programs. They
        are narrower if one program is to take them all, `in_a_scan`.
        """
        room = _ROOM_IN_A_SCAN if in_a_scan else _ROOM
        if self.devices[0].platform != "cpu":
            room = _ROOM_ON_AN_ACCELERATOR
        series_of_member = np.repeat(series, sets)
        _, m, q = self.data.F.shape
        classes = self._length_classes()[series_of_member]
        for length_class in np.unique(classes):
            wanted = np.flatnonzero(classes == length_class)
            n = math.ceil(self.lengths.max() / _SHORTER_BY**length_class)
            if n > 2 * _ROUND_LENGTH:
                n += -n % _ROUND_LENGTH
            member_size = m * (n + q) * (q + extra_columns + 1)
            num_series = (most_members or len(wanted)) // sets
            width = sets * self._series_in_a_batch(num_series, member_size * sets, sets, room)
            for first in range(0, len(wanted), width):
                yield self._batch(series_of_member, wanted[first : first + width], n, width)

    def _length_classes(self) -> np.ndarray:
        """For each series, how many times its batch is `_SHORTER_BY` shorter than the longest."""
        longest = int(self.lengths.max())
        if longest * self.num_series <= 2 * self.rows.size + _STEPS_FOR_A_SHAPE:
            return np.zeros(self.num_series)
        log_ratio = np.log(longest / self.lengths.clip(_ROUND_LENGTH))
        return log_ratio.clip(0) // np.log(_SHORTER_BY)

    def _series_in_a_batch(self, count: int, size: int, sets: int, room: int) -> int:
        """How many of `count` series of this size make a batch, so that all are about full."""
        narrowest = min(_NARROWEST // sets, _ROOM_ON_AN_ACCELERATOR // size)
        fitting = max(room // size, narrowest, 1)
        num_batches = math.ceil(count / fitting)
        width = math.ceil(count / num_batches)
        return math.ceil(width / len(self.devices)) * len(self.devices)

    def _batch(self, series_of_member: np.ndarray, wanted: np.ndarray, n: int, width: int) -> Batch:
        """The batch of the `wanted` members. The last of them repeats to fill its width."""
        filled = wanted[np.minimum(np.arange(width), len(wanted) - 1)]
        series = series_of_member[filled]
        lengths = self.lengths[series]
        steps = np.arange(n)[:, None]
        places = self._starts[series] + np.minimum(steps, lengths - 1)
        rows = self._by_series[places.clip(0)]
        return Batch(wanted=wanted, filled=filled, series=series, rows=rows, real=steps < lengths)

    def laid_out(self, batch: Batch) -> SeriesData:
        """The batch's rows. The steps that only fill it have no y."""
        data = jax.tree.map(batch.laid_out, self.data)
        return data._replace(y=np.where(batch.real[:, None], data.y, np.nan))

    def members(self, batch: Batch, x: np.ndarray, shift: np.ndarray) -> Members:
        """The batch's systems, for parameters x (B, k) and a shift (n, m, B) of the signal."""
        data = self.laid_out(batch)
        # The gaps stay on the host, where G and W are made.
        placed, placed_shift = _spread((data._replace(gaps=None), shift), self.devices)
        return self.model.members(placed._replace(gaps=data.gaps), x.T, placed_shift)


def coded_gaps(gaps: np.ndarray) -> tuple[tuple[float, ...] | None, np.ndarray | None]:
    """The rows' gaps as `SeriesModel` takes them, and as `SeriesData` does.

    If all are whole, G and W are made once for each distinct gap, and the rows point to those.
    """
    if not is_whole(gaps).all():
        return None, gaps
    distinct, positions = np.unique(gaps.round(), return_inverse=True)
    return tuple(distinct.tolist()), positions if len(distinct) > 1 else None


def _spread(arrays: Tree, devices: Sequence[Device]) -> Tree:
    """The arrays, split over the devices along the last axis. Programs that take them follow."""
    if len(devices) == 1:
        return arrays if devices[0] == device_of(None) else jax.device_put(arrays, devices[0])
    mesh = Mesh(np.array(devices), ("members",))

    def put(array: np.ndarray) -> Array:
        axes = [None] * (array.ndim - 1) + ["members"]
        return jax.device_put(array, NamedSharding(mesh, PartitionSpec(*axes)))

    return jax.tree.map(put, arrays)
