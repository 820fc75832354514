"""The linear solvers for a problem in time."""

from collections.abc import Sequence
from math import inf

from pdeopt.discretization.linear_solvers import LinearSolvers
from pdeopt.discretization.spaces.transfer import Transfers
from pdeopt.discretization.transient.unknowns import TransientUnknowns
from pdeopt.linalg.equation import BlockSolver
from pdeopt.linalg.solver import LinearSolver
from pdeopt.linalg.space_time.choice import (
    SpaceTimeStructure,
    choose_space_time_solver,
    may_factor_steps,
)
from pdeopt.linalg.space_time.factors import StepSolver
from pdeopt.linalg.space_time.reduced import ReducedCG
from pdeopt.linalg.space_time.stepping import SteppingSolver
from pdeopt.parallel import count
from pdeopt.solvers.constraint import Constraint, Enforcement

# The cycle is applied once for each dense row in every Newton step.
_MOST_DENSE_ROWS = 5


class TransientSolvers(LinearSolvers):
    """All methods are collective.

    Attributes:
        of_step: The solvers for the matrices of one step.
        conditioning: The model's estimate of the reduced Hessian's largest eigenvalue over α.
    """

    _unknowns: TransientUnknowns

    def __init__(
        self, unknowns: TransientUnknowns, choice: str, prefix: str, transfers: Transfers
    ) -> None:
        super().__init__(unknowns, choice, prefix, transfers)
        self.of_step = LinearSolvers(unknowns.step, choice, prefix, transfers)
        self.conditioning = inf

    def for_newton(self, constraints: Sequence[Constraint]) -> LinearSolver:
        """For the whole optimality system."""
        unknowns, steps = self._unknowns, self._unknowns.time.steps
        in_space = self.of_step._structure(list(unknowns.states), {})
        border = [c for c in constraints if c.enforcement is Enforcement.BORDER]
        # Eliminating a steady control would couple all steps, and a number all nodes.
        suits_cycle = all(
            unknowns.lengths[name] == steps > 1 and not u.ufl_element().is_real
            for name, u in unknowns.controls.items()
        )
        suits_cycle &= sum(count(c.comm, c.weights) for c in border) <= _MOST_DENSE_ROWS
        structure = SpaceTimeStructure(
            comm=in_space.comm,
            fields=[pair for y, p in unknowns.adjoints.items() for pair in ((p, y), (y, p))],
            steps=steps,
            size=steps * in_space.size,
            controls=sum(count(in_space.comm, ~unknowns.fixed[u]) for u in unknowns.controls),
            dimension=in_space.dimension,
            hierarchy=in_space.hierarchy if suits_cycle else None,
            border=[c.name for c in border],
            reduced=self._reduced,
            conditioning=self.conditioning,
            stiff_width=max((c.admissible.width for c in constraints if c.is_penalized), default=0),
        )
        return choose_space_time_solver(self._choice, self._prefix, structure)

    def for_blocks(self, names: Sequence[str], *, is_reused: bool) -> BlockSolver:
        """For an operator on these blocks alone."""
        in_space = self.of_step._structure(names, {})
        may_factor = may_factor_steps(self._choice, in_space.size, in_space.dimension)

        def create() -> StepSolver:
            general = self.of_step.for_blocks(names, is_reused=True)
            return StepSolver(general, in_space.dimension, may_factor=may_factor)

        steps, share = self._unknowns.lengths[names[0]], len(names) / len(self._unknowns.states)
        return SteppingSolver(names, steps, create, in_space.dimension, share)

    def _reduced(self, limit: int) -> LinearSolver:
        blocks = (self._unknowns.adjoints, list(self._unknowns.controls))
        equation = self.for_equation(is_reused=True)
        solver = ReducedCG(*blocks, equation, self.for_costs(), limit, self._prefix)
        solver.is_like_cost = self.conditioning < 2
        return solver
