"""How the library's programs are compiled and differentiated.

The file has three parts: the decorators that make programs, tools for their loops, and tools for
their derivatives and failures.

What was measured on a CPU:

- Compile time goes by the number of kernels, 5 to 15 ms each. So a costly function has one call
  site.
- Each turn of a scan has a fixed cost, which differs sevenfold between versions of JAX. So every
  scan of the smoother carries a batch.
- A kernel that slices a scan's inputs by itself, or holds a `concatenate`, may not be vectorised.
  To see that, dump it with `--xla_dump_to` and look for scalar instructions in its object file.
"""

import contextlib
import enum
import functools
import inspect
import itertools
from collections.abc import Callable, Iterator
from typing import NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from sunjax.inputs.types import PyTree
from sunjax.runtime.devices import PLATFORM, device_of, is_cpu, on_any_mesh
from sunjax.runtime.internals import is_eager, known_options
from sunjax.runtime.mappings import watch_mappings
from sunjax.runtime.waiting import at_hand, namespace, one_call, wait_for

Tree = TypeVar("Tree")
Extra = TypeVar("Extra")
Outputs = TypeVar("Outputs")

# Matrices up to this order use plain array operations, which fuse. Larger ones use LAPACK.
SMALL = 16

# A program that works on fewer numbers than this takes far longer to compile than to run.
_SHORT = 2**16
# The longest scan that an accelerator unrolls. Each turn that is unrolled adds to the compiling.
_MOST_UNROLLED = 8


# Making programs


@contextlib.contextmanager
def own_rules() -> Iterator[None]:
    """JAX's default rules for the library's own code, whatever the user checks in theirs.

    The formulas broadcast and mix masks with floats, and NaN marks a missing value.
    """
    if _has_default_rules():
        yield  # A streamed step comes here often, and entering the four contexts is slow.
        return
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


def _has_default_rules() -> bool:
    return (
        jax.numpy_rank_promotion.value == "allow"
        and jax.numpy_dtype_promotion.value == "standard"
        and not jax.debug_nans.value
        and not jax.debug_infs.value
    )


class _Effort(enum.Enum):
    """How hard XLA's CPU compiler optimises.

    Compiling takes seconds and a pass over a short series milliseconds. So outside `jit`, a program
    asks for no more optimisation than its size repays.
    """

    LEAST = enum.auto()  # For a short program.
    SOME = enum.auto()
    FULL = enum.auto()  # For a loop over draws.


# XLA hands long sums to the library YNNPACK. That speeds a filter by a third, but slows many sums
# of a few terms each, and so a fit by a quarter. So only loops over draws keep it.
_NO_YNNPACK = {"xla_cpu_experimental_ynn_fusion_type": ""}
_CPU_OPTIONS: dict[_Effort, dict[str, int | str]] = {
    _Effort.LEAST: {"xla_backend_optimization_level": 0, **_NO_YNNPACK},
    _Effort.SOME: {"xla_backend_optimization_level": 1, **_NO_YNNPACK},
    # By default XLA leaves half of an AVX-512 vector idle.
    _Effort.FULL: {"xla_cpu_prefer_vector_width": 512},
}


def repeated(*_: object) -> float:
    """The `size` of a program whose scans run so often that no series is short."""
    return float("inf")


def _choose_effort(optimised: bool, size: float | None, arrays: list[object]) -> _Effort:
    """The effort for a program that works on `size` numbers, or else on those of its arrays."""
    if size is None:
        if optimised:
            return _Effort.FULL
        size = sum(getattr(array, "size", 0) for array in arrays)
    if size < _SHORT:
        return _Effort.LEAST
    return _Effort.FULL if optimised else _Effort.SOME


def _traceable(function: Callable[..., Tree], static: tuple[str, ...]) -> Callable[..., Tree]:
    """The function as `jit` is to trace it: under `own_rules`, and on any mesh of the user's."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def body(*args: object, **kwargs: object) -> Tree:
        watch_mappings()
        arguments = signature.bind(*args, **kwargs).arguments
        fixed = {name: value for name, value in arguments.items() if name in static}
        traced = {name: value for name, value in arguments.items() if name not in static}

        @own_rules()
        def of_traced(traced: dict[str, PyTree]) -> Tree:
            return function(**traced, **fixed)

        return on_any_mesh(of_traced, traced)

    return body


def compiled(
    *static: str,
    optimised: bool = False,
    size: Callable[..., float] | None = None,
    donate: tuple[str, ...] = (),
) -> Callable[[Callable[..., Tree]], Callable[..., Tree]]:
    """`jax.jit`, under any of the user's modes and meshes, and with no more effort than pays.

    Args:
        static: the names of the static arguments.
        optimised: whether it is worth full optimisation outside `jit`, as a loop over draws is.
        size: tells from the function's arguments how many numbers it works on, so that even an
            `optimised` program can prove short. Without it, an `optimised` program is always fully
            optimised, and any other is judged by the number of its arguments' entries.
        donate: the names of the arguments that the program may overwrite.
    """

    def decorate(function: Callable[..., Tree]) -> Callable[..., Tree]:
        body = _traceable(function, static)
        # Only an outermost `jit` takes options for the compiler.
        nested = jax.jit(body, static_argnames=static)

        @functools.cache
        def outermost(cpu_effort: _Effort | None) -> Callable[..., Tree]:
            options = None if cpu_effort is None else known_options(**_CPU_OPTIONS[cpu_effort])
            return jax.jit(
                body, static_argnames=static, donate_argnames=donate, compiler_options=options
            )

        @functools.wraps(function)
        @own_rules()
        def call(*args: object, **kwargs: object) -> Tree:
            if not is_eager():
                return nested(*args, **kwargs)
            arrays = jax.tree.leaves((args, kwargs))
            stated_size = None if size is None else size(*args, **kwargs)
            effort = _choose_effort(optimised, stated_size, arrays)
            platform = device_of(arrays).platform
            with PLATFORM(platform):
                program = outermost(effort if platform == "cpu" else None)
                result = program(*args, **kwargs)
            # JAX would run a short program after a long one by blocking, and be deaf to Ctrl-C
            # meanwhile. So a long one is waited for here.
            return result if effort is _Effort.LEAST else wait_for(result)

        return call

    return decorate


def staged(*static: str) -> Callable[[Callable[..., Tree]], Callable[..., Tree]]:
    """A decorator for a function that only calls `compiled` ones, and loops with `loop`.

    Outside `jit` it runs in Python, so its stages are programs that other functions share, and a
    rare stage is compiled only if it is reached. Under `jit`, `vmap` or a derivative it is
    `compiled`, with the named arguments static. It takes its arguments by position.
    """

    def decorate(function: Callable[..., Tree]) -> Callable[..., Tree]:
        as_one_program = compiled(*static)(function)

        @one_call()
        @own_rules()
        def in_stages(*args: object) -> Tree:
            return function(*args)

        @functools.wraps(function)
        def call(*args: object) -> Tree:
            return in_stages(*args) if is_eager() else as_one_program(*args)

        return call

    return decorate


def bookkeeping(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """A decorator for a function of a few numbers that is written with `namespace()`.

    Outside `jit` it gets NumPy's arrays, and compiles nothing. It takes its arguments by position.
    """

    @functools.wraps(function)
    def call(*args: object) -> Tree:
        with np.errstate(all="ignore"), jax.default_matmul_precision("highest"):
            return function(*at_hand(args))

    return call


# Loops


def pinned(x: Array) -> Array:
    """The finite array x itself, in a form that XLA computes only once.

    XLA repeats a chain of cheap operations inside each kernel that reads its result, however long
    the chain is, which slows paths by up to a half. A division ends the chain.
    """
    return x / (1 + 0 * lax.stop_gradient(x))


def short_scan(
    step: Callable[..., tuple[Tree, Outputs]],
    carry: Tree,
    inputs: PyTree = None,
    *,
    length: int | None = None,
    reverse: bool = False,
) -> tuple[Tree, Outputs]:
    """`lax.scan` over a few rows or steps.

    On an accelerator each turn would launch kernels of its own, so a few turns are unrolled.
    """
    if length is None:
        length = len(jax.tree.leaves(inputs)[0])
    unroll = length <= _MOST_UNROLLED and not is_cpu()
    return lax.scan(step, carry, inputs, length=length, reverse=reverse, unroll=unroll)


def frugal_scan(
    step: Callable[..., tuple[Tree, Outputs]], carry: Tree, inputs: PyTree, reverse: bool = False
) -> tuple[Tree, Outputs]:
    """`lax.scan`, whose gradient stores only the carries, and computes each step again.

    The likelihood's gradient then takes a thirtieth of the memory, and two thirds of the time.
    """
    return lax.scan(jax.checkpoint(step, prevent_cse=False), carry, inputs, reverse=reverse)


def blank_like(function: Callable[[], Tree]) -> Tree:
    """Zeros in the shape of a function's result, to start a loop that alone calls the function."""
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(function))


def select(condition: ArrayLike, if_true: Tree, if_false: Tree) -> Tree:
    """`where`, applied to each pair of leaves of two pytrees."""
    return jax.tree.map(functools.partial(namespace().where, condition), if_true, if_false)


# Derivatives and failures


def tangent_only(x: Array) -> Array:
    """Zero, with the derivative of x. Lends a derivative to a value that has a better formula."""
    return x - lax.stop_gradient(x)


def partial_gradient(
    function: Callable[[Tree], tuple[Array, Extra]], tree: Tree, wanted: Tree
) -> tuple[Tree, Extra]:
    """`jax.grad` with `has_aux`, in only some leaves of the tree.

    `wanted` has the tree's structure, with a bool for each leaf. The other leaves get a gradient of
    zero, and cost no tracing.
    """
    leaves, structure = jax.tree.flatten(tree)
    is_wanted = jax.tree.leaves(wanted)

    def merged(in_wanted_places: list[Array], elsewhere: list[Array]) -> Tree:
        replacements = iter(in_wanted_places)
        all_leaves = [
            next(replacements) if is_replaced else leaf
            for is_replaced, leaf in zip(is_wanted, elsewhere, strict=True)
        ]
        return jax.tree.unflatten(structure, all_leaves)

    def of_wanted(wanted_leaves: list[Array]) -> tuple[Array, Extra]:
        return function(merged(wanted_leaves, leaves))

    wanted_leaves = list(itertools.compress(leaves, is_wanted))
    slopes, extra = jax.grad(of_wanted, has_aux=True)(wanted_leaves)
    zeros = [jnp.zeros_like(leaf) for leaf in leaves]
    return merged(slopes, zeros), extra


def batched_with(others: object, tree: Tree) -> Tree:
    """The tree, which under `vmap` has a batch axis whenever one of the other arrays has.

    JAX finds the batch axes of a `custom_jvp` function from its values alone, and fails later if
    a tangent has one more. So a result must depend on every argument that its tangent depends on.
    Here it does, through a choice between equal values, which XLA removes again.
    """
    flags = [jnp.ravel(x)[0] > 0 for x in jax.tree.leaves(others) if jnp.size(x)]
    either_way = functools.reduce(jnp.logical_or, flags)
    return jax.tree.map(lambda x: jnp.where(either_way, x, x), tree)


def without_derivatives(tree: Tree, refusal: str) -> Tree:
    """The tree, whose differentiation raises `NotImplementedError` with this message."""

    @jax.custom_jvp
    def unchanged(tree: Tree) -> Tree:
        return tree

    @unchanged.defjvp
    def refuse(*_: object) -> NoReturn:
        raise NotImplementedError(refusal)

    return unchanged(tree)


def all_finite(tree: object) -> Array:
    """Whether no leaf holds NaN or infinity."""
    return jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(tree)]).all()


def tangent_nan_unless(ok: ArrayLike, tangents: Tree) -> Tree:
    """The tangents if ok, and otherwise NaN in place of each entry that is not zero.

    Zero stays zero, so a result that the user masks spoils no gradient. That map is not linear, so
    it is given as a solve, whose transpose JAX takes on trust.
    """

    def spoil(_matvec: object, tangent: Array) -> Array:
        return jnp.where(ok | (tangent == 0), tangent, jnp.nan)

    def as_solve(tangent: Array) -> Array:
        return lax.custom_linear_solve(lambda x: x, tangent, solve=spoil, transpose_solve=spoil)

    return jax.tree.map(as_solve, tangents)


def _spoilt_tangent(tangent: Array, _result: Array, ok: Array, _x: Array) -> Array:
    """The rule for the derivative in x of the two functions of (ok, x) below."""
    return tangent_nan_unless(ok, tangent)


@jax.custom_jvp
def derivative_only_if(valid: Array, x: Array) -> Array:
    """x, whose derivative is NaN unless it is valid."""
    return batched_with(valid, x)


derivative_only_if.defjvps(None, _spoilt_tangent)


@jax.custom_jvp
def _nan_unless(ok: Array, x: Array) -> Array:
    return jnp.where(ok, x, jnp.nan).astype(x.dtype)


_nan_unless.defjvps(None, _spoilt_tangent)


def nan_unless(ok: ArrayLike, tree: Tree) -> Tree:
    """The tree if ok. Otherwise NaN, in the derivatives too."""
    return jax.tree.map(functools.partial(_nan_unless, ok), tree)
