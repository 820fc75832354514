"""Sharing a refined mesh evenly among the ranks."""

from dataclasses import replace

import numpy as np

from pdeopt.domain.building import build_mesh
from pdeopt.domain.refinement import Refinement
from pdeopt.parallel import fetch, largest

# The most cells that a rank may keep, over the mean. The partitioners aim for 1.025.
_IMBALANCE = 1.1
# With fewer cells a rank there is no work to share, and a partitioner has little choice.
_LEAST_CELLS = 16


def balanced(refinement: Refinement) -> Refinement:
    """The refinement, with its fine mesh partitioned anew if that is uneven. Collective."""
    mesh, comm = refinement.fine, refinement.fine.comm
    cell_map, nodes = mesh.topology.index_map(mesh.topology.dim), mesh.geometry.index_map()
    mean = cell_map.size_global / comm.size
    if (
        comm.size == 1
        or mean < _LEAST_CELLS
        or largest(comm, cell_map.size_local) <= _IMBALANCE * mean
    ):
        return refinement
    local = mesh.geometry.dofmaps[0][: cell_map.size_local]
    fine = build_mesh(
        comm,
        nodes.local_to_global(local.ravel()).reshape(local.shape),
        mesh.ufl_domain().ufl_coordinate_element(),
        mesh.geometry.x[: nodes.size_local, : mesh.geometry.dim],
    )
    owned = fine.topology.index_map(mesh.topology.dim).size_local
    first = refinement.coarse.topology.index_map(mesh.topology.dim).local_range[0]
    family = np.column_stack([refinement.parent + np.int64(first), refinement.shape])
    parent, shape = fetch(comm, family, fine.topology.original_cell_index[:owned]).T
    return replace(refinement, fine=fine, parent=parent, shape=shape, has_moved=True)
