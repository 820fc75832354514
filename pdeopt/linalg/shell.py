"""Python functions as PETSc operators."""

from collections.abc import Callable

from petsc4py import PETSc

from pdeopt.parallel import Array

type Action = Callable[[Array, Array], None]
"""Reads its first array and fills its second."""


class Shell:
    """The context of a PETSc matrix or preconditioner of type "python"."""

    action: Action
    transposed: Action

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the operator."""
        self.action(x.array_r, y.array_w)

    def multTranspose(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:  # noqa: N802
        """Apply its transpose."""
        self.transposed(x.array_r, y.array_w)

    apply = mult
