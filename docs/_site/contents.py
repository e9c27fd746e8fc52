"""A Sphinx extension that makes the README the front page, and gives it the site's contents.

The contents stand here so that the README stays plain Markdown.
"""

import shutil
from pathlib import Path

from sphinx.application import Sphinx

SECTIONS = {
    "Tutorials": ["notebooks/*"],
    "Learn": ["docs/methods", "docs/gallery"],
    "With arrays": [
        "docs/models",
        "docs/inference",
        "docs/streams",
        "docs/fitting",
        "docs/batches",
    ],
    "With data frames": [
        "docs/reports",
        "docs/formulas",
        "docs/frames",
        "docs/series",
        "docs/ratings",
    ],
    "Look up": [
        "docs/api",
        "docs/warnings",
        "docs/limits",
        "docs/benchmarks",
        "CHANGELOG",
        "docs/architecture",
    ],
}


def hidden_toctree(pages: list[str], caption: str = "") -> str:
    """Markdown that puts these pages in the side bar."""
    options = [":hidden:", ":glob:", *([f":caption: {caption}"] if caption else [])]
    return "\n".join(["", "```{toctree}", *options, "", *pages, "```", ""])


def add_contents(app: Sphinx, page: str, source: list[str]) -> None:
    if page == "README":
        source[0] += "".join(hidden_toctree(pages, name) for name, pages in SECTIONS.items())
    if page == "docs/gallery":
        source[0] += hidden_toctree(["/notebooks/examples/*"])


def copy_front_page(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir) / "README.html", Path(app.outdir) / "index.html")


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", add_contents)
    app.connect("build-finished", copy_front_page)
    return {"parallel_read_safe": True}
