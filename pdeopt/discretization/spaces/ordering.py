"""An order of a space's nodes that depends on its cells' places alone, and not on the ranks.

The nodes come as they first appear when the cells are visited by their `places`, which are a
permutation of the cells' global numbers. All is collective.
"""

import numpy as np
from dolfinx import fem

from pdeopt.discretization.spaces import numbering
from pdeopt.parallel import Indices, fetch, offset, sorted_by


def nodes_in_order(space: fem.FunctionSpace, places: Indices) -> Indices:
    """This rank's share of the list of all nodes' global numbers."""
    dofmap = space.dofmap
    nodes, width = dofmap.list[: len(places)], dofmap.index_map_bs
    visits = places[:, None] * float(nodes.shape[1]) + np.arange(nodes.shape[1])
    first = -numbering.max_at_owners(space, width * nodes.ravel(), -visits.ravel())[::width]
    return sorted_by(space.mesh.comm, first, np.arange(*dofmap.index_map.local_range))


def positions_in_cells(space: fem.FunctionSpace, places: Indices) -> Indices:
    """For each owned cell, the positions of its nodes in that list."""
    comm, listed = space.mesh.comm, nodes_in_order(space, places)
    positions = sorted_by(comm, listed, offset(comm, len(listed)) + np.arange(len(listed)))
    nodes = numbering.global_numbers(space.dofmap.index_map, 1)[space.dofmap.list[: len(places)]]
    return fetch(comm, positions, nodes.ravel()).reshape(nodes.shape)
