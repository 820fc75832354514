"""Units in which the terms of an equation with several fields can be compared. Collective."""

from collections.abc import Mapping

import numpy as np

from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.scaling import curtis_reid
from pdeopt.parallel import Array
from pdeopt.solvers.fields import Fields


class FieldUnits:
    """Factors for the equations and for the fields, with one for all components of a vector.

    Args:
        rows: For each block of the state, the block that holds its equation.
        operator: The equation's derivative by the state.

    Attributes:
        left, right: For a block of rows or columns, the factor at each dof, if it has any.
    """

    def __init__(self, fields: Fields, rows: Mapping[str, str], operator: BlockMatrix) -> None:
        self.left: dict[str, Array] = {}
        self.right: dict[str, Array] = {}
        vectors = np.concatenate([_vectors(fields, name) for name in fields.places])
        members = np.array([vectors == own for own in np.unique(vectors[fields.of(rows)])], float)
        if len(members) == 1:
            return
        sizes, condensed = {}, np.zeros((len(members), len(members)))
        for (row, column), block in operator.items():
            (state,) = (state for state, own in rows.items() if own == row)
            sizes[state], sizes[column] = block.local_shape
            present = np.flatnonzero(members @ fields.of([column]))
            terms = [{state: fields.magnitudes(block, members[k], column)} for k in present]
            condensed[:, present] += members @ fields.sums(*terms).T
        left, right = (factors @ members for factors in curtis_reid(condensed))
        for state, size in sizes.items():
            self.left[rows[state]] = np.full(size, fields.spread(left, state))
            self.right[state] = np.full(size, fields.spread(right, state))
        # The gradient of a Lagrangian also has rows for the states and columns for the adjoints.
        self.left, self.right = self.right | self.left, self.left | self.right

    def scaled(self, matrix: BlockMatrix, power: int = 1) -> BlockMatrix:
        """The matrix in these units, or back in the user's for the power -1."""

        def factors(known: Mapping[str, Array], name: str) -> Array | None:
            return known[name] ** power if name in known else None

        if not self.left:
            return matrix
        return BlockMatrix(
            {
                (i, j): block.scaled(factors(self.left, i), factors(self.right, j))
                for (i, j), block in matrix.items()
            }
        )

    def scaled_residual(self, residual: BlockVector) -> BlockVector:
        """The residual in these units."""
        return residual.replacing(residual.times(self.left))


def _vectors(fields: Fields, name: str) -> Array:
    split = fields.splits.get(name)
    return fields.places[name].start + (split.vectors if split else np.zeros(1))
