"""A mesh together with its tags, measures and coarser levels."""

from collections.abc import Iterator

import numpy.typing as npt
import ufl
from dolfinx.mesh import Mesh, MeshTags

from pdeopt.domain.dirac import Probes
from pdeopt.domain.measure import VERTEX_RULE, TaggedMeasure
from pdeopt.domain.refinement import Refinement, refine
from pdeopt.domain.tags import Names, Tags
from pdeopt.errors import MeshError


class Domain:
    """A DOLFINx mesh with its tags. Creating one is collective.

    Args:
        mesh: The mesh.
        cell_tags: Numbers on cells, which `dx` and `on=` select.
        facet_tags: Numbers on facets, which `ds` and `on=` select.
        names: A tag's number for each name, or `(dimension, number)` where cells and facets use
            the same number.

    Attributes:
        dx, ds: Cell and boundary measures. They take a tag's number or name, or a list of them,
            and `degree=`.
        lumped_dx, lumped_ds: The same with vertex quadrature.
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
        self.mesh = mesh
        self.cell_tags = cell_tags
        self.facet_tags = facet_tags
        self._cells = Tags.named(mesh, "cell", cell_tags, names or {})
        self._facets = Tags.named(mesh, "facet", facet_tags, names or {})
        self._probes = Probes()
        self._origin: tuple[Domain, Refinement] | None = None
        mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)

        self.dx = TaggedMeasure(ufl.Measure("dx", mesh), self._cells)
        self.ds = TaggedMeasure(ufl.Measure("ds", mesh), self._facets)
        self.lumped_dx = self.dx(metadata=dict(VERTEX_RULE))
        self.lumped_ds = self.ds(metadata=dict(VERTEX_RULE))

    def dirac(self, point: npt.ArrayLike) -> ufl.Measure:
        """The measure that evaluates at a point: `f * domain.dirac(x)` is f(x). Collective."""
        return self._probes.measure(self.mesh, point)

    def refine(self) -> "Domain":
        """The domain with every edge halved and the same tags. Collective.

        It remembers this one, and multigrid uses the levels.
        """
        refinement = refine(self.mesh)
        fine = Domain(
            refinement.fine, refinement.inherit(self.cell_tags), refinement.inherit(self.facet_tags)
        )
        fine._cells.groups = self._cells.groups
        fine._facets.groups = self._facets.groups
        fine._origin = (self, refinement)
        return fine

    def __repr__(self) -> str:
        topology = self.mesh.topology
        cells = topology.index_map(topology.dim).size_global
        return f"<Domain of {cells:,} {topology.cell_name()} cells>"


def cell_tags_of(domain: Domain) -> Tags:
    """The labelled cell tags."""
    return domain._cells


def facet_tags_of(domain: Domain) -> Tags:
    """The labelled facet tags."""
    return domain._facets


def refinements_of(domain: Domain) -> Iterator[Refinement]:
    """The refinements that led to this domain, the last one first."""
    while domain._origin is not None:
        domain, refinement = domain._origin
        yield refinement
