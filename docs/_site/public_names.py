"""A Sphinx extension that links each public name to its page, and each page to its source."""

import inspect

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

import sunjax

# These are also methods of a report, or an argument. So they link only when written as `sunjax.x`.
AMBIGUOUS = {"level", *dir(sunjax.Analysis)}


def link_names(app: Sphinx, page: nodes.document) -> None:
    """Make a link of each piece of inline code that is a public name, or an attribute of one."""
    for code in list(page.findall(nodes.literal)):
        text = code.astext()
        name = text.removeprefix("sunjax.")
        is_public = name.split(".")[0] in [*sunjax.__all__, "plot"] and text not in AMBIGUOUS
        is_linked = isinstance(code.parent, nodes.reference | addnodes.pending_xref)
        if is_public and not is_linked:
            link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=f"sunjax.{name}")
            code.replace_self(link)
            link += code


def source_module(app: Sphinx, module: str, attribute: str) -> str | None:
    """The module that defines a name. Its `__module__` is "sunjax", for the sake of pickles."""
    item = getattr(sunjax, attribute.split(".")[0], None)
    if module != "sunjax" or not inspect.isfunction(item):
        return None
    return inspect.unwrap(item).__globals__["__name__"]


def skip_fields(app: Sphinx, kind: str, name: str, item: object, *_: object) -> bool | None:
    """A named tuple's docstring explains its fields, so their own stock docstrings are left out."""
    return True if str(item.__doc__).startswith("Alias for field number") else None


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("doctree-read", link_names)
    app.connect("viewcode-follow-imported", source_module, priority=100)
    app.connect("autodoc-skip-member", skip_fields, priority=100)
    return {"parallel_read_safe": True}
