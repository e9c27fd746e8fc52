import ast
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import chex
import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import sunjax

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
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
    for page in PAGES:
        for name in re.findall(r"`(\w+/[\w/]+\.py)`", page.read_text()):
            assert (ROOT / "sunjax" / name).exists() or (ROOT / name).exists(), name


def test_the_manual_quotes_only_warnings_that_the_source_gives():
    trees = (ast.parse(path.read_text()) for path in (ROOT / "sunjax").rglob("*.py"))
    constants = (x.value for tree in trees for x in ast.walk(tree) if isinstance(x, ast.Constant))
    texts = "\n".join(x for x in constants if isinstance(x, str))
    quoted = re.findall(r"^\*\*(.+)\*\*\\$", (ROOT / "docs" / "warnings.md").read_text(), re.M)
    longest_parts = [max(message.split("…"), key=len).strip(" .,") for message in quoted]
    assert len(quoted) > 50 and [x for x in longest_parts if x not in texts] == []


def test_models_of_equal_shapes_share_one_trace():
    chex.clear_trace_counter()
    loading = jax.jit(chex.assert_max_traces(lambda model: model.F * model.outcome.cutpoints, n=1))
    for x in 1.0, 2.0:
        model = sunjax.regression([[x]], W=x, times=[x]).replace(outcome=sunjax.Ordinal([x]))
        assert loading(model) == x * x


def test_every_public_name_is_in_the_reference():
    manual = (ROOT / "docs" / "api.md").read_text()
    names = {*sunjax.__all__, *(f"plot.{name}" for name in sunjax.plot.__all__)} - {"datasets"}
    assert names <= set(re.findall(r"^   ([\w.]+)$", manual, re.M))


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


def test_no_example_hides_from_these_tests():
    languages = {x for page in PAGES for x in re.findall(r"^```(\S+)", page.read_text(), re.M)}
    assert languages <= {"python", "sh", "text", "{eval-rst}"}


def check_readme(scope):
    assert abs(scope["runs"].log_likelihood.mean() + 850.87) < 1
    assert abs(scope["slope"](scope["log_W"])) < 0.01 and 0.002 < np.exp(scope["log_W"]) < 0.004


def check_fitting(scope):
    best = sunjax.fit(scope["key"], scope["build"], -4.0, scope["years"], panel=True)
    assert abs(scope["log_W"] - best.params) < 0.05


def check_models(scope):
    assert abs(scope["mean"] - np.sin(scope["grid"]))[scope["grid"] < 19].max() < 0.4


def check_series(scope):
    ahead = scope["result"].forecast(7).loc["a"]["mean"]
    assert ahead["2024-12-24"] - ahead["2024-12-25"] > 20


def check_streams(scope):
    assert (scope["chosen"][100:] == 2).mean() > 0.8


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [x for x in PAGES if "```python" in x.read_text()], ids=lambda page: page.stem
)
def test_the_manuals_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = run_examples(page)
    plt.close("all")
    results = [x for x in scope.values() if hasattr(x, "ok")]
    assert results and all(np.all(x.ok) for x in results)
    if f"check_{page.stem.lower()}" in globals():
        globals()[f"check_{page.stem.lower()}"](scope)
