"""Summaries of joint draws, in which each path has its own parameters, and so its own model.

For such draws a user passes, in place of a model, the function `build` that makes one from the
parameters.
"""

from collections.abc import Callable

import jax

from sunjax.inputs import checks
from sunjax.inputs.types import PyTree
from sunjax.learning.arguments import Build
from sunjax.models.model import CompactModel, DynamicProbit, check_model, stored
from sunjax.runtime.batches import in_chunks
from sunjax.runtime.compiling import Tree


def params_of(posterior: object) -> PyTree:
    """The R draws of the parameters that joint draws hold, or a forecast from them."""
    params = getattr(posterior, "params", None)
    if params is None:
        raise ValueError("a build needs the draws of sample_joint, which hold its parameters")
    return params


def first_model(model: DynamicProbit | Build, posterior: object) -> DynamicProbit:
    """The checked model, or if it is a `build`, the model of the first draw.

    All draws' models have the same shapes and names, so the first can tell those.
    """
    if callable(model):
        params = params_of(posterior)
        first_params = jax.tree.map(lambda draws: checks.as_array("params", draws)[0], params)
        model = model(first_params)
    check_model(model)
    return model


def each_draw(
    function: Callable[..., Tree], build: Build, params: PyTree, *batches: PyTree
) -> Tree:
    """`function(model, *members)` for each draw of the parameters, stacked along a first axis.

    The model is that draw's own. The batches (R, …) give each draw its further arguments.
    """

    def for_one_draw(params: PyTree, *members: PyTree) -> Tree:
        parts = stored(build(params))
        model = CompactModel.tree_unflatten(None, parts.values())  # It keeps any bands of G and W.
        return function(model, *members)

    return in_chunks(for_one_draw, (params, *batches))
