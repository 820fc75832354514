"""The scripts and samples that users start from."""

import contextlib
import os
import re
import runpy
import shlex
import subprocess
import sys
import time
from decimal import Decimal
from pathlib import Path

import pytest

import pdeopt
from pdeopt.cli.main import main
from pdeopt.cli.problem_file import ProblemFile
from pdeopt.cli.shipped import copy_problem, shipped_problems
from testbed.processes import command
from tests.helpers import ROOT
from tools import site_venv

pytestmark = pytest.mark.serial
# `make docs` writes index.md.
PAGES = [ROOT / "README.md", *sorted(set(ROOT.glob("docs/*.md")) - {ROOT / "docs" / "index.md"})]
# Nearly all the time goes into compiling forms.
SLOW_PAGES = ("meshes", "migrating", "solving", "studies")
QUICK_PROBLEMS = ("distributed_control", "plate_heating", "state_constraints", "sparse_control")


def test_a_problem_file_runs_as_a_script(capsys):
    runpy.run_path(str(ROOT / "problems" / "distributed_control.py"), run_name="__main__")
    assert "objective 0.3635" in capsys.readouterr().out


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem in SLOW_PAGES))
        for page in PAGES
        if "```python" in page.read_text()
    ],
)
def test_the_samples_of_a_page_run(page, tmp_path, monkeypatch):
    """A page's samples go on from the README's, and the results that they make are converged."""
    monkeypatch.chdir(tmp_path)
    copy_problem("plate_heating", tmp_path)
    namespace = {}
    for source in dict.fromkeys([ROOT / "README.md", page]):
        for sample in re.findall(r"```python\n(.*?)```", source.read_text(), re.DOTALL):
            exec(sample, namespace)
    assert namespace["result"].converged


def commands_of(page):
    blocks = "".join(re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL))
    return re.findall(r"(?m)^(?:mpirun -n (\d) )?pdeopt ([^#\n]*)", blocks)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(commands_of, PAGES)), ids=lambda p: p.name)
def test_the_commands_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text()
    if "pdeopt copy plate_heating\n" not in text:
        copy_problem("plate_heating", tmp_path)
    for name, code in re.findall(r"Put this into `(.*?)`.*?```python\n(.*?)```", text, re.DOTALL):
        Path(name).write_text(code)
    for ranks, arguments in commands_of(page):
        run = command(*shlex.split(arguments), ranks=int(ranks or 1))
        assert run.returncode == 0, (arguments, run.stderr)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("problems/**/[!_]*.py")), ids=lambda p: p.stem)
def test_a_problem_gives_what_its_page_says(path, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    text = " ".join(runpy.run_path(str(path), run_name="__main__")["__doc__"].split())
    assert capfd.readouterr().out
    promises = r"`pdeopt (solve [^`]*)`(?: gives the objective ([\w.+-]*\w))?"
    promised = re.findall(promises, text)
    assert promised or path.stem not in shipped_problems()
    for arguments, number in promised:
        assert main(arguments.split()) == 0
        found = re.search(r"Converged.*objective (\S+),", capfd.readouterr().out)[1]
        if number:
            last_digit = 10.0 ** Decimal(number).as_tuple().exponent
            assert float(found) == pytest.approx(float(number), abs=0.6 * last_digit)


def test_the_pages_link_to_what_exists():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.is_file(), (page.name, target)
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE) if anchor else []
            assert anchor in ["", *(h.lower().replace(" ", "-") for h in headings)], (
                page.name,
                anchor,
            )


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=[pytest.mark.slow] * (x not in QUICK_PROBLEMS))
        for x in shipped_problems()
    ],
)
def test_changing_a_number_of_a_shipped_problem_compiles_nothing(name, monkeypatch):
    def started(assignments):
        source = ProblemFile(name, assignments)
        try:
            domain = source.domain(None, None, 2)
        except pdeopt.ProblemError:  # It has a mesh of its own.
            domain = source.domain(None, None, None)
        with contextlib.suppress(pdeopt.ConvergenceError):
            pdeopt.solve(source.build(domain), max_iterations=1)
        return source.parameters

    numbers = {key: value for key, value in started([]).items() if isinstance(value, float)}
    compiled = []
    monkeypatch.setattr(
        "ffcx.codegeneration.jit._compile_objects", lambda *a, **_: compiled.append(a)
    )
    unseen = 1 + time.time() % 1 / 10  # No earlier run can have left these forms in the cache.
    started([f"{key}={unseen * (value or 1e-3)}" for key, value in numbers.items()])
    assert not compiled


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_package_runs_outside_the_checkout(source, tmp_path):
    def run(*words):
        environment = {"PATH": f"{tmp_path / 'env' / 'bin'}{os.pathsep}{os.environ['PATH']}"}
        environment = {**os.environ, **environment, "PYTHONPATH": ""}
        options = {"cwd": tmp_path, "env": environment, "text": True, "timeout": 500}
        return subprocess.check_output(list(map(str, words)), **options)

    site_venv.create(tmp_path / "env")
    location = f"git+file://localhost{ROOT}"
    if source == "wheel":
        run(sys.executable, "-m", "build", ROOT, "--outdir", "dist")  # By way of the sdist.
        location = next(tmp_path.glob("dist/*.whl")).as_uri()
    run("pip", "install", "-q", f"pdeopt @ {location}")
    assert str(tmp_path) in run("python", "-c", "import pdeopt; print(pdeopt.__file__)")
    assert list(tmp_path.glob("env/lib/*/site-packages/pdeopt/py.typed"))
    for launcher in ([], ["mpirun", "-n", 2]):
        assert "objective 0.36" in run(*launcher, "pdeopt", "solve", "distributed_control")
    assert "Converged" in run("pdeopt", "solve", "plate_heating")
    run("pdeopt", "study", "distributed_control", "--cells", 8, "--refine", 2, "--output", "out")
    assert {"study.csv", "study.png"} <= {path.name for path in (tmp_path / "out").iterdir()}
