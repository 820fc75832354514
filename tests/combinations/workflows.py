"""The calls of pdeopt that a case asks for, and their fields in plain units. All is collective."""

import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

import pdeopt
from tests.combinations import meshes, physics
from tests.combinations.sampling import reference_points
from tests.combinations.statement import control_unit, position_in_state, state_offsets


class LostInStorageError(Exception):
    """A result was loaded with other values than it was saved with."""


def run(build, domain):
    """The last result of the case's workflow."""
    case, comm = build.case, domain.mesh.comm
    options = {"linear_solver": case.linear_solver}
    match case.workflow:
        case "nested":
            return pdeopt.solve_nested(build, domain, 1, **options)
        case "adaptive":
            return pdeopt.solve_adaptive(build, domain, 2, **options)
        case "sensitivity" if case.tolerance > 1e-8:  # The manual asks for this tolerance.
            options["tolerance"] = 1e-10
        case "reload":
            options["start"] = _reloaded(case, pdeopt.solve(build(domain), **options), comm)
        case "resume":
            with _shared_folder(comm) as folder:
                with suppress(pdeopt.Interrupted):
                    pdeopt.solve(build(domain), checkpoint=folder, time_limit=1e-9, **options)
                return pdeopt.solve(build(domain), checkpoint=folder, **options)
    return pdeopt.solve(build(domain), **options)


def _reloaded(case, result, comm):
    with _shared_folder(comm) as folder:
        result.save(folder)
        loaded = pdeopt.load_result(folder, comm=comm)
    before, after = _sorted_values(case, result), _sorted_values(case, loaded)
    if loaded.objective != result.objective or abs(before - after).max() > 1e-9 * abs(before).max():
        raise LostInStorageError("the loaded result differs from the saved one")
    return loaded


def _sorted_values(case, result):
    """A loaded mesh has its cells in another order."""
    states, controls = plain_fields(case, result)
    return np.sort(np.concatenate([part.ravel() for step in states + controls for part in step]))


@contextmanager
def _shared_folder(comm):
    with tempfile.TemporaryDirectory() as own:
        yield Path(comm.bcast(own))
        comm.barrier()


def plain_fields(case, result):
    """The states and the controls. Each is a list of steps, and a step is a list of fields."""
    is_steady = case.structure.is_steady
    states = [result.state] if is_steady else result.states
    controls = [result.control] if is_steady else result.controls
    unit, offsets = control_unit(case), state_offsets(case)
    return (
        [[y - b for y, b in zip(unscaled(case, state), offsets, strict=True)] for state in states],
        [[_values(case.structure, u) / unit - case.control_offset] for u in controls],
    )


def unscaled(case, state):
    """The values of each field, divided by its unit."""
    s = case.structure
    if isinstance(state, tuple):
        parts = state
    elif len(physics.FIELDS[s.family]) == 1:
        parts = [state]
    else:
        parts = [state.sub(position_in_state(s, i)).collapse() for i in range(2)]
    return [_values(s, part) / case.units[f"state {i}"] for i, part in enumerate(parts)]


def _values(structure, function):
    """At the quadrature points of all cells, in the order of `all_corners`."""
    if not hasattr(function, "function_space"):
        return np.array(function.value)
    mesh, cell = function.function_space.mesh, meshes.cell_name(structure)
    points = reference_points(cell, physics.quadrature_degree(structure))[0]["cells"]
    x = meshes.mapped(cell, meshes.corners_of(mesh), points)
    cells = np.repeat(np.arange(len(x), dtype=np.int32), len(points))
    values = function.eval(x.reshape(-1, 3), cells)
    width = int(np.prod(function.ufl_shape))
    return np.concatenate(mesh.comm.allgather(values.reshape(len(x), len(points), width)))
