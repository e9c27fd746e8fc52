"""Summaries of joint draws, in which each path has its own parameters, and so its own model."""

from collections.abc import Callable
from typing import Any

import jax

from sunjax.inputs import checks
from sunjax.models.model import CompactModel, DynamicProbit, check_model, stored
from sunjax.runtime.batches import in_chunks
from sunjax.runtime.results import JointDraws


def first_model(model: Any, posterior: Any) -> DynamicProbit:
    """The model, or if it is a `build`, the one for the first draw. It gives shapes and names."""
    if callable(model):
        if getattr(posterior, "params", None) is None:
            raise ValueError("a build needs the draws of sample_joint, which hold its parameters")
        model = model(jax.tree.map(lambda x: checks.as_array("params", x)[0], posterior.params))
    check_model(model)
    return model


def each_draw(function: Callable[..., Any], build: Any, draws: JointDraws, *batches: Any) -> Any:
    """`function(model, *members of the batches)` with each draw's own model."""

    def one(params: Any, *members: Any) -> Any:
        return function(CompactModel.tree_unflatten(None, stored(build(params)).values()), *members)

    return in_chunks(one, (draws.params, *batches))
