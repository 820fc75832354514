"""Vectors and matrices made of named blocks."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from mpi4py import MPI

from pdeopt.linalg.sparse import Sparse
from pdeopt.parallel import Array, Mask, count, total

type Masks = Mapping[str, Mask]


class BlockVector(dict[str, Array]):
    """This rank's part of each block. A missing block is zero.

    Only the code that has just been given a new array may change it in place.
    """

    # Lets a NumPy scalar on the left leave the product to this class.
    __array_ufunc__ = None

    def __add__(self, other: Mapping[str, Array]) -> "BlockVector":
        result = BlockVector(self)
        for name, part in other.items():
            result[name] = result[name] + part if name in result else part
        return result

    def __sub__(self, other: "BlockVector") -> "BlockVector":
        parts = {name: self[name] - part if name in self else -part for name, part in other.items()}
        return self.replacing(parts)

    def __rmul__(self, factor: float) -> "BlockVector":
        return BlockVector({name: factor * part for name, part in self.items()})

    def replacing(self, parts: Mapping[str, Array]) -> "BlockVector":
        """The vector with these blocks exchanged or appended."""
        return BlockVector({**self, **parts})

    def only(self, names: Iterable[str]) -> "BlockVector":
        """These blocks, in this order."""
        return BlockVector({name: self[name] for name in names})

    def times(self, factors: Mapping[str, Array | Mask | float]) -> "BlockVector":
        """The entrywise product, with the blocks of `factors` in their order."""
        return BlockVector({name: self[name] * factor for name, factor in factors.items()})

    def dot(self, other: "BlockVector", comm: MPI.Comm) -> float:
        """The inner product. Collective."""
        return total(comm, [part @ other[name] for name, part in self.items() if name in other])

    def is_identical(self, other: "BlockVector") -> bool:
        """Whether both hold the very same arrays, which all ranks agree on without talking."""
        return self.keys() == other.keys() and all(
            part is other[name] for name, part in self.items()
        )

    def flat(self) -> Array:
        """All blocks in one array."""
        return np.concatenate(list(self.values()))

    def like(self, flat: Array) -> "BlockVector":
        """The array cut into blocks like these."""
        blocks, start = BlockVector(), 0
        for name, part in self.items():
            blocks[name], start = flat[start : start + len(part)], start + len(part)
        return blocks


class BlockMatrix(dict[tuple[str, str], Sparse]):
    """The nonzero blocks by row and column.

    A sum shares the blocks that it leaves alone, so that their users can tell by identity
    what has not changed.
    """

    def __add__(self, other: Mapping[tuple[str, str], Sparse]) -> "BlockMatrix":
        result = BlockMatrix(self)
        for key, block in other.items():
            result[key] = result[key] + block if key in result else block
        return result

    def __matmul__(self, x: Mapping[str, Array]) -> BlockVector:
        result = BlockVector()
        for (row, column), block in self.items():
            if column in x and row in result:
                block.add_product(x[column], result[row])
            elif column in x:
                result[row] = block @ x[column]
        return result

    def only(self, names: Collection[str]) -> "BlockMatrix":
        """The blocks whose row and column both have one of these names."""
        return self.part(names, names)

    def part(self, rows: Collection[str], columns: Collection[str]) -> "BlockMatrix":
        """The blocks in these rows and columns."""
        return BlockMatrix({(i, j): b for (i, j), b in self.items() if i in rows and j in columns})

    @property
    def T(self) -> "BlockMatrix":  # noqa: N802
        """The transpose. Collective."""
        return BlockMatrix({(j, i): block.T for (i, j), block in self.items()})


@dataclass(frozen=True)
class Submatrix:
    """The rows and columns of a matrix that belong to the free unknowns.

    Attributes:
        row_scales: For each block, the size of residual that counts as one. The default is one.
    """

    comm: MPI.Comm
    matrix: BlockMatrix
    free: Masks
    row_scales: Mapping[str, float] = field(default_factory=dict)

    def row_scale(self, name: str) -> float:
        """The size of residual that counts as one in this block."""
        return self.row_scales.get(name) or 1.0

    def only(self, names: Collection[str]) -> "Submatrix":
        """The rows and columns of these blocks."""
        free = {name: self.free[name] for name in names}
        return replace(self, matrix=self.matrix.only(names), free=free)

    def without(self, names: Collection[str]) -> "Submatrix":
        """The rows and columns of the other blocks."""
        return self.only([name for name in self.free if name not in names])

    def is_same(self, other: "Submatrix | None") -> bool:
        """Whether both have the very same blocks, and equal masks. Collective."""
        if other is None or self.matrix != other.matrix or self.free.keys() != other.free.keys():
            return False
        is_equal = all(np.array_equal(mask, other.free[name]) for name, mask in self.free.items())
        return not count(self.comm, not is_equal)
