"""Turning what users pass into arrays, and refusing what is wrong.

Shapes are always checked. Values are checked when they are concrete, with NumPy, so that
constants are checked inside the user's `jit` too. Throughout, `name` is what the user calls the
argument, for the error's message.
"""

import datetime
import functools
import operator
from types import ModuleType
from typing import SupportsIndex

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.inputs.types import Numbers, Shape

# The largest single array that a call may ask for: 64 GiB in float32.
MAX_ELEMENTS = 2**34
# The most draws or particles. Their positions, with room to spare, must fit in an int32.
MAX_COUNT = 2**30
# The largest side of a dense covariance matrix: 1.6 GB in float32.
MAX_DENSE = 20_000

# A correlation matrix whose least eigenvalue is no larger is singular, to float64's rounding.
_SINGULAR = 1e-14
# Keeps a covariance of all zeros from being divided by zero.
_LEAST_VARIANCE = 1e-150

_THREEFRY = "threefry2x32"


def is_traced(value: object) -> bool:
    """Whether any part of the value is unknown until the program runs."""
    if isinstance(value, np.ndarray | int):  # The usual cases, which a stream meets at every step.
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def numpy_for(values: object) -> ModuleType:
    """NumPy for concrete values, which compiles nothing at a new shape, and else `jax.numpy`."""
    return jnp if is_traced(values) else np


def is_pandas_na(value: object) -> bool:
    """Whether the value is `pandas.NA`, which is told by name so that pandas is not imported."""
    return type(value).__name__ == "NAType"


def as_array(name: str, value: object) -> Numbers:
    """The value as a numeric NumPy array, or as a tracer if it is traced.

    Masked entries, None and pandas' NA become NaN.
    """
    if is_traced(value):
        return jnp.asarray(value)
    if isinstance(value, np.ma.MaskedArray):
        filled: np.ndarray = np.ma.filled(value.astype(object), np.nan)
        unmasked = as_array(name, filled)
        return unmasked.astype(value.dtype) if value.dtype.kind == "f" else unmasked
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(
            f"{name} must be a rectangular array of numbers. Pad series of different lengths with "
            f"NaN, which counts as missing. NumPy says: {error}"
        ) from None
    # The second test is for JAX's own floats, such as bfloat16.
    if array.dtype.kind in "biuf" or jnp.issubdtype(array.dtype, jnp.floating):
        return array

    # As Python's objects, NumPy's dates could turn into plain integers, and go unnoticed.
    entries = array if array.dtype.kind in "mM" else np.asarray(value, dtype=object)
    numbers = np.empty(array.shape)
    for index, entry in np.ndenumerate(entries):
        numbers[index] = _as_number(name, index, entry)
    return numbers


def _as_number(name: str, index: tuple[int, ...], entry: object) -> float:
    """One entry of an array of objects as a float, which is NaN if the entry is missing."""
    if isinstance(entry, np.datetime64 | np.timedelta64 | datetime.date | datetime.timedelta):
        raise ValueError(
            f"{name} must hold real numbers, but {_entry_name(name, index)} is the date or "
            f"duration {entry}. Choose an origin and a unit, as in "
            "(t - t[0]) / np.timedelta64(1, 'D')."
        )
    if entry is None or entry is np.ma.masked or is_pandas_na(entry):
        return np.nan
    if hasattr(entry, "__float__") and not isinstance(entry, str | bytes | complex):
        return float(entry)
    raise ValueError(f"{name} must hold real numbers, but {_entry_name(name, index)} is {entry!r}")


def as_parameter(name: str, value: object) -> Numbers:
    """The value as an array of floats. Floats keep their precision, which the model will set."""
    array = as_array(name, value)
    return array if array.dtype.kind == "f" else array.astype(float)


def as_float64(name: str, value: object) -> Numbers:
    """The value as an array of floats, which are float64 if they are concrete."""
    array = as_parameter(name, value)
    return array if is_traced(array) else array.astype(float)


def _float_bytes(value: object) -> int | None:
    """The bytes of each entry of an array of floats, or None for a value that sets no precision.

    Python's numbers and lists set none, and nor do the weakly typed arrays that JAX makes of them.
    """
    if not hasattr(value, "__array_namespace__") or not hasattr(value, "dtype"):
        return None
    if not jnp.issubdtype(value.dtype, jnp.floating) or getattr(value, "weak_type", False):
        return None
    return value.dtype.itemsize


def float_dtype(*values: object) -> np.dtype:
    """float32 if every float array given is float32 or narrower, else JAX's default float."""
    sizes = [size for size in map(_float_bytes, values) if size is not None]
    if sizes and max(sizes) <= 4:
        return np.dtype(np.float32)
    return jnp.result_type(float)


def as_floats(**values: object) -> list[Numbers]:
    """The values as arrays of their common floating type. Each keyword is its value's name."""
    dtype = float_dtype(*values.values())
    with np.errstate(over="ignore"):  # What overflows becomes infinite, which later checks name.
        return [as_array(name, value).astype(dtype) for name, value in values.items()]


def _entry_name(name: str, index: tuple[int, ...]) -> str:
    """How a message names one entry, such as `W[2, 0]`."""
    if not index:
        return name
    return f"{name}[{', '.join(map(str, index))}]"


def _first_marked(mask: Numbers | np.bool_) -> tuple[int, ...]:
    """The index of the first True entry."""
    return tuple(np.argwhere(mask)[0].tolist())


def _matches(shape: Shape, pattern: tuple[int | str, ...]) -> bool:
    """Whether the shape fits a pattern, in which a letter stands for any positive size."""
    if len(shape) != len(pattern):
        return False
    return all(
        size > 0 if isinstance(wanted, str) else size == wanted
        for size, wanted in zip(shape, pattern, strict=True)
    )


def check_shape(name: str, array: Numbers, *wanted: tuple[int | str, ...]) -> None:
    """Refuse an array that has none of the wanted shapes. A letter stands for any positive size."""
    if array.shape in wanted or any(_matches(array.shape, pattern) for pattern in wanted):
        return
    choices = " or ".join(str(pattern).replace("'", "") for pattern in wanted)
    raise ValueError(f"{name} has shape {array.shape}, but must have shape {choices}")


def check_entries(
    name: str, array: Numbers, bad: Numbers | np.bool_, rule: str, more: str = ""
) -> None:
    """Refuse an array in which the mask `bad` marks an entry, and name the first such entry.

    `rule` completes "{name} must …", and `more` is added to the end of the message.
    """
    if bad.any():
        index = _first_marked(bad)
        entry = _entry_name(name, index)
        raise ValueError(f"{name} must {rule}, but {entry} is {array[index]}{more}")


def check_finite(**arrays: Numbers) -> None:
    """Refuse NaN and infinity. Each keyword is its array's name."""
    for name, array in arrays.items():
        if not is_traced(array):
            values = np.asanyarray(array)
            check_entries(name, values, ~np.isfinite(values), "be finite")


def check_not_infinite(**arrays: Numbers) -> None:
    """Refuse infinity. NaN may stand where y is missing, which is checked once y is known."""
    for name, array in arrays.items():
        if not is_traced(array):
            values = np.asanyarray(array)
            check_entries(name, values, np.isinf(values), "be finite")


def _correlations(covariances: np.ndarray, eps: float | np.floating, slack: float) -> np.ndarray:
    """Covariances (…, p, p) as correlations, where `eps` is the precision that they came in.

    A variance that is not positive has no scale of its own. It gets the one at which a rounding
    error of the largest variance becomes a correlation of `slack`.
    """
    variances = np.diagonal(covariances, axis1=-2, axis2=-1)
    largest = np.abs(variances).max(-1, keepdims=True)
    rounding = eps * largest + _LEAST_VARIANCE
    usable = np.where(variances > 0, variances, rounding / slack)
    scale = np.sqrt(usable)
    return covariances / scale[..., :, None] / scale[..., None, :]


def check_covariance(
    name: str, matrices: Numbers, *, definite: bool = False, remedy: str = ""
) -> None:
    """Refuse matrices (…, p, p) that are not symmetric and positive semidefinite, up to rounding.

    If they must be `definite`, singular ones are refused too.
    """
    if is_traced(matrices):
        return
    check_finite(**{name: matrices})
    order = matrices.shape[-1]
    if order == 0:
        return
    ending = f". {remedy}" if remedy else ""

    # Judge correlations, so that units do not matter, and allow for a history in float32.
    values = np.asarray(matrices, np.float64)
    slack = 8 * order * float(np.finfo(np.float32).eps)
    correlations = _correlations(values, np.finfo(matrices.dtype).eps, slack)
    asymmetry = np.abs(correlations - correlations.mT)
    check_entries(name, values, asymmetry > slack, "be symmetric", ending)

    least_eigenvalues = np.linalg.eigvalsh(correlations)[..., 0]
    bad = least_eigenvalues <= (_SINGULAR if definite else -slack)
    if bad.any():
        index = _first_marked(bad)
        eigenvalue = np.linalg.eigvalsh(values[index])[0]
        kind = "definite" if definite else "semidefinite"
        raise ValueError(
            f"{name} must be a positive {kind} covariance matrix, but {_entry_name(name, index)} "
            f"has the eigenvalue {eigenvalue:.3g}{ending}"
        )


def check_count(name: str, value: object, minimum: int = 1) -> int:
    """The value as an int. It must be a static integer of at least `minimum`."""
    if is_traced(value):
        raise ValueError(f"{name} sets a shape, so it must be static under jit")
    if isinstance(value, SupportsIndex) and not isinstance(value, bool):
        is_too_small = np.asarray(value) < minimum
        if not is_too_small:
            return operator.index(value)
    raise ValueError(f"{name} must be an integer of at least {minimum}, but is {value!r}")


def check_level(level: float) -> tuple[float, float]:
    """The probabilities below the two ends of a central interval that holds this much."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, but is {level}")
    return (1 - level) / 2, (1 + level) / 2


def check_size(what: str, size: int, limit: int, remedy: str) -> None:
    """Refuse a request that cannot fit, before anything is allocated."""
    if size > limit:
        raise ValueError(f"{what} is {size:,}, above the limit of {limit:,}. {remedy}")


def check_num_samples(num_samples: int, elements_each: int) -> int:
    """The number of draws as an int, if that many of `elements_each` numbers can fit in memory."""
    count = check_count("num_samples", num_samples)
    remedy = "Ask for fewer draws at a time."
    check_size("num_samples", count, MAX_COUNT, remedy)
    check_size("The size of the draws", count * elements_each, MAX_ELEMENTS, remedy)
    return count


def check_key(key: Array) -> Array:
    """A single Threefry key, from a typed or a raw key of any kind."""
    dtype = getattr(key, "dtype", None)
    shape = getattr(key, "shape", None)
    is_raw = dtype == np.uint32 and shape is not None and len(shape) == 1
    if is_raw:
        return check_key(jax.random.wrap_key_data(key))
    is_typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)
    if is_typed and shape == ():
        return key if jax.random.key_impl(key) == _THREEFRY else _as_threefry(key)
    given = type(key).__name__ if dtype is None else f"{dtype} with shape {shape}"
    raise ValueError(f"key must be one random key, such as jax.random.key(0), but is {given}")


@jax.jit
def _as_threefry(key: Array) -> Array:
    """A Threefry key that depends on every word of a key of another kind.

    Under `vmap` an `rbg` key would draw for the whole batch from its first member.
    """
    words = jax.random.key_data(key)
    from_first_two = jax.random.wrap_key_data(jnp.resize(words, (2,)), impl=_THREEFRY)
    return functools.reduce(jax.random.fold_in, words[2:], from_first_two)
