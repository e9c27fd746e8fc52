from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sunjax

# Lookahead(4) after y = (1, 0) under level(0.1). It must open in every later release.
FORMAT_1 = Path(__file__).with_name("state_format_1.npz")


def test_format_1_opens_and_saves_whole(tmp_path):
    state = sunjax.load_state(FORMAT_1)
    assert state.time == 2 and state.lag.particles.means.shape == (1, 4)
    assert jax.eval_shape(
        lambda: sunjax.run_filter(
            jax.random.key(0), sunjax.level(0.1), [1], sunjax.Lookahead(4), state=state
        )
    ).mean.shape == (1, 1)
    sunjax.save_state(tmp_path / "again", state)
    with np.load(FORMAT_1) as old, np.load(tmp_path / "again") as new:
        for name in old:
            assert_allclose(new[name], old[name])


def test_damaged_and_newer_files_are_refused(tmp_path):
    (tmp_path / "cut.npz").write_bytes(FORMAT_1.read_bytes()[:900])
    np.savez(tmp_path / "newer.npz", format=2)
    np.savez(tmp_path / "other.npz", x=1)
    for name, message in (
        ("cut", "not a whole file"),
        ("other", "not a whole file"),
        ("newer", "format 2"),
    ):
        with pytest.raises(ValueError, match=message):
            sunjax.load_state(tmp_path / f"{name}.npz")
