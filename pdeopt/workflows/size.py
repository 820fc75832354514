"""Whether a problem will fit the machine once its mesh is refined."""

import numpy as np
from basix import CellType

from pdeopt.capacity import shortage
from pdeopt.discretization.points.mapping import bytes_to_sample
from pdeopt.domain.domain import cell_count
from pdeopt.errors import ProblemError
from pdeopt.model.expressions import as_expression
from pdeopt.model.problem import Problem, states_of
from pdeopt.parallel import maxima

# For each cell of a fine mesh, the entities of each dimension, and the bytes of all its levels.
_SHARES = {
    CellType.interval: ((1, 1), 200),
    CellType.triangle: ((1 / 2, 3 / 2, 1), 200),
    CellType.quadrilateral: ((1, 2, 1), 300),
    CellType.tetrahedron: ((1 / 6, 7 / 6, 2, 1), 250),
    CellType.hexahedron: ((1, 3, 3, 1), 400),
}
# The least that the solver takes for each dof of the state and of the adjoint.
_BYTES_A_DOF = 650
# In time, all steps are in memory at once.
_BYTES_A_DOF_AND_STEP = 400
# A measured value has a residual, a weight, and a row in the derivative and in its copies.
_BYTES_A_READING = 160


def check_size(problem: Problem, refinements: int) -> None:
    """Raise a `ProblemError` with the estimate if the finest level cannot be solved. Collective."""
    mesh, elements = problem.domain.mesh, [state.ufl_element() for state in states_of(problem)]
    for_readings = _checked_bytes_of_readings(problem)
    if mesh.basix_cell() not in _SHARES:
        return
    shares, mesh_bytes = _SHARES[mesh.basix_cell()]
    cells = cell_count(mesh) * 2.0 ** min(mesh.topology.dim * refinements, 900)
    on_entities = np.sum([[counts[0] for counts in e.num_entity_dofs] for e in elements], axis=0)
    dofs, entries = cells * float(np.dot(shares, on_entities)), cells * max(e.dim for e in elements)
    rows = dofs * (1 if problem.control is None else 2)
    memory = _BYTES_A_DOF * rows + mesh_bytes * cells * (refinements > 0) + for_readings
    in_time = ""
    if (time := problem.time) is not None:
        steps = time.steps * float(time.refine_by) ** min(refinements, 100)
        memory += _BYTES_A_DOF_AND_STEP * dofs * steps
        rows, entries, in_time = rows * steps, max(entries, rows * steps), f" at {steps:,.0f} steps"
    if lack := shortage(mesh.comm, entries=entries, rows=rows, memory=memory):
        raise ProblemError(
            f"The finest level, with {cells:.3g} cells and {dofs:.3g} dofs in the state"
            f"{in_time}, is too large. {lack}{' Or take fewer steps.' * bool(in_time)}"
        )


def _checked_bytes_of_readings(problem: Problem) -> float:
    """The bytes that the measurements take on any level. Raises if they alone do not fit."""
    comm, memory, readings = problem.domain.mesh.comm, 0.0, 0.0
    for measured in problem.measurements:
        expression = as_expression(measured.expression, "The expression of Measurements")
        memory += bytes_to_sample(expression, np.shape(measured.points)[0], comm.size)
        readings += np.size(measured.values)
    # Arrays that differ between the ranks are refused only later.
    memory, readings = maxima(comm, memory + _BYTES_A_READING * readings, readings)
    if lack := shortage(comm, entries=readings, rows=readings, memory=memory):
        raise ProblemError(
            f"The problem, with {readings:,.0f} measured values, is too large. {lack} "
            "Or take fewer points, by averaging those that lie close together."
        )
    return memory
