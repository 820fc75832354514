"""A mesh as a coarser one and a number of uniform refinements. All is collective.

Stored files rely on the order of the children in `subdivision`, so that must never change.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import takewhile

import basix
import numpy as np
from dolfinx.mesh import Mesh

from pdeopt.domain import subdivision
from pdeopt.domain.balancing import balanced
from pdeopt.domain.domain import owned_cell_count
from pdeopt.domain.halving import halve
from pdeopt.domain.lifetime import freed_in_a_finalizer
from pdeopt.domain.refinement import Refinement
from pdeopt.parallel import Indices, count

# Nodes this close to their place, relative to the coordinates, differ from it by rounding.
_ROUNDING = 16 * np.finfo(float).eps


@dataclass(frozen=True)
class Recipe:
    """`mesh` is `base`, halved so many times.

    Attributes:
        places: For each owned cell of `mesh`, a number that is the same on any ranks: that of its
            parent times the children of a cell, plus its position among them.
    """

    base: Mesh
    halvings: int
    mesh: Mesh
    places: Indices

    @classmethod
    def of(cls, mesh: Mesh, refinements: Iterable[Refinement]) -> "Recipe":
        """The mesh's recipe, from its refinements (the last first) as far as they can be redone."""
        halvings = list(takewhile(_is_repeatable, refinements))
        base = halvings[-1].coarse if halvings else mesh
        places = np.arange(*base.topology.index_map(base.topology.dim).local_range)
        recipe = cls(base, 0, base, places)
        for refinement in reversed(halvings):
            recipe = recipe._then(refinement)
        return recipe

    @classmethod
    def followed(cls, base: Mesh, halvings: int) -> "Recipe":
        """Redo the halvings on a copy of the base, built from its cells in their global order."""
        places = base.topology.original_cell_index[: owned_cell_count(base)]
        recipe = cls(base, 0, freed_in_a_finalizer(base), places)
        for _ in range(halvings):
            recipe = recipe._then(balanced(halve(recipe.mesh)))
            freed_in_a_finalizer(recipe.mesh)
        return recipe

    def _then(self, refinement: Refinement) -> "Recipe":
        children = 2**self.mesh.topology.dim
        places = children * refinement.of_parents(self.places) + refinement.shape % children
        return Recipe(self.base, self.halvings + 1, refinement.fine, places)


def _is_repeatable(refinement: Refinement) -> bool:
    """Whether `halve` would give the fine mesh. It would not if nodes have moved to a boundary."""
    coarse, fine, cell = refinement.coarse, refinement.fine, refinement.coarse.basix_cell()
    if refinement.shapes is not subdivision.child_shapes(cell):  # It is a local refinement.
        return False
    nodes = coarse.geometry.x[coarse.geometry.dofmaps[0]]
    children = subdivision.choose_children(cell, nodes[:, : len(basix.geometry(cell))])
    cuts = refinement.of_parents(children[:, 0]) // children.shape[1]
    differs = bool(np.any(cuts != refinement.shape // children.shape[1]))
    tolerance = _ROUNDING * np.abs(fine.geometry.x).max(initial=0.0)
    points = fine.ufl_domain().ufl_coordinate_element().basix_element.points
    for shape, reference in enumerate(refinement.in_parent(points)):
        cells = np.flatnonzero(refinement.shape == shape)
        expected = subdivision.mapped(coarse, reference, refinement.of_parents(nodes, cells))
        found = fine.geometry.x[fine.geometry.dofmaps[0][cells]]
        differs |= bool(np.abs(found - expected).max(initial=0.0) > tolerance)
    return not count(fine.comm, differs)
