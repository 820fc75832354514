"""The Sphinx extension that makes a site of the Markdown pages, the problems and the docstrings."""

from sphinx.application import Sphinx

from docs.site import formulas, pages, reference


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the parts."""
    app.add_html_math_renderer("mathml", (formulas.visit, None), (formulas.visit, None))
    app.connect("builder-inited", pages.generate)
    app.connect("source-read", pages.adapt)
    app.connect("autodoc-process-signature", reference.shorten_signature)
    app.connect("autodoc-process-docstring", reference.adapt_docstring, priority=100)
    app.connect("doctree-read", reference.link_names)
    return {"parallel_read_safe": True}
