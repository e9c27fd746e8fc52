"""The names of the kinds of value that all folders pass around."""

from typing import Any, TypeAlias, TypeVar

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

# An array on the host, or one of JAX's, in code that serves both.
Numbers: TypeAlias = np.ndarray | Array

# What a user may give for an array: a number, nested lists, an array, or a column of a frame.
NumbersLike: TypeAlias = ArrayLike

Shape: TypeAlias = tuple[int, ...]

# Any nesting of containers and arrays that JAX can flatten, such as a user's parameters. No static
# type describes that. A function that returns the structure that it is given uses a `TypeVar`.
PyTree: TypeAlias = Any

# For a function that gives back the kind of array that it is given: NumPy's, JAX's, or either.
SameKind = TypeVar("SameKind", np.ndarray, Array, Numbers)
