"""Functions carried from a mesh to its refinements."""

from collections.abc import Iterator
from typing import Any

import basix
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from pdeopt.discretization.spaces import elements, numbering
from pdeopt.discretization.spaces.matching import Indexed, Matching, OtherMeshError
from pdeopt.discretization.spaces.motions import constants_and_rotations
from pdeopt.domain.domain import Domain, cell_count, refinements_of
from pdeopt.domain.refinement import Refinement, unrefined
from pdeopt.errors import ProblemError
from pdeopt.linalg.multigrid.prolongations import Hierarchy
from pdeopt.linalg.sparse import Sparse
from pdeopt.parallel import Array


class Transfers:
    """Builds each prolongation once, for multigrid and for warm starts. All collective."""

    def __init__(self) -> None:
        self._known: dict[tuple[int, Any], tuple[Refinement, fem.FunctionSpace, Sparse]] = {}
        self._matchings: dict[tuple[Any, Any], Matching] = {}

    def hierarchy(self, domain: Domain, space: fem.FunctionSpace) -> Hierarchy:
        """The coarser levels of a space: first its degree falls to one, then the mesh coarsens."""
        reached = [space]

        def prolongations() -> Iterator[Sparse]:
            if not all(numbering.components(space)):
                return
            if linear := _first_degree(space):
                reached.append(linear)
                yield _prolongation(unrefined(space.mesh), linear, space)
            for refinement in refinements_of(domain):
                coarse, prolongation = self._from_below(refinement, reached[-1])
                reached.append(coarse)
                yield prolongation

        def rigid_motions() -> list[Array]:
            is_vector = tuple(space.value_shape) == (space.mesh.geometry.dim,)
            is_nodal = all(numbering.components(space))
            return constants_and_rotations(reached[-1]) if is_vector and is_nodal else []

        return Hierarchy(prolongations(), space.dofmap.index_map_bs, rigid_motions)

    def carry(self, source: fem.Function, domain: Domain, space: fem.FunctionSpace) -> Array:
        """The owned values in `space` of a function on the domain or on a coarser level of it.

        The function may have another element, and may live on a copy of that level's mesh.
        """
        if _layout(elements.describe(source.function_space)) != _layout(elements.describe(space)):
            raise ProblemError("The start comes from a problem with other finite elements.")
        refinements = list(refinements_of(domain))
        meshes = [domain.mesh, *(refinement.coarse for refinement in refinements)]
        # The coarsest level that is not coarser than the source, so that a refusal compares them.
        depth = sum(
            cell_count(mesh) >= cell_count(source.function_space.mesh) for mesh in meshes[1:]
        )
        source = elements.converted(self._moved(source, meshes[depth]), space.ufl_element())
        prolongations = []
        for refinement in refinements[:depth]:
            space, prolongation = self._from_below(refinement, space, source.function_space)
            prolongations.append(prolongation)
        values = numbering.read(source)
        for prolongation in reversed(prolongations):
            values = prolongation @ values
        return values

    def _moved(self, source: fem.Function, mesh: Mesh) -> fem.Function:
        home = source.function_space.mesh
        if home.ufl_domain() == mesh.ufl_domain():
            return source
        key = (home.ufl_domain(), mesh.ufl_domain())
        try:
            if home.comm.size != mesh.comm.size:
                raise OtherMeshError("its mesh is on another communicator")
            if key not in self._matchings:
                self._matchings[key] = Matching(Indexed.of_geometry(home), mesh)
        except OtherMeshError as error:
            raise ProblemError(
                f"The start lives on another mesh: {error}. It must come from the same mesh, or "
                "from one that was refined into it."
            ) from None
        element = elements.plain(source.function_space)
        indexed = Indexed.of_function(elements.converted(source, element))
        return self._matchings[key].function(indexed, fem.functionspace(mesh, element))

    def _from_below(
        self, refinement: Refinement, fine: fem.FunctionSpace, hint: fem.FunctionSpace | None = None
    ) -> tuple[fem.FunctionSpace, Sparse]:
        # Spaces with one element on one mesh number their dofs alike.
        key = (id(refinement), fine.ufl_element())
        if key not in self._known:
            if hint is None or hint.mesh.ufl_domain() != refinement.coarse.ufl_domain():
                hint = fem.functionspace(refinement.coarse, fine.ufl_element())
            self._known[key] = (refinement, hint, _prolongation(refinement, hint, fine))
        return self._known[key][1:]


def _first_degree(space: fem.FunctionSpace) -> fem.FunctionSpace | None:
    """The continuous space of degree one within one of higher degree, or with bubbles."""
    element = numbering.nodal_components(space, "Multigrid")[0].element
    if element.is_quadrature or element.degree < 2:
        return None
    if element.element_family != basix.ElementFamily.P and element not in ufl.H1:
        return None
    return fem.functionspace(space.mesh, ("Lagrange", 1, space.value_shape or None))


def _layout(element: elements.Description) -> Any:
    """What two elements must share if one is to stand in for the other."""
    if "parts" in element:
        return [_layout(part) for part in element["parts"]]
    return element["family"], element["shape"], element.get("points")


def _prolongation(
    refinement: Refinement, coarse: fem.FunctionSpace, fine: fem.FunctionSpace
) -> Sparse:
    """Evaluates a coarse function at the fine dof points. Zero for dofs that are no such values."""
    size = numbering.owned_size(fine)
    numbers = numbering.global_numbers(coarse.dofmap.index_map, coarse.dofmap.index_map_bs)
    matrix = scipy.sparse.csr_array((size, numbering.global_size(coarse)))
    for source, target in zip(
        numbering.components(coarse), numbering.components(fine), strict=True
    ):
        if source is None or target is None:
            continue
        rows, cells, nodes = numbering.one_cell_each(target, len(refinement.parent), size)
        points = refinement.in_parent(target.points)
        values = _basis(source, points)[refinement.shape[cells], nodes]
        columns = refinement.of_parents(numbers[source.cell_dofs], cells)
        kept = np.abs(values) > 1e-13
        lengths = np.zeros(size + 1, dtype=np.int64)
        lengths[rows + 1] = kept.sum(axis=1)
        matrix += scipy.sparse.csr_array(
            (values[kept], columns[kept], np.cumsum(lengths)), shape=matrix.shape
        )
    return Sparse.from_rows(fine.mesh.comm, matrix, numbering.owned_size(coarse))


def _basis(part: numbering.Component, points: Array) -> Array:
    """The reference basis at the points. Values at quadrature points go to the nearest."""
    if part.element.is_quadrature:
        distances = np.linalg.norm(points[..., None, :] - part.points, axis=-1)
        return np.eye(len(part.points))[distances.argmin(axis=-1)]
    table = part.element.basix_element.tabulate(0, points.reshape(-1, points.shape[-1]))
    return np.asarray(table[0, :, :, 0]).reshape(*points.shape[:-1], table.shape[2])
