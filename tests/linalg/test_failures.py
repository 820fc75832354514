"""A failure keeps its cause through every fallback."""

import pytest

import pdeopt
from pdeopt.linalg.factorization import mumps
from pdeopt.linalg.failures import LinearSolveError
from pdeopt.linalg.inverses.factors import Factors
from pdeopt.linalg.multigrid.cycle import Multigrid
from tests.helpers import poisson

pytestmark = pytest.mark.two_ranks


def failing(reason):
    def prepare(self, system):
        raise LinearSolveError(reason)

    return prepare


def test_the_message_names_what_each_linear_solver_ran_into(monkeypatch):
    monkeypatch.setattr(Multigrid, "prepare", failing("the cycle broke"))
    monkeypatch.setattr(Factors, "prepare", failing("the factors broke"))
    with pytest.raises(pdeopt.ConvergenceError, match=r"the factors broke.*the cycle broke"):
        pdeopt.solve(poisson(pdeopt.unit_square(64)))


def test_mumps_stops_on_all_ranks_if_its_analysis_exceeds_the_memory(monkeypatch):
    monkeypatch.setattr(mumps, "available_memory", lambda *_: 1e6)
    with pytest.raises(pdeopt.ConvergenceError, match="memory"):
        pdeopt.solve(poisson(pdeopt.unit_square(128)), linear_solver="direct")
