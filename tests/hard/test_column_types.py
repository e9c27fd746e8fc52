"""Long integers as labels, and columns of any type that the formula does not use."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from sunjax.frames.reading.groupings import with_groups
from sunjax.frames.reading.rows import read
from sunjax.frames.reading.updates import appended

N, LONG = 12, 123_456_789_012_345_678
Y = np.random.default_rng(0).normal(size=N)
CODES = [0, 1, 2] * (N // 3)


def frames_with(ids):
    column = [ids[i] for i in CODES]
    yield pd.DataFrame({"y": Y, "id": column})
    yield pd.DataFrame({"y": Y, "id": pd.Series(column, dtype=object)})
    yield pl.DataFrame({"y": Y, "id": pl.Series(column, dtype=pl.Int128)})


@pytest.mark.parametrize(
    "ids", [[LONG, LONG + 1, LONG + 2], [5, LONG, LONG + 1], [2**64 - 3, 2**64 - 2, 2**64 - 1]]
)
@pytest.mark.parametrize("right", ["C(id)", "(1 | id)", "(level() | id)"])
def test_long_integers_are_labels_as_short_ones_are(ids, right):
    tidy, expected = read(f"y ~ {right}", {"y": Y, "id": CODES}, None, None)
    for frame in frames_with(ids):
        reader, rows = read(f"y ~ {right}", frame, None, None)
        assert_array_equal(rows.X, expected.X)
        assert_array_equal(rows.series, expected.series)
        for code, label in enumerate(ids):
            ours = appended(reader, rows, {"y": [0.5], "id": [label]})[1]
            theirs = appended(tidy, expected, {"y": [0.5], "id": [code]})[1]
            assert_array_equal(ours.X, theirs.X)
            assert_array_equal(ours.series, theirs.series)


def test_a_new_long_label_is_new():
    frame = next(frames_with([LONG, LONG + 1, LONG + 2]))
    with pytest.raises(ValueError, match=f"new category.*{LONG + 3}"):
        read("y ~ C(id)", frame, None, None)[0].future({"id": [LONG + 3]})
    terms = read("y ~ (1 | id)", frame, None, None)[0].terms
    wider = with_groups(terms, pd.DataFrame({"id": [2**64 - 1]}))
    (labels,) = [x.grouping.labels for x in wider if x.grouping]
    assert labels.tolist() == [LONG, LONG + 1, LONG + 2, 2**64 - 1]


@pytest.mark.parametrize(("left", "outcome"), [("C(id)", None), ("id", "categorical")])
def test_long_integers_are_classes_of_y(left, outcome):
    ids = [LONG, LONG + 1, LONG + 2]
    reader, rows = read(f"{left} ~ 1", next(frames_with(ids)), None, outcome)
    assert reader.response.classes == ids and rows.y.tolist() == CODES
    assert appended(reader, rows, {"id": [LONG + 1]})[1].y[-1] == 1


@pytest.mark.parametrize("right", ["C(id)", "(1 | id)"])
@pytest.mark.parametrize(("first", "kind"), [(LONG, "float64"), (2**25, "float32")])
def test_labels_that_have_lost_digits_are_refused(right, first, kind):
    ids = np.array(CODES)
    with pytest.raises(ValueError, match=r"'id' are floats.*dtype=\{'id': 'category'\}"):
        read(f"y ~ {right}", {"y": Y, "id": (first + ids).astype(kind)}, None, None)
    assert read(f"y ~ {right}", {"y": Y, "id": ids.astype(kind)}, None, None)[1].X.shape[1] >= 3


def test_amounts_that_floats_would_merge_are_refused():
    with pytest.raises(ValueError, match=r"'id' holds integers.*C\(id\)"):
        read("y ~ id", {"y": Y, "id": LONG + np.arange(N)}, None, None)
    nanoseconds = LONG + 10**9 * np.arange(N)
    rows = read("y ~ id", {"y": Y, "id": nanoseconds}, None, None)[1]
    assert_array_equal(rows.X[:, 1], nanoseconds.astype(float))


@pytest.mark.parametrize(
    ("value", "kind"),
    [
        (2**64 - 1, pl.UInt64),
        (-(2**100), pl.Int128),
        (decimal.Decimal("1.50"), pl.Decimal(38, 2)),
        (b"\xff", pl.Binary),
        ([1, 2], pl.List(pl.UInt64)),
        ([1, 2], pl.Array(pl.Int8, 2)),
        ({"a": 1}, pl.Struct({"a": pl.Int8})),
        (datetime.time(9), pl.Time),
        (datetime.timedelta(days=200_000), pl.Duration("ms")),
        (datetime.datetime(9999, 12, 31), pl.Datetime("ms")),
        (datetime.datetime(9999, 12, 31, tzinfo=datetime.UTC), pl.Datetime("ms", "Asia/Tokyo")),
        (None, pl.Null),
        (None, pl.Categorical),
        (object(), pl.Object),
        (" -", pl.String),
        (" 1.2.3", pl.String),
    ],
)
def test_a_column_that_is_not_used_may_hold_anything(value, kind):
    other = pl.Series([value] * (N - 1) + [None], dtype=kind)
    frame = pl.DataFrame({"other": other, "y": Y, "t": range(N)})
    for time in None, "t":
        reader, rows = read("y ~ level()", frame, time, None)
        assert_array_equal(rows.y, Y)
    assert reader.future(frame.drop("t")).size == N
