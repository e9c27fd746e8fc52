import functools
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sunjax

# Lookahead(4) after y = (1, 0) under level(0.1). They must open in every later release.
FORMATS = [Path(__file__).parents[1] / "stored" / f"small_format_{i}.npz" for i in (1, 2)]


@pytest.mark.parametrize("path", FORMATS, ids=lambda path: path.stem)
def test_every_format_opens_and_saves_whole(tmp_path, path):
    state = sunjax.load_state(path)
    assert state.particles.family.shape == (4,)
    assert state.time == 2 and state.lag.particles.means.shape == (1, 4)
    for method in sunjax.Lookahead(4), sunjax.Lookahead(4).plain():
        resume = functools.partial(sunjax.run_filter, method=method, state=state)
        assert jax.eval_shape(
            resume, jax.random.key(0), sunjax.level(0.1), np.ones(1)
        ).mean.shape == (1, 1)
    sunjax.save_state(tmp_path / "again", state)
    with np.load(path) as old, np.load(tmp_path / "again") as new:
        for name in set(old) - {"format", "survivors"}:  # Families replace format 1's count.
            assert_allclose(new[name], old[name])


def test_damaged_and_newer_files_are_refused(tmp_path):
    (tmp_path / "cut.npz").write_bytes(FORMATS[0].read_bytes()[:900])
    np.savez(tmp_path / "newer.npz", format=3)
    np.savez(tmp_path / "other.npz", x=1)
    for name, message in (
        ("cut", "not a whole file"),
        ("other", "not a whole file"),
        ("newer", "format 3"),
    ):
        with pytest.raises(ValueError, match=message):
            sunjax.load_state(tmp_path / f"{name}.npz")
