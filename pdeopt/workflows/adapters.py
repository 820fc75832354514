"""The user's NumPy, SciPy or PETSc objects, as the arrays and matrices that the solvers use."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse.linalg import LinearOperator

from pdeopt.errors import ProblemError
from pdeopt.failures import failing_together
from pdeopt.linalg.matrix_free import MatrixFree
from pdeopt.linalg.shell import Shell
from pdeopt.linalg.sparse import Sparse
from pdeopt.parallel import Array
from pdeopt.signals import running_users_code


class Adapter:
    """Converts to and from the kind of vector that the start is. All methods are collective."""

    def __init__(self, start: Any) -> None:
        self._vec = start if isinstance(start, PETSc.Vec) else None
        self.comm: MPI.Comm = MPI.COMM_SELF if self._vec is None else start.comm.tompi4py()
        values = np.atleast_1d(_numbers(start, "start"))
        if values.ndim != 1 or not self.comm.allreduce(len(values)):
            raise ProblemError(f"start must be a vector, but has shape {values.shape}.")
        self.start = values

    def outward(self, values: Array) -> Any:
        """A copy of the values, of the start's kind."""
        if self._vec is None:
            return values.copy()
        vec = self._vec.duplicate()
        vec.array_w[:] = values
        return vec

    def vector(self, value: Any, role: str, *, may_be_scalar: bool = False) -> Array:
        """This rank's values of a vector as long as the start."""
        with failing_together(self.comm):
            values = _numbers(value, role)
            if values.shape != self.start.shape and not (
                values.ndim == 0 and (may_be_scalar or self.start.size == 1)
            ):
                raise ProblemError(
                    f"{role} has shape {values.shape}, but start has {self.start.shape}."
                )
        return np.broadcast_to(values, self.start.shape).copy()

    def function(self, function: Callable[[Any], Any]) -> Callable[[Array], Array]:
        """The user's F, on arrays."""
        return lambda x: self.vector(self._call(function, x), "The value of function")

    def jacobian(self, jacobian: Any) -> Callable[[Array], Sparse]:
        """The user's F', a function or a constant matrix."""
        if callable(jacobian) and not isinstance(jacobian, LinearOperator | PETSc.Mat):
            return lambda x: self._matrix(self._call(jacobian, x))
        constant = self._matrix(jacobian)
        return lambda _: constant

    def _call(self, function: Callable[[Any], Any], x: Array) -> Any:
        argument = self.outward(x)
        with failing_together(self.comm), running_users_code():
            return function(argument)

    def _matrix(self, value: Any) -> Sparse:
        size = len(self.start)
        with failing_together(self.comm):
            if isinstance(value, PETSc.Mat):
                shape = value.getLocalSize()
            elif self.comm.size > 1:
                raise ProblemError("On several ranks, the Jacobian must be a PETSc Mat.")
            else:
                if not (scipy.sparse.issparse(value) or isinstance(value, LinearOperator)):
                    value = np.atleast_2d(_numbers(value, "The Jacobian"))
                shape = value.shape
            if shape != (size, size):
                raise ProblemError(f"The Jacobian has shape {shape}, but start has {size} entries.")
        if isinstance(value, LinearOperator):
            return MatrixFree(_shell_of(value))
        if not isinstance(value, PETSc.Mat):
            return Sparse.from_rows(
                self.comm, scipy.sparse.csr_array(value, dtype=float, copy=True), size
            )
        if value.getType().endswith(("aij", "dense")):
            return Sparse(value.convert("aij", PETSc.Mat()))  # A copy, since users refill theirs.
        return MatrixFree(value)


def _numbers(value: Any, role: str) -> Array:
    try:
        if value is None:
            raise TypeError
        return np.array(value.array_r if isinstance(value, PETSc.Vec) else value, dtype=float)
    except (TypeError, ValueError) as error:
        raise ProblemError(
            f"{role} must consist of numbers, not {type(value).__name__}."
        ) from error


def _shell_of(operator: LinearOperator) -> PETSc.Mat:
    shell = Shell()
    shell.action = lambda x, out: np.copyto(out, operator.matvec(x))
    shell.transposed = lambda x, out: np.copyto(out, operator.rmatvec(x))
    mat = PETSc.Mat().createPython(operator.shape, shell, MPI.COMM_SELF)
    mat.setUp()
    return mat
