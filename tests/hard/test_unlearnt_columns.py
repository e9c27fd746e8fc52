"""Columns that are constant or collinear in the data, and vary later."""

import numpy as np
import pandas as pd
import pytest

import sunjax
from sunjax.frames.design import doubts, doubts_ahead, make_design
from sunjax.frames.reading.rows import read
from tests.cases import said

N, START = 100, 70
IS_LATER = np.arange(N) >= START
FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(N, 4)), columns=["a", "b", "c", "e"])
FRAME = FRAME.assign(y=50 + 2 * FRAME.a + FRAME.e + 5 * IS_LATER, g=["north", "south"] * (N // 2))


def messages(right, frame):
    """What a fit to the rows before the start says, and what a forecast of the others says."""
    reader, rows = read(f"y ~ {right}", frame, None, None)
    before, after = rows.take(~IS_LATER), rows.take(IS_LATER)
    design = make_design(reader, before, None)
    return " ".join(doubts(design, before)), " ".join(doubts_ahead(design, before, after))


@pytest.mark.parametrize(
    ("right", "earlier"),
    [
        ("level() + sparse(a + b + new)", 0.0),
        ("level() + sparse(a + b + new)", 7.3),
        ("level() + sparse(a + b + new)", 2 * FRAME.a + 1),
        ("level() + sparse(a + b + new)", FRAME.a - FRAME.b),
        ("level() + a + sparse(b + new)", FRAME.a),
        ("trend() + sparse(a + new)", np.arange(N)),
        ("a + new", 0.0),
        ("a + new", FRAME.a),
        ("a + drift(new)", 0.0),
        ("a + (0 + new | g)", 0.0),
    ],
)
def test_the_fit_and_the_forecast_name_the_column(right, earlier):
    fit, forecast = messages(right, FRAME.assign(new=np.where(IS_LATER, 100 + FRAME.c, earlier)))
    assert "new" in fit and "new" in forecast
    assert messages(right, FRAME.assign(new=earlier)) == (fit, "")
    assert messages(right, FRAME.assign(new=FRAME.c)) == ("", "")


def test_more_sparse_columns_than_rows_are_compared_in_pairs():
    walks = np.random.default_rng(1).normal(size=(N, 120)).cumsum(0)
    frame = pd.DataFrame(walks).add_prefix("x").assign(y=FRAME.y)
    assert messages("level() + sparse(.)", frame) == ("", "")
    fit, forecast = messages("level() + sparse(.)", frame.assign(new=frame.x3 + 9 * IS_LATER))
    assert fit.endswith("x3, new.") and "x3, new" in forecast


@pytest.mark.slow
def test_a_control_that_begins_after_the_start_plays_no_part():
    frame = FRAME[["y", "a", "b", "c"]]
    tidy = sunjax.impact("y ~ level() + sparse(.)", frame, start=START).summary().loc["average"]
    frame = frame.assign(c=np.where(IS_LATER, 100 + frame.c, 0))
    result, message = said(sunjax.impact, "y ~ level() + sparse(.)", frame, start=START)
    effect = result.summary().loc["average"]
    assert result.ok and "leaves out c," in message and "leaves out c," in repr(result)
    assert effect.lower < 5 < effect.upper
    # The chains give at least 100 effective draws, so an sd is known to a tenth.
    assert abs(effect["mean"] - tidy["mean"]) < 4 * tidy.sd * (2 / 100) ** 0.5
    assert effect.sd == pytest.approx(tidy.sd, rel=0.3)
    assert "effect of c:" in said(result.analysis.forecast, frame[START:])[1]
    assert not said(result.analysis.forecast, frame[START:].assign(c=0.0))[1]
