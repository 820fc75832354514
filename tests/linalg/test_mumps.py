"""MUMPS with an older PETSc, and on a system that does not list its threads."""

import pytest

import pdeopt
from pdeopt.linalg.factorization import mumps
from testbed.oracle import conic_optimum
from testbed.ranks import on_one_rank
from tests.helpers import poisson


def test_a_petsc_that_rejects_the_choice_of_analysis(monkeypatch):
    # PETSc rejects this number, as its version 3.19 does 58.
    monkeypatch.setattr(mumps, "_SYMBOLIC_ANALYSIS", 99)
    expected = on_one_rank(
        lambda comm: conic_optimum(poisson(pdeopt.unit_square(6, comm=comm))).objective
    )
    result = pdeopt.solve(poisson(pdeopt.unit_square(6)), linear_solver="direct")
    assert result.objective == pytest.approx(expected, rel=1e-7)


def test_metis_is_avoided_where_the_threads_cannot_be_listed(monkeypatch, tmp_path):
    monkeypatch.setattr(mumps, "is_sigterm_deferred", lambda: True)
    monkeypatch.setattr(mumps, "_THREADS", tmp_path)
    assert mumps._nested_dissection() == mumps._METIS
    monkeypatch.setattr(mumps, "_THREADS", tmp_path / "missing")
    assert mumps._nested_dissection() in (mumps._SCOTCH, mumps._MINIMUM_DEGREE)
