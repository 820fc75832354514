"""A named Function of a result, as files and pictures need it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from dolfinx import fem

from pdeopt.discretization.spaces import elements, numbering
from pdeopt.parallel import Mask


@dataclass(frozen=True)
class Field:
    """A Function, and where it has a meaning.

    Attributes:
        name: Fit for a file name.
        title: Fit for a picture.
        support: Which owned dofs count, or None for all.
        on_facets: Whether these lie on facets rather than in cells.
        is_indicator: Whether it is an active set.
    """

    name: str
    title: str
    function: fem.Function
    support: Mask | None = None
    on_facets: bool = False
    is_indicator: bool = False

    def parts(self) -> Iterator["Field"]:
        """The field as Lagrange functions: mixed ones in pieces, others by interpolation."""
        space = self.function.function_space
        element = space.ufl_element()
        if element.is_mixed:
            for k in range(element.num_sub_elements):
                piece = self.function.sub(k).collapse()
                yield from Field(f"{self.name}_{k}", f"{self.title} {k}", piece).parts()
        elif element.is_real:
            return
        elif all(part := numbering.components(space)) and part[0] and part[0].element.is_quadrature:
            yield self._cell_maxima(part[0])
        elif (plain := elements.plain(space)) == element:
            yield self
        else:
            yield replace(self, function=elements.converted(self.function, plain), support=None)

    def _cell_maxima(self, part: numbering.Component) -> "Field":
        function = fem.Function(fem.functionspace(self.function.function_space.mesh, ("DG", 0)))
        cells = function.function_space.dofmap.list[:, 0]
        function.x.array[cells] = np.max(self.function.x.array[part.cell_dofs], axis=1)
        return replace(self, function=function, support=None)
