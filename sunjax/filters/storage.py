"""Saving a filter's state, to resume a stream in another process.

The file is a NumPy .npz archive. It has a `format` number, and one array for each field of the
state, named by its path, such as `particles.means`. A field that is None is left out. Nothing is
pickled. Every format must open in every later release:

1. It has no `family`, but a count of `survivors` that nothing reads.
2. The particles have their `family`, and any `log_boost`.
3. A lookahead's steps have a `lag.steps.width`, if their intervals have two ends. Up to this format
   a binomial's steps were single trials, and `run_filter` resumes without those.
4. For a `Likelihood` they have a text `lag.steps.kind`, and `lag.steps.factor.0` and so on.
5. They have a `lag.steps.state_offset`. If that is zero it is left out, and the file has format 4.
"""

import contextlib
import functools
import io
import os
import stat
import uuid
import zipfile
from pathlib import Path
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.filters.lookahead import with_state_offset
from sunjax.filters.state import FilterState, Lag, Particles, SavedFactor, Summary
from sunjax.kalman.sites import Sites
from sunjax.kalman.state_space import Steps
from sunjax.outcomes.intervals import Intervals

_NEWEST_FORMAT = 5
_FORMAT_WITHOUT_STATE_OFFSET = 4
# The fields of `Steps` that are always arrays.
_STEP_ARRAYS = ("G", "W", "W_root", "H", "V", "V_root", "offset")
# Where a zip file without a comment gives the number of its entries: two bytes of its end record.
_ZIP_ENTRY_COUNT = slice(-12, -10)

_Archive: TypeAlias = dict[str, np.ndarray]  # The arrays of a file, by name.


def save_state(path: str | os.PathLike[str], state: FilterState) -> None:
    """Write a filter's state to a file, so that `load_state` can resume it in another process.

    The file is flushed to disk, and replaces any old one in a single step. So whatever happens
    meanwhile, the path holds one whole file. An existing file keeps its permissions. A state that
    holds NaN, as it does after invalid input, is refused with a `ValueError`.

    Args:
        path: the file to write, in NumPy's .npz format.
        state: a `FilterState`, or a batch of them from `jax.vmap`.

    Example:
        >>> state = sunjax.warm_start(sunjax.RaoBlackwell(500), [[0.2], [0.5], [-0.1]])
        >>> sunjax.save_state("state.npz", state)
    """
    if not isinstance(state, FilterState):
        raise ValueError(f"state must be a FilterState, but is {type(state).__name__}")
    arrays = _arrays_of_state(state)
    target = Path(os.path.realpath(path))
    if np.isnan(arrays["summary.mean"]).any():
        raise ValueError(
            f"The state holds NaN, as after invalid input, so {path} was left as it is. Go on from "
            "the last state whose ok is True."
        )
    has_state_offset = "lag.steps.state_offset" in arrays
    version = _NEWEST_FORMAT if has_state_offset else _FORMAT_WITHOUT_STATE_OFFSET
    _write_archive(target, {"format": np.asarray(version)} | arrays)


def load_state(path: str | os.PathLike[str]) -> FilterState:
    """Read a filter's state from a file that `save_state` wrote.

    A state in float64 becomes float32, unless JAX has float64 turned on. A file that is damaged, or
    that needs a newer release, is refused with a `ValueError`.

    Args:
        path: a file that this release or an earlier one wrote.

    Returns:
        A `FilterState`, for the `state` of `run_filter`.

    Example:
        >>> state = sunjax.warm_start(sunjax.RaoBlackwell(500), [[0.2], [0.5], [-0.1]])
        >>> sunjax.save_state("state.npz", state)
        >>> bool(sunjax.load_state("state.npz").ok)
        True
    """
    data = Path(path).read_bytes()
    try:
        arrays = _read_archive(data)
        version = int(arrays["format"])
        if version == 1:
            arrays = _from_format_1(arrays)
        if version <= _NEWEST_FORMAT:
            return _read_state(arrays)
    except Exception as error:  # Damage can fail the parsers in a dozen ways.
        raise ValueError(f"{path} is not a whole file from save_state: {error}") from None
    raise ValueError(f"{path} has format {version}, which needs a newer sunjax.")


def _arrays_of_state(state: FilterState) -> _Archive:
    """All the arrays of a state, by their names in a file."""
    arrays = _arrays_of_record(state.particles, "particles")
    arrays |= _arrays_of_record(state.summary, "summary")
    for name in "time", "gaussian_start", "root_given_z", "ok":
        arrays[name] = np.asarray(getattr(state, name))
    if state.lag is not None:
        arrays |= _arrays_of_record(state.lag.particles, "lag.particles")
        arrays |= _arrays_of_steps(state.lag.steps)
        arrays |= _arrays_of_record(state.lag.sites, "lag.sites")
    return arrays


def _arrays_of_record(record: Particles | Summary | Sites, path: str) -> _Archive:
    """The fields of a record that holds only arrays, but for any that are None."""
    fields = record._asdict().items()
    return {f"{path}.{name}": np.asarray(value) for name, value in fields if value is not None}


def _arrays_of_steps(steps: Steps) -> _Archive:
    """The arrays of the steps that a lookahead holds back."""
    arrays = {f"lag.steps.{name}": np.asarray(getattr(steps, name)) for name in _STEP_ARRAYS}
    if isinstance(steps.factor, Intervals):
        intervals = steps.factor
        if intervals.width is not None:
            arrays["lag.steps.width"] = np.asarray(intervals.width)
    else:
        saved = SavedFactor.of(steps.factor)
        arrays["lag.steps.kind"] = np.array(saved.kind)
        for i, array in enumerate(saved.arrays):
            arrays[f"lag.steps.factor.{i}"] = np.asarray(array)
    if steps.state_offset is not None and np.any(steps.state_offset):
        arrays["lag.steps.state_offset"] = np.asarray(steps.state_offset)
    return arrays


def _read_state(arrays: _Archive) -> FilterState:
    """The state that has these arrays."""
    has_lag = any(name.startswith("lag") for name in arrays)
    return FilterState(
        particles=_read_particles(arrays, "particles"),
        summary=Summary(
            mean=jnp.asarray(arrays["summary.mean"]),
            cov=jnp.asarray(arrays["summary.cov"]),
            ess=jnp.asarray(arrays["summary.ess"]),
            weights=jnp.asarray(arrays["summary.weights"]),
        ),
        time=jnp.asarray(arrays["time"]),
        gaussian_start=jnp.asarray(arrays["gaussian_start"]),
        root_given_z=jnp.asarray(arrays["root_given_z"]),
        ok=jnp.asarray(arrays["ok"]),
        lag=_read_lag(arrays) if has_lag else None,
    )


def _read_optional(arrays: _Archive, name: str) -> Array | None:
    return jnp.asarray(arrays[name]) if name in arrays else None


def _read_particles(arrays: _Archive, path: str) -> Particles:
    return Particles(
        means=jnp.asarray(arrays[f"{path}.means"]),
        root=jnp.asarray(arrays[f"{path}.root"]),
        log_weights=jnp.asarray(arrays[f"{path}.log_weights"]),
        family=jnp.asarray(arrays[f"{path}.family"]),
        log_boost=_read_optional(arrays, f"{path}.log_boost"),
    )


def _read_lag(arrays: _Archive) -> Lag:
    particles = _read_particles(arrays, "lag.particles")
    steps = Steps(
        **{name: jnp.asarray(arrays[f"lag.steps.{name}"]) for name in _STEP_ARRAYS},
        factor=_read_factor(arrays),
        state_offset=_read_optional(arrays, "lag.steps.state_offset"),
    )
    sites = Sites(
        precision=jnp.asarray(arrays["lag.sites.precision"]),
        location=jnp.asarray(arrays["lag.sites.location"]),
    )
    return Lag(particles=particles, steps=with_state_offset(steps), sites=sites)


def _read_factor(arrays: _Archive) -> Intervals | SavedFactor:
    """The factor of a lookahead's steps. That of a `Likelihood` still lacks its code."""
    if "lag.steps.kind" not in arrays:
        return Intervals(_read_optional(arrays, "lag.steps.width"))
    count = sum(name.startswith("lag.steps.factor.") for name in arrays)
    leaves = [jnp.asarray(arrays[f"lag.steps.factor.{i}"]) for i in range(count)]
    return SavedFactor(arrays=leaves, kind=str(arrays["lag.steps.kind"]))


def _from_format_1(arrays: _Archive) -> _Archive:
    """The arrays with what format 1 lacks. It has no ancestors, so each particle is its own."""
    families: _Archive = {}
    for name, log_weights in arrays.items():
        if name.endswith("log_weights"):
            own_index = np.indices(log_weights.shape, np.int32)[-1]  # Batch axes come first.
            families[name.replace("log_weights", "family")] = np.asarray(own_index)
    return arrays | families


def _write_archive(target: Path, arrays: _Archive) -> None:
    """Write to a hidden file beside the target, flush it, and rename it over the target."""
    old_mode = stat.S_IMODE(target.stat().st_mode) if target.exists() else None
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        # The new file is never more readable than the one that it replaces.
        opener = functools.partial(os.open, mode=0o666 if old_mode is None else old_mode)
        with open(partial, "xb", opener=opener) as file:
            if old_mode is not None:
                partial.chmod(old_mode)  # The umask may have taken some permissions away.
            np.savez(file, **arrays)  # type: ignore[arg-type]  # No array is called allow_pickle.
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)
    # The new name is safe only once its folder is flushed, which Windows and some network disks
    # cannot do.
    with contextlib.suppress(OSError):
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _read_archive(data: bytes) -> _Archive:
    """Every array, with its checksum verified. NumPy alone stops reading too early for that."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
        if len(names) != int.from_bytes(data[_ZIP_ENTRY_COUNT], "little"):
            raise ValueError("its list of arrays is cut short")
        files = {name: io.BytesIO(archive.read(name)) for name in names}
    return {name.removesuffix(".npy"): np.load(file) for name, file in files.items()}
