"""PDE-constrained optimization on DOLFINx. Only the names in `__all__` are public."""

from pdeopt import _stack  # noqa: F401, I001 (It must load MPI before anything loads DOLFINx.)

from pdeopt.domain.builtin import disc, l_shape, unit_cube, unit_interval, unit_square
from pdeopt.domain.domain import Domain
from pdeopt.domain.reading import read_mesh
from pdeopt.errors import ConvergenceError, Error, Interrupted, MeshError, ProblemError
from pdeopt.model.conditions import Bounds, Dirichlet, IntegralBounds, NormBound
from pdeopt.model.measurements import Measurements
from pdeopt.model.problem import Problem
from pdeopt.model.time import Time
from pdeopt.output.evaluation import evaluate
from pdeopt.output.loading import load_result
from pdeopt.output.result import Result
from pdeopt.output.step import Step
from pdeopt.workflows.complementarity import solve_complementarity
from pdeopt.output.study import Study
from pdeopt.workflows.adaptive import solve_adaptive
from pdeopt.workflows.description import describe_linear_solver
from pdeopt.workflows.sensitivity import Sensitivity, sensitivity
from pdeopt.workflows.study import parameter_study, refinement_study
from pdeopt.workflows.solve import solve, solve_nested
from pdeopt.workflows.taylor import check_derivatives

__all__ = [
    "Bounds",
    "ConvergenceError",
    "Dirichlet",
    "Domain",
    "Error",
    "IntegralBounds",
    "Interrupted",
    "Measurements",
    "MeshError",
    "NormBound",
    "Problem",
    "ProblemError",
    "Result",
    "Sensitivity",
    "Step",
    "Study",
    "Time",
    "check_derivatives",
    "describe_linear_solver",
    "disc",
    "evaluate",
    "l_shape",
    "load_result",
    "parameter_study",
    "read_mesh",
    "refinement_study",
    "sensitivity",
    "solve",
    "solve_adaptive",
    "solve_complementarity",
    "solve_nested",
    "unit_cube",
    "unit_interval",
    "unit_square",
]
