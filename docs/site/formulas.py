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
# What TeX knows and browsers do not: bars need no space, a sign is no difference, Δ is upright.
_REFINEMENTS = {
    r"<mo[^>]*>(&#x0(007C|2016|002F|002E);)": r'<mo stretchy="false" lspace="0" rspace="0">\1',
    r'((?:"1em" />|(?:&#x0003D;|&#x00028;|&#x0002C;)</mo>)<mo)(>&#x02212;)': r'\1 form="prefix"\2',
    r"<mi>(Δ|Ω|&#x00394;|&#x003A9;)": r'<mi mathvariant="normal">\1',
    r"<m[oi]>(&#x02207;|&#x02202;)</m[oi]>": r'<mi mathvariant="normal">\1</mi>',
}


def visit(translator: HTML5Translator, node: nodes.Element) -> None:
    """Write a formula in LaTeX as MathML."""
    is_block = isinstance(node, nodes.math_block)
    mathml = convert(node.astext(), display="block" if is_block else "inline")
    for pattern, replacement in _REFINEMENTS.items():
        mathml = re.sub(pattern, replacement, mathml)
    translator.body.append(f'<div class="formula">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def as_latex(line: str) -> str:
    """A formula that is written as plain text, as docstrings have them."""

    def translated(token: re.Match[str]) -> str:
        found = ((re.fullmatch(pattern, token[0]), write) for pattern, write in _RULES.items())
        return next(write(match) for match, write in found if match)

    latex = re.sub("|".join(_RULES), translated, line.strip())
    return re.sub(r"\\;(?=[,.])", "", latex)
