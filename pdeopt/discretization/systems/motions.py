"""Spaces of constants and rigid motions, which several states may share. All is collective."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from dolfinx import fem
from mpi4py import MPI

from pdeopt.discretization.spaces.motions import constants_and_rotations
from pdeopt.linalg.blocks import BlockVector, Masks
from pdeopt.linalg.sparse import Sparse
from pdeopt.parallel import Array, Mask, largest, total

ROUNDING = 1e-12
"""Relative to the magnitudes of its terms, a sum below this is a rounding error."""

type Rows = tuple[Mapping[str, Sparse], Mask | float]
"""A row of blocks by their columns, and those of its rows that count."""


@dataclass(frozen=True)
class Motions:
    """A space of functions in some blocks, by an orthonormal basis in the columns of an array.

    Attributes:
        layout: The blocks that a column holds, one after the other.
    """

    comm: MPI.Comm
    layout: BlockVector
    basis: Array

    def __len__(self) -> int:
        return int(self.basis.shape[1])

    @classmethod
    def rigid(cls, name: str, state: fem.Function, fixed: Mask) -> "Motions":
        """The constants and rigid motions of a state that vanish at the fixed dofs."""
        comm = state.function_space.mesh.comm
        basis = np.column_stack(constants_and_rotations(state.function_space))
        gram = basis.T @ basis
        comm.Allreduce(MPI.IN_PLACE, gram)
        values, vectors = np.linalg.eigh(gram)
        is_kept = values > ROUNDING * values[-1]
        basis = basis @ (vectors[:, is_kept] / np.sqrt(values[is_kept]))
        motions = cls(comm, BlockVector({name: np.zeros(len(fixed))}), basis)
        return motions._kernel_of(lambda motion: motion[fixed], np.ones(np.count_nonzero(fixed)))

    @classmethod
    def joined(cls, parts: "list[Motions]") -> "Motions":
        """The sums of motions in different blocks."""
        layout = sum((part.layout for part in parts), BlockVector())
        basis = np.zeros((len(layout.flat()), sum(map(len, parts))))
        row = column = 0
        for part in parts:
            height, width = part.basis.shape
            basis[row : row + height, column : column + width] = part.basis
            row, column = row + height, column + width
        return cls(parts[0].comm, layout, basis)

    def renamed(self, names: Mapping[str, str]) -> "Motions":
        """The same functions in other blocks."""
        return replace(self, layout=BlockVector({names[n]: own for n, own in self.layout.items()}))

    def flat(self, vector: Mapping[str, Array | float]) -> Array:
        """These blocks of a vector, like a column of the basis. A missing one is zero."""
        return np.concatenate(
            [zeros + vector.get(name, 0.0) for name, zeros in self.layout.items()]
        )

    def in_kernel_of(self, rows: Iterable[Rows]) -> "Motions":
        """The part that these rows take to rounding errors."""
        motions = self
        for blocks, counted in rows:
            if own := {name: block for name, block in blocks.items() if name in self.layout}:

                def apply(motion: Array, own: Mapping[str, Sparse] = own) -> Array:
                    parts = self.layout.like(motion)
                    return np.sum([block @ parts[name] for name, block in own.items()], axis=0)

                norms = np.sum([block.row_norms for block in own.values()], axis=0)
                motions = motions._kernel_of(apply, norms * counted)
        return motions

    def orthogonal_to(self, functional: Mapping[str, Array]) -> "Motions":
        """The part on which a functional vanishes."""
        values = self.coefficients(flat := self.flat(functional))
        size = total(self.comm, np.abs(flat)) * largest(self.comm, self.basis)
        if not np.linalg.norm(values) > 100 * ROUNDING * size:
            return self
        return replace(self, basis=self.basis @ scipy.linalg.null_space(values[None]))

    def coefficients(self, values: Array) -> Array:
        """The inner products with the basis."""
        return np.asarray(self.comm.allreduce(values @ self.basis))

    def pinned_dofs(self, preference: Mapping[str, Array]) -> Masks:
        """As many dofs as there are motions, which together hold them all."""
        weights, remainder = self.flat(preference), self.basis
        marks = np.zeros(len(weights))
        for _ in range(len(self)):
            sizes = np.linalg.norm(remainder, axis=1) * weights
            dof = int(np.argmax(sizes)) if len(sizes) else 0
            own = (float(sizes.max(initial=0.0)), self.comm.rank, remainder[dof : dof + 1].tolist())
            _, rank, (row,) = max(self.comm.allgather(own))
            marks[dof : dof + 1] += rank == self.comm.rank
            remainder = remainder - np.outer(remainder @ row, row) / np.dot(row, row)
        return {name: part > 0 for name, part in self.layout.like(marks).items()}

    def removed_from(self, values: Array, masses: Array) -> Array:
        """The values less their part in this space, which leaves a mean of zero."""
        gram = self.comm.allreduce(self.basis.T @ (masses[:, None] * self.basis))
        return values - self.basis @ np.linalg.solve(gram, self.coefficients(masses * values))

    def _kernel_of(self, apply: Callable[[Array], Array], row_norms: Array) -> "Motions":
        if not len(self):
            return self
        scales = np.where(row_norms > 0, row_norms, np.inf)
        images = np.column_stack([apply(motion) / scales for motion in self.basis.T])
        # The Gram matrix would square the rounding errors' share.
        triangle = np.linalg.qr(np.vstack([images, np.zeros((len(self), len(self)))]), mode="r")
        own = (triangle, np.abs(self.basis).max(initial=0.0), np.count_nonzero(row_norms))
        triangles, sizes, rows = zip(*self.comm.allgather(own), strict=True)
        _, values, vectors = np.linalg.svd(np.vstack(triangles) / max(sizes))
        is_null = values <= 1e-14 * np.sqrt(sum(rows)) + 1e-15
        return replace(self, basis=self.basis @ vectors[is_null].T)
