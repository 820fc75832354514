"""A problem in time in the form that the solvers take."""

from typing import Any

import numpy as np
from dolfinx import fem

from pdeopt.discretization.constraints.pointwise import DiscreteConstraint
from pdeopt.discretization.discrete import DiscreteModel, DiscreteProblem, Settings
from pdeopt.discretization.forms.assembly import Assembler
from pdeopt.discretization.spaces.transfer import Transfers
from pdeopt.discretization.systems.equilibrated import equilibrated
from pdeopt.discretization.transient.constraints import StepConstraints, sample_in_time
from pdeopt.discretization.transient.linear_solvers import TransientSolvers
from pdeopt.discretization.transient.system import TransientSystem
from pdeopt.discretization.transient.trajectory import carried
from pdeopt.discretization.transient.unknowns import TransientUnknowns
from pdeopt.linalg.blocks import BlockVector
from pdeopt.model.problem import Problem
from pdeopt.parallel import Array, count


def discretize(problem: Problem, settings: Settings, transfers: Transfers) -> DiscreteProblem:
    """The problem, steady or in time. Collective."""
    kind = DiscreteProblem if problem.time is None else TransientProblem
    return kind(problem, settings, transfers)


class TransientProblem(DiscreteProblem):
    """Its start may have other steps, or be steady. Everything is collective."""

    unknowns: TransientUnknowns
    _solvers: TransientSolvers

    def model_at(self, x: BlockVector) -> DiscreteModel:
        """The optimality system, first assembled at x."""
        model = TransientSystem(self.unknowns, self.constraints.enforced, x, self._solvers)
        if model.is_affine:  # The scales of any other are not known before its state is.
            scales = equilibrated(model, x)[0].scales
            self._solvers.conditioning = max(map(scales.coupling, model.controls))
        return model

    def with_first_guess(self, x: BlockVector) -> BlockVector:
        """A state that is still zero keeps its initial value, at which the forms are defined."""
        unknowns, guesses = self.unknowns, {}
        for name, initial in unknowns.initial.items():
            if not count(self.comm, x[name] * ~unknowns.fixed[name]):
                guesses[name] = np.tile(initial.value(x), unknowns.lengths[name])
        return unknowns.admit(x.replacing(guesses))

    def _unknowns(self, assembler: Assembler) -> TransientUnknowns:
        return TransientUnknowns(self.problem, assembler)

    def _sample(self, source: Any, name: str) -> DiscreteConstraint:
        return sample_in_time(source, name, self.unknowns)

    def _linear_solvers(self, choice: str, prefix: str) -> TransientSolvers:
        return TransientSolvers(self.unknowns, choice, prefix, self._transfers)

    def _block_from(self, source: fem.Function, name: str) -> Array:
        space, times = self.unknowns.functions[name].function_space, self.unknowns.times_of(name)
        return carried(source, self.problem.domain, space, times, self._transfers)

    def _density_from(self, source: fem.Function, sampled: DiscreteConstraint) -> Array:
        if not isinstance(sampled, StepConstraints):
            return super()._density_from(source, sampled)
        place = (self.problem.domain, sampled.space, sampled.time.times)
        # Extrapolation could give a multiplier the wrong sign.
        return carried(source, *place, self._transfers, extrapolate=False)
