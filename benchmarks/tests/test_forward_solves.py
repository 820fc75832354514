"""The benchmarks' unit of cost and their peers, with hypre where PETSc has it."""

import numpy as np
import pytest
from petsc4py import PETSc

import pdeopt
from benchmarks.cost.measurement import forward_seconds, forward_solvers
from benchmarks.peers import PEERS, example

pytestmark = [pytest.mark.serial, pytest.mark.wheel]
DOMAINS = pytest.mark.parametrize("make", [pdeopt.unit_square, pdeopt.unit_cube])


@DOMAINS
def test_every_candidate_for_the_unit_converges(make):
    problem = example.build(make(6), 1e-2)
    solvers = forward_solvers(problem.domain.mesh.topology.dim)
    assert ("hypre" in solvers) == PETSc.Sys.hasExternalPackage("hypre")
    assert all(np.isfinite(forward_seconds(problem, name)) for name in solvers)


@DOMAINS
@pytest.mark.skipif(not PEERS["tao-hypre"].is_installed(), reason="It needs hypre.")
def test_tao_with_hypre_finds_our_control(make):
    domain = make(6)
    control, _ = PEERS["tao-hypre"].load()(domain, 1e-2)
    ours = pdeopt.solve(example.build(domain, 1e-2)).control.x.array
    assert np.linalg.norm(control - ours) < 1e-2 * np.linalg.norm(ours)
