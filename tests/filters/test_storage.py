import functools
import os
import stat
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import chex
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
    np.savez(tmp_path / "newer.npz", format=6)
    np.savez(tmp_path / "other.npz", x=1)
    for name, message in (
        ("cut", "not a whole file"),
        ("other", "not a whole file"),
        ("newer", "format 6"),
    ):
        with pytest.raises(ValueError, match=message):
            sunjax.load_state(tmp_path / f"{name}.npz")


def test_two_writers_leave_one_whole_private_file_on_disk(tmp_path, monkeypatch):
    path, state, flushed = tmp_path / "state.npz", sunjax.load_state(FORMATS[1]), []
    path.touch(0o600)
    monkeypatch.setattr(os, "fsync", lambda file: flushed.append(os.fstat(file).st_mode))

    def write_and_read(time):
        sunjax.save_state(path, state._replace(time=np.int32(time)))
        return sunjax.load_state(path).time

    with ThreadPoolExecutor(4) as pool:
        assert all(0 <= time < 40 for time in pool.map(write_and_read, range(40)))
    assert [x.name for x in tmp_path.iterdir()] == ["state.npz"]
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert sum(map(stat.S_ISREG, flushed)) == sum(map(stat.S_ISDIR, flushed)) == 40


def test_a_damaged_byte_is_refused_or_harmless(tmp_path):
    data, state, refused = FORMATS[1].read_bytes(), sunjax.load_state(FORMATS[1]), 0
    for i in range(0, len(data), 13):
        (tmp_path / "x").write_bytes(data[:i] + bytes([data[i] ^ 0x55]) + data[i + 1 :])
        try:
            loaded = sunjax.load_state(tmp_path / "x")
        except ValueError:
            refused += 1
        else:
            chex.assert_trees_all_equal(loaded, state)
    assert refused > len(data) / 26


def test_a_state_of_another_number_of_particles_is_refused_with_the_remedy():
    state = sunjax.load_state(FORMATS[0])
    with pytest.raises(ValueError, match=r"has shape \(1, 4\).* need \(1, 8\).*warm_start"):
        sunjax.run_filter(
            jax.random.key(0), sunjax.level(0.1), np.ones(1), sunjax.Lookahead(8), state=state
        )
