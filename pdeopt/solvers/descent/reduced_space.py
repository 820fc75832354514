"""Quadratic problems solved in the controls alone, by truncated Newton-CG.

That needs only solves with the equation's operator, wherever the control enters it, and it meets
negative curvature instead of failing on it.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from pdeopt.convex.sets import Interval
from pdeopt.linalg.blocks import BlockMatrix, BlockVector, Submatrix
from pdeopt.linalg.failures import Failure, LinearSolveError
from pdeopt.linalg.inverses.inverse import Inverse
from pdeopt.linalg.reduced_hessian import COST_REDUCTION, ReducedHessian, without_empty_rows
from pdeopt.linalg.sparse import Diagonal
from pdeopt.parallel import Array, Mask, count, offset, total
from pdeopt.solvers.active_set.stages import solve_in_stages
from pdeopt.solvers.constraint import Constraint, Enforcement
from pdeopt.solvers.descent.feasible_steps import FeasibleSteps, Row
from pdeopt.solvers.descent.projected_cg import Operator, ProjectedCG
from pdeopt.solvers.descent.quadratic import Quadratic
from pdeopt.solvers.descent.subproblem import Proposal, Subproblems
from pdeopt.solvers.descent.trust import Trust
from pdeopt.solvers.failures import Infeasible
from pdeopt.solvers.iterate import Iterate, Report
from pdeopt.solvers.model import ControlModel
from pdeopt.solvers.system.sizes import MEASURED_ERROR_WEIGHT
from pdeopt.solvers.system.starts import boxes_of
from pdeopt.solvers.system.terms import damping
from pdeopt.solvers.verdict.optimality import measure_optimality

# So many integral constraints, or unknowns of a block with scales of their own, may each cost a
# solve with the equation in every step.
_FEW = 30
_FORCING_TERM = 1e-2
_CURVATURE_ITERATIONS = {True: 60, False: 10}


def suits_reduced_space(model: ControlModel) -> bool:
    """Whether a control is a coefficient, with plain bounds, an L1 cost and a few integrals."""
    constraints = model.constraints
    borders = (c for c in constraints if c.enforcement is Enforcement.BORDER)
    rows = sum(total(model.comm, len(c.weights)) == 1 for c in borders)
    boxes = sum(c.is_box for c in constraints)
    is_plain = rows + boxes == len(constraints) and rows <= _FEW
    return model.has_coefficient_control and model.has_unique_state and is_plain


class ReducedSpace:
    """The descent's `Subproblems`, if it `suits_reduced_space`.

    Args:
        otherwise: Finds a compromise where the linearized constraints cannot hold.
    """

    def __init__(
        self, model: ControlModel, linear: Inverse, tolerance: float, otherwise: Subproblems
    ) -> None:
        self._model, self._linear, self._otherwise = model, linear, otherwise
        self._tolerance, self._comm, self._products = tolerance, model.comm, 0
        self._free = {name: ~mask for name, mask in model.fixed.items()}
        self._layout = BlockVector({name: 0.0 * self._free[name] for name in model.controls})
        self._is_lumped = False
        self._few = {
            n: 0.0 * z for n, z in self._layout.items() if total(model.comm, len(z)) <= _FEW
        }
        boxes = boxes_of(model.constraints)
        whole = {n: boxes.get(n, Interval(z - np.inf, z + np.inf)) for n, z in self._layout.items()}
        self._lower = BlockVector({name: box.lower for name, box in whole.items()}).flat()
        self._upper = BlockVector({name: box.upper for name, box in whole.items()}).flat()
        sparse = {
            n: c.l1_weights
            for c in model.constraints
            for n in c.gradient
            if c.l1_weights is not None
        }
        self._l1_weights = self._layout.replacing(sparse).flat()
        self._movable = np.concatenate([self._free[name] for name in model.controls])

    def propose(
        self, quadratic: Quadratic, start: Iterate, trust: Trust, error: float
    ) -> Proposal | Failure:
        """A step that lowers the quadratic at least as much as a projected gradient step does."""
        reduction = min(_FORCING_TERM, max(error or 1e-4, 0.1 * self._tolerance / (error or 1.0)))
        try:
            hessian = self._reduced_hessian(quadratic)
            metric = self._metric(quadratic, hessian)
            solver, is_minimum = self._run(
                partial(self._solver, quadratic, hessian, metric, trust.weight),
                lambda cg: (cg, cg.minimize(reduction, metric.flat(), trust.radius)),
            )
            rows = [c for c in quadratic.constraints if not c.is_box]
            values = solver.multipliers()
            x = start.x + hessian.tangent(self._layout.like(solver.step))
        except Failure as failure:
            if isinstance(failure, Infeasible):
                return self._otherwise.propose(quadratic, start, trust, error)
            return failure.with_traceback(None)
        # A step to a bound must end on it, not within rounding of it.
        before, controls = (at.only(self._layout).flat() for at in (start.x, x))
        for bound in (self._lower, self._upper, np.where(self._l1_weights, 0.0, np.inf)):
            controls = np.where(solver.step == bound - before, bound, controls)
        return Proposal(
            x=x.replacing(self._layout.like(controls)),
            multipliers={c.name: v * c.weights for c, v in zip(rows, values, strict=True)},
            size=total(self._comm, metric.flat() @ solver.step**2) ** 0.5,
            is_minimum=is_minimum,
        )

    def report(self, reached: Quadratic, proposal: Proposal) -> Report:
        """As the active set method would judge the point."""
        multipliers = proposal.multipliers if proposal.is_feasible else {}
        report = next(solve_in_stages(reached, Iterate(reached.x, multipliers), self._linear, 0.0))
        error = report.error
        if error > self._tolerance and damping(reached):  # Without a cost, no active set is firm.
            found = measure_optimality(reached, report.iterate, self._tolerance)
            error = min(error, MEASURED_ERROR_WEIGHT * found.error)
        products, self._products = self._products, 0
        return replace(report, error=error, is_reduced=True, own_iterations=products, restart=None)

    def decrement(self, report: Report, gradient: BlockVector) -> float:
        """By conjugate gradients."""
        hessian, create = self._at(report)
        return self._run(create, lambda cg: cg.decrement(hessian.reduced(gradient).flat()))

    def negative_curvature(self, report: Report, *, is_likely: bool) -> BlockVector | None:
        """By conjugate gradients, which fail on a matrix that is not positive."""
        hessian, create = self._at(report)
        found = self._run(
            create, lambda cg: cg.negative_curvature(_CURVATURE_ITERATIONS[is_likely])
        )
        return None if found is None else hessian.tangent(self._layout.like(found))

    def _at(self, report: Report) -> tuple[ReducedHessian, Callable[[], ProjectedCG]]:
        quadratic = Quadratic(self._model, report.iterate)
        hessian = self._reduced_hessian(quadratic)
        return hessian, partial(
            self._solver, quadratic, hessian, self._metric(quadratic, hessian), 0.0
        )

    def _run[T](self, create: Callable[[], ProjectedCG], task: Callable[[ProjectedCG], T]) -> T:
        """The controls' own Hessian preconditions, or its lumped form if it is not positive."""
        self._is_lumped = False
        try:
            return task(create())
        except LinearSolveError:
            self._is_lumped = True
            return task(create())

    def _reduced_hessian(self, quadratic: Quadratic) -> ReducedHessian:
        system = Submatrix(self._comm, quadratic.jacobian(quadratic.x), self._free)
        return ReducedHessian(system, self._model.adjoints, self._model.equation_inverse)

    def _metric(self, quadratic: Quadratic, hessian: ReducedHessian) -> BlockVector:
        """A few numbers may each have their own unit, and get their largest curvature so far."""
        metric = quadratic.metric
        for name, known in self._few.items():
            numbers = offset(self._comm, len(known)) + np.arange(len(known))
            for number in range(int(total(self._comm, len(known)))):
                unit = self._layout.replacing({name: 1.0 * (numbers == number) * self._free[name]})
                curvature = abs(quadratic.curvature(hessian.tangent(unit)))
                np.maximum(known, curvature * unit[name], out=known)
            metric[name] = np.where(known > 0, known, metric[name])
        return metric

    def _solver(
        self, quadratic: Quadratic, hessian: ReducedHessian, metric: BlockVector, weight: float
    ) -> ProjectedCG:
        x, layout, proximal = quadratic.x, self._layout, weight * metric.flat()
        controls, gradient = x.only(layout).flat(), hessian.reduced(quadratic.residual(x)).flat()
        costs = self._costs(quadratic, metric, weight)
        feasible = FeasibleSteps(
            self._comm,
            np.where(self._movable, self._lower - controls, 0.0),
            np.where(self._movable, self._upper - controls, 0.0),
            [self._row(c, x, hessian) for c in quadratic.constraints if not c.is_box],
            np.concatenate([cost.row_norms for cost in costs.values()]) + metric.flat(),
        )
        if count(self._comm, self._l1_weights):
            feasible, gradient = feasible.within_orthant(controls, gradient, self._l1_weights)

        def product(step: Array) -> Array:
            self._products += 1
            return (hessian @ layout.like(step)).flat() + proximal * step

        def preconditioner(free: Mask) -> Operator:
            masks = {name: part > 0 for name, part in layout.like(1.0 * free).items()}
            (inverse := self._model.cost_inverse).prepare(Submatrix(self._comm, costs, masks))
            return lambda residual: inverse.solve(layout.like(residual), COST_REDUCTION).flat()

        return ProjectedCG(product, gradient, feasible, preconditioner)

    def _costs(
        self, quadratic: Quadratic, metric: Mapping[str, Array], weight: float
    ) -> BlockMatrix:
        """For each control, the positive matrix whose inverse preconditions it."""
        own = self._model.gauss_newton(quadratic.x) + quadratic.constraint_curvature
        costs = BlockMatrix()
        for name, largest in metric.items():
            key, proximal = (name, name), Diagonal(self._comm, weight * largest)
            if name in self._few or key not in own:
                share = 1.0 if name in self._few else weight + _FORCING_TERM
                costs[key] = Diagonal(self._comm, share * largest)
                continue
            cost = without_empty_rows(own[key] + proximal if weight else own[key], largest)
            costs[key] = Diagonal(self._comm, cost.row_norms) if self._is_lumped else cost
        return costs

    def _row(self, constraint: Constraint, x: BlockVector, hessian: ReducedHessian) -> Row:
        bounds, value = constraint.admissible, constraint.value(x)
        assert isinstance(bounds, Interval)
        normal = hessian.reduced(constraint.transposed_times(np.ones(len(value)))).flat()
        return Row(
            normal, *(total(self._comm, end - value) for end in (bounds.lower, bounds.upper))
        )
