"""Editors, `help()` and type checkers see the options."""

import dataclasses
import inspect

import pytest

import pdeopt
from pdeopt.workflows.options import Options

SOLVES = ["solve", "solve_nested", "solve_adaptive", "refinement_study", "parameter_study"]
OTHERS = ["sensitivity", "check_derivatives", "solve_complementarity"]


@pytest.mark.parametrize("name", [*SOLVES, *OTHERS])
def test_each_option_is_in_the_signature_and_in_the_docstring(name):
    function = getattr(pdeopt, name)
    parameters = inspect.signature(function).parameters
    every = {option.name for option in dataclasses.fields(Options)}
    shown = {option for option, p in parameters.items() if p.kind is p.KEYWORD_ONLY} & every
    assert shown == every if name in SOLVES else "linear_solver" in shown
    assert parameters["linear_solver"].default == "auto"
    described = function.__doc__.partition("Keyword Args:")[2]
    assert [option for option in shown if option not in described] == []
