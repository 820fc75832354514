"""The command line, and the scripts and samples that users start from."""

import json
import re
import runpy
from pathlib import Path

import pytest

from pdeopt.cli.main import main
from tests.helpers import command

pytestmark = pytest.mark.serial
ROOT = Path(__file__).parent.parent


def test_solve_on_two_ranks(tmp_path):
    run = command(
        "solve", "control_constraints", "--set", "example=1a", "--output", tmp_path, ranks=2
    )
    assert run.returncode == 0, run.stderr
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["objective"] == pytest.approx(0.0419071151, abs=1e-10)
    assert run.stdout.count("level 0 step") == summary["iterations"] == 3
    assert (tmp_path / "solution.png").exists()
    assert (tmp_path / "fields.xdmf").exists()


def test_bad_input_is_reported_once_on_two_ranks():
    run = command("solve", "distributed_control", "--mesh", "nowhere.msh", ranks=2)
    assert run.returncode == 2
    assert run.stderr.count("no such file") == 1


def test_no_convergence_keeps_the_last_iterate(tmp_path, capsys):
    arguments = ["solve", "distributed_control", "--cells", "8", "--max-iterations", "1"]
    assert main([*arguments, "--output", str(tmp_path)]) == 1
    assert "max_iterations" in capsys.readouterr().err
    assert json.loads((tmp_path / "summary.json").read_text())["converged"] is False


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve nothing", "neither a Python file nor a shipped problem"),
        ("solve distributed_control --set beta=1", "no parameter 'beta'"),
        ("solve distributed_control --set alpha=exit()", "must be a number"),
        ("solve distributed_control --set alpha", "NAME=VALUE"),
        ("solve distributed_control --cells 0", "positive integer"),
        ("solve distributed_control --refine -1", "a count"),
        ("solve plate_heating --cells 8", "mesh of its own"),
        (f"solve distributed_control --output {__file__}/out", "Cannot write"),
    ],
)
def test_bad_input(arguments, message, capsys):
    assert main(arguments.split()) == 2
    assert message in capsys.readouterr().err


def test_list_and_check(capsys):
    assert main(["list"]) == 0
    assert "distributed_control" in capsys.readouterr().out
    assert main(["check", "semilinear_control", "--cells", "8"]) == 0
    assert re.search(r"rate +2\.0\d +(2\.9|3\.0)\d", capsys.readouterr().out)


def test_a_problem_file_runs_as_a_script(capsys):
    runpy.run_path(str(ROOT / "problems" / "distributed_control.py"), run_name="__main__")
    assert "objective 0.3635" in capsys.readouterr().out


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_the_samples_of_a_page_run(page, tmp_path, monkeypatch):
    """A page's samples go on from the README's, and the results that they make are converged."""
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for source in dict.fromkeys([ROOT / "README.md", page]):
        for sample in re.findall(r"```python\n(.*?)```", source.read_text(), re.DOTALL):
            exec(sample, namespace)
    assert namespace["result"].converged
