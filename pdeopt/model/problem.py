"""An optimization problem with an elliptic equation as its constraint."""

from collections.abc import Iterable, Sequence

import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_constants

from pdeopt.domain.domain import Domain
from pdeopt.errors import ProblemError
from pdeopt.model import validation
from pdeopt.model.conditions import Dirichlet, IntegralBounds, PointwiseConstraint
from pdeopt.model.expressions import (
    Expression,
    as_expression,
    degree_in,
    expanded,
    with_parts_resolved,
)
from pdeopt.model.quadrature import with_fixed_quadrature


class Problem:
    """Minimize `objective` subject to `equation` = 0, `bcs` and `constraints`.

    The Lagrangian is the objective plus the equation with the adjoint p as its test function.
    For ½‖y - z‖² + (α/2)‖u‖² and -Δy - u = 0 that gives -Δp = z - y and αu = p.

    Without a control it is an obstacle problem: the state minimizes the `objective`, or solves
    the variational inequality of the `equation`, within the constraints.

    Args:
        domain: The mesh and its tags.
        state: The Function that the equation determines.
        objective: A form without test function.
        control: The Function to choose, or a list of them. Only the dofs that the forms contain
            are unknowns.
        equation: A residual form, linear in a test function of the state's space.
        bcs: `Dirichlet` conditions, or DOLFINx's own.
        constraints: `Bounds`, `NormBound`s and `IntegralBounds`.
        sparsity: The β of a further cost β∫|u|, a number or a Constant; or one for each control.
            The integral is taken where the control lives, as Σ |uᵢ| ∫φᵢ.

    Attributes:
        adjoint: The Function that receives the adjoint.
    """

    def __init__(
        self,
        domain: Domain,
        *,
        state: fem.Function,
        objective: ufl.Form | None = None,
        control: fem.Function | Sequence[fem.Function] | None = None,
        equation: ufl.Form | None = None,
        bcs: Iterable[Dirichlet | fem.DirichletBC] = (),
        constraints: Iterable[PointwiseConstraint | IntegralBounds] = (),
        sparsity: Expression = 0.0,
    ) -> None:
        self.domain = domain
        self.state = state
        self.control = control
        self.objective = objective
        self.equation = equation
        self.bcs = validation.as_tuple(bcs)
        self.constraints = validation.as_tuple(constraints)
        self.sparsity = sparsity
        validation.check_problem(self)
        self.adjoint = fem.Function(state.function_space, name="adjoint")

    @property
    def adjoint_equation(self) -> ufl.Form:
        """The residual form that determines `adjoint`: the Lagrangian's derivative by the state."""
        if self.control is None:
            raise ProblemError("An obstacle problem has no adjoint.")
        test = ufl.TestFunction(self.state.function_space)
        objective, equation = (prepared(self, form) for form in (self.objective, self.equation))
        lagrangian = objective + tested_with_adjoint(self, equation)
        return expanded(ufl.derivative(lagrangian, self.state, test))


def controls_of(problem: Problem) -> Sequence[fem.Function]:
    """The problem's controls."""
    return validation.as_tuple(problem.control)


def sparsities_of(problem: Problem) -> Sequence[Expression]:
    """The weight of each control's L1 cost."""
    weights = validation.as_tuple(problem.sparsity) or (0.0,)
    return weights * len(controls_of(problem)) if len(weights) == 1 else weights


def prepared(problem: Problem, form: ufl.Form) -> ufl.Form:
    """One of the problem's forms, `expanded` and ready to be differentiated."""
    unknowns = [problem.state, *controls_of(problem)]
    return with_fixed_quadrature(expanded(with_parts_resolved(form, unknowns)))


def tested_with_adjoint(problem: Problem, equation: ufl.Form) -> ufl.Form:
    """The `prepared` equation's share of the Lagrangian."""
    (test,) = equation.arguments()
    return ufl.replace(equation, {test: problem.adjoint})


def boundary_value(problem: Problem, bc: Dirichlet) -> ufl.core.expr.Expr:
    """The value of a Dirichlet condition, ready to be differentiated."""
    return with_parts_resolved(as_expression(bc.value, "A boundary value"), controls_of(problem))


def may_contain(problem: Problem, constant: fem.Constant) -> bool:
    """Whether the problem has the Constant. DOLFINx's own conditions cannot be searched."""
    parts = [problem.objective, problem.equation, *sparsities_of(problem)]
    for condition in (*problem.bcs, *problem.constraints):
        if isinstance(condition, fem.DirichletBC):
            return constant.ufl_domain() == problem.domain.mesh.ufl_domain()
        parts += [value for name, value in vars(condition).items() if name != "on"]
    parts = [p if isinstance(p, ufl.Form) else as_expression(p, "") for p in parts if p is not None]
    return any(constant in extract_constants(part) for part in parts)


def is_linear_quadratic(problem: Problem) -> bool:
    """Whether the objective is quadratic, and the equation and its boundary values are affine."""
    unknowns = [problem.state, *controls_of(problem)]
    values = [boundary_value(problem, bc) for bc in problem.bcs if isinstance(bc, Dirichlet)]
    limits = [(problem.objective, 2), (problem.equation, 1), *((value, 1) for value in values)]
    return all(
        form is None or degree_in(with_parts_resolved(form, unknowns), unknowns) <= limit
        for form, limit in limits
    )
