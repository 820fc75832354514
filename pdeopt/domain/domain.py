"""A mesh together with its tags, measures and coarser levels."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh, MeshTags, entities_to_geometry, exterior_facet_indices

from pdeopt.domain.balancing import balanced
from pdeopt.domain.dirac import Probes
from pdeopt.domain.halving import halve
from pdeopt.domain.lifetime import freed_in_a_finalizer
from pdeopt.domain.measure import VERTEX_RULE, TaggedMeasure
from pdeopt.domain.refinement import Refinement
from pdeopt.domain.tags import Names, Tags
from pdeopt.errors import MeshError
from pdeopt.parallel import Array, count


class Domain:
    """A DOLFINx mesh with its tags. Creating one is collective.

    Args:
        mesh: The mesh.
        cell_tags: Numbers on cells, which `dx` and `on=` select.
        facet_tags: Numbers on facets, which `ds`, `dS` and `on=` select.
        names: A tag's number for each name, or `(dimension, number)` where cells and facets use
            the same number.

    Attributes:
        dx, ds: Cell and boundary measures. They take a tag's number or name, or a list of them,
            and `degree=`.
        lumped_dx, lumped_ds: The same with vertex quadrature.
        dS: The measure of the interior facets.
    """

    def __init__(
        self,
        mesh: Mesh,
        cell_tags: MeshTags | None = None,
        facet_tags: MeshTags | None = None,
        names: Names | None = None,
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise MeshError(
                f"Domain takes a dolfinx.mesh.Mesh, not a {type(mesh).__name__}. "
                "To read a file, use pdeopt.read_mesh."
            )
        self.mesh = freed_in_a_finalizer(mesh)
        self.cell_tags = cell_tags
        self.facet_tags = facet_tags
        self._cells = Tags.named(mesh, "cell", cell_tags, names or {})
        self._facets = Tags.named(mesh, "facet", facet_tags, names or {})
        self._point_sets: list[Tags] = []
        self._probes = Probes()
        self._origin: tuple[Domain, Refinement] | None = None
        self._onto_boundary: Callable[[Array], Array] | None = None
        mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)

        self.dx = TaggedMeasure(ufl.Measure("dx", mesh), self._cells)
        self.ds = TaggedMeasure(ufl.Measure("ds", mesh), self._facets)
        self.dS = TaggedMeasure(ufl.Measure("dS", mesh), self._facets)
        self.lumped_dx = self.dx(metadata=dict(VERTEX_RULE))
        self.lumped_ds = self.ds(metadata=dict(VERTEX_RULE))

    @cached_property
    def fields(self) -> dict[str, fem.Function]:
        """The data of the mesh's file, by name. Collective when first used on a refined level."""
        if self._origin is None:
            return {}
        coarse, refinement = self._origin
        return {name: refinement.interpolate(field) for name, field in coarse.fields.items()}

    def dirac(self, point: npt.ArrayLike) -> ufl.Measure:
        """The measure that evaluates at a point: `f * domain.dirac(x)` is f(x). Collective."""
        return self._probes.measure(self.mesh, point)

    def refine(self) -> "Domain":
        """The domain with every edge halved and the same tags. Collective.

        It remembers this one, and multigrid uses the levels.
        """
        return refined(self, halve(self.mesh))

    def __repr__(self) -> str:
        return f"<Domain of {cell_count(self.mesh):,} {self.mesh.topology.cell_name()} cells>"


def refined(domain: Domain, refinement: Refinement) -> Domain:
    """The domain on the refinement of its mesh, which the ranks share evenly. Collective."""
    refinement = balanced(refinement)
    tags = map(refinement.inherit, (domain.cell_tags, domain.facet_tags))
    fine = Domain(refinement.fine, *tags)
    fine._cells.groups = domain._cells.groups
    fine._facets.groups = domain._facets.groups
    fine._point_sets = [
        Tags(x.kind, refinement.inherit(x.meshtags), x.groups) for x in domain._point_sets
    ]
    fine._origin = (domain, refinement)
    return fine if domain._onto_boundary is None else curved(fine, domain._onto_boundary)


def curved(domain: Domain, onto_boundary: Callable[[Array], Array]) -> Domain:
    """The domain, with its boundary nodes moved by this function on every level. Collective."""
    mesh = domain.mesh
    facets = exterior_facet_indices(mesh.topology)
    marks = la.vector(mesh.geometry.index_map())
    marks.array[entities_to_geometry(mesh, mesh.topology.dim - 1, facets)] = 1.0
    marks.scatter_reverse(la.InsertMode.add)
    marks.scatter_forward()
    nodes = np.flatnonzero(marks.array)
    mesh.geometry.x[nodes] = onto_boundary(mesh.geometry.x[nodes])
    domain._onto_boundary = onto_boundary
    return domain


def owned_cell_count(mesh: Mesh) -> int:
    """The number of this rank's own cells, which come before its ghosts."""
    return int(mesh.topology.index_map(mesh.topology.dim).size_local)


def cell_count(mesh: Mesh) -> int:
    """The number of cells on all ranks."""
    return int(mesh.topology.index_map(mesh.topology.dim).size_global)


def has_ghosts(mesh: Mesh) -> bool:
    """Whether each interior facet has both its cells on one rank. Collective."""
    topology = mesh.topology
    neighbours = np.diff(topology.connectivity(topology.dim - 1, topology.dim).offsets)
    is_cut = count(mesh.comm, neighbours[topology.interprocess_facets()] < 2)
    return not is_cut or bool(count(mesh.comm, topology.index_map(topology.dim).num_ghosts))


def cell_tags_of(domain: Domain) -> Tags:
    """The labelled cell tags."""
    return domain._cells


def facet_tags_of(domain: Domain) -> Tags:
    """The labelled facet tags."""
    return domain._facets


def point_sets_of(domain: Domain) -> list[Tags]:
    """The sets of points that `on=` can select, as tags on entities of several dimensions."""
    return domain._point_sets


def refinements_of(domain: Domain) -> Iterator[Refinement]:
    """The refinements that led to this domain, the last one first."""
    while domain._origin is not None:
        domain, refinement = domain._origin
        yield refinement
