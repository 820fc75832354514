"""A model frozen at a point."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace

import numpy as np

from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.sparse import Diagonal
from pdeopt.parallel import Array, largest
from pdeopt.solvers.constraint import Constraint, l1_cost
from pdeopt.solvers.iterate import Iterate
from pdeopt.solvers.model import ControlModel, Model, primal_blocks


class Quadratic:
    """The second-order Taylor polynomial of the Lagrangian, under linearized constraints.

    All methods are collective.

    Attributes:
        constraint_curvature: What the nonlinear constraints add to the Hessian.
    """

    is_affine, is_convex = True, False

    def __init__(self, model: Model, iterate: Iterate) -> None:
        self.comm, self.fixed, self.adjoints = model.comm, model.fixed, model.adjoints
        self.controls, self.x, self.is_variational = model.controls, iterate.x, model.is_variational
        self.fields = model.fields
        self.constraints = [constraint.linearized(self.x) for constraint in model.constraints]
        self._tangents = self.constraints
        self._gradient = model.residual(self.x)
        self._value = model.objective(self.x) - l1_cost(self.constraints, self.x)
        self.constraint_curvature = BlockMatrix()
        for c in model.constraints:
            if c.nonlinear and c.name in iterate.multipliers:
                self.constraint_curvature += c.nonlinear.curvature(self.x, iterate.multiplier(c))
        self._hessian = model.jacobian(self.x) + self.constraint_curvature
        self.scales = model.scales.of(self._hessian) if self.constraint_curvature else model.scales
        self.metric_scales = self.scales

    @property
    def metric(self) -> BlockVector:
        """The proximal term's masses, scaled to the reduced Hessian's largest eigenvalue."""
        scales = self.metric_scales
        return BlockVector({n: scales.coupling(n) * scales.curvature(n) for n in self.controls})

    def with_hessian(self, hessian: BlockMatrix) -> "Quadratic":
        """The polynomial with other second derivatives."""
        other = copy(self)
        other._hessian, other.scales = hessian, self.scales.of(hessian)
        return other

    def with_proximal_term(self, diagonal: Mapping[str, Array]) -> "Quadratic":
        """The polynomial plus ½ Σ diagonal × step²."""
        blocks = {(name, name): Diagonal(self.comm, part) for name, part in diagonal.items()}
        return self.with_hessian(self._hessian + blocks)

    def relaxed(self, share: float) -> "Quadratic":
        """The problem whose constraints only ask for this share of their violation to go."""
        other = copy(self)
        other.constraints = [_relaxed(c, self.x, share) for c in self._tangents]
        return other

    def residual(self, x: BlockVector) -> BlockVector:
        """The linearized residual."""
        if x.is_identical(self.x):
            return self._gradient
        return self._gradient + self._hessian @ (x - self.x)

    def jacobian(self, x: BlockVector) -> BlockMatrix:
        """The Hessian at the point."""
        return self._hessian

    def curvature(self, step: BlockVector) -> float:
        """The second derivative along a step."""
        step = step.only(primal_blocks(self))
        return step.dot(self._hessian @ step, self.comm)

    def objective(self, x: BlockVector) -> float:
        """The polynomial, and the L1 cost as it is."""
        step = (x - self.x).only(primal_blocks(self))
        change = step.dot(self._gradient, self.comm) + self.curvature(step) / 2
        return self._value + change + l1_cost(self.constraints, x)


def _relaxed(constraint: Constraint, x: BlockVector, share: float) -> Constraint:
    if share == 1 or constraint.is_box:
        return constraint
    excess = constraint.excess(constraint.value(x))
    sizes = np.repeat(constraint.magnitudes(excess), constraint.admissible.width)
    allowed = np.minimum(sizes, (1 - share) * largest(constraint.comm, sizes))
    return replace(constraint, offset=constraint.offset - excess * allowed / (sizes + (sizes == 0)))


def exact_and_gauss_newton(model: Model, exact: Quadratic) -> tuple[Quadratic, Quadratic]:
    """The polynomial, and that without the equation's curvature, which a poor adjoint spoils.

    They get the same metric, so that a step's limits hold for both.
    """
    if not isinstance(model, ControlModel):
        return exact, exact
    hessian = model.gauss_newton(exact.x) + exact.constraint_curvature
    simplified, exact = exact.with_hessian(hessian), copy(exact)
    is_linear = not hessian.only(primal_blocks(model))
    exact.metric_scales = simplified.metric_scales = (exact if is_linear else simplified).scales
    return exact, simplified


def with_affine_constraints(model: Model, iterate: Iterate) -> Model:
    """A model with the same optimality conditions at the iterate, for any method to judge them."""
    return Quadratic(model, iterate) if any(c.nonlinear for c in model.constraints) else model
