"""Whether all ranks state a problem with the same numbers.

Once they do, every check of such a number has the same outcome on all of them.
"""

from collections.abc import Iterator
from itertools import zip_longest
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_constants, extract_type

from pdeopt.errors import ProblemError
from pdeopt.model.expressions import as_expression
from pdeopt.model.problem import Problem, sparsities_of
from pdeopt.model.time_validation import parts_of


def check_same_numbers(problem: Problem) -> None:
    """Raise on every rank if a number or a Constant differs between them. Collective."""
    comm = problem.domain.mesh.comm
    if comm.size == 1:
        return
    # As text, NaN equals itself.
    own = [(role, repr(np.asarray(value).tolist())) for role, value in _numbers(problem)]
    pairs = zip_longest(comm.bcast(own), own, fillvalue=("The problem", "nothing"))
    difference = next(((first, mine) for first, mine in pairs if first != mine), None)
    for rank, found in enumerate(comm.allgather(difference)):
        if found is not None:
            (role, first), (_, other) = found
            raise ProblemError(
                f"{role} has numbers that differ between the ranks: {first:.80} on rank 0, and "
                f"{other:.80} on rank {rank}. Reduce or broadcast what each rank computes alone."
            )


def _numbers(problem: Problem) -> Iterator[tuple[str, Any]]:
    parts = [(role, part) for role, part, _ in parts_of(problem)]
    parts += [("sparsity", as_expression(weight, "sparsity")) for weight in sparsities_of(problem)]
    for role, part in parts:
        literals = extract_type(part, ufl.classes.RealValue)
        yield role, np.sort([float(literal) for literal in literals])
        yield from ((role, c.value) for c in extract_constants(part) if isinstance(c, fem.Constant))
    for bc in problem.bcs:
        if isinstance(bc, fem.DirichletBC) and hasattr(bc.g, "value"):
            yield "A DirichletBC", bc.g.value
    for holder, values in problem.time._series.items() if problem.time else ():
        if isinstance(holder, fem.Constant):
            yield from (("A time.series", value) for value in values)
