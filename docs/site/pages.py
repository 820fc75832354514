"""The pages that only the site has, and what the others need to be a part of it."""

import os
import re
from pathlib import Path

from sphinx.application import Sphinx

import pdeopt
from docs.site import problems, reference

DOCS = problems.ROOT / "docs"


def generate(app: Sphinx) -> None:
    """Write the front page, and one for each problem and public name. Git ignores them."""
    pages = {DOCS / "index.md": _front_page()}
    pages |= {DOCS / "gallery" / f"{x.stem}.md": problems.page(x) for x in problems.problem_files()}
    pages |= {DOCS / f"{reference.document(x)}.md": reference.page(x) for x in pdeopt.__all__}
    for old in {*DOCS.glob("gallery/*.md"), *DOCS.glob("reference/*.md")} - set(pages):
        old.unlink()
    for path, text in pages.items():
        path.parent.mkdir(exist_ok=True)
        path.write_text(text, encoding="utf-8")


def adapt(app: Sphinx, name: str, source: list[str]) -> None:
    """Lead links to a problem's file to its page, and add the pages below this one."""
    gallery = os.path.relpath("gallery", Path(name).parent)
    source[0] = re.sub(r"\]\([./]*problems/(?:\w+/)?(\w+)\.py\)", rf"]({gallery}/\1.md)", source[0])
    source[0] = source[0].replace("](../README.md", "](index.md")
    if name == "reference":
        source[0] += f"\n{reference.overview()}\n"
    if name in ("gallery", "reference"):
        source[0] += _contents([f"{name}/*"])


def _front_page() -> str:
    """The README. Its table of the manual gives the order of the pages."""
    text = (problems.ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    listed = re.findall(r"(?m)^\| \[[^]]*\]\(([\w-]+)\.md\)", text)
    others = sorted({page.stem for page in DOCS.glob("*.md")} - {"index", *listed})
    return text.replace("](LICENSE)", "](../LICENSE)") + _contents(listed + others)


def _contents(names: list[str]) -> str:
    return "\n```{toctree}\n:hidden:\n:glob:\n\n" + "\n".join(names) + "\n```\n"
