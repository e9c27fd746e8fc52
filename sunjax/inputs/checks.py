"""Turning what users pass into arrays, and refusing what is wrong.

Shapes are always checked. Values are checked when they are concrete, with NumPy, so that
constants are checked inside the user's `jit` too.
"""

import datetime
import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# The largest single array that a call may ask for: 64 GiB in float32.
MAX_ELEMENTS = 2**34
# The most draws or particles. Their positions, with room to spare, must fit in an int32.
MAX_COUNT = 2**30
# The largest side of a dense covariance matrix: 1.6 GB in float32.
MAX_DENSE = 20_000

_THREEFRY = "threefry2x32"


def is_traced(value: Any) -> bool:
    """Whether any part of the value is unknown until the program runs."""
    if isinstance(value, np.ndarray | int):  # The usual cases, which a stream meets at every step.
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def numpy_for(values: Any) -> Any:
    """NumPy for concrete values, which compiles nothing at a new shape, and else `jax.numpy`."""
    return jnp if is_traced(values) else np


def as_array(name: str, value: Any) -> Any:
    """A numeric NumPy array, or a tracer. Masked entries, None and pandas' NA become NaN."""
    if is_traced(value):
        return jnp.asarray(value)
    if isinstance(value, np.ma.MaskedArray):
        data = as_array(name, np.ma.filled(value.astype(object), np.nan))
        return data.astype(value.dtype) if value.dtype.kind == "f" else data
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind in "biuf" or jnp.issubdtype(array.dtype, jnp.floating):
        return array
    numbers, entries = np.empty(array.shape), np.asarray(value, dtype=object)
    for index, entry in np.ndenumerate(array if array.dtype.kind in "mM" else entries):
        if isinstance(entry, np.datetime64 | np.timedelta64 | datetime.date | datetime.timedelta):
            raise ValueError(
                f"{name} must hold real numbers, but {_at(name, index)} is the date or duration "
                f"{entry}. Choose an origin and a unit, as in (t - t[0]) / np.timedelta64(1, 'D')."
            )
        if entry is None or entry is np.ma.masked or type(entry).__name__ == "NAType":
            numbers[index] = np.nan
        elif hasattr(entry, "__float__") and not isinstance(entry, str | bytes | complex):
            numbers[index] = float(entry)
        else:
            raise ValueError(f"{name} must hold real numbers, but {_at(name, index)} is {entry!r}")
    return numbers


def as_parameter(name: str, value: Any) -> Any:
    """`as_array`, as floats whose precision the model will set."""
    array = as_array(name, value)
    return array if array.dtype.kind == "f" else array.astype(float)


def as_exact(name: str, value: Any) -> Any:
    """`as_array` as floats, which are float64 if they are concrete."""
    array = as_parameter(name, value)
    return array if is_traced(array) else array.astype(float)


def float_dtype(*values: Any) -> np.dtype:
    """float32 if every float array given is float32 or narrower, else JAX's default float."""
    floats = [
        value.dtype
        for value in values
        if hasattr(value, "__array_namespace__")
        and jnp.issubdtype(value.dtype, jnp.floating)
        and not getattr(value, "weak_type", False)
    ]
    narrow = floats and all(dtype.itemsize <= 4 for dtype in floats)
    return np.dtype(np.float32) if narrow else jnp.result_type(float)


def as_floats(**values: Any) -> list[Any]:
    """`as_array` of each value, in their common floating type."""
    dtype = float_dtype(*values.values())
    with np.errstate(over="ignore"):  # What overflows becomes infinite, which later checks name.
        return [as_array(name, value).astype(dtype) for name, value in values.items()]


def _at(name: str, index: tuple[int, ...]) -> str:
    return f"{name}[{', '.join(map(str, index))}]" if len(index) else name


def check_shape(name: str, array: Any, *wanted: tuple[int | str, ...]) -> None:
    """The array must have one of the wanted shapes. A letter stands for any positive size."""
    actual = array.shape
    if actual in wanted:
        return
    for shape in wanted:
        if len(shape) == len(actual) and all(
            size > 0 if isinstance(want, str) else size == want
            for want, size in zip(shape, actual, strict=True)
        ):
            return
    choices = " or ".join(str(shape).replace("'", "") for shape in wanted)
    raise ValueError(f"{name} has shape {actual}, but must have shape {choices}")


def check_entries(name: str, array: Any, bad: Any, rule: str, more: str = "") -> None:
    """Name the first entry that the mask `bad` marks."""
    if bad.any():
        index = tuple(np.argwhere(bad)[0].tolist())
        raise ValueError(f"{name} must {rule}, but {_at(name, index)} is {array[index]}{more}")


def check_finite(**arrays: Any) -> None:
    """No NaN and no infinity."""
    for name, array in arrays.items():
        if not is_traced(array):
            check_entries(name, array, ~np.isfinite(array), "be finite")


def check_not_infinite(**arrays: Any) -> None:
    """NaN may stand where y is missing, which is checked once y is known."""
    for name, array in arrays.items():
        if not is_traced(array):
            check_entries(name, array, np.isinf(array), "be finite")


def check_covariance(name: str, matrices: Any, *, definite: bool = False, remedy: str = "") -> None:
    """Each matrix must be symmetric and positive semidefinite, up to rounding."""
    if is_traced(matrices):
        return
    check_finite(**{name: matrices})
    order = matrices.shape[-1]
    if order == 0:
        return
    values = np.asarray(matrices, np.float64)
    variances = np.diagonal(values, axis1=-2, axis2=-1)
    # Judge correlations, so that units do not matter, and allow for a history in float32.
    slack = 8 * order * np.finfo(np.float32).eps
    floor = np.finfo(matrices.dtype).eps * np.abs(variances).max(-1, keepdims=True) + 1e-150
    scale = np.sqrt(np.where(variances > 0, variances, floor / slack))
    correlation = values / scale[..., :, None] / scale[..., None, :]
    remedy = remedy and f". {remedy}"
    check_entries(
        name, values, np.abs(correlation - correlation.mT) > slack, "be symmetric", remedy
    )
    bad = np.linalg.eigvalsh(correlation)[..., 0] <= (1e-14 if definite else -slack)
    if bad.any():
        index = tuple(np.argwhere(bad)[0].tolist())
        raise ValueError(
            f"{name} must be a positive {'' if definite else 'semi'}definite covariance matrix, "
            f"but {_at(name, index)} has the eigenvalue {np.linalg.eigvalsh(values[index])[0]:.3g}"
            + remedy
        )


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    """A static integer of at least `minimum`."""
    if is_traced(value):
        raise ValueError(f"{name} sets a shape, so it must be static under jit")
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, but is {value!r}")
    return operator.index(value)


def check_level(level: float) -> tuple[float, float]:
    """The probabilities below the ends of a central interval that holds this much."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, but is {level}")
    return (1 - level) / 2, (1 + level) / 2


def check_size(what: str, size: int, limit: int, remedy: str) -> None:
    """Refuse a request that cannot fit, before anything is allocated."""
    if size > limit:
        raise ValueError(f"{what} is {size:,}, above the limit of {limit:,}. {remedy}")


def check_num_samples(num_samples: int, elements_each: int) -> int:
    """A number of draws that can fit in memory."""
    count = check_count("num_samples", num_samples)
    remedy = "Ask for fewer draws at a time."
    check_size("num_samples", count, MAX_COUNT, remedy)
    check_size("The size of the draws", count * elements_each, MAX_ELEMENTS, remedy)
    return count


def check_key(key: Array) -> Array:
    """A single Threefry key, from a typed or a raw key of any kind."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype == np.uint32 and shape is not None and len(shape) == 1:
        return check_key(jax.random.wrap_key_data(key))
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key if jax.random.key_impl(key) == _THREEFRY else _as_threefry(key)
    got = type(key).__name__ if dtype is None else f"{dtype} with shape {shape}"
    raise ValueError(f"key must be one random key, such as jax.random.key(0), but is {got}")


@jax.jit
def _as_threefry(key: Array) -> Array:
    """Under `vmap` an `rbg` key draws for the whole batch from its first member."""
    words = jax.random.key_data(key)
    first = jax.random.wrap_key_data(jnp.resize(words, (2,)), impl=_THREEFRY)
    return functools.reduce(jax.random.fold_in, words[2:], first)
