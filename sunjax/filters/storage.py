"""Saving a filter's state, to resume a stream in another process.

The file is a NumPy .npz archive with a `format` number and one array per field of the state, named
by its path, such as `particles.means`. A field that is None is left out. Nothing is pickled.

A lookahead's window adds `lag.steps.width` for intervals with two ends (from format 3 on). For a
`Likelihood` it adds `lag.steps.kind`, a text, and `lag.steps.factor.0` and so on (from format 4).
Format 5 adds `lag.steps.state_offset`. If that is zero it is left out, for a file of format 4.
Up to format 3 a binomial's window held single trials. `run_filter` resumes without those.
"""

import contextlib
import functools
import io
import os
import stat
import uuid
import zipfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sunjax.filters.lookahead import with_state_offset
from sunjax.filters.state import FilterState, Lag, Particles, SavedFactor, Summary
from sunjax.kalman.sites import Sites
from sunjax.kalman.state_space import Steps
from sunjax.outcomes.intervals import Intervals

_FORMAT = 5
_NESTED = {"particles": Particles, "summary": Summary, "lag": Lag, "steps": Steps, "sites": Sites}


def _flatten(record: Any, prefix: str) -> dict[str, Any]:
    arrays: dict[str, Any] = {}
    for name, value in record._asdict().items():
        if value is None or (name == "state_offset" and not np.any(value)):
            continue
        if name == "factor" and not isinstance(value, Intervals):
            saved = SavedFactor.of(value)
            arrays[f"{prefix}kind"] = np.array(saved.kind)
            arrays |= {f"{prefix}factor.{i}": np.asarray(x) for i, x in enumerate(saved.arrays)}
        elif name == "factor":
            arrays |= {} if value.width is None else {f"{prefix}width": np.asarray(value.width)}
        elif name in _NESTED:
            arrays |= _flatten(value, f"{prefix}{name}.")
        else:
            arrays[prefix + name] = np.asarray(value)
    return arrays


def _rebuild(kind: Any, arrays: dict[str, Any], prefix: str) -> Any:
    def field(name: str) -> Any:
        path = prefix + name
        if name == "factor" and f"{prefix}kind" in arrays:
            count = sum(key.startswith(f"{path}.") for key in arrays)
            leaves = [jnp.asarray(arrays[f"{path}.{i}"]) for i in range(count)]
            return SavedFactor(leaves, str(arrays[f"{prefix}kind"]))
        if name == "factor":
            return Intervals(jax.tree.map(jnp.asarray, arrays.get(f"{prefix}width")))
        if name in kind._field_defaults and not any(key.startswith(path) for key in arrays):
            return None
        if name in _NESTED:
            return _rebuild(_NESTED[name], arrays, f"{path}.")
        return jnp.asarray(arrays[path])

    record = kind(*map(field, kind._fields))
    return with_state_offset(record) if kind is Steps else record


def _from_format_1(arrays: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has no ancestors, so each particle is its own. Its `survivors` is not needed."""
    families = {
        name.replace("log_weights", "family"): np.indices(value.shape, np.int32)[-1]
        for name, value in arrays.items()
        if name.endswith("log_weights")
    }
    return arrays | families


def save_state(path: str | os.PathLike, state: FilterState) -> None:
    """Write a state, or a batch of them, and flush it to disk.

    Whatever happens meanwhile, the path holds one whole file. An existing file keeps its mode.

    Args:
        path: the file to write, in NumPy's .npz format.
        state: a `FilterState`.

    Example:
        >>> state = sunjax.warm_start(sunjax.RaoBlackwell(500), [[0.2], [0.5], [-0.1]])
        >>> sunjax.save_state("state.npz", state)
    """
    if not isinstance(state, FilterState):
        raise ValueError(f"state must be a FilterState, but is {type(state).__name__}")
    arrays, target = _flatten(state, ""), Path(os.path.realpath(path))
    if np.isnan(arrays["summary.mean"]).any():
        raise ValueError(
            f"The state holds NaN, as after invalid input, so {path} was left as it is. Go on from "
            "the last state whose ok is True."
        )
    mode = stat.S_IMODE(target.stat().st_mode) if target.exists() else None
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        # The new file is never more readable than the one that it replaces.
        opener = functools.partial(os.open, mode=0o666 if mode is None else mode)
        with open(partial, "xb", opener=opener) as file:
            if mode is not None:
                partial.chmod(mode)
            np.savez(file, format=_FORMAT if "lag.steps.state_offset" in arrays else 4, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # Windows and some network disks cannot flush a folder.
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def load_state(path: str | os.PathLike) -> FilterState:
    """Read what `save_state` wrote. A float64 state becomes float32 unless float64 is enabled.

    Args:
        path: a file that this release or an earlier one wrote.

    Returns:
        A `FilterState`.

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
        if version <= _FORMAT:
            return _rebuild(FilterState, _from_format_1(arrays) if version == 1 else arrays, "")
    except Exception as error:  # Damage can fail the parsers in a dozen ways.
        raise ValueError(f"{path} is not a whole file from save_state: {error}") from None
    raise ValueError(f"{path} has format {version}, which needs a newer sunjax.")


def _read_archive(data: bytes) -> dict[str, Any]:
    """Every array, with its checksum verified. NumPy alone stops reading too early for that."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if len(archive.namelist()) != int.from_bytes(data[-12:-10], "little"):
            raise ValueError("its list of arrays is cut short")
        members = {name: io.BytesIO(archive.read(name)) for name in archive.namelist()}
    return {name.removesuffix(".npy"): np.load(member) for name, member in members.items()}
