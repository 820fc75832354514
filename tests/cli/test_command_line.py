"""The command line, called within the test's own ranks."""

import csv
import json
import re
import sys

import pytest

from pdeopt.cli.main import main
from tests.helpers import COMM, written


@pytest.fixture
def run(capfd, shared_path, monkeypatch):
    """Runs a command line in the shared folder. Gives its status and what rank 0 printed."""
    monkeypatch.chdir(shared_path)

    def run(line):
        status, printed = main(line.split()), capfd.readouterr()
        assert COMM.rank == 0 or printed == ("", "")
        return status, COMM.bcast(printed.out + printed.err)

    return run


def summary(folder):
    content = json.loads((folder / "summary.json").read_text())
    COMM.barrier()
    return content


def test_solve(run, shared_path):
    status, text = run("solve control_constraints --set example=1a --output out")
    assert status == 0
    assert summary(shared_path / "out")["objective"] == pytest.approx(0.0419071151, abs=1e-10)
    assert text.count("level 0 step") == 3
    assert {path.name for path in (shared_path / "out").iterdir()} == {
        *("summary.json", "result.npz", "fields.xdmf", "fields.h5"),
        *("solution.png", "convergence.png", "checkpoint-level00-0001.npz"),
    }


@pytest.fixture
def no_pictures(monkeypatch):
    for name in ("plot", "plot_convergence"):
        monkeypatch.setattr(f"pdeopt.Result.{name}", lambda *_: None)


@pytest.mark.usefixtures("no_pictures")
def test_a_finished_result_is_set_aside_unless_it_is_to_be_overwritten(run, shared_path):
    line, out = "solve distributed_control --cells 4 --output out --set alpha=", shared_path / "out"
    assert run(f"{line}1")[0] == 0
    assert "now in out/previous-1" in run(f"{line}2")[1]
    assert run(f"{line}3 --overwrite")[0] == run(f"{line}3 --resume")[0] == 0
    assert run(f"{line}3 --resume --refine 1")[0] == 0
    folders = [*sorted(out.glob("previous-*")), out]
    found = [(s["parameters"]["alpha"], len(s["levels"])) for s in map(summary, folders)]
    assert found == [(1, 0), (3, 0), (3, 1)]


@pytest.mark.usefixtures("no_pictures")
def test_the_time_limit_and_the_step_limit_lose_nothing(run, shared_path):
    line = "solve distributed_control --cells 8 --output out --resume"
    status, text = run(f"{line} --time-limit 0:00:00")
    assert (status, text.count(" step "), "Go on with --resume" in text) == (3, 1, True)
    assert run(f"{line} --max-iterations 2")[0] == 1
    assert summary(shared_path / "out")["converged"] is False
    status, text = run(line)
    assert (status, "step   1" in text) == (0, False)
    assert summary(shared_path / "out")["converged"] is True


@pytest.mark.usefixtures("no_pictures")
def test_study_and_sweep(run, shared_path):
    status, text = run("study obstacle --cells 8 --refine 2 --output out")
    assert (status, "against the exact solution" in text) == (0, True)
    assert (shared_path / "out" / "study.png").read_bytes().startswith(b"\x89PNG")
    assert run("study distributed_control --cells 4 --sweep alpha=1e-2,1e-3 --output out")[0] == 0
    rows = csv.DictReader((shared_path / "out" / "study.csv").read_text().splitlines())
    assert [(row["parameter"], row["value"]) for row in rows] == [
        ("alpha", "0.01"),
        ("alpha", "0.001"),
    ]


def test_adapt(run):
    status, text = run("solve distributed_control --cells 4 --adapt --refine 2")
    assert (status, "level 2 step" in text, "error estimate is" in text) == (0, True, True)


def test_a_copied_problem_brings_its_mesh(run):
    assert run("copy plate_heating work/mine.py")[0] == 0
    assert re.search(r"heaters.*sensor", run("mesh work/plate.msh")[1], re.DOTALL)
    assert run("solve work/mine.py --set max_power=80")[0] == 0
    assert run("copy plate_heating work/mine.py") == (
        2,
        "pdeopt: work/mine.py exists already. Name another file or folder.\n",
    )


def test_options_reach_petsc(run):
    line = "solve distributed_control --cells 4 --linear-solver multigrid"
    status, text = run(f"{line} -pc_type none -pdeopt_ksp_max_it 2")
    assert (status, "did not converge in 2 iterations" in text) == (1, True)


def test_values_are_never_evaluated(run, shared_path):
    source = "def build(domain, word=None):\n    raise ValueError(repr(word))\n"
    written(shared_path / "echo.py", source)
    assert "ValueError: 'exit(7)'" in run("solve echo.py --cells 2 --set word=exit(7)")[1]


@pytest.mark.serial
def test_a_terminal_keeps_one_line_a_level(run, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    status, text = run("solve distributed_control --cells 4 --refine 1")
    kept = re.findall(r"\x1b\[2Klevel \d step[^\r\x1b]*direct\n", text)
    assert (status, len(kept)) == (0, 2)


@pytest.mark.serial
def test_the_terminal_that_a_launcher_lends_gets_a_plain_log(run, monkeypatch):
    line = "solve distributed_control --cells 4 --refine 1"
    plain = run(line)
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert run(line) == plain


@pytest.mark.serial
def test_list_check_and_help(run, capfd):
    assert "distributed_control" in run("list")[1]
    assert re.search(r"rate +2\.0\d +(2\.9|3\.0)\d", run("check semilinear_control --cells 8")[1])
    with pytest.raises(SystemExit):
        main(["study", "--help"])
    assert "examples:\n  pdeopt study" in capfd.readouterr().out
