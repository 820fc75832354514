"""Which solver runs when on the Newton systems of a problem in time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import inf

from mpi4py import MPI

from pdeopt.capacity import shortage
from pdeopt.linalg.direct import Direct
from pdeopt.linalg.elimination import Elimination
from pdeopt.linalg.iterative import Iterative
from pdeopt.linalg.multigrid.coarsening import Hierarchy
from pdeopt.linalg.solver import Escalation, LinearSolver
from pdeopt.linalg.space_time.multigrid import SpaceTimeMultigrid

# By the dimension of space, the dofs of the whole trajectory up to which factoring is fastest,
_SMALL = {1: 200_000, 2: 2_500, 3: 1_500}
# those up to which it is the better remedy for a stiff bound, and those for which it is any.
_MODERATE = {1: inf, 2: 100_000, 3: 30_000}
_FEASIBLE = {1: inf, 2: 600_000, 3: 150_000}
_FACTORIZATION_BYTES = {1: 4_000, 2: 25_000, 3: 60_000}
# The dofs of one step up to which its factors, used in every step, beat multigrid in space.
_STEP_FACTORS = {1: inf, 2: 1_200_000, 3: 40_000}
# The nodes of the cycle's coarsest mesh, which is factored with all its steps.
_COARSEST = 60
# Up to this ratio of the reduced Hessian's eigenvalues, conjugate gradients beat the cycle.
_WELL_CONDITIONED = 30.0
# The iterations after which a solve has failed, or has shown that estimate to be wrong.
_CYCLE_ITERATIONS, _REDUCED_ITERATIONS, _FEW_REDUCED_ITERATIONS = 100, 1_000, 25
# Conjugate gradients end within as many iterations as there are controls, however stiff a bound is.
_FEW_CONTROLS = 300
_KRYLOV_BYTES = 1.5e9


@dataclass(frozen=True, kw_only=True)
class SpaceTimeStructure:
    """What the choice depends on.

    Attributes:
        fields: The blocks (equation, unknown) that hold a parabolic operator.
        size: The dofs of the states in all steps.
        controls: Those of the controls.
        hierarchy: Makes the meshes' prolongations. None if the problem is not for the cycle.
        border: The blocks of the multipliers of dense rows.
        reduced: Makes a solver in the reduced space with this limit on its iterations.
        conditioning: An estimate of the reduced Hessian's largest eigenvalue over the cost's.
        stiff_width: The most values at a point that a penalty or a barrier ties together.
    """

    comm: MPI.Comm
    fields: Sequence[tuple[str, str]]
    steps: int
    size: int
    controls: int
    dimension: int
    hierarchy: Callable[[], Hierarchy] | None
    border: Sequence[str]
    reduced: Callable[[int], LinearSolver]
    conditioning: float
    stiff_width: int


def choose_space_time_solver(
    choice: str, prefix: str, structure: SpaceTimeStructure
) -> LinearSolver:
    """The solver of the option `linear_solver`, and those that may take over. Collective."""
    size, dimension = structure.size, structure.dimension
    direct = Direct(
        structure.fields, prefix=prefix, configurable=choice == "direct", dimension=dimension + 1
    )
    memory = _FACTORIZATION_BYTES[dimension] * size
    may_factor = choice == "auto" and size <= _FEASIBLE[dimension]
    may_factor = may_factor and not shortage(structure.comm, entries=size, rows=size, memory=memory)
    if choice == "direct" or (may_factor and size <= _SMALL[dimension]):
        return direct

    first: list[LinearSolver] = []
    if structure.hierarchy is not None:
        is_easy = not structure.stiff_width and structure.conditioning <= _WELL_CONDITIONED
        # Further ranks speed up the cycle, but hardly the substitutions of a run over the steps.
        if choice == "auto" and is_easy and structure.comm.size == 1:
            first.append(structure.reduced(_FEW_REDUCED_ITERATIONS))
        # The cycle's smoother is blind to the streamlines of a bound on a gradient.
        if structure.stiff_width < 2 or not may_factor:
            first.append(_cycle(structure, structure.hierarchy(), prefix))
    last = [structure.reduced(_REDUCED_ITERATIONS), *([direct] if may_factor else [])]
    if (
        structure.stiff_width
        and size <= _MODERATE[dimension]
        and structure.controls > _FEW_CONTROLS
    ):
        last.reverse()
    return Escalation([*first, *last], lambda: inf)


def may_factor_steps(choice: str, size: int, dimension: int) -> bool:
    """Whether a step's matrix with this many rows is factored."""
    return choice == "direct" or (choice == "auto" and size <= _STEP_FACTORS[dimension])


def _cycle(structure: SpaceTimeStructure, hierarchy: Hierarchy, prefix: str) -> LinearSolver:
    hierarchy = replace(hierarchy, coarsest=_COARSEST)
    multigrid = SpaceTimeMultigrid(structure.fields, hierarchy, prefix, structure.steps)
    # Each direction is two vectors of state, control and adjoint.
    restart = max(int(_KRYLOV_BYTES * structure.comm.size / (48 * structure.size)), 5)
    elimination = Elimination(multigrid, (), structure.border)
    return Iterative("multigrid", elimination, _CYCLE_ITERATIONS, prefix, restart)
