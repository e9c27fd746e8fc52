"""`help` is enough to call any public function or class, and its examples are true."""

import doctest
import inspect
import re

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import sunjax

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (sunjax, sunjax.plot, sunjax.datasets)
    for name in module.__all__
    if name not in ("datasets", "FilterState", "SunjaxWarning")
}
REPORTS = sunjax.Analysis, sunjax.Impact, sunjax.Ratings  # Users do not construct these.
CALLED = [x for x, item in PUBLIC.items() if not hasattr(item, "_fields") and item not in REPORTS]


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_and_field_is_explained(name):
    explained = re.findall(r"^    (\w+): \S", inspect.getdoc(PUBLIC[name]), re.MULTILINE)
    if PUBLIC[name] not in REPORTS:
        assert explained == list(inspect.signature(PUBLIC[name]).parameters)
        return
    for method, function in inspect.getmembers(PUBLIC[name], inspect.isfunction):
        explained = re.findall(r"^    (\w+): \S", inspect.getdoc(function) or "", re.MULTILINE)
        assert method[0] == "_" or explained == list(inspect.signature(function).parameters)[1:]


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLED)
def test_the_example_is_true(unoptimised, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {"jax": jax, "jnp": jnp, "np": np, "sunjax": sunjax}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, scope, name, None, 0)
    result = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert result.attempted and not result.failed
