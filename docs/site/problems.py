"""A page for each problem, made from its file.

The docstring is Markdown. Its indented lines are formulas, and its first `pdeopt solve` command is
the one that draws the picture.
"""

import ast
import re
from pathlib import Path

from docs.site.formulas import as_latex

ROOT = Path(__file__).parent.parent.parent


def problem_files() -> list[Path]:
    """Those with a mesh, and then those without."""
    return sorted(ROOT.glob("problems/**/[!_]*.py"), key=lambda x: (len(x.parts), x.name))


def page(path: Path) -> str:
    """The model, the optimality system, what to expect, the picture and the code."""
    source = path.read_text(encoding="utf-8")
    module = ast.parse(source)
    headline, _, text = (ast.get_docstring(module) or "").partition("\n")
    code = "\n".join(source.splitlines()[module.body[0].end_lineno :]).strip()
    parts = [f"# {path.stem}", headline, "## The model", re.sub(r"(?m)^    \S.*", _typeset, text)]
    if (ROOT / "docs" / "pictures" / f"{path.stem}.png").exists():
        parts.append(f"![The solution of {path.stem}](../pictures/{path.stem}.png)")
    parts += ["## The code", f"This is `{path.relative_to(ROOT)}`."]
    if path.parent.name == "problems":
        parts[-1] += f" `pdeopt copy {path.stem}` gives you a copy, with its mesh and data."
    return "\n\n".join([*parts, f"```python\n{code}\n```\n"])


def _typeset(line: re.Match[str]) -> str:
    rows = re.split(r"  (?=subject to)", line[0].strip())
    return "".join(f"\n```math\n{as_latex(row)}\n```\n" for row in rows)
