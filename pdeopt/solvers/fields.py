"""The physical fields within the blocks of unknowns. Each may have a unit of its own."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from pdeopt.linalg.sparse import Sparse
from pdeopt.parallel import Array, Indices, Mask


@dataclass(frozen=True)
class Split:
    """How one block falls into fields: parts of a mixed space, components, or a Constant's entries.

    Attributes:
        labels: The field of each of this rank's unknowns, counted from zero.
        vectors: For each field, a number that the components of one vector share.
    """

    labels: Indices
    vectors: Indices


class Fields:
    """Numbers the fields of all blocks, and reduces over each of them.

    Args:
        splits: For the blocks that hold several fields.

    Attributes:
        places: For each block, where its fields stand in an array with one number for each field.
    """

    def __init__(
        self, comm: MPI.Comm, blocks: Iterable[str], splits: Mapping[str, Split] | None = None
    ) -> None:
        self._comm, self.splits = comm, splits or {}
        self.places: dict[str, slice] = {}
        self.count = 0
        for name in blocks:
            width = len(self.splits[name].vectors) if name in self.splits else 1
            self.places[name] = slice(self.count, self.count + width)
            self.count += width

    def of(self, blocks: Iterable[str]) -> Mask:
        """Marks the fields of these blocks."""
        marks = np.zeros(self.count, bool)
        for name in blocks:
            marks[self.places[name]] = True
        return marks

    def sums(self, *vectors: Mapping[str, Array]) -> Array:
        """A row for each vector, with its sum over each field. Collective."""
        sums = np.zeros((len(vectors), self.count))
        for row, vector in zip(sums, vectors, strict=True):
            for name, part in vector.items():
                own = row[self.places[name]]
                split = self.splits.get(name)
                own[:] = np.bincount(split.labels, part, len(own)) if split else part.sum()
        self._comm.Allreduce(MPI.IN_PLACE, sums)
        return sums

    def largest(self, vector: Mapping[str, Array]) -> Array:
        """The largest magnitude in each field, and infinity for NaN. Collective."""
        most = np.zeros(self.count)
        for name, part in vector.items():
            if split := self.splits.get(name):
                np.maximum.at(most[self.places[name]], split.labels, np.abs(part))
            else:
                most[self.places[name]] = np.maximum(part.max(initial=0), -part.min(initial=0))
        most[np.isnan(most)] = np.inf
        self._comm.Allreduce(MPI.IN_PLACE, most, MPI.MAX)
        return most

    def spread(self, numbers: Array, block: str) -> Array | float:
        """Each field's number at all its unknowns in the block."""
        own = numbers[self.places[block]]
        return own[self.splits[block].labels] if block in self.splits else float(own[0])

    def magnitudes(self, matrix: Sparse, sizes: Array, column: str) -> Array:
        """|matrix| times a vector in the block `column` that has these sizes. Collective."""
        spread = self.spread(sizes, column)
        return spread * matrix.row_norms if isinstance(spread, float) else matrix.magnitude @ spread
