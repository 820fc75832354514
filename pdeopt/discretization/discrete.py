"""A problem in the form that the solvers take."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem

from pdeopt.discretization.blocks import ADJOINT, STATE
from pdeopt.discretization.constraints.enforcement import Constraints
from pdeopt.discretization.forms.assembly import Assembler
from pdeopt.discretization.spaces.elements import describe
from pdeopt.discretization.spaces.numbering import global_size
from pdeopt.discretization.spaces.transfer import Transfers
from pdeopt.discretization.systems.control import ControlSystem
from pdeopt.discretization.systems.obstacle import ObstacleSystem
from pdeopt.discretization.unknowns import Unknowns
from pdeopt.errors import ProblemError
from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.choice import Structure, choose_linear_solver
from pdeopt.linalg.solver import LinearSolver
from pdeopt.model.problem import Problem
from pdeopt.parallel import count, largest
from pdeopt.solvers.constraint import Enforcement
from pdeopt.solvers.iterate import Iterate
from pdeopt.solvers.norm import ratio

type DiscreteModel = ControlSystem | ObstacleSystem


class DiscreteProblem:
    """The unknowns and constraints of a problem. Everything is collective."""

    def __init__(
        self,
        problem: Problem,
        jit_options: Mapping[str, Any] | None,
        form_compiler_options: Mapping[str, Any] | None,
    ) -> None:
        self.problem = problem
        self.comm = problem.domain.mesh.comm
        assembler = Assembler(problem.domain.mesh, jit_options, form_compiler_options)
        self.unknowns = Unknowns(problem, assembler)
        self.constraints = Constraints(problem, self.unknowns)

    def model_at(self, x: BlockVector) -> DiscreteModel:
        """The complementarity system, first assembled at x."""
        kind = ControlSystem if self.unknowns.controls else ObstacleSystem
        return kind(self.problem, self.unknowns, self.constraints.enforced, x)

    def linear_solver(self, choice: str, prefix: str, transfers: Transfers) -> LinearSolver:
        """The solver for the model's Newton systems, as chosen by the option `linear_solver`."""
        unknowns, space = self.unknowns, self.problem.state.function_space
        hierarchy = partial(transfers.hierarchy, unknowns.domain, space)
        constraints = self.constraints.enforced
        structure = Structure(
            comm=self.comm,
            fields=[(ADJOINT, STATE), (STATE, ADJOINT)] if unknowns.controls else [(STATE, STATE)],
            size=global_size(space),
            dimension=space.mesh.topology.dim,
            hierarchy=None if space.ufl_element().is_mixed else hierarchy,
            dense=[name for name, u in unknowns.controls.items() if u.ufl_element().is_real],
            border=[c.name for c in constraints if c.enforcement is Enforcement.BORDER],
        )
        return choose_linear_solver(choice, prefix, structure)

    def carry_over(
        self,
        functions: Mapping[str, fem.Function],
        densities: Mapping[str, fem.Function],
        transfers: Transfers,
    ) -> Iterate:
        """An iterate from blocks and multiplier densities on this mesh or a coarser level of it."""
        domain, own = self.problem.domain, self.unknowns.functions
        if not functions.keys() <= own.keys():
            raise ProblemError("The start comes from a problem with other unknowns.")
        x = BlockVector(
            {n: transfers.carry(f, domain, own[n].function_space) for n, f in functions.items()}
        )
        x = self.unknowns.admit(x)
        if count(self.comm, ~np.isfinite(x.flat())):
            raise ProblemError("The start is NaN or infinite somewhere.")
        multipliers = {}
        for sampled in self.constraints.sampled:
            rows, space = sampled.rows, sampled.space
            density = densities.get(rows.name)
            if density is not None and describe(density.function_space) == describe(space):
                multipliers[rows.name] = rows.weights * transfers.carry(density, domain, space)
        return Iterate(x, multipliers)

    def violation(self, x: BlockVector) -> float:
        """The largest violation of a constraint."""
        sampled = self.constraints.sampled
        return max((largest(self.comm, s.rows.violation(x)) for s in sampled), default=0.0)

    def describe_violations(self, x: BlockVector) -> str:
        """Which constraints are violated, by how much and where; the worst first."""
        found = []
        for sampled in self.constraints.sampled:
            rows = sampled.rows
            amount, place = sampled.worst(rows.violation(x))
            share = ratio(amount, largest(self.comm, rows.value(x)))
            if share > 1e-6:
                where = "" if rows.enforcement is Enforcement.BORDER else f" at {place}"
                found.append((share, f"{rows.name} is violated by {amount:.3g}{where}"))
        return ", and ".join(text for _, text in sorted(found, reverse=True))
