"""Python functions as PETSc operators."""

from collections.abc import Callable
from math import nan

from petsc4py import PETSc

from pdeopt.linalg.failures import LinearSolveError
from pdeopt.parallel import Array

type Action = Callable[[Array, Array], None]
"""Reads its first array and fills its second."""


class Shell:
    """The context of a PETSc matrix or preconditioner of type "python".

    Attributes:
        failure: Why the action has failed. An exception cannot pass through PETSc unharmed, so
            the action then gives NaN, which ends any iteration.
    """

    action: Action
    transposed: Action
    failure: LinearSolveError | None = None

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the operator."""
        try:
            self.action(x.array_r, y.array_w)
        except LinearSolveError as error:
            self.failure = self.failure or LinearSolveError().after(error)
            y.array_w[:] = nan

    def multTranspose(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:  # noqa: N802
        """Apply the operator's transpose."""
        self.transposed(x.array_r, y.array_w)

    apply = mult
