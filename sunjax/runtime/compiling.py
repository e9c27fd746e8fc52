"""How the library's programs are compiled and differentiated.

What was measured on a CPU:

- Compile time goes by the number of kernels, 5 to 15 ms each. So a costly function has one call
  site.
- Each turn of a scan has a fixed cost, which differs sevenfold between versions of JAX. So every
  scan of the smoother carries a batch.
- A kernel that slices a scan's inputs by itself, or holds a `concatenate`, may not be vectorised.
  To see that, dump it with `--xla_dump_to` and look for scalar instructions in its object file.
"""

import contextlib
import functools
import inspect
import itertools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.runtime.devices import PLATFORM, device_of, is_cpu, on_any_mesh
from sunjax.runtime.internals import is_eager, known_options
from sunjax.runtime.mappings import watch_mappings
from sunjax.runtime.waiting import at_hand, namespace, one_call, wait_for

Tree = TypeVar("Tree")
Extra = TypeVar("Extra")

# Matrices up to this order use plain array operations, which fuse. Larger ones use LAPACK.
SMALL = 16


@contextlib.contextmanager
def own_rules() -> Iterator[None]:
    """JAX's default rules for the library's own code, whatever the user checks in theirs.

    The formulas broadcast and mix masks with floats, and NaN marks a missing value.
    """
    config: Any = jax.config
    rules = config.jax_numpy_rank_promotion, config.jax_numpy_dtype_promotion
    if rules == ("allow", "standard") and not (config.jax_debug_nans or config.jax_debug_infs):
        yield  # A streamed step comes here often, and entering the four is slow.
        return
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


# Compiling takes seconds and a pass over a short series milliseconds. So outside `jit`, a program
# asks XLA's CPU compiler for no more optimisation than its size repays.
_SHORT = 2**16  # Numbers.
# XLA hands long sums to the library YNNPACK. That speeds a filter by a third, but slows many sums
# of a few terms each, and so a fit by a quarter. So only loops over draws keep it.
_NO_YNNPACK = {"xla_cpu_experimental_ynn_fusion_type": ""}
_CPU_OPTIONS: list[dict[str, Any]] = [
    {"xla_backend_optimization_level": 0} | _NO_YNNPACK,
    {"xla_backend_optimization_level": 1} | _NO_YNNPACK,
    {"xla_cpu_prefer_vector_width": 512},  # By default XLA leaves half of an AVX-512 vector idle.
]


def repeated(*_: Any) -> float:
    """The `size` of a program whose scans run so often that no series is short."""
    return float("inf")


def compiled(
    *static: str,
    optimised: bool = False,
    size: Callable[..., float] | None = None,
    donate: tuple[str, ...] = (),
) -> Callable[[Callable[..., Tree]], Callable[..., Tree]]:
    """`jax.jit` with the named arguments static, under any of the user's modes and meshes.

    Outside `jit` it compiles with less optimisation, unless it is to be `optimised`, as a loop over
    draws is. `size` tells from the arguments how many numbers it works on, so that even such a
    program can prove short. It may overwrite the arguments in `donate`.
    """

    def decorate(function: Callable[..., Tree]) -> Callable[..., Tree]:
        parameters = inspect.signature(function)

        @functools.wraps(function)
        def body(*args: Any, **kwargs: Any) -> Tree:
            watch_mappings()
            arrays = dict(parameters.bind(*args, **kwargs).arguments)
            fixed = {name: arrays.pop(name) for name in static if name in arrays}
            return on_any_mesh(own_rules()(lambda arrays: function(**arrays, **fixed)), arrays)

        inner = jax.jit(body, static_argnames=static)

        @functools.cache
        def outer(level: int | None) -> Callable[..., Tree]:
            options = None if level is None else known_options(**_CPU_OPTIONS[level])
            return jax.jit(
                body, static_argnames=static, donate_argnames=donate, compiler_options=options
            )

        @functools.wraps(function)
        @own_rules()
        def call(*args: Any, **kwargs: Any) -> Tree:
            if not is_eager():
                return inner(*args, **kwargs)
            leaves = jax.tree.leaves((args, kwargs))
            if size:
                short = size(*args, **kwargs) < _SHORT
            else:
                short = not optimised and sum(getattr(x, "size", 0) for x in leaves) < _SHORT
            level = 0 if short else 2 if optimised else 1
            with PLATFORM(platform := device_of(leaves).platform):
                result = outer(level if platform == "cpu" else None)(*args, **kwargs)
            # JAX would run a short program after a long one by blocking, and be deaf meanwhile.
            return result if level == 0 else wait_for(result)

        return call

    return decorate


def staged(*static: str) -> Callable[[Callable[..., Tree]], Callable[..., Tree]]:
    """For a function that only calls `compiled` ones, and loops with `loop`.

    Outside `jit` it runs in Python, so its stages are programs that other functions share, and a
    rare stage is compiled only if it is reached. Under `jit`, `vmap` or a derivative it is
    `compiled`.
    """

    def decorate(function: Callable[..., Tree]) -> Callable[..., Tree]:
        whole, in_stages = compiled(*static)(function), one_call()(own_rules()(function))
        return functools.wraps(function)(lambda *x: (in_stages if is_eager() else whole)(*x))

    return decorate


def bookkeeping(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """For a function of a few numbers that is written with `namespace()`.

    Outside `jit` it gets NumPy's arrays, and compiles nothing.
    """

    @functools.wraps(function)
    def call(*args: Any) -> Tree:
        with np.errstate(all="ignore"), jax.default_matmul_precision("highest"):
            return function(*at_hand(args))

    return call


def pinned(x: Array) -> Array:
    """Finite x, computed once.

    XLA repeats a chain of cheap operations inside each kernel that reads its result, however long
    the chain is, which slows paths by up to a half. A division ends the chain.
    """
    return x / (1 + 0 * lax.stop_gradient(x))


def short_scan(
    step: Callable[[Tree, Any], tuple], carry: Tree, inputs: Any = None, **options: Any
) -> tuple[Tree, Any]:
    """`lax.scan` over a few rows or steps.

    On an accelerator each turn would launch kernels of its own, so up to eight are unrolled.
    """
    length = options.get("length") or len(jax.tree.leaves(inputs)[0])
    return lax.scan(step, carry, inputs, unroll=length <= 8 and not is_cpu(), **options)


def frugal_scan(
    step: Callable[[Tree, Any], tuple], carry: Tree, inputs: Any, reverse: bool = False
) -> tuple[Tree, Any]:
    """`lax.scan`, whose gradient stores only the carries, and computes each step again.

    The likelihood's gradient then takes a thirtieth of the memory, and two thirds of the time.
    """
    return lax.scan(jax.checkpoint(step, prevent_cse=False), carry, inputs, reverse=reverse)


def tangent_only(x: Array) -> Array:
    """Zero, with the derivative of x. Lends a derivative to a value that has a better formula."""
    return x - lax.stop_gradient(x)


def partial_gradient(
    function: Callable[[Tree], tuple[Array, Extra]], tree: Tree, wanted: Tree
) -> tuple[Tree, Extra]:
    """`jax.grad` with `has_aux`, in the leaves that are `wanted`. The others cost no tracing."""
    leaves, structure = jax.tree.flatten(tree)
    flags = jax.tree.leaves(wanted)

    def filled(some: list[Array], others: list[Array]) -> Tree:
        given = iter(some)
        each = [next(given) if flag else x for flag, x in zip(flags, others, strict=True)]
        return jax.tree.unflatten(structure, each)

    chosen = list(itertools.compress(leaves, flags))
    slopes, extra = jax.grad(lambda x: function(filled(x, leaves)), has_aux=True)(chosen)
    return filled(slopes, [jnp.zeros_like(x) for x in leaves]), extra


def batched_with(others: object, tree: Tree) -> Tree:
    """The tree, which under `vmap` has a batch axis whenever one of the other arrays has.

    JAX finds the batch axes of a `custom_jvp` function from its values alone, and fails later if
    a tangent has one more. So a result must depend on every argument that its tangent depends on.
    XLA removes this dependence again.
    """
    corners = [jnp.ravel(x)[0] > 0 for x in jax.tree.leaves(others) if jnp.size(x)]
    either_way = functools.reduce(jnp.logical_or, corners)
    return jax.tree.map(lambda x: jnp.where(either_way, x, x), tree)


@jax.custom_jvp
def derivative_only_if(valid: Array, x: Array) -> Array:
    """x, whose derivative is NaN unless it is valid."""
    return batched_with(valid, x)


derivative_only_if.defjvps(None, lambda tangent, _, valid, x: tangent_nan_unless(valid, tangent))


def without_derivatives(tree: Tree, refusal: str) -> Tree:
    """The tree, whose differentiation raises this error."""
    same = jax.custom_jvp(lambda tree: tree)

    @same.defjvp
    def refuse(*_: Any) -> Any:
        raise NotImplementedError(refusal)

    return same(tree)


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """`where` over two pytrees."""
    return jax.tree.map(functools.partial(namespace().where, condition), if_true, if_false)


def nan_unless(ok: Array, tree: Tree) -> Tree:
    """The tree if ok. Otherwise NaN, in the derivatives too."""
    return jax.tree.map(functools.partial(_nan_unless, ok), tree)


@jax.custom_jvp
def _nan_unless(ok: Array, x: Array) -> Array:
    return jnp.where(ok, x, jnp.nan).astype(x.dtype)


def tangent_nan_unless(ok: Array, tangents: Tree) -> Tree:
    """The same for tangents. Zero stays zero, so a result that the user masks spoils no gradient.

    That is not linear, so it is given as a solve, whose transpose JAX takes on trust.
    """

    def spoil(_: Any, x: Array) -> Array:
        return jnp.where(ok | (x == 0), x, jnp.nan)

    return jax.tree.map(lambda x: lax.custom_linear_solve(lambda x: x, x, spoil, spoil), tangents)


_nan_unless.defjvps(None, lambda tangent, _, ok, x: tangent_nan_unless(ok, tangent))


def all_finite(tree: Any) -> Array:
    """Whether no leaf holds NaN or infinity."""
    return jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(tree)]).all()


def blank_like(function: Callable[[], Tree]) -> Tree:
    """Zeros in the shape of a function's result, to start a loop that alone calls the function."""
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(function))
