"""Observations at uneven times: the gaps between them, and what a gap does to G and W."""

import datetime
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from sunjax.numerics.linalg import dot
from sunjax.runtime import checks

_DAY = np.timedelta64(1, "D")
_TRACED_BITS = 24  # Of a whole gap that is not known until the program runs.


def _as_datetime(entry: Any) -> Any:
    entry = getattr(entry, "start_time", entry)  # A pandas period.
    if getattr(entry, "tzinfo", None) is not None:
        entry = entry.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(entry, datetime.timedelta):
        return np.timedelta64(entry)
    return np.datetime64(entry if entry == entry else "NaT")


def _read(name: str, times: Any) -> Any:
    """Numbers, or NumPy's dates or durations."""
    if checks.is_traced(times):
        return jnp.asarray(times)
    array = np.asarray(times)
    first = array.flat[0] if array.size else 0
    if isinstance(first, datetime.date | datetime.timedelta | str) or hasattr(first, "start_time"):
        try:
            array = np.array([_as_datetime(x) for x in array.ravel().tolist()]).reshape(array.shape)
        except ValueError as error:
            raise ValueError(f"{name} must hold numbers or dates: {error}") from None
    if array.dtype.kind in "mM":
        checks.check_entries(name, array, np.isnat(array), "be a date")
        return array.astype("M8[D]") if array.dtype in ("M8[Y]", "M8[M]") else array
    array = checks.as_array(name, times)
    checks.check_finite(**{name: array})
    return array.astype(float if array.dtype.kind == "f" else np.int64)


def gaps_between(times: Any, since: Any = None) -> Any:
    """The time (n,) before each step, in days for dates. The first is 1 unless `since` is given."""
    if times is None:
        if since is not None:
            raise ValueError("since is the time of the step before times[0], so it needs times")
        return None
    times = _read("times", times)
    checks.check_shape("times", times, ("n",))
    unit = _DAY if times.dtype.kind in "mM" else 1
    before = times[0] if since is None else _read("since", since)
    checks.check_shape("since", before, ())
    if (before.dtype.kind in "mM") != (times.dtype.kind in "mM"):
        raise ValueError(f"since must be of the same kind as times, but is {since!r}")
    xp = checks.numpy_for((times, before))
    first = 1.0 if since is None else (times[0] - before) / unit
    gaps = xp.concatenate([xp.reshape(first, 1), xp.diff(times) / unit])
    if checks.is_traced(gaps):
        return jnp.where(gaps >= 0, gaps, jnp.nan)
    checks.check_entries("times", times, gaps < 0, "not fall below the time before")
    return gaps


def are_whole(gaps: Any) -> bool:
    """Whether all gaps are known to be whole numbers."""
    return not checks.is_traced(gaps) and bool((gaps % 1 == 0).all())


def _check_whole(gaps: Any, because: str) -> None:
    if not checks.is_traced(gaps):
        checks.check_entries("gaps", gaps, gaps % 1 != 0, f"be whole between times, {because}")


def _product(*factors: Any) -> Any:
    return dot(*factors) if checks.is_traced(factors) else functools.reduce(np.matmul, factors)


def repeated(G: Any, W: Any, gaps: Any) -> tuple[Any, Any]:
    """G and W (n, p, p) of whole numbers of steps, by doubling. NaN for any other gap."""
    xp, counts = checks.numpy_for((G, W, gaps)), gaps[:, None, None]
    bits = _TRACED_BITS if checks.is_traced(gaps) else int(gaps.max()).bit_length()
    valid = (counts % 1 == 0) & (counts < 2**bits)
    moved, spread = xp.where(valid, np.eye(G.shape[-1]), np.nan), 0 * counts * W
    for bit in range(bits):
        if bit:
            G, W = _product(G, G), _product(G, W, G.mT) + W
        due = counts // 2**bit % 2 == 1
        moved = xp.where(due, _product(G, moved), moved)
        spread = xp.where(due, _product(G, spread, G.mT) + W, spread)
    return moved, spread


def _power(base: Any, gaps: Any) -> tuple[Any, Any]:
    """base^gap, and 1 + base + … + base^(gap − 1), which keeps its digits near base = 1."""
    xp = checks.numpy_for((base, gaps))
    plain, near = xp.where(base == 0, 1, base), abs(base - 1) < 1e-6
    sign = xp.where(base < 0, xp.where(gaps % 1 == 0, 1 - 2 * (gaps % 2), np.nan), 1)
    log = gaps * xp.log(abs(plain))
    at_zero = xp.where(gaps == 0, 1, xp.where(gaps == 1, base, 0))
    power = xp.where(base == 0, at_zero, sign * xp.exp(log))
    rise = xp.where(base > 0, xp.expm1(log), power - 1)
    total = rise / xp.where(near, 1, base - 1)
    return power, xp.where(near, gaps * (1 + (gaps - 1) * (base - 1) / 2), total)


def over_gaps(G: Any, W: Any, gaps: Any) -> tuple[Any, Any]:
    """G and W (n, p, p) for each gap, from those per unit of time. G may be just its diagonal."""
    G, W = (x if checks.is_traced(x) else x.astype(float) for x in (G, W))
    unit = np.eye(W.shape[-1])
    if not checks.is_traced(G) and G.ndim == 2 and (G * unit == G).all():
        G = np.diag(G)
    if G.ndim > 1:
        _check_whole(gaps, "since G is not diagonal")
        return repeated(G, W, gaps)
    gaps = gaps[:, None, None]
    if not checks.is_traced(G):
        if (G == 1).all():
            return unit, gaps * W
        if (G < 0).any():
            _check_whole(gaps[:, 0, 0], "since a coefficient is negative")
    return _power(G, gaps)[0] * unit, _power(G[:, None] * G, gaps)[1] * W
