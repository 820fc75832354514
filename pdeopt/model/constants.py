"""Constants as controls."""

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh


class ConstantControl(fem.Function):
    """Stands in for a Constant in the forms, since UFL differentiates by Functions only."""

    def __init__(self, mesh: Mesh, constant: fem.Constant) -> None:
        element = basix.ufl.real_element(mesh.basix_cell(), constant.ufl_shape)
        super().__init__(fem.functionspace(mesh, element))
        self.constant = constant

    def load(self) -> None:
        """Take the Constant's value."""
        self.x.array[:] = np.ravel(self.constant.value)[: len(self.x.array)]


def value_of(function: fem.Function) -> np.ndarray:
    """The value of a function in a real space, on every rank. Collective."""
    space = function.function_space
    owned = function.x.array[: space.dofmap.index_map.size_local * space.dofmap.index_map_bs]
    return np.concatenate(space.mesh.comm.allgather(owned)).reshape(function.ufl_shape)
