"""A problem in the form that the solvers take."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from math import inf
from typing import Any, Protocol

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from pdeopt.discretization.constraints.enforcement import Constraints
from pdeopt.discretization.forms.assembly import Assembler
from pdeopt.discretization.spaces.elements import describe
from pdeopt.discretization.spaces.transfer import Transfers
from pdeopt.discretization.structure import structure_of
from pdeopt.discretization.systems.control import ControlSystem
from pdeopt.discretization.systems.equilibrated import equilibrated
from pdeopt.discretization.systems.obstacle import ObstacleSystem
from pdeopt.discretization.transient.trajectory import carried
from pdeopt.discretization.unknowns import Unknowns
from pdeopt.errors import ProblemError
from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.choice import Inverses, choose
from pdeopt.linalg.inverses.inverse import Inverse
from pdeopt.linalg.structure import Structure
from pdeopt.model.agreement import check_same_numbers
from pdeopt.model.problem import Problem
from pdeopt.parallel import Array, count, largest
from pdeopt.solvers.constraint import VIOLATED, Enforcement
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
        """The prefix of the linear solvers' options."""


class DiscreteProblem:
    """The unknowns and constraints of a problem. Everything is collective."""

    def __init__(self, problem: Problem, settings: Settings, transfers: Transfers) -> None:
        self.problem, self.comm, self._transfers = problem, problem.domain.mesh.comm, transfers
        self._settings = settings
        check_same_numbers(problem)
        options = (settings.jit_options, settings.form_compiler_options)
        self.unknowns = Unknowns(problem, Assembler(problem.domain.mesh, *options))
        with self.unknowns.step.preserved():  # They hold the start.
            self.constraints = Constraints(self.unknowns)

    def model_at(self, x: BlockVector) -> DiscreteModel:
        """The complementarity system, first assembled at x."""
        parts = (self.unknowns, self.constraints.enforced, x)
        return (
            ControlSystem(*parts, self._choose)
            if self.unknowns.controls
            else ObstacleSystem(*parts)
        )

    def newton_inverse(self, model: DiscreteModel) -> Inverse:
        """A new inverse for the model's Newton matrices."""
        if not isinstance(model, ControlSystem):
            return self._choose().newton
        conditioning = inf
        # The scales of a nonlinear model are not known before its state is.
        if model.is_affine and self.unknowns.axis.steps > 1:
            scales = equilibrated(model, model.first_point)[0].scales
            conditioning = max(map(scales.coupling, model.controls))
        return self._choose(
            conditioning=conditioning, has_unique_state=model.has_unique_state
        ).newton

    def carry_over(
        self,
        functions: Mapping[str, fem.Function],
        densities: Mapping[str, fem.Function],
    ) -> Iterate:
        """An iterate from blocks and multiplier densities on this mesh or a coarser level of it.

        They may have other steps, or be steady.
        """
        carry = partial(carried, domain=self.problem.domain, transfers=self._transfers)
        if not functions.keys() <= self.unknowns.functions.keys():
            raise ProblemError("The start comes from a problem with other unknowns.")
        x = BlockVector()
        for name, function in functions.items():
            space, times = self.unknowns.functions[name].function_space, self.unknowns.times[name]
            x[name] = carry(function, space=space, times=times)
        x = self.unknowns.admit(x)
        if count(self.comm, ~np.isfinite(x.flat())):
            raise ProblemError("The start is NaN or infinite somewhere.")
        multipliers = {}
        for sampled in self.constraints.sampled:
            rows, space = sampled.rows, sampled.space
            density = densities.get(rows.name)
            if density is not None and describe(density.function_space) == describe(space):
                # Extrapolation could give a multiplier the wrong sign.
                values = carry(density, space=space, times=sampled.times, extrapolate=False)
                multipliers[rows.name] = rows.weights * values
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
            amount, place = sampled.worst(rows.violation(x), self.unknowns)
            share = ratio(amount, largest(self.comm, rows.value(x)))
            if share > VIOLATED:
                where = "" if rows.enforcement is Enforcement.BORDER else f" at {place}"
                found.append((share, f"{rows.name} is violated by {amount:.3g}{where}"))
        return ", and ".join(text for _, text in sorted(found, reverse=True))

    def with_first_guess(self, x: BlockVector) -> BlockVector:
        """A state that is still zero keeps its initial value, at which the forms are defined."""
        unknowns, guesses = self.unknowns, {}
        for name, initial in unknowns.initial.items():
            if not count(self.comm, x[name] * ~unknowns.fixed[name]):
                guesses[name] = np.tile(initial.value(x), unknowns.lengths[name])
        return unknowns.admit(x.replacing(guesses))

    def _choose(self, **facts: Any) -> Inverses:
        """New inverses, given the facts of the `Structure` that only the assembled model tells."""
        option, prefix = self._settings.linear_solver, self._settings.petsc_options_prefix
        return choose(
            replace(self._structure, **facts), option, prefix, PETSc.Options(prefix).getAll()
        )

    @cached_property
    def _structure(self) -> Structure:
        return structure_of(self.unknowns, self.constraints.enforced, self._transfers)
