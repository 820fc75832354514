"""The meshes, and the peers that have a chance on each."""

from collections.abc import Callable
from dataclasses import dataclass

import pdeopt
from benchmarks.peers import PEERS
from benchmarks.timing import Levels


@dataclass(frozen=True)
class Size:
    label: str
    shape: Callable
    coarsest_cells: int
    refinements: int
    peers: tuple[str, ...]
    time_limit: float

    def levels(self):
        return Levels(self.shape(self.coarsest_cells), self.refinements)


_TAO = ("tao-mumps", "tao-gamg", "tao-hypre")
SIZES = {
    "smoke": Size("33² nodes", pdeopt.unit_square, 16, 1, tuple(PEERS), 30),
    "66k": Size("257² nodes", pdeopt.unit_square, 16, 4, tuple(PEERS), 120),
    "1m": Size("1025² nodes", pdeopt.unit_square, 16, 6, ("tao-cholesky", *_TAO), 300),
    # PETSc's own Cholesky works without dense blocks, which rules it out in 3D.
    "3d": Size("65³ nodes", pdeopt.unit_cube, 4, 4, _TAO, 300),
}
