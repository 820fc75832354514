"""The reference: a page for each public name, from its docstring."""

import inspect
import re
from typing import Any

from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx

import pdeopt

_TOPICS = {
    "domain": "Domains and meshes",
    "model": "The problem",
    "workflows": "Solves and studies",
    "output": "Results",
    "errors": "Errors",
}
_MENTION = re.compile(rf"(?:pdeopt\.)?({'|'.join(pdeopt.__all__)})s?(\(.*\))?")


def overview() -> str:
    """A table of the names for each topic."""
    tables = {
        topic: [f"## {title}\n", "| Name | Is |", "|---|---|"] for topic, title in _TOPICS.items()
    }
    for name in pdeopt.__all__:
        item = getattr(pdeopt, name)
        summary = re.split(r"(?<=\.)\s", item.__doc__)[0].replace("|", r"\|")
        tables[item.__module__.split(".")[1]].append(f"| `{name}` | {summary} |")
    return "\n\n".join("\n".join(rows) for rows in tables.values())


def document(name: str) -> str:
    """The name of a page. Some file systems cannot tell `Sensitivity` from `sensitivity`."""
    return f"reference/{'class' if name[0].isupper() else 'function'}-{name}"


def page(name: str) -> str:
    """That of a public name, with the class of what it returns if that is not public."""
    item = getattr(pdeopt, name)
    if inspect.isclass(item):
        directives = f".. autoclass:: pdeopt.{name}\n   :members:\n   :exclude-members: data"
    else:
        directives = f".. autofunction:: pdeopt.{name}"
        returned = inspect.signature(item).return_annotation
        is_own = inspect.isclass(returned) and returned.__module__.startswith("pdeopt.")
        if is_own and returned.__name__ not in pdeopt.__all__:
            path = f"{returned.__module__}.{returned.__name__}"
            directives += f"\n\nIt returns this:\n\n.. autoclass:: {path}\n   :members:"
    return f"# {name}\n\n```{{eval-rst}}\n{directives}\n```\n"


def shorten_signature(
    app: Sphinx, kind: str, name: str, item: Any, options: Any, signature: str | None, _: Any
) -> tuple[str, None] | None:
    """Name the default communicator. Hide how results are made, since users only receive them."""
    is_received = kind == "class" and item.__module__.split(".")[1] in ("output", "workflows")
    if not signature:
        return None
    if is_received or kind == "exception":
        return "", None
    return re.sub(r"<mpi4py.*?>", "MPI.COMM_WORLD", signature), None


def adapt_docstring(app: Sphinx, kind: str, name: str, item: Any, _: Any, lines: list[str]) -> None:
    """Escape what reStructuredText would misread: the bars of |u|, and the s after `Bound`s."""

    def escaped(found: re.Match[str]) -> str:
        return r"\|" if found[0] == "|" else found[0] + r"\ " * bool(found[1])

    lines[:] = [re.sub(r"`[^`]*`(?=(\w)?)|\|", escaped, line) for line in lines]


def link_names(app: Sphinx, doctree: nodes.document) -> None:
    """Link each public name in code font to its page."""
    for node in list(doctree.findall(nodes.literal)):
        mention = _MENTION.fullmatch(node.astext())
        is_free = not isinstance(node.parent, nodes.title | nodes.reference | pending_xref)
        if mention and is_free and app.env.docname != document(mention[1]):
            target = {"refdomain": "py", "reftype": "obj", "reftarget": f"pdeopt.{mention[1]}"}
            node.replace_self(pending_xref("", node.deepcopy(), **target))
