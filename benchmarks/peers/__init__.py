"""Other solvers for one control problem, each set up as an expert would.

Each has a function of (domain, alpha) that assembles and solves on one rank, from a cold start,
and returns the control's values and the number of iterations.
"""

from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec

from benchmarks.multigrid import HAS_HYPRE


@dataclass(frozen=True)
class Peer:
    label: str
    package: str
    module: str
    function: str = "solve"

    def is_installed(self):
        return HAS_HYPRE if self.package == "hypre" else find_spec(self.package) is not None

    def load(self):
        return getattr(import_module(f"{__name__}.{self.module}"), self.function)


PEERS = {
    "tao-cholesky": Peer("TAO BNTR, PETSc Cholesky", "petsc4py", "tao", "solve_cholesky"),
    "tao-mumps": Peer("TAO BNTR, MUMPS", "petsc4py", "tao", "solve_mumps"),
    "tao-gamg": Peer("TAO BNTR, CG with GAMG", "petsc4py", "tao", "solve_multigrid"),
    "tao-hypre": Peer("TAO BNTR, CG with hypre", "hypre", "tao", "solve_hypre"),
    "ipopt": Peer("Ipopt", "casadi", "ipopt"),
    "piqp": Peer("PIQP", "piqp", "piqp"),
    "dolfinx-adjoint": Peer("dolfinx-adjoint, L-BFGS-B", "dolfinx_adjoint", "dolfinx_adjoint"),
}
