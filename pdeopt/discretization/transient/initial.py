"""A state's value at t = 0, which may depend on the controls."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from pdeopt.discretization.constraints.points import ConstraintPoints
from pdeopt.discretization.spaces import numbering
from pdeopt.discretization.spaces.regions import select
from pdeopt.discretization.step import StepUnknowns
from pdeopt.errors import ProblemError
from pdeopt.linalg.space_time.matrix import Identity
from pdeopt.linalg.sparse import Sparse
from pdeopt.model.expressions import at_zero, expanded, scalars_of, those_in
from pdeopt.parallel import Array, count


class InitialState:
    """y₀ = G u + offset, which interpolates the expression. Making one is collective.

    Attributes:
        gradient: G, by the control's block.
    """

    def __init__(self, state: fem.Function, expression: Any, unknowns: StepUnknowns) -> None:
        self._space, self._unknowns = state.function_space, unknowns
        controls = those_in(expression, unknowns.controls)
        self.gradient = self._derivative(expression, controls) if controls else {}
        self.offset = self._interpolated(at_zero(expanded(expression), controls.values()))
        sizes = sum((block.row_norms for block in self.gradient.values()), self.offset)
        if count(self._space.mesh.comm, ~np.isfinite(sizes)):
            raise ProblemError("initial is NaN or infinite somewhere.")

    def value(self, x: Mapping[str, Array]) -> Array:
        """y₀ for these controls, of which those left out are zero. Collective."""
        return sum((g @ x[name] for name, g in self.gradient.items() if name in x), self.offset)

    def _is_in_space(self, expression: Any) -> bool:
        is_whole = (
            isinstance(expression, fem.Function) and not expression.function_space.component()
        )
        return is_whole and expression.ufl_element() == self._space.ufl_element()

    def _interpolated(self, expression: Any) -> Array:
        space = self._space
        if self._is_in_space(expression):
            return numbering.read(expression)
        dofs = [np.zeros(0, int)]
        samples: list[Array] = [np.zeros(0)]
        for k, scalar in enumerate(scalars_of(expression)):
            if not isinstance(scalar, ufl.classes.Zero):
                (part,) = numbering.nodal_components(space, "Interpolating initial", [k])
                cells = select(self._unknowns.domain, part, None, prefer_facets=False).cells
                dofs.append(part.cell_dofs[cells].ravel())
                samples.append(
                    self._unknowns.assembler.evaluate(scalar, part.points, cells).ravel()
                )
        # The average over adjacent cells does not depend on the partition, even at a jump.
        listed = np.concatenate(dofs)
        counts = numbering.sum_at_owners(space, listed, np.ones(len(listed)))
        sums = numbering.sum_at_owners(space, listed, np.concatenate(samples))
        return sums / np.maximum(counts, 1)

    def _derivative(
        self, expression: Any, controls: Mapping[str, fem.Function]
    ) -> dict[str, Sparse]:
        space, size = self._space, numbering.owned_size(self._space)
        if self._is_in_space(expression):
            return dict.fromkeys(controls, Identity(space.mesh.comm, size))
        element = space.ufl_element()
        elements = (u.ufl_element() for u in controls.values())
        may_jump = any(not (own.is_real or own in ufl.H1) for own in elements)
        if element.is_mixed or (may_jump and element in ufl.H1):
            raise ProblemError(
                "A control in initial must be continuous if the state is, and must be the whole "
                "of a mixed state. Put it into the state's own space."
            )
        part = numbering.nodal_components(space, "Interpolating initial")[0]
        nodes = select(self._unknowns.domain, part, None, prefer_facets=False)
        points = ConstraintPoints(self._unknowns.assembler, space, nodes, np.ones(size, bool))
        return points.linearize(expression, controls)[0]
