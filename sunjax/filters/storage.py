"""Saving a filter's state, to resume a stream in another process.

The file is a NumPy .npz archive with a `format` number and one array per field of the state, named
by its path, such as `particles.means`. A field that is None is left out. Nothing is pickled.
"""

import os
import zipfile
from typing import Any

import jax.numpy as jnp
import numpy as np

from sunjax.filters.state import FilterState, Lag, Particles, Summary
from sunjax.kalman.chain import Steps
from sunjax.kalman.sites import Sites

_FORMAT = 2
_NESTED = {"particles": Particles, "summary": Summary, "lag": Lag, "steps": Steps, "sites": Sites}


def _flatten(record: Any, prefix: str) -> dict[str, Any]:
    arrays: dict[str, Any] = {}
    for name, value in record._asdict().items():
        if value is None:
            continue
        if name in _NESTED:
            arrays |= _flatten(value, f"{prefix}{name}.")
        else:
            arrays[prefix + name] = np.asarray(value)
    return arrays


def _rebuild(kind: Any, arrays: dict[str, Any], prefix: str) -> Any:
    def field(name: str) -> Any:
        path = prefix + name
        if name in kind._field_defaults and not any(key.startswith(path) for key in arrays):
            return None
        if name in _NESTED:
            return _rebuild(_NESTED[name], arrays, f"{path}.")
        return jnp.asarray(arrays[path])

    return kind(*map(field, kind._fields))


def _from_format_1(arrays: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has no families, so each particle founds one. Its `survivors` is not needed."""
    families = {
        name.replace("log_weights", "family"): np.indices(value.shape, np.int32)[-1]
        for name, value in arrays.items()
        if name.endswith("log_weights")
    }
    return arrays | families


def save_state(path: str | os.PathLike, state: FilterState) -> None:
    """Write a state, or a batch of them. An interrupted write leaves the old file whole."""
    if not isinstance(state, FilterState):
        raise ValueError(f"state must be a FilterState, but is {type(state).__name__}")
    partial = f"{os.fspath(path)}.partial"
    with open(partial, "wb") as file:
        np.savez(file, format=_FORMAT, **_flatten(state, ""))
    os.replace(partial, path)


def load_state(path: str | os.PathLike) -> FilterState:
    """Read what `save_state` wrote. A float64 state becomes float32 unless float64 is enabled."""
    try:
        with open(path, "rb") as file:
            arrays = dict(np.lib.npyio.NpzFile(file))
        version = arrays["format"]
        if version in (1, _FORMAT):
            return _rebuild(FilterState, _from_format_1(arrays) if version == 1 else arrays, "")
    except (KeyError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is not a whole file from save_state: {error}") from None
    raise ValueError(f"{path} has format {version}, which needs a newer sunjax.")
