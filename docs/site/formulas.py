"""Formulas as MathML, which browsers typeset without scripts and without a network."""

import re
import unicodedata

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.writers.html5 import HTML5Translator

_SYMBOLS = {
    "½": r"\tfrac{1}{2}",
    "‖": r"\Vert",
    "≤": r"\le",
    "≥": r"\ge",
    "∫": r"\int",
    "Σ": r"\sum",
    "∇": r"\nabla",
    "∂": r"\partial",
    "·": r"\cdot",
    "×": r"\times",
    "−": "-",
    "{": r"\{",
    "}": r"\}",
}
_FUNCTIONS = "clip|cos|det|div|exp|ln|max|min|shrink|sign|sin|Re"
_RULES = {
    r"\((?P<top>\w)/(?P<bottom>\d)\)": lambda m: rf"\tfrac{{{m['top']}}}{{{m['bottom']}}}",
    r"(?P<base>\w)̃": lambda m: rf"\tilde{{{m['base']}}}",
    r"_(?P<index>[A-Za-z]+|\d)": lambda m: rf"_{{\text{{{m['index']}}}}}",
    r"\^\((?P<power>.*?)\)": lambda m: f"^{{{m['power']}}}",
    r"[₀-₉ᵢⱼₖₙₜ₌₋₊]+": lambda m: f"_{{{unicodedata.normalize('NFKC', m[0])}}}",
    r"[⁰¹²³⁴-⁹⁻ᵀᵐⁿᵏ]+": lambda m: f"^{{{unicodedata.normalize('NFKC', m[0])}}}",
    r" d(?P<variable>[xst])\b": lambda m: rf"\,\text{{d}}{m['variable']}",
    rf"(?P<function>{_FUNCTIONS})(?![a-z])(?P<gap> ?)": lambda m: (
        rf"\,\text{{{m['function']}}}" + r"\," * len(m["gap"])
    ),
    r"[A-Za-z]{2,}( [A-Za-z]{2,})*": lambda m: rf"\;\text{{{m[0]}}}\;",
    r"  +": lambda _: r"\quad ",
    "|".join(map(re.escape, _SYMBOLS)): lambda m: f"{_SYMBOLS[m[0]]} ",
}


def visit(translator: HTML5Translator, node: nodes.Element) -> None:
    """Write a formula in LaTeX as MathML."""
    is_block = isinstance(node, nodes.math_block)
    mathml = convert(node.astext(), display="block" if is_block else "inline")
    # Browsers would stretch each bracket to the tallest symbol of its line.
    mathml = re.sub(r"<mo>(&#x0007C;|&#x02016;)", r'<mo stretchy="false">\1', mathml)
    translator.body.append(f'<div class="formula">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def as_latex(line: str) -> str:
    """A formula that is written as plain text, as docstrings have them."""

    def translated(token: re.Match[str]) -> str:
        found = ((re.fullmatch(pattern, token[0]), write) for pattern, write in _RULES.items())
        return next(write(match) for match, write in found if match)

    return re.sub("|".join(_RULES), translated, line.strip())
