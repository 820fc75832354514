"""One solve on one mesh, from the forms to the `Result`."""

import time
from collections.abc import Iterator

import numpy as np
from dolfinx import fem

from pdeopt.discretization import spaces
from pdeopt.discretization.assembly import Assembler
from pdeopt.discretization.constraints import Constraints
from pdeopt.discretization.optimality import OptimalitySystem
from pdeopt.discretization.transfer import Transfers
from pdeopt.discretization.unknowns import Unknowns
from pdeopt.errors import ConvergenceError, ProblemError
from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.solver import LinearSolveError
from pdeopt.model.problem import Problem
from pdeopt.output.result import ConstraintFields, Result, Step
from pdeopt.parallel import count, failing_together, largest
from pdeopt.solvers import starts
from pdeopt.solvers.constraint import Ball, Enforcement
from pdeopt.solvers.model import ADJOINT, STATE, Iterate
from pdeopt.solvers.newton import Stalled
from pdeopt.solvers.path import Settings, solve_model
from pdeopt.solvers.progress import Infeasible, Progress
from pdeopt.workflows.linear import choose_linear_solver
from pdeopt.workflows.options import Options

_EXACT_TOLERANCE, _PENALTY_TOLERANCE = 1e-8, 1e-6
# The objective's error may be a small multiple of the residual.
_SAFETY = 0.1


class Run:
    """Discretizes a problem when created, and solves it once. Collective."""

    def __init__(self, problem: Problem, options: Options, transfers: Transfers, level: int) -> None:
        self._began = time.perf_counter()
        self._problem, self._options, self._transfers, self._level = problem, options, transfers, level
        self._comm = problem.domain.mesh.comm
        assembler = Assembler(problem.domain.mesh, options.jit_options, options.form_compiler_options)
        self._unknowns = Unknowns(problem, assembler)
        self._constraints = Constraints(problem, self._unknowns)
        self._model = OptimalitySystem(problem, self._unknowns, self._constraints.enforced)
        space = problem.state.function_space
        self._linear = choose_linear_solver(options, space, transfers.hierarchy(problem.domain, space))
        on_state = any(c.enforcement is Enforcement.PENALTY and c.gradient.keys() == {STATE} for c in self._model.constraints)
        self._tolerance = _SAFETY * (options.tolerance or (_PENALTY_TOLERANCE if on_state else _EXACT_TOLERANCE))
        self._settings = Settings(
            self._tolerance,
            options.globalization,
            options.complementarity_weight,
            options.continuation or (),
            options.penalties,
            options.lifting,
        )
        self._history: list[Step] = []

    def solve(self) -> Result:
        """The result, or a `ConvergenceError` that carries it."""
        progress = None
        try:
            start = self._start()
            self._counted = self._linear.iterations
            for progress in solve_model(self._model, start, self._linear, self._settings):
                if progress.step_sides is not None:
                    self._record(progress)
                if len(self._history) >= self._options.max_iterations and progress.error > self._tolerance:
                    raise Stalled(f"max_iterations = {self._options.max_iterations} is reached")
        except (Stalled, LinearSolveError, Infeasible) as failure:
            raise ConvergenceError(f"No solution was found: {failure!r}.", progress and self._result(progress, converged=False)) from None
        assert progress is not None
        return self._result(progress, converged=True)

    def _start(self) -> Iterate:
        model, unknowns, start = self._model, self._unknowns, self._options.start
        if isinstance(start, Result):
            return self._warm_start(start)
        x = unknowns.origin
        if start == "current":
            x = unknowns.admit(BlockVector({n: spaces.read(f) for n, f in unknowns.primal.items()}))
        x = starts.at_bounds(model, x) if start == "bounds" else starts.clipped(model, x)
        frozen = () if start == "unconstrained" else model.controls
        return Iterate(starts.solve_equations(model, x, self._linear, 1e-3, frozen=frozen))

    def _warm_start(self, result: Result) -> Iterate:
        domain, unknowns = self._problem.domain, self._unknowns
        sources = {STATE: result.state, "control": result.control, ADJOINT: result.adjoint}
        x = BlockVector({n: self._transfers.carry(sources[n], domain, f.function_space) for n, f in unknowns.functions.items()})
        forces = {}
        for sampled in self._constraints.sampled:
            density = result._forces.get(sampled.rows.name)
            if density is not None and density.ufl_element() == sampled.sites.space.ufl_element():
                forces[sampled.rows.name] = sampled.rows.weights * self._transfers.carry(density, domain, sampled.sites.space)
        return Iterate(unknowns.admit(x), forces)

    def _violation(self, x: BlockVector) -> float:
        return max((largest(self._comm, s.rows.violation(x)) for s in self._constraints.sampled), default=0.0)

    def _record(self, progress: Progress) -> None:
        assert progress.step_sides is not None
        x = progress.iterate.x
        step = Step(
            level=self._level,
            iteration=len(self._history) + 1,
            residual=progress.error,
            objective=progress.objective,
            merit=progress.merit,
            violation=self._violation(x),
            active=sum(count(self._comm, sides) for sides in progress.step_sides.values()),
            step_length=progress.step_length,
            penalty=progress.penalty,
            linear_iterations=self._linear.iterations - self._counted,
            linear_solver=self._linear.name,
        )
        self._counted = self._linear.iterations
        self._history.append(step)
        if self._options.callback is not None:
            self._unknowns.write(x)
            self._options.callback(step)

    def _result(self, progress: Progress, *, converged: bool) -> Result:
        iterate = progress.iterate
        x = starts.clipped(self._model, iterate.x) if converged else iterate.x
        self._unknowns.write(x)
        copies = {name: f.copy() for name, f in self._unknowns.functions.items()}
        fields, densities = [], {}
        for source, sampled in zip(self._problem.constraints, self._constraints.sampled, strict=True):
            rows = sampled.rows
            density = self._constraints.share(sampled, iterate.forces) / rows.weights
            if rows.name in iterate.forces:
                densities[rows.name] = spaces.write(fem.Function(sampled.sites.space), density)
            multiplier = rows.norms(density) if isinstance(rows.admissible, Ball) else density
            active = self._constraints.share(sampled, progress.sides) != 0
            fields.append(ConstraintFields(source, sampled.function(multiplier), sampled.function(active), STATE not in rows.gradient))
        return Result(
            state=copies[STATE],
            control=copies["control"],
            adjoint=copies[ADJOINT],
            objective=self._model.objective(x),
            converged=converged,
            residual=progress.error,
            violation=self._violation(x),
            iterations=len(self._history),
            linear_iterations=self._linear.iterations,
            history=tuple(self._history),
            _constraints=fields,
            _forces=densities,
        )
