"""The gradient and the Hessian of a problem's Lagrangian."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np
import ufl

from pdeopt.discretization.unknowns import Unknowns
from pdeopt.errors import ProblemError
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.model.expressions import degree_in, expanded
from pdeopt.model.problem import Problem, lagrangian, prepared
from pdeopt.parallel import count
from pdeopt.solvers.constraint import Constraint
from pdeopt.solvers.model import ADJOINT, STATE
from pdeopt.solvers.scales import ControlScales


class OptimalitySystem:
    """The solvers' `Model` of a linear-quadratic problem, which is assembled once."""

    is_affine = True

    def __init__(
        self, problem: Problem, unknowns: Unknowns, constraints: Sequence[Constraint]
    ) -> None:
        self.comm = problem.domain.mesh.comm
        self.fixed = unknowns.fixed
        self.controls = list(unknowns.controls)
        self.constraints = constraints
        assembler, functions = unknowns.assembler, unknowns.functions
        total = lagrangian(problem)
        if degree_in(total, functions.values()) > 2:
            raise ProblemError("The equation must be linear and the objective quadratic.")

        zeros = {function: ufl.zero(*function.ufl_shape) for function in functions.values()}
        gradients = {
            name: expanded(ufl.derivative(total, f, ufl.TestFunction(f.function_space)))
            for name, f in functions.items()
        }
        self._offset = BlockVector(
            {
                name: assembler.vector(expanded(ufl.replace(form, zeros)), functions[name].function_space)
                for name, form in gradients.items()
            }
        )
        self._hessian = BlockMatrix()
        for column, row in combinations_with_replacement(functions, 2):
            trial = ufl.TrialFunction(functions[column].function_space)
            form = expanded(ufl.derivative(gradients[row], functions[column], trial))
            if not form.empty():
                block = assembler.matrix(form)
                self._hessian[row, column] = block
                if row != column:
                    self._hessian[column, row] = block.T
        assembler.release_storage()
        self._constant = assembler.scalar(expanded(ufl.replace(expanded(prepared(problem, problem.objective)), zeros)))
        self._check_finite()
        dimension = problem.domain.mesh.topology.dim
        self.scales = ControlScales(self.comm, self._hessian, self.fixed, unknowns.masses, dimension)

    def residual(self, x: BlockVector) -> BlockVector:
        """The Lagrangian's gradient."""
        return self._offset + self._hessian @ x

    def jacobian(self, x: BlockVector) -> BlockMatrix:
        """The Lagrangian's Hessian."""
        return self._hessian

    def objective(self, x: BlockVector) -> float:
        """The objective, from its Taylor series at zero."""
        primal = x.only([STATE, *self.controls])
        slope = self._offset + 0.5 * (self._hessian.without(ADJOINT) @ primal)
        return self._constant + primal.dot(slope, self.comm)

    def final_objective(self, x):
        return self.objective(x)

    def _check_finite(self) -> None:
        entries = self._offset
        for (row, _), block in self._hessian.items():
            entries += {row: block.row_norms}
        for name in reversed(entries):
            if count(self.comm, ~np.isfinite(entries[name])) or not np.isfinite(self._constant):
                form = "equation" if count(self.comm, ~np.isfinite(entries[ADJOINT])) else "objective"
                raise ProblemError(f"The {form} is NaN or infinite somewhere. Check its data.")
