"""A Sphinx extension that shows each example in the gallery with its notebook's last plot."""

import re
from pathlib import Path

import nbformat
from sphinx.application import Sphinx

ENTRY = re.compile(r"^- \[(?P<title>.*?)\]\((?P<notebook>.*?\.ipynb)\)", re.MULTILINE)


def last_plot(notebook: Path) -> str:
    """A PNG file in base64."""
    cells = nbformat.read(notebook, as_version=4).cells
    outputs = [output.get("data", {}) for cell in cells for output in cell.get("outputs", [])]
    return [data["image/png"] for data in outputs if "image/png" in data][-1].replace("\n", "")


def add_plots(app: Sphinx, page: str, source: list[str]) -> None:
    def with_plot(entry: re.Match[str]) -> str:
        plot = last_plot(Path(app.confdir) / entry["notebook"])
        return f"- [![](data:image/png;base64,{plot}){entry['title']}]({entry['notebook']})"

    if page == "docs/gallery":
        source[0] = ENTRY.sub(with_plot, source[0])


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", add_plots)
    return {"parallel_read_safe": True}
