"""The manual's site. `make docs` itself fails on a link that leads nowhere."""

import os
import re
import shutil
import subprocess
import sys

import pytest

import pdeopt
from docs.site.formulas import as_latex
from pdeopt.cli.shipped import shipped_problems
from tests.helpers import ROOT

pytestmark = pytest.mark.serial


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("(α/2)‖u - u_d‖²", r"\tfrac{α}{2}\Vert u - u_{\text{d}}\Vert ^{2}"),
        ("∫ F⁻ᵀ x₁² dx", r"\int  F^{−T} x_{1}^{2}\,\text{d}x"),
        ("y ≤ 0 in the middle,  r^(2/3)", r"y \le  0 \;\text{in the middle},\quad r^{2/3}"),
        ("min(p, minute)", r"\,\text{min}(p, \;\text{minute}\;)"),
    ],
)
def test_formulas_in_plain_text(text, latex):
    assert as_latex(text) == latex


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    subprocess.run([sys.executable, "-m", "sphinx", "-qW", ROOT / "docs", folder], check=True)
    return folder


@pytest.mark.slow
def test_the_site_is_whole_and_needs_no_network(site):
    index = (site / "searchindex.js").read_text()
    assert all(f'"pdeopt.{name}"' in index for name in pdeopt.__all__)
    for name in shipped_problems():
        page = (site / "gallery" / f"{name}.html").read_text()
        assert all(part in page for part in ("<math", f"{name}.png", "optimality-system", "build"))
    for path in site.rglob("*.html"):
        page = path.read_text()
        loaded = re.findall(r'<(?:img|script|link)\b[^>]*\b(?:src|href)="([^"?#]+)', page)
        assert all((path.parent / target).is_file() for target in loaded), path.name
        # Sphinx takes what comes before a colon in a property's first line for its type.
        assert ">Type<" not in page, path.name
        # A command that the converter does not know stays in the formula.
        assert not any("\\" in formula for formula in re.findall("<math.*?</math>", page)), (
            path.name
        )


@pytest.mark.slow
def test_each_link_within_the_site_has_its_target(site):
    pages = {path.resolve(): path.read_text() for path in site.rglob("*.html")}
    for path, page in pages.items():
        for name, anchor in re.findall(r'<a\b[^>]*\bhref="(?!https?:)([^"#]*)#?([^"]*)"', page):
            target = (path.parent / name).resolve() if name else path
            assert target.is_file(), (path.name, name)
            assert not anchor or f'id="{anchor}"' in pages[target], (path.name, name, anchor)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="It needs Chromium.")
def test_the_search_works_from_the_disk(site, tmp_path):
    flags = "--headless --disable-gpu --disable-background-networking --disable-component-update"
    flags += " --virtual-time-budget=5000 --dump-dom" + " --no-sandbox" * (os.geteuid() == 0)
    address = f"{(site / 'search.html').as_uri()}?q=hanging+node"
    words = ["chromium", *flags.split(), f"--user-data-dir={tmp_path}", address]
    page = subprocess.check_output(words, text=True, timeout=120)
    assert 'href="meshes.html' in page.partition('id="search-results"')[2]
