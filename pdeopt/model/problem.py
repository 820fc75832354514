"""An optimization problem with an elliptic or parabolic equation as its constraint."""

from collections.abc import Iterable, Sequence
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_constants

from pdeopt.domain.domain import Domain
from pdeopt.errors import ProblemError
from pdeopt.model import time_validation, validation
from pdeopt.model.conditions import Dirichlet, IntegralBounds, PointwiseConstraint
from pdeopt.model.constants import ConstantControl
from pdeopt.model.expressions import (
    Expression,
    as_expression,
    contains,
    degree_in,
    expanded,
    with_parts_resolved,
)
from pdeopt.model.measurements import Measurements
from pdeopt.model.quadrature import with_fixed_quadrature
from pdeopt.model.time import Time

type Control = fem.Function | fem.Constant
type Equation = ufl.Form | ufl.equation.Equation


class Problem:
    """Minimize `objective` subject to `equation` = 0, `bcs` and `constraints`.

    The Lagrangian is the objective plus the equation with the adjoint p as its test function.
    For ½‖y - z‖² + (α/2)‖u‖² and -Δy - u = 0 that gives -Δp = z - y and αu = p.

    Without a control it is an obstacle problem: the state minimizes the `objective`, or solves
    the variational inequality of the `equation`, within the constraints. With no
    constraints either, that is a solve of the equation alone.

    Args:
        domain: The mesh and its tags.
        state: The Function that the equation determines, or a list of them.
        objective: A form without test function.
        control: The Function or Constant to choose, or a list of them. Only the dofs that the
            forms contain are unknowns.
        equation: A residual form, linear in a test function of the state's space, or `a == L`
            with a trial function in the state's place. For several states, one for each.
        bcs: `Dirichlet` conditions, or DOLFINx's own.
        constraints: `Bounds`, `NormBound`s and `IntegralBounds`.
        sparsity: The β of a further cost β∫|u|, a number or a Constant; or one for each control.
            The integral is taken where the control lives, as Σ |uᵢ| ∫φᵢ.
        measurements: `Measurements`, whose misfits are added to the objective.
        time: Makes the problem depend on time. The `objective` and the `sparsity` are then
            integrated over time, and the equation and the constraints hold at each step.
        initial: The state at t = 0, or one for each state: a number or an expression. A control
            in it is steady.
        terminal: A further cost at the last time.
        steady: The controls that keep one value. The others take one in each step.

    Attributes:
        equation: The residual form, or a tuple of them.
        adjoint: The Function that receives the adjoint, or a tuple of them.
    """

    def __init__(
        self,
        domain: Domain,
        *,
        state: fem.Function | Sequence[fem.Function],
        objective: ufl.Form | None = None,
        control: Control | Sequence[Control] | None = None,
        equation: Equation | Sequence[Equation] | None = None,
        bcs: Iterable[Dirichlet | fem.DirichletBC] = (),
        constraints: Iterable[PointwiseConstraint | IntegralBounds] = (),
        sparsity: Expression = 0.0,
        measurements: Iterable[Measurements] = (),
        time: Time | None = None,
        initial: Expression = 0.0,
        terminal: ufl.Form | None = None,
        steady: Control | Iterable[Control] = (),
    ) -> None:
        self.domain = domain
        self.state: Any = _as_given(state)
        self.control: Any = _as_given(control)
        self.objective = objective
        self.bcs = validation.as_tuple(bcs)
        self.constraints = validation.as_tuple(constraints)
        self.sparsity = sparsity
        self.measurements = validation.as_tuple(measurements)
        self.time, self.initial, self.terminal = time, initial, terminal
        self.steady = validation.as_tuple(steady)
        states, controls = states_of(self), validation.as_tuple(self.control)
        validation.check_unknowns(domain, states, controls)
        self._stand_ins = {
            c: ConstantControl(domain.mesh, c) for c in controls if isinstance(c, fem.Constant)
        }
        self.equation: Any = _like_state(self, validation.residual_forms(equation, states))
        time_validation.check_time_arguments(self, controls)
        self._initial = time_validation.initial_values(
            initial, states if time else (), unknowns_of(self), is_list=is_list(self.state)
        )
        validation.check_problem(self, states, controls_of(self))
        time_validation.check_use_of_time(self, varying_controls_of(self))
        adjoints = [fem.Function(y.function_space, name="adjoint") for y in states]
        self.adjoint: Any = _like_state(self, adjoints)

    @property
    def adjoint_equation(self) -> Any:
        """The Lagrangian's derivative by the state, whose zero is `adjoint`.

        For several states it is a tuple. It lacks the misfits of the `measurements`.
        """
        if self.control is None:
            raise ProblemError("An obstacle problem has no adjoint.")
        if self.time is not None:
            raise ProblemError("adjoint_equation is for steady problems. See result.adjoints.")
        equations = [prepared(self, form) for form in equations_of(self)]
        lagrangian = prepared(self, self.objective) + tested_with_adjoint(self, equations)
        lagrangian = ufl.replace(lagrangian, {u: c for c, u in self._stand_ins.items()})
        forms = [
            expanded(ufl.derivative(lagrangian, y, ufl.TestFunction(y.function_space)))
            for y in states_of(self)
        ]
        return _like_state(self, forms)


def is_list(given: object) -> bool:
    """Whether a problem's `state` or `control` is a list, so that results give a tuple."""
    return isinstance(given, list | tuple)


def _as_given(items: Any) -> Any:
    """One item or a list as it is, and the items of an iterator as a tuple."""
    is_iterator = not is_list(items) and validation.is_collection(items)
    return tuple(items) if is_iterator else items


def _like_state(problem: Problem, items: Sequence[Any]) -> Any:
    return (tuple(items) if is_list(problem.state) else items[0]) if items else None


def states_of(problem: Problem) -> Sequence[fem.Function]:
    """The problem's states."""
    return validation.as_tuple(problem.state)


def adjoints_of(problem: Problem) -> Sequence[fem.Function]:
    """The adjoint of each state."""
    return validation.as_tuple(problem.adjoint)


def equations_of(problem: Problem) -> Sequence[ufl.Form]:
    """The residual form of each state, if there are any."""
    return validation.as_tuple(problem.equation)


def controls_of(problem: Problem) -> Sequence[fem.Function]:
    """The problem's controls, with a `ConstantControl` for each Constant."""
    return [problem._stand_ins.get(u, u) for u in validation.as_tuple(problem.control)]


def initial_values_of(problem: Problem) -> Sequence[ufl.core.expr.Expr]:
    """Each state's value at t = 0, if the problem has a time."""
    return problem._initial


def varying_controls_of(problem: Problem) -> Sequence[fem.Function]:
    """The controls that take a value in each step."""
    steady = {problem._stand_ins.get(u, u) for u in problem.steady}
    steady |= {u for u in controls_of(problem) for y in problem._initial if contains(y, [u])}
    return [u for u in controls_of(problem) if problem.time and u not in steady]


def unknowns_of(problem: Problem) -> Sequence[fem.Function]:
    """The states and the controls."""
    return [*states_of(problem), *controls_of(problem)]


def sparsities_of(problem: Problem) -> Sequence[Expression]:
    """The weight of each control's L1 cost."""
    weights = validation.as_tuple(problem.sparsity) or (0.0,)
    return weights * len(controls_of(problem)) if len(weights) == 1 else weights


def prepared(problem: Problem, form: ufl.Form | None) -> ufl.Form:
    """One of the problem's forms, `expanded` and ready to be differentiated. None gives zero."""
    if form is None:
        return ufl.Form([])
    return with_fixed_quadrature(expanded(with_parts_resolved(form, unknowns_of(problem))))


def tested_with_adjoint(problem: Problem, equations: Sequence[ufl.Form]) -> ufl.Form:
    """The `prepared` equations' share of the Lagrangian."""
    pairs = zip(equations, adjoints_of(problem), strict=True)
    return sum(ufl.replace(form, {form.arguments()[0]: adjoint}) for form, adjoint in pairs)


def boundary_value(problem: Problem, bc: Dirichlet) -> ufl.core.expr.Expr:
    """The value of a Dirichlet condition, ready to be differentiated."""
    return with_parts_resolved(as_expression(bc.value, "A boundary value"), controls_of(problem))


def may_contain(problem: Problem, constant: fem.Constant) -> bool:
    """Whether the problem has the Constant. DOLFINx's own conditions cannot be searched."""
    parts = [problem.objective, *equations_of(problem), *sparsities_of(problem)]
    parts += [measured.expression for measured in problem.measurements]
    for condition in (*problem.bcs, *problem.constraints):
        if isinstance(condition, fem.DirichletBC):
            return constant.ufl_domain() == problem.domain.mesh.ufl_domain()
        parts += [value for name, value in vars(condition).items() if name != "on"]
    parts = [p if isinstance(p, ufl.Form) else as_expression(p, "") for p in parts if p is not None]
    return any(constant in extract_constants(part) for part in parts)


def is_linear_quadratic(problem: Problem) -> bool:
    """Whether the objective is quadratic, and all else is affine."""
    unknowns = unknowns_of(problem)
    affine = [
        *equations_of(problem),
        *initial_values_of(problem),
        *(boundary_value(problem, bc) for bc in problem.bcs if isinstance(bc, Dirichlet)),
        *(
            c.form if isinstance(c, IntegralBounds) else as_expression(c.expression, "")
            for c in (*problem.constraints, *problem.measurements)
        ),
    ]
    return all(
        form is None or degree_in(with_parts_resolved(form, unknowns), unknowns) <= limit
        for form, limit in [
            (problem.objective, 2),
            (problem.terminal, 2),
            *((f, 1) for f in affine),
        ]
    )
