"""The linear solvers that suit a problem's spaces."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

from pdeopt.discretization.blocks import STATE
from pdeopt.discretization.spaces.mixed import flow_elements, mixed_space
from pdeopt.discretization.spaces.numbering import global_size
from pdeopt.discretization.spaces.transfer import Transfers
from pdeopt.discretization.unknowns import Unknowns
from pdeopt.linalg.choice import Structure, choose_block_solver, choose_linear_solver
from pdeopt.linalg.equation import BlockSolver, EquationSolver, coupled_groups
from pdeopt.linalg.reduced_krylov import ReducedKrylov
from pdeopt.linalg.reduced_space import CostPreconditioner
from pdeopt.linalg.solver import LinearSolver
from pdeopt.model.expressions import those_in
from pdeopt.solvers.constraint import Constraint, Enforcement


class LinearSolvers:
    """Makes them as the option `linear_solver` chooses. All methods are collective."""

    def __init__(self, unknowns: Unknowns, choice: str, prefix: str, transfers: Transfers) -> None:
        self._unknowns, self._choice, self._prefix = unknowns, choice, prefix
        self._transfers = transfers

    def for_newton(self, constraints: Sequence[Constraint]) -> LinearSolver:
        """For the whole optimality system."""
        unknowns = self._unknowns
        pairs = [((p, y), (y, p)) for y, p in unknowns.adjoints.items()]
        states = list(unknowns.states)
        structure = self._structure(states, unknowns.adjoints)
        structure = replace(
            structure,
            fields=[field for pair in pairs for field in pair] or [(STATE, STATE)],
            dense=[name for name, u in unknowns.controls.items() if u.ufl_element().is_real],
            border=[c.name for c in constraints if c.enforcement is Enforcement.BORDER],
            reduced=self._reduced if len(states) > 1 and not structure.mixed else None,
        )
        return choose_linear_solver(self._choice, self._prefix, structure)

    def for_equation(self, *, is_reused: bool) -> EquationSolver:
        """For the state equation.

        Args:
            is_reused: Whether each matrix serves many solves.
        """
        groups = self._groups()
        return EquationSolver([self.for_blocks(names, is_reused=is_reused) for names in groups])

    def for_blocks(self, names: Sequence[str], *, is_reused: bool) -> BlockSolver:
        """For an operator on these blocks alone."""
        structure = self._structure(names, {})
        choose = partial(choose_block_solver, self._choice, self._prefix, structure)
        return BlockSolver(names, partial(choose, is_reused=is_reused))

    def for_costs(self) -> CostPreconditioner:
        """For the controls' own blocks of the Hessian."""
        return CostPreconditioner(lambda name: self.for_blocks([name], is_reused=True))

    def _groups(self) -> list[tuple[str, ...]]:
        states = self._unknowns.states
        contained = {
            name: those_in(form, states)
            for name, form in zip(states, self._unknowns.equations, strict=True)
        }
        return coupled_groups(contained)

    def _reduced(self, limit: int) -> LinearSolver:
        blocks = (self._unknowns.adjoints, list(self._unknowns.controls))
        equation = self.for_equation(is_reused=True)
        return ReducedKrylov(*blocks, equation, self.for_costs(), limit, self._prefix)

    def _structure(self, names: Sequence[str], twins: Mapping[str, str]) -> Structure:
        domain = self._unknowns.domain
        spaces = [self._unknowns.functions[name].function_space for name in names]
        is_one_field = len(spaces) == 1 and not spaces[0].ufl_element().is_mixed
        is_coupled = len(names) == 1 or tuple(names) in self._groups()
        is_flow = is_coupled and flow_elements(self._unknowns, names)
        return Structure(
            mixed=partial(mixed_space, self._unknowns, names, twins, self._transfers)
            if is_flow
            else None,
            comm=domain.mesh.comm,
            fields=[(name, name) for name in names],
            size=sum(map(global_size, spaces)),
            dimension=domain.mesh.topology.dim,
            hierarchy=partial(self._transfers.hierarchy, domain, spaces[0])
            if is_one_field
            else None,
        )
