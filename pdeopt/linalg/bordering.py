"""Elimination of a few unknowns that couple to all others, such as the powers of some heaters."""

from collections.abc import Sequence

import numpy as np

from pdeopt.linalg.blocks import BlockMatrix, BlockVector, Masks
from pdeopt.linalg.solver import Preconditioner


def bordered(
    matrix: BlockMatrix, free: Masks, names: Sequence[str], inner: Preconditioner
) -> Preconditioner:
    """A preconditioner for the matrix from one for its part without the blocks in `names`.

    Their dense rows would fill a sparse Schur complement. So the rest is eliminated in their
    place, at one application of `inner` for each of their unknowns. Collective.
    """
    comm = next(iter(matrix.values())).comm
    template = BlockVector({name: np.zeros(len(free[name])) for name in names})
    rest = BlockVector({name: np.zeros(len(free[name])) for name in free if name not in names})
    rows = BlockMatrix({key: block for key, block in matrix.items() if key[0] in names})
    sizes = comm.allgather(len(template.flat()))
    own = slice(sum(sizes[: comm.rank]), sum(sizes[: comm.rank + 1]))
    unknowns = np.flatnonzero(
        np.concatenate(comm.allgather(np.concatenate([free[n] for n in names])))
    )

    def gathered(vector: BlockVector) -> np.ndarray:
        return np.concatenate(comm.allgather((template + vector).only(names).flat()))[unknowns]

    responses = []
    for unit in np.eye(sum(sizes))[unknowns]:
        push = template.like(unit[own])
        responses.append(push - inner((rest + matrix @ push).only(rest)))
    complement = np.reshape(
        [gathered(rows @ response) for response in responses], 2 * unknowns.shape
    ).T
    scale = 1 / np.sqrt(np.abs(np.diag(complement)) + np.finfo(float).tiny)
    inverse = scale[:, None] * np.linalg.pinv(scale[:, None] * complement * scale) * scale

    def precondition(rhs: BlockVector) -> BlockVector:
        solution = template + inner(rhs.only(rest))
        amounts = inverse @ gathered(rhs - rows @ solution)
        return sum((a * response for a, response in zip(amounts, responses, strict=True)), solution)

    return precondition
