"""A problem in the form that the solvers take."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
from dolfinx import fem

from pdeopt.discretization.constraints.enforcement import Constraints
from pdeopt.discretization.constraints.integral import sample_integral
from pdeopt.discretization.constraints.pointwise import DiscreteConstraint, Sampler
from pdeopt.discretization.forms.assembly import Assembler
from pdeopt.discretization.linear_solvers import LinearSolvers
from pdeopt.discretization.spaces.elements import describe
from pdeopt.discretization.spaces.transfer import Transfers
from pdeopt.discretization.systems.control import ControlSystem
from pdeopt.discretization.systems.obstacle import ObstacleSystem
from pdeopt.discretization.unknowns import Unknowns
from pdeopt.errors import ProblemError
from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.solver import LinearSolver
from pdeopt.model.agreement import check_same_numbers
from pdeopt.model.conditions import IntegralBounds
from pdeopt.model.problem import Problem
from pdeopt.parallel import Array, count, largest
from pdeopt.solvers.constraint import Enforcement
from pdeopt.solvers.iterate import Iterate
from pdeopt.solvers.norm import ratio

type DiscreteModel = ControlSystem | ObstacleSystem


class Settings(Protocol):
    """The options of `pdeopt.solve` that concern forms and matrices."""

    @property
    def jit_options(self) -> Mapping[str, Any] | None:
        """For DOLFINx."""

    @property
    def form_compiler_options(self) -> Mapping[str, Any] | None:
        """For FFCx."""

    @property
    def linear_solver(self) -> str:
        """The choice of method."""

    @property
    def petsc_options_prefix(self) -> str:
        """Of its options."""


class DiscreteProblem:
    """The unknowns and constraints of a problem. Everything is collective."""

    def __init__(self, problem: Problem, settings: Settings, transfers: Transfers) -> None:
        self.problem, self.comm, self._transfers = problem, problem.domain.mesh.comm, transfers
        check_same_numbers(problem)
        options = (settings.jit_options, settings.form_compiler_options)
        self.unknowns = self._unknowns(Assembler(problem.domain.mesh, *options))
        with self.unknowns.preserved():  # They hold the start.
            self.constraints = Constraints(self.unknowns.problem, self.unknowns, self._sample)
        self._solvers = self._linear_solvers(settings.linear_solver, settings.petsc_options_prefix)

    def model_at(self, x: BlockVector) -> DiscreteModel:
        """The complementarity system, first assembled at x."""
        parts = (self.problem, self.unknowns, self.constraints.enforced, x)
        return (
            ControlSystem(*parts, self._solvers)
            if self.unknowns.controls
            else ObstacleSystem(*parts)
        )

    def linear_solver(self) -> LinearSolver:
        """A new solver for the model's Newton systems."""
        return self._solvers.for_newton(self.constraints.enforced)

    def carry_over(
        self,
        functions: Mapping[str, fem.Function],
        densities: Mapping[str, fem.Function],
    ) -> Iterate:
        """An iterate from blocks and multiplier densities on this mesh or a coarser level of it."""
        if not functions.keys() <= self.unknowns.functions.keys():
            raise ProblemError("The start comes from a problem with other unknowns.")
        x = BlockVector({name: self._block_from(f, name) for name, f in functions.items()})
        x = self.unknowns.admit(x)
        if count(self.comm, ~np.isfinite(x.flat())):
            raise ProblemError("The start is NaN or infinite somewhere.")
        multipliers = {}
        for sampled in self.constraints.sampled:
            rows, space = sampled.rows, sampled.space
            density = densities.get(rows.name)
            if density is not None and describe(density.function_space) == describe(space):
                multipliers[rows.name] = rows.weights * self._density_from(density, sampled)
        return Iterate(x, multipliers)

    def violation(self, x: BlockVector) -> float:
        """The largest violation of a constraint."""
        return largest(self.comm, self.violations(x))

    def violations(self, x: BlockVector) -> Array:
        """Each constraint's largest violation on this rank."""
        return np.array([s.rows.violation(x).max(initial=0.0) for s in self.constraints.sampled])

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

    # A problem in time replaces the rest.

    def with_first_guess(self, x: BlockVector) -> BlockVector:
        """x with a guess in the states for which the user has given none."""
        return x

    def _unknowns(self, assembler: Assembler) -> Unknowns:
        return Unknowns(self.problem, assembler)

    def _sample(self, source: Any, name: str) -> DiscreteConstraint:
        if isinstance(source, IntegralBounds):
            return sample_integral(source, name, self.unknowns)
        return Sampler(source, name, self.unknowns).sample()

    def _linear_solvers(self, choice: str, prefix: str) -> LinearSolvers:
        return LinearSolvers(self.unknowns, choice, prefix, self._transfers)

    def _block_from(self, source: fem.Function, name: str) -> Array:
        space = self.unknowns.functions[name].function_space
        return self._transfers.carry(source, self.problem.domain, space)

    def _density_from(self, source: fem.Function, sampled: DiscreteConstraint) -> Array:
        return self._transfers.carry(source, self.problem.domain, sampled.space)
