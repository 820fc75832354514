"""The preconditioner of the Newton systems: block elimination around a multigrid cycle."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce

from pdeopt.linalg.blocks import BlockMatrix
from pdeopt.linalg.bordering import bordered
from pdeopt.linalg.condensation import Condensation, Preconditioner
from pdeopt.linalg.multigrid import Multigrid
from pdeopt.linalg.solver import ReducedMatrix


def with_border(
    names: Sequence[str], inner: Callable[[ReducedMatrix], Preconditioner], reduced: ReducedMatrix
) -> Preconditioner:
    """The `inner` preconditioner, which never sees the dense rows of these blocks. Collective."""
    border = [name for name in names if name in reduced.free]
    if not border:
        return inner(reduced)
    matrix = reduce(BlockMatrix.without, border, reduced.matrix)
    free = {name: mask for name, mask in reduced.free.items() if name not in border}
    rest = inner(replace(reduced, matrix=matrix, free=free))
    return bordered(reduced.matrix, reduced.free, border, rest)


def eliminate_and_cycle(
    multigrid: Multigrid, dense: Sequence[str], reduced: ReducedMatrix, *, thorough: bool
) -> Preconditioner:
    """Eliminate the blocks that `multigrid` does not treat, and cycle on the rest. Collective.

    Args:
        dense: The blocks of few unknowns that couple to many.
        thorough: Whether to spend much more on each iteration, for a system that resists.
    """
    matrix, eliminations = reduced.matrix, []
    kept = [*multigrid.columns, *dense]
    local = [name for name in reduced.free if name not in kept]
    # A later pivot that is itself a lumped complement must meet lumped substitutions.
    iterate = all((name, name) in matrix for name in local)
    lump = iterate and not thorough
    for name in local:
        eliminations.append(
            Condensation(matrix, name, reduced.free[name], iterate=iterate, lump=lump)
        )
        matrix = eliminations[-1].remainder
    multigrid.update(matrix, reduced.free, patches=thorough)
    precondition: Preconditioner = multigrid
    if dense:
        precondition = bordered(
            matrix, {name: reduced.free[name] for name in kept}, dense, multigrid
        )
    for elimination in reversed(eliminations):
        precondition = elimination.around(precondition)
    return precondition
