import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import sunjax

ROOT = Path(__file__).parent.parent
LAYERS = "runtime gaussian model observations sun simulation components ep exact filters learning"
LAYERS = [*LAYERS.split(), "summaries", "batch", "storage", "datasets", "plot", "demo"]


def test_importing_starts_no_backend_and_no_optional_package():
    script = (
        "import sys, sunjax, jax._src.xla_bridge as bridge;"
        "assert not bridge.backends_are_initialized();"
        "assert not {'matplotlib', 'pandas'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)


def test_imports_point_down():
    for path in (ROOT / "sunjax").rglob("[!_]*.py"):
        own = path.relative_to(ROOT / "sunjax").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("sunjax."):
                assert LAYERS.index(node.module.split(".")[1]) <= LAYERS.index(own), path


def test_every_public_name_is_in_the_manual():
    manual = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in sunjax.__all__ if not re.search(rf"\b{name}\b", manual)] == []


def test_only_public_names_are_offered():
    assert {name for name in dir(sunjax) if name[0] != "_"} == {*sunjax.__all__, "datasets", "plot"}


def run_examples(page):
    scope = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(block, scope)
    return scope


def test_the_readme_example():
    scope = run_examples(ROOT / "README.md")
    assert scope["result"].ok and abs(scope["result"].log_likelihood + 850.877) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("page", ["guide.md", "batches.md"])
def test_the_manuals_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = [x for x in run_examples(ROOT / "docs" / page).values() if hasattr(x, "ok")]
    assert results and all(x.ok.all() for x in results)
