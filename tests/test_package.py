import ast
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import chex
import jax
import numpy as np
import pytest

import sunjax

ROOT = Path(__file__).parent.parent
LAYERS = "runtime numerics truncated kalman outcomes models closed_form smoothing filters learning"
LAYERS = ["inputs", *LAYERS.split(), "analysis", "datasets", "plot", "ratings", "frames", "demo"]


def test_importing_starts_no_backend_and_no_optional_package():
    script = (
        "import sys, sunjax, jax._src.xla_bridge as bridge;"
        "assert not bridge.backends_are_initialized();"
        "assert not {'matplotlib', 'pandas', 'polars', 'formulaic', 'arviz'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)


def imported_by(path):
    """The parts of each sunjax name that a file imports, without the leading `sunjax`."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = ((prefix + alias.name).split(".") for alias in node.names)
            yield from (parts[1:] for parts in names if parts[0] == "sunjax" and parts[1:])


def test_imports_point_down():
    for path in (ROOT / "sunjax").rglob("[!_]*.py"):
        own = path.relative_to(ROOT / "sunjax").with_suffix("").parts
        for parts in imported_by(path):
            assert LAYERS.index(parts[0]) <= LAYERS.index(own[0]), path
            assert parts[:2] != ["smoothing", "exact"] or own[1] == "exact", path


def test_no_files_import_each_other_in_a_cycle():
    files = {
        x.relative_to(ROOT / "sunjax").with_suffix("").parts: x
        for x in (ROOT / "sunjax").rglob("*.py")
    }
    graph = {
        own: {x if x in files else x[:-1] for x in map(tuple, imported_by(path))}
        for own, path in files.items()
    }
    order = list(graphlib.TopologicalSorter(graph).static_order())  # It raises on a cycle.
    assert order.index(("models", "sums")) < order.index(("models", "model"))


def test_the_kalman_folder_knows_nothing_of_truncation():
    about = {"intervals", "sequential", "special", "tails", "truncated", "truncated_normal"}
    for path in (ROOT / "sunjax" / "kalman").glob("*.py"):
        assert not about & {part for parts in imported_by(path) for part in parts}, path


def test_only_exact_methods_ask_a_factor_for_its_interval():
    files = [x for x in (ROOT / "sunjax").rglob("*.py") if x.parent.name != "outcomes"]
    askers = [x for x in files if re.search(r"factor\.(width|with_width|truncated)", x.read_text())]
    # A lookahead's first steps are drawn exactly, and its saved window holds the intervals.
    others = {x.name for x in askers if x.parent.name not in ("exact", "closed_form")}
    assert others == {"lookahead.py"}


def test_the_manual_names_only_source_files_that_exist():
    for page in "api.md", "architecture.md", "methods.md":
        for name in re.findall(r"`(\w+/[\w/]+\.py)`", (ROOT / "docs" / page).read_text()):
            assert (ROOT / "sunjax" / name).exists() or (ROOT / name).exists(), name


def test_models_of_equal_shapes_share_one_trace():
    chex.clear_trace_counter()
    loading = jax.jit(chex.assert_max_traces(lambda model: model.F * model.outcome.cutpoints, n=1))
    for x in 1.0, 2.0:
        model = sunjax.regression([[x]], W=x, times=[x]).replace(outcome=sunjax.Ordinal([x]))
        assert loading(model) == x * x


def test_every_public_name_is_in_the_manual():
    manual = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in sunjax.__all__ if not re.search(rf"\b{name}\b", manual)] == []


def test_only_public_names_are_offered():
    assert {name for name in dir(sunjax) if name[0] != "_"} == {*sunjax.__all__, "datasets", "plot"}


@pytest.mark.parametrize("name", sorted({*sunjax.__all__} - {"datasets"}))
def test_the_source_of_a_public_name_can_be_shown(name):
    assert re.search(rf"^(class|def) {name}\b", inspect.getsource(getattr(sunjax, name)), re.M)


@pytest.mark.slow
def test_a_thread_may_outlive_the_main_one():
    script = """if True:
        import threading, sunjax
        def work():
            threading.main_thread().join()
            print(sunjax.ep_smoother(sunjax.level(0.1), [1, 0]).ok)
        threading.Thread(target=work).start()"""
    assert subprocess.check_output([sys.executable, "-c", script], cwd=ROOT).strip() == b"True"


def run_examples(page):
    scope = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(block, scope)
    return scope


@pytest.mark.slow
def test_the_readme_example():
    scope = run_examples(ROOT / "README.md")
    assert scope["result"].ok and abs(scope["value"] + 850.877) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("page", ["guide.md", "arrays.md", "batches.md"])
def test_the_manuals_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = [x for x in run_examples(ROOT / "docs" / page).values() if hasattr(x, "ok")]
    assert results and all(np.all(x.ok) for x in results)
