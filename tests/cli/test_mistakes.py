"""Mistakes that users make. Each ends the command with its cause, a remedy, and status 1 or 2."""

import re
from typing import NamedTuple

import pytest

from pdeopt.cli.main import main
from tests.helpers import COMM, written

pytestmark = [pytest.mark.timeout(300), pytest.mark.two_ranks]

PROBLEM = """\
import pdeopt
import ufl
from dolfinx import fem


def build(domain, alpha=1e-2):
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    dx = domain.lumped_dx
    objective = ((y - 1) ** 2 + fem.Constant(domain.mesh, alpha) * u**2) * dx
    equation = ufl.inner(ufl.grad(y), ufl.grad(v)) * domain.dx - u * v * dx
    bcs, constraints = [pdeopt.Dirichlet(y, 0.0)], [pdeopt.Bounds(u, upper=1.0)]
    pass
    return pdeopt.Problem(
        domain, state=y, control=u, objective=objective, equation=equation, bcs=bcs,
        constraints=constraints,
    )
"""


class Mistake(NamedTuple):
    cause: str
    remedy: str
    line: str = "pass"
    flags: str = "--cells 4"
    status: int = 2


MISTAKES = {
    "syntax error": Mistake("SyntaxError", "Correct it here.*line 13", "y = = 1"),
    "misspelt name": Mistake("NameError.*alfa", "Correct it here.*line 13", "print(alfa)"),
    "exit in build": Mistake("SystemExit", "Correct it here", "raise SystemExit(0)"),
    "no return": Mistake("build must", "return a Problem", "return"),
    "own mesh": Mistake(
        "another mesh", "Build everything from domain.mesh", "domain = pdeopt.unit_square(2)"
    ),
    "no measure": Mistake("must be a UFL form", "Multiply it by a measure", "objective = y**2"),
    "a == L": Mistake("Both sides of a == L", "or the right one 0", "equation = equation == 1"),
    "trial function": Mistake(
        "no trial function", "write the state itself", "equation = ufl.TrialFunction(V) * v * dx"
    ),
    "no state": Mistake(
        "does not contain the state", "Write it with that", "equation = u * v * dx"
    ),
    "no boundary condition": Mistake(
        "infeasible", "Loosen", "bcs, equation = [], equation + 2 * v * dx", status=1
    ),
    "misspelt tag": Mistake("no facet tag 'Top'", "tags are .*'top'", "domain.ds('Top')"),
    "bare measure": Mistake("knows no tags", "Use domain.dx", "objective += y * ufl.ds(1)"),
    "empty locator": Mistake(
        "marks no dof", "numpy.isclose", "bcs = [pdeopt.Dirichlet(y, 0, lambda x: x[0] == 2)]"
    ),
    "fixed control": Mistake(
        "applies to the state", "use Bounds", "bcs = [pdeopt.Dirichlet(u, 0.0)]"
    ),
    "crossed bounds": Mistake(
        "crossed", "Swap or correct", "constraints = [pdeopt.Bounds(u, 1, 0)]"
    ),
    "absolute value": Mistake(
        "may have a kink", "pass sparsity=", "objective += 0.1 * abs(u) * dx", status=1
    ),
    "state as a bound": Mistake(
        "must not contain", "Move it", "constraints = [pdeopt.Bounds(u, upper=y)]"
    ),
    "bound against boundary": Mistake(
        "infeasible", "Limit it with on=", "constraints = [pdeopt.Bounds(y, 1)]"
    ),
    "NaN in the data": Mistake(
        "NaN", "Check its data", "objective += fem.Constant(domain.mesh, float('nan')) * y * dx"
    ),
    "infeasible": Mistake(
        "infeasible.*violated by",
        "Loosen",
        "constraints += [pdeopt.IntegralBounds(u * dx, 2)]",
        status=1,
    ),
    "too few steps": Mistake(
        "max_iterations = 0", "Raise it", flags="--cells 4 --max-iterations 0", status=1
    ),
    "unknown parameter": Mistake("no parameter 'beta'", "It has alpha", flags="--set beta=1"),
    "decimal comma": Mistake("not '0,5'", "must be a number", flags="--set alpha=0,5"),
    "no value": Mistake("not 'alpha'", "NAME=VALUE", flags="--set alpha"),
    "no cells": Mistake("not 0", "must be a positive integer", flags="--cells 0"),
    "negative refinement": Mistake("not -1", "must be a count", flags="--refine -1"),
    "huge tolerance": Mistake("not 6.0", "between 0 and 1", flags="--tolerance 6"),
    "huge mesh": Mistake("too large.*GiB", "Use a coarser mesh", flags="--cells 2000000"),
    "huge refinement": Mistake(
        "too large.*GiB.*index range", "Use a coarser mesh", flags="--refine 14"
    ),
    "missing mesh": Mistake(r"part\.msh.*no such file", "Check", flags="--mesh part.msh"),
    "not a mesh": Mistake(r"mine\.py", "Convert it", flags="--mesh mine.py"),
    "unwritable folder": Mistake("Cannot write to", "another folder", flags="--output mine.py/out"),
    "resume from nowhere": Mistake("--resume needs", "add --output", flags="--resume"),
    "limit without adapting": Mistake("are for --adapt", "Add it", flags="--max-dofs 9"),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_mistake(name, shared_path, monkeypatch, capfd):
    mistake = MISTAKES[name]
    monkeypatch.chdir(shared_path)
    written(shared_path / "mine.py", PROBLEM.replace("pass", mistake.line))
    assert main(["solve", "mine.py", *mistake.flags.split()]) == mistake.status
    message, *others = COMM.allgather(capfd.readouterr().err)
    assert not any(others)
    assert message.count("pdeopt: ") == 1
    assert "Traceback" not in message
    assert re.search(mistake.cause, message, re.DOTALL)
    assert re.search(mistake.remedy, message, re.DOTALL)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve nothing", "neither a Python file nor a shipped problem. These are"),
        ("solve plate_heating --cells 8", "mesh of its own. Use --refine"),
        ("copy nothing", "no problem nothing. Choose from"),
    ],
)
def test_a_wrong_name(arguments, message, capfd):
    assert main(arguments.split()) == 2
    assert message in COMM.bcast(capfd.readouterr().err)
