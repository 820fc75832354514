"""The coarser levels of one field: geometric ones as far as there are any, then algebraic ones."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from pdeopt.linalg.failures import LinearSolveError
from pdeopt.linalg.sparse import Diagonal, Sparse
from pdeopt.parallel import Array, count, mean

# A level that keeps more than this share of the unknowns, as in adaptive refinement, is skipped.
_LEAST_COARSENING = 0.35


@dataclass(frozen=True)
class Hierarchy:
    """What the discretization knows about the coarser levels.

    Attributes:
        prolongations: The finest first. They are made only as far as they are needed.
        components: The number of consecutive unknowns that belong to one node.
        near_null_space: On the coarsest of these levels, the functions of least energy, such as
            rigid motions. If there are none, they are the constants in each component.
    """

    prolongations: Iterable[Sparse] = ()
    components: int = 1
    near_null_space: Callable[[], Sequence[Array]] = tuple


def prolongations_for(
    operator: Sparse, hierarchy: Hierarchy, coarsest: int, prefix: str
) -> tuple[list[Sparse], list[Sparse]]:
    """The geometric and the algebraic ones, down to so many unknowns. Collective."""
    prolongations: list[Sparse] = []
    size = operator.shape[0]
    for prolongation in hierarchy.prolongations if size > coarsest else ():
        if prolongations and size > _LEAST_COARSENING * prolongations[-1].shape[0]:
            prolongation = prolongations.pop() @ prolongation
        prolongations.append(prolongation)
        if (size := prolongation.shape[1]) <= coarsest:
            break
    if size <= coarsest:
        return prolongations, []
    for prolongation in prolongations:
        operator = operator.galerkin(prolongation)
    return prolongations, _smoothed_aggregation(operator, hierarchy, coarsest, f"{prefix}amg_")


def regularized(operator: Sparse, shift: float = 0.0) -> Sparse:
    """The operator with an equation for every unknown, and its diagonal raised by this fraction.

    The rows of fixed unknowns are empty, and get a typical diagonal entry. Collective.
    """
    diagonal = operator.diagonal
    if not shift and not count(operator.comm, diagonal == 0):
        return operator
    typical = mean(operator.comm, np.abs(diagonal)) or 1.0
    return operator + Diagonal(operator.comm, np.where(diagonal == 0, typical, shift * diagonal))


def _smoothed_aggregation(
    operator: Sparse, hierarchy: Hierarchy, coarsest: int, prefix: str
) -> list[Sparse]:
    # The method is made for symmetric matrices.
    symmetric = operator if operator.T is operator else operator + operator.T
    matrix = regularized(symmetric).mat.copy()
    matrix.setBlockSize(hierarchy.components)
    if modes := hierarchy.near_null_space():
        matrix.setNearNullSpace(_null_space(matrix, modes))
    pc = PETSc.PC().create(matrix.comm)
    pc.setOptionsPrefix(prefix)
    pc.setOperators(matrix)
    pc.setType("gamg")
    pc.setFromOptions()
    try:
        pc.setUp()
    except PETSc.Error as error:
        raise LinearSolveError("algebraic multigrid could not coarsen the equation") from error
    prolongations = []
    for level in range(pc.getMGLevels() - 1, 0, -1):
        prolongations.append(Sparse(pc.getMGInterpolation(level).copy()))
        if prolongations[-1].shape[1] <= coarsest:
            break
    return prolongations


def _null_space(matrix: PETSc.Mat, modes: Sequence[Array]) -> PETSc.NullSpace:
    """PETSc wants the vectors orthonormal."""
    basis: list[PETSc.Vec] = []
    for mode in modes:
        vector = matrix.createVecRight()
        vector.array_w[:] = mode
        for other in basis:
            vector.axpy(-vector.dot(other), other)
        vector.normalize()
        basis.append(vector)
    return PETSc.NullSpace().create(vectors=basis, comm=matrix.comm)
