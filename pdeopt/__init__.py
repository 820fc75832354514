"""PDE-constrained optimization on DOLFINx. The names below are the whole public interface."""

from mpi4py import MPI
from pdeopt.domain.builtin import unit_cube, unit_interval, unit_square
from pdeopt.domain.domain import Domain
from pdeopt.errors import ConvergenceError, Error, MeshError, ProblemError
from pdeopt.model.conditions import Bounds, Dirichlet, NormBound
from pdeopt.model.problem import Problem
from pdeopt.output.result import Result
from pdeopt.workflows.solve import solve, solve_nested
