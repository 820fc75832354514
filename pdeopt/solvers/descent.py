"""A descent method for problems that are nonlinear or not convex, where full steps may fail.

It is sequential quadratic programming on iterates that solve the state equation. A proximal term
makes each quadratic problem convex on its solution's face, and a line search lowers the objective
plus an exact penalty. Near a strict minimum both drop out, which leaves Newton's method.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.solver import LinearSolveError, LinearSolver
from pdeopt.parallel import largest, total
from pdeopt.solvers.constraint import Enforcement
from pdeopt.solvers.convex import solve_convex
from pdeopt.solvers.curvature import looks_convex, negative_curvature
from pdeopt.solvers.model import ADJOINT, Iterate, Model
from pdeopt.solvers.newton import Newton, Stalled
from pdeopt.solvers.path import Settings
from pdeopt.solvers.progress import Infeasible, Progress, miss_error, natural_margin
from pdeopt.solvers.quadratic import Quadratic
from pdeopt.solvers.starts import clipped, with_state_and_adjoint
from pdeopt.solvers.system import System, Term
from pdeopt.solvers.terms import GivenForces, exact_term

# The proximal weight, as a multiple of the reduced Hessian's largest eigenvalue.
_FIRST_WEIGHT, _LEAST_WEIGHT, _GREATEST_WEIGHT = 1e-3, 1e-9, 1e12
_STEP_LENGTHS = 0.5 ** np.arange(6)
_MAX_INNER_STEPS = 200


class Descent:
    """Finds a stationary point that is no worse than its start. All methods are collective."""

    def __init__(self, model: Model, linear: LinearSolver, tolerance: float) -> None:
        self._model, self._linear, self._tolerance = model, linear, tolerance
        self._loose = [c for c in model.constraints if c.enforcement is not Enforcement.BOX]
        self._prices = np.zeros(len(self._loose))

    def steps(self, x: BlockVector) -> Iterator[Progress]:
        """Report each accepted step. The last report is a solution, or an exception follows."""
        iterate, weight = Iterate(self._restored(x, ())), 0.0
        while weight < _GREATEST_WEIGHT:
            proposal, is_feasible = self._propose(iterate, weight)
            progress = proposal and self._search(iterate.x, proposal, is_feasible)
            if progress is not None:
                yield progress
                if progress.error <= self._tolerance:
                    return
                iterate = progress.iterate if is_feasible else Iterate(progress.iterate.x)
            elif not is_feasible:
                raise Infeasible
            if progress is None or progress.step_length < 0.3:
                weight = 10 * weight or _FIRST_WEIGHT
            elif progress.step_length == 1:
                weight = weight / 10 if weight > _LEAST_WEIGHT else 0.0
        raise Stalled("no step lowers the objective")

    def escape(self, x: BlockVector, direction: BlockVector) -> BlockVector | None:
        """Look for a lower objective along a direction of negative curvature."""
        model = self._model
        primal = direction.only(name for name in model.fixed if name != ADJOINT)
        curvature = abs(primal.dot(model.jacobian(x) @ primal, model.comm))
        objective = model.objective(x)
        longest = np.sqrt((abs(objective) or 1.0) / curvature)
        for length in longest * (-0.5) ** np.arange(30):
            trial = self._try(x + length * primal, ())
            if trial is not None and model.objective(trial) < objective - self._slack(objective):
                return trial
        return None

    def _propose(self, iterate: Iterate, weight: float) -> tuple[Progress | None, bool]:
        """The quadratic problem's minimum, or its best compromise if it is not feasible."""
        quadratic = Quadratic(self._model, iterate.x, weight)
        settings = Settings(0.3 * self._tolerance, is_patient=True)
        reports = solve_convex(quadratic, iterate, self._linear, settings)
        is_suspect = not looks_convex(quadratic, iterate.x)
        try:
            for count, proposal in enumerate(reports):
                # The central path of a problem that is not convex leads nowhere: leave it early.
                is_lost = (
                    is_suspect
                    and proposal.phase == "interior-point"
                    and negative_curvature(proposal, 6)
                )
                if is_lost or count > _MAX_INNER_STEPS:
                    return None, True
            is_minimum = not (is_suspect and negative_curvature(proposal))
        except Infeasible:
            return proposal, False
        except (Stalled, LinearSolveError):
            return None, True
        return (proposal if is_minimum else None), True

    def _search(self, x: BlockVector, proposal: Progress, is_feasible: bool) -> Progress | None:
        """Armijo's rule on the objective plus the prices of the largest violations."""
        comm, forces = self._model.comm, proposal.iterate.forces
        needed = np.array([2 * total(comm, c.norms(forces[c.name])) for c in self._loose])
        prices = np.maximum(needed, (needed + self._prices) / 2)
        if is_feasible:
            self._prices = prices

        def penalty(at: BlockVector) -> float:
            return float(prices @ [largest(comm, c.violation(at)) for c in self._loose])

        merit = self._model.objective(x) + penalty(x)
        expected = merit - proposal.objective - penalty(proposal.iterate.x)
        if not is_feasible:
            expected = 10 * merit  # Demands a fall of the violation by a thousandth of the step.
        elif expected < -self._slack(merit):
            return None
        terms = [GivenForces(self._loose, forces)] if is_feasible else []
        for length in _STEP_LENGTHS:
            trial = self._try(x + length * (proposal.iterate.x - x), terms)
            if trial is not None:
                reached = self._model.objective(trial) + penalty(trial)
                if reached <= merit - 1e-4 * length * expected + self._slack(merit):
                    progress = self._report(trial, proposal, terms)
                    return replace(progress, merit=reached, step_length=length)
        return None

    def _report(self, x: BlockVector, proposal: Progress, terms: Sequence[Term]) -> Progress:
        assert proposal.tangent is not None
        model, (newton, point) = self._model, proposal.tangent
        forces, objective = proposal.iterate.forces, model.objective(x)
        boxes = [
            exact_term(model, c, forces[c.name])
            for c in model.constraints
            if c.enforcement is Enforcement.BOX
        ]
        errors = [proposal.error, System(model, [*boxes, *terms]).at(x).error]
        for c in self._loose:
            errors.append(
                miss_error(
                    c,
                    x,
                    forces[c.name],
                    c.derivative(x - proposal.iterate.x),
                    objective,
                    natural_margin(model, c, abs(objective)),
                )
            )
        return replace(
            proposal,
            iterate=Iterate(x, forces),
            error=max(errors),
            objective=objective,
            step_sides=proposal.sides,
            phase="descent",
            restart=None,
            tangent=(
                Newton(System(model, newton.system.terms), self._linear, self._tolerance),
                point,
            ),
        )

    def _try(self, x: BlockVector, terms: Sequence[Term]) -> BlockVector | None:
        try:
            return self._restored(x, terms)
        except (Stalled, LinearSolveError):
            return None

    def _restored(self, x: BlockVector, terms: Sequence[Term]) -> BlockVector:
        x = clipped(self._model.constraints, x)
        return with_state_and_adjoint(self._model, x, self._linear, 0.1 * self._tolerance, terms)

    def _slack(self, merit: float) -> float:
        """The error of a merit value."""
        return self._tolerance * abs(merit)
