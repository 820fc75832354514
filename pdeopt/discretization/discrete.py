"""A problem in the form that the solvers take."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx import fem

from pdeopt.discretization.assembly import Assembler
from pdeopt.discretization.constraints import Constraints
from pdeopt.discretization.elements import describe
from pdeopt.discretization.obstacle import ObstacleSystem
from pdeopt.discretization.optimality import OptimalitySystem
from pdeopt.discretization.transfer import Transfers
from pdeopt.discretization.unknowns import Unknowns
from pdeopt.errors import ProblemError
from pdeopt.linalg.blocks import BlockVector
from pdeopt.model.problem import Problem
from pdeopt.parallel import count, largest
from pdeopt.solvers.conditions import ratio
from pdeopt.solvers.constraint import Enforcement
from pdeopt.solvers.model import Iterate

type DiscreteModel = OptimalitySystem | ObstacleSystem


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
        kind = OptimalitySystem if self.unknowns.controls else ObstacleSystem
        return kind(self.problem, self.unknowns, self.constraints.enforced, x)

    def carry_over(
        self,
        functions: Mapping[str, fem.Function],
        densities: Mapping[str, fem.Function],
        transfers: Transfers,
    ) -> Iterate:
        """An iterate from blocks and force densities on this mesh or a coarser level of it."""
        domain, own = self.problem.domain, self.unknowns.functions
        if not functions.keys() <= own.keys():
            raise ProblemError("The start comes from a problem with other unknowns.")
        x = BlockVector(
            {n: transfers.carry(f, domain, own[n].function_space) for n, f in functions.items()}
        )
        x = self.unknowns.admit(x)
        if count(self.comm, ~np.isfinite(x.flat())):
            raise ProblemError("The start is NaN or infinite somewhere.")
        forces = {}
        for sampled in self.constraints.sampled:
            rows, space = sampled.rows, sampled.space
            density = densities.get(rows.name)
            if density is not None and describe(density.function_space) == describe(space):
                forces[rows.name] = rows.weights * transfers.carry(density, domain, space)
        return Iterate(x, forces)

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
