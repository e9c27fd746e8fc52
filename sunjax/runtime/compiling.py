"""How the library's programs are compiled and differentiated."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.runtime.checks import is_eager
from sunjax.runtime.mappings import watch_mappings
from sunjax.runtime.meshes import on_any_mesh
from sunjax.runtime.rehearsal import is_rehearsal, rehearse, signature, stand_in

Tree = TypeVar("Tree")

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


# Compiling takes seconds and a pass over a short series milliseconds, so a program that is called
# at once asks XLA's CPU compiler for no more effort than its size repays. The older code generator
# takes two thirds of the time, and without optimisation a third.
_SHORT = 2**16  # Numbers.
_EFFORTS: dict[str, dict[str, Any]] = {
    "full": {},
    "some": {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1},
    "least": {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0},
}


@functools.cache
def _takes_efforts() -> bool:
    """Whether this is a CPU whose XLA knows those options."""
    try:
        jax.jit(lambda: 0, compiler_options=_EFFORTS["least"]).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return jax.default_backend() == "cpu"


def _count_numbers(*args: Any, **kwargs: Any) -> int:
    return sum(getattr(x, "size", 0) for x in jax.tree.leaves((args, kwargs)))


def compiled(
    *static: str,
    hot: bool = False,
    size: Callable[..., float] | None = None,
    donate: tuple[str, ...] = (),
) -> Callable[[Callable[..., Tree]], Callable[..., Tree]]:
    """`jax.jit` with the named arguments static, under any of the user's modes and meshes.

    Called at once, a program is built for a short wait, unless it is `hot`: it loops over draws,
    or makes far more than it takes. `size` tells from its arguments how many numbers it works on,
    so that even a hot one can prove short. It may overwrite the arguments in `donate`.
    """
    count = size or ((lambda *_, **__: _SHORT) if hot else _count_numbers)

    def decorate(function: Callable[..., Tree]) -> Callable[..., Tree]:
        parameters = inspect.signature(function)

        @functools.wraps(function)
        def body(*args: Any, **kwargs: Any) -> Tree:
            watch_mappings()
            arrays = dict(parameters.bind(*args, **kwargs).arguments)
            fixed = {name: arrays.pop(name) for name in static if name in arrays}
            return on_any_mesh(own_rules()(lambda arrays: function(**arrays, **fixed)), arrays)

        @functools.cache
        def program(effort: str | None) -> Callable[..., Tree]:
            if effort is None:
                return jax.jit(body, static_argnames=static)
            options = _EFFORTS[effort] if _takes_efforts() else None
            return jax.jit(
                body, static_argnames=static, donate_argnames=donate, compiler_options=options
            )

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Tree:
            effort = None
            if is_eager():
                effort = "least" if count(*args, **kwargs) < _SHORT else "full" if hot else "some"
            with own_rules():
                if is_rehearsal():
                    return stand_in(program(effort), *args, **kwargs)
                return program(effort)(*args, **kwargs)

        return call

    return decorate


def staged(*static: str) -> Callable[[Callable[..., Tree]], Callable[..., Tree]]:
    """For a function that only calls `compiled` ones, and steers them with runtime/control.py.

    Called at once it runs in Python, so its stages are programs that other functions share, and a
    rare stage is compiled only if it is reached. At new shapes it first runs on zeros, as
    runtime/rehearsal.py explains. Under `jit`, `vmap` or a derivative it is `compiled`.
    """

    def decorate(function: Callable[..., Tree]) -> Callable[..., Tree]:
        whole, in_stages = compiled(*static)(function), own_rules()(function)
        seen: set[int] = set()

        @functools.wraps(function)
        def call(*args: Any) -> Tree:
            if not is_eager():
                return whole(*args)
            if (shapes := signature(args)) not in seen:
                seen.add(shapes)
                rehearse(in_stages, args)
            return in_stages(*args)

        return call

    return decorate


def pinned(x: Array) -> Array:
    """Finite x, computed once.

    XLA repeats a chain of cheap operations inside each kernel that reads its result, however
    long the chain is. It never repeats a division, so we end the chain with one.
    """
    return x / (1 + 0 * lax.stop_gradient(x))


def frugal_scan(
    step: Callable[[Tree, Any], tuple], carry: Tree, inputs: Any, reverse: bool = False
) -> tuple[Tree, Any]:
    """`lax.scan`, whose gradient stores only the carries, and computes each step again."""
    return lax.scan(jax.checkpoint(step, prevent_cse=False), carry, inputs, reverse=reverse)


def tangent_only(x: Array) -> Array:
    """Zero, with the derivative of x. Lends a derivative to a value that has a better formula."""
    return x - lax.stop_gradient(x)


@jax.custom_jvp
def derivative_only_if(valid: Array, x: Array) -> Array:
    """x, whose derivative is NaN unless it is valid."""
    return x


derivative_only_if.defjvps(None, lambda tangent, _, valid, x: nan_unless(valid, tangent))


def without_derivatives(tree: Tree, refusal: str) -> Tree:
    """The tree, whose differentiation raises this error."""
    same = jax.custom_jvp(lambda tree: tree)

    @same.defjvp
    def refuse(*_: Any) -> Any:
        raise NotImplementedError(refusal)

    return same(tree)


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def nan_unless(ok: Array, tree: Tree) -> Tree:
    """The tree if ok. Otherwise NaN, in the derivatives too."""
    return jax.tree.map(lambda x: x * jnp.where(ok, 1, jnp.nan).astype(x.dtype), tree)


def all_finite(tree: Any) -> Array:
    """Whether no leaf holds NaN or infinity."""
    return jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(tree)]).all()


def blank_like(function: Callable[[], Tree]) -> Tree:
    """Zeros in the shape of a function's result, to start a loop that alone calls the function."""
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(function))
