"""Factors for rows and columns that free a matrix from its units."""

import numpy as np

from pdeopt.linalg.blocks import Submatrix
from pdeopt.parallel import Array, totals


def curtis_reid(magnitudes: Array) -> tuple[Array, Array]:
    """The factors for rows and columns that bring a small matrix's entries nearest to one.

    They minimize the squares of the logarithms: J. Inst. Math. Appl. 10 (1972). The scaled matrix
    is the same whatever units the given one has.
    """
    rows, columns = np.nonzero((magnitudes > 0) & (magnitudes < np.inf))
    units = np.eye(2 * len(magnitudes))
    system = units[rows] + units[len(magnitudes) + columns]
    logarithms = np.linalg.lstsq(system, -np.log(magnitudes[rows, columns]))[0]
    left, right = np.split(np.exp(logarithms), 2)
    return left, right


def block_factors(system: Submatrix) -> tuple[dict[str, float], dict[str, float]]:
    """A power of two for each block of rows, and for each block of columns. Collective."""
    names = list(system.free)
    magnitudes = np.zeros((len(names), len(names)))
    blocks = system.matrix.only(names)
    norms = [block.row_norms[system.free[row]] for (row, _), block in blocks.items()]
    # The geometric mean, since a barrier makes a few rows far larger than the rest.
    terms = (part for own in norms for part in (np.log(own[own > 0]), own > 0))
    sums = np.reshape(totals(system.comm, *terms), (-1, 2))
    for (row, column), (logarithm, rows) in zip(blocks, sums, strict=True):
        magnitudes[names.index(row), names.index(column)] = rows and np.exp(logarithm / rows)
    factors = system.comm.bcast(np.exp2(np.round(np.log2(curtis_reid(magnitudes)))).tolist())
    left, right = (dict(zip(names, own, strict=True)) for own in factors)
    return left, right
