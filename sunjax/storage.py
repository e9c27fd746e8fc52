"""Saving a filter's state, to resume a stream in another process.

The file is a NumPy .npz archive with a `format` number and one array per field of the state, named
by its path, such as `particles.means`. Nothing is pickled.
"""

import os
import zipfile
from typing import Any

import jax.numpy as jnp
import numpy as np

from sunjax.filters.state import FilterState, Lag, Particles, Summary
from sunjax.gaussian.chain import Steps
from sunjax.gaussian.sites import Sites

_FORMAT = 1
_NESTED = {"particles": Particles, "summary": Summary, "lag": Lag, "steps": Steps, "sites": Sites}


def _flatten(record: Any, prefix: str) -> dict[str, Any]:
    arrays = {}
    for name, value in record._asdict().items():
        if name not in _NESTED:
            arrays[prefix + name] = np.asarray(value)
        elif value is not None:
            arrays |= _flatten(value, f"{prefix}{name}.")
    return arrays


def _rebuild(kind: Any, arrays: dict[str, Any], prefix: str) -> Any:
    if kind is Lag and not any(name.startswith(prefix) for name in arrays):
        return None
    return kind(
        *(
            _rebuild(_NESTED[name], arrays, f"{prefix}{name}.")
            if name in _NESTED
            else jnp.asarray(arrays[prefix + name])
            for name in kind._fields
        )
    )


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
        if version == _FORMAT:
            return _rebuild(FilterState, arrays, "")
    except (KeyError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is not a whole file from save_state: {error}") from None
    raise ValueError(f"{path} has format {version}, but this sunjax reads {_FORMAT}. Upgrade it.")
