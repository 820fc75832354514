"""Equations that leave a constant or a rigid motion free. All is collective.

A free motion is part of the problem if the objective or a constraint sees it. If nothing does, a
spring at one dof makes Newton's matrix regular. The residual has no such spring, so the solution
is that of the problem as written, and the spring carries no force. The equation alone needs such
springs for all its free motions, which then stay where they are.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
import scipy.linalg
from dolfinx import fem
from mpi4py import MPI

from pdeopt.discretization.forms.masses import basis_masses
from pdeopt.discretization.spaces.motions import centred, constants_and_rotations
from pdeopt.discretization.systems.field_units import FieldUnits
from pdeopt.discretization.unknowns import Unknowns
from pdeopt.errors import ProblemError
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.sparse import Diagonal, Sparse
from pdeopt.model.problem import is_linear_quadratic
from pdeopt.parallel import Array, Mask, largest, mean, total

# Relative to the magnitudes of its terms, a sum below this is a rounding error.
_ROUNDING = 1e-12
_BALANCE = 1e-10


class Motions:
    """A space of functions in one block, by an orthonormal basis in the columns of an array."""

    def __init__(self, comm: MPI.Comm, basis: Array) -> None:
        self._comm, self.basis = comm, basis

    def __len__(self) -> int:
        return int(self.basis.shape[1])

    @classmethod
    def rigid(cls, state: fem.Function, fixed: Mask) -> "Motions":
        """The constants and rigid motions that vanish at the fixed dofs."""
        comm, columns = (
            state.function_space.mesh.comm,
            constants_and_rotations(state.function_space),
        )
        basis = np.column_stack(columns)
        gram = basis.T @ basis
        comm.Allreduce(MPI.IN_PLACE, gram)
        values, vectors = np.linalg.eigh(gram)
        is_kept = values > _ROUNDING * values[-1]
        motions = cls(comm, basis @ (vectors[:, is_kept] / np.sqrt(values[is_kept])))
        return motions.annulled_by(lambda motion: motion[fixed], np.ones(np.count_nonzero(fixed)))

    def annulled_by(self, apply: Callable[[Array], Array], row_norms: Array) -> "Motions":
        """The part that a linear map takes to rounding errors."""
        if not len(self):
            return self
        scales = np.where(row_norms > 0, row_norms, np.inf)
        images = np.column_stack([apply(motion) / scales for motion in self.basis.T])
        # The Gram matrix would square the rounding errors' share.
        triangle = np.linalg.qr(np.vstack([images, np.zeros((len(self), len(self)))]), mode="r")
        own = (triangle, np.abs(self.basis).max(initial=0.0), np.count_nonzero(row_norms))
        triangles, sizes, rows = zip(*self._comm.allgather(own), strict=True)
        _, values, vectors = np.linalg.svd(np.vstack(triangles) / max(sizes))
        is_null = values <= 1e-14 * np.sqrt(sum(rows)) + 1e-15
        return Motions(self._comm, self.basis @ vectors[is_null].T)

    def unfelt_by(self, blocks: Iterable[tuple[Sparse, Array | float]]) -> "Motions":
        """The part that these matrices, in the rows that their masks mark, do not feel."""
        motions = self
        for block, rows in blocks:
            motions = motions.annulled_by(block.__matmul__, block.row_norms * rows)
        return motions

    def orthogonal_to(self, functional: Array) -> "Motions":
        """The part on which a functional vanishes."""
        values = self.coefficients(functional)
        size = total(self._comm, np.abs(functional)) * largest(self._comm, self.basis)
        if not np.linalg.norm(values) > _BALANCE * size:
            return self
        return Motions(self._comm, self.basis @ scipy.linalg.null_space(values[None]))

    def coefficients(self, values: Array) -> Array:
        """The inner products with the basis."""
        return np.asarray(self._comm.allreduce(values @ self.basis))

    def anchors(self, preference: Array) -> Array:
        """One at as many dofs as there are motions, which together hold them all."""
        marks, remainder = np.zeros(len(preference)), self.basis
        for _ in range(len(self)):
            sizes = np.linalg.norm(remainder, axis=1) * preference
            dof = int(np.argmax(sizes)) if len(sizes) else 0
            own = (
                float(sizes.max(initial=0.0)),
                self._comm.rank,
                remainder[dof : dof + 1].tolist(),
            )
            _, rank, (row,) = max(self._comm.allgather(own))
            marks[dof : dof + 1] += rank == self._comm.rank
            remainder = remainder - np.outer(remainder @ row, row) / np.dot(row, row)
        return marks

    def removed_from(self, values: Array, masses: Array) -> Array:
        """The values less their part in this space, which leaves a mean of zero."""
        gram = self._comm.allreduce(self.basis.T @ (masses[:, None] * self.basis))
        return values - self.basis @ np.linalg.solve(gram, self.coefficients(masses * values))


class NullSpace:
    """What the state equation leaves free.

    Args:
        rows: For each block of the state, the block that holds its equation.

    Attributes:
        springs: To be added to the Jacobian.
        supports: The springs that make the equation's own derivative regular.
        is_singular: Whether the equation has no unique solution even with the `springs`.
        needs_balance: Whether it has a solution only for controls that balance its loads.
    """

    def __init__(self, unknowns: Unknowns, rows: Mapping[str, str]) -> None:
        self._unknowns, self._rows, self._comm = unknowns, rows, unknowns.domain.mesh.comm
        self._free = {name: ~mask for name, mask in unknowns.fixed.items()}
        for state, row in rows.items():
            free = self._free[state] & ~unknowns.controlled_dofs[state]
            self._free |= {state: free, row: free}
        self._right = {y: Motions.rigid(unknowns.states[y], ~self._free[y]) for y in rows}
        self._left = {rows[state]: motions for state, motions in self._right.items()}
        self._gauges: dict[str, Motions] = {}
        self._units: FieldUnits | None = None
        self.springs, self.supports = BlockMatrix(), BlockMatrix()
        self.is_singular = self.needs_balance = False

    def __bool__(self) -> bool:
        return any(len(self._all_motions(state)) for state in self._rows)

    def narrow(self, jacobian: BlockMatrix) -> None:
        """Keep what the equation's derivative in this matrix does not feel."""
        if not self:
            return
        self._units = self._units or FieldUnits(self._unknowns.fields(), self._rows, jacobian)
        self._jacobian = self._units.scaled(jacobian)
        for state, row in self._rows.items():
            self._right[state] = self._right[state].unfelt_by(
                self._column(state, self._rows.values())
            )
            self._left[row] = self._left[row].unfelt_by(self._row(row, self._rows))

    def anchor(
        self, jacobian: BlockMatrix, residual: BlockVector, others: Sequence[Mapping[str, Sparse]]
    ) -> None:
        """Make the springs, and refuse loads that nothing can balance.

        Args:
            jacobian, residual: Of the whole system, at a point that is in no way special.
            others: The constraints' derivatives.
        """
        units = self._units
        assert units is not None
        jacobian, residual = self._with_boundary_values(jacobian, residual)
        self._jacobian, residual = units.scaled(jacobian), units.scaled_residual(residual)
        controls = self._unknowns.controls
        for state, row in self._rows.items():
            if not len(self._all_motions(state)):
                continue
            factors = units.right.get(state)
            rows = (blocks[state] for blocks in others if state in blocks)
            constraints = [(g if factors is None else g.scaled(right=factors), 1.0) for g in rows]
            unseen = self._right[state].unfelt_by([*self._column(state, self._free), *constraints])
            unloaded = self._left[row].unfelt_by(
                self._row(row, controls) if controls else constraints
            )
            load = residual[row] * self._free[row]
            self._check_balance(state, unloaded, load, units.left.get(row, 1.0))
            unseen = unseen.orthogonal_to(residual[state]) if controls else unseen
            self._gauges |= {state: unseen, row: unloaded} if controls else {state: unseen}
            self._add_springs(state, row, unseen, unloaded)
        self.springs, self.supports = (units.scaled(m, -1) for m in (self.springs, self.supports))

    def normalized(self, x: BlockVector) -> BlockVector:
        """x with a mean of zero in what nothing determines."""
        for name, motions in self._gauges.items():
            if len(motions):
                masses = basis_masses(
                    self._unknowns.assembler, self._unknowns.functions[name].function_space
                )
                factors = self._units.right.get(name, 1.0) if self._units else 1.0
                x = x.replacing({name: factors * motions.removed_from(x[name] / factors, masses)})
        return x

    def _with_boundary_values(
        self, jacobian: BlockMatrix, residual: BlockVector
    ) -> tuple[BlockMatrix, BlockVector]:
        """With the values of Dirichlet control substituted, since their net flux is a load."""
        loads, changes = BlockMatrix(), BlockVector()
        for state, own in self._rows.items():
            if not self._unknowns.controlled[state]:
                continue
            is_set = self._unknowns.controlled_dofs[state]
            inverse = is_set / np.where(is_set, -jacobian[own, state].diagonal, 1.0)
            for row in (row for row in self._rows.values() if (row, state) in jacobian):
                lifting = jacobian[row, state].scaled(right=inverse)
                changes += {row: lifting @ residual[own]}
                controls = (u for u in self._unknowns.controls if (own, u) in jacobian)
                loads += {(row, u): lifting @ jacobian[own, u] for u in controls}
        return jacobian + loads, residual + changes

    def _all_motions(self, state: str) -> Motions:
        """As many as the equation leaves free.

        With a drift, or a conductivity that depends on the state, only the adjoint's are rigid.
        """
        return max(self._right[state], self._left[self._rows[state]], key=len)

    def _add_springs(self, state: str, row: str, unseen: Motions, unloaded: Motions) -> None:
        x = centred(self._unknowns.states[state].function_space)
        preference = 1 + 1e-3 * (x @ np.sqrt([0.5, 0.3, 0.2]))  # The same dofs on any ranks.
        motions = self._all_motions(state)
        is_gauge = len(unseen) == len(unloaded) == len(motions)
        self.is_singular |= not is_gauge and row != state
        self.needs_balance |= len(unloaded) < len(motions)
        self.supports[row, state] = self._spring(row, state, motions.anchors(preference))
        if is_gauge or row == state:
            if len(free := max(unseen, unloaded, key=len)):
                spring = self._spring(row, state, free.anchors(preference))
                self.springs += dict.fromkeys([(row, state), (state, row)], spring)
            return
        for name, free, sign in ((state, unseen, 1.0), (row, unloaded, -1.0)):
            if len(free):
                self.springs[name, name] = self._spring(row, state, sign * free.anchors(preference))

    def _spring(self, row: str, state: str, anchors: Array) -> Diagonal:
        """As stiff as the operator's diagonal, or for a pressure as its Schur complement's."""
        blocks = [block for (i, j), block in self._jacobian.items() if i == row and j in self._rows]
        norms, own = sum(block.row_norms for block in blocks), self._jacobian.get((row, state))
        diagonals = (
            np.abs(self._jacobian[r, y].diagonal)
            for y, r in self._rows.items()
            if (r, y) in self._jacobian
        )
        typical = max((mean(self._comm, d[d > 0]) for d in diagonals), default=0.0) or 1.0
        diagonal = np.abs(own.diagonal) if own else 0.0
        return Diagonal(
            self._comm, anchors * np.maximum(diagonal, 0.1 * np.square(norms) / typical)
        )

    def _check_balance(
        self, state: str, unloaded: Motions, load: Array, factors: Array | float
    ) -> None:
        if len(unloaded.orthogonal_to(load)) < len(unloaded):
            size = largest(self._comm, unloaded.basis.T * factors)
            net = np.linalg.norm(unloaded.coefficients(load)) / size
            verdict, remedy = "has no solution", "or add a Dirichlet condition"
            if not is_linear_quadratic(self._unknowns.problem):
                verdict += " near the start"
                remedy = "add a Dirichlet condition, or put a better guess into the state"
            raise ProblemError(
                f"The equation {verdict}. It leaves a constant or a rigid motion of the {state} "
                f"free, so its loads or fluxes must balance, and they are off by {net:.3g}. "
                f"Balance them, {remedy}."
            )

    def _column(self, column: str, rows: Iterable[str]) -> list[tuple[Sparse, Array | float]]:
        keys = ((row, column) for row in rows if (row, column) in self._jacobian)
        return [self._with_rows(self._jacobian[key], key, self._free[key[0]]) for key in keys]

    def _row(self, row: str, columns: Iterable[str]) -> list[tuple[Sparse, Array | float]]:
        keys = ((row, column) for column in columns if (row, column) in self._jacobian)
        return [self._with_rows(self._jacobian[key].T, key, self._free[key[1]]) for key in keys]

    def _with_rows(self, block: Sparse, key: tuple[str, str], free: Mask) -> tuple[Sparse, Array]:
        """The block with the rows that count.

        A coupling may have rows of mere rounding errors, as a pressure has at the vertices of a
        quadratic velocity. A state's own operator has none, but may have rows in different units.
        """
        is_own = key[::-1] in self._rows.items()
        noise = 0.0 if is_own else _ROUNDING * largest(self._comm, block.row_norms)
        return block, 1.0 * (free & (block.row_norms > noise))
