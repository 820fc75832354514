"""A saved result without result.npz, put together from its summary and its files for ParaView."""

import json
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI

from pdeopt.discretization.spaces import numbering
from pdeopt.discretization.spaces.regions import coordinates
from pdeopt.domain.reading import read_mesh
from pdeopt.errors import ProblemError
from pdeopt.output.details import ConstraintFields, Details
from pdeopt.output.field import Field
from pdeopt.output.result import FIGURES, Result, result_from
from pdeopt.output.step import Step
from pdeopt.parallel import Array


def result_from_fields(summary_path: Path, comm: MPI.Intracomm) -> Result:
    """Load a folder that lacks result.npz. Coarser levels have only their figures. Collective."""
    summary, folder = json.loads(summary_path.read_text(encoding="utf-8")), summary_path.parent
    if "times" in summary:
        raise ProblemError(f"A result in time is loaded from its result.npz, which {folder} lacks.")
    domain = read_mesh(folder / "fields.xdmf", comm=comm)
    mesh, functions = domain.mesh, dict(domain.fields)
    functions |= {path.stem: _from_vtk(path, mesh) for path in sorted(folder.glob("*.pvd"))}
    for name, values in summary["numbers"].items():
        element = basix.ufl.real_element(mesh.basix_cell(), (len(values),) * (len(values) > 1))
        functions[name] = fem.Function(fem.functionspace(mesh, element))
        functions[name].x.array[:] = values

    def field(name: str) -> Field:
        return Field(name, name.replace("_", " "), _whole(name, functions))

    names = [key.removesuffix("_dofs") for key in summary["sizes"] if key != "cells"]
    constraints = len({re.findall(r"\d+", n)[0] for n in functions if n.startswith("multiplier")})
    details = Details(
        unknowns={name.replace("_", " "): field(name) for name in names},
        constraints=[
            ConstraintFields(
                field(f"multiplier_{k}"), replace(field(f"active_set_{k}"), is_indicator=True)
            )
            for k in range(constraints)
        ],
        seconds=summary["timings"],
        has_state_list="state_0" in names,
        has_control_list="control_0" in names,
    )
    result = result_from(_figures(summary), details)
    result.levels = tuple(
        result_from(_figures(level), Details(unknowns={}, seconds=level["timings"]))
        for level in summary["levels"]
    )
    return result


def _figures(summary: Mapping[str, Any]) -> dict[str, Any]:
    def restored(values: Mapping[str, Any]) -> dict[str, Any]:
        return {key: np.nan if value is None else value for key, value in values.items()}

    history = tuple(Step(**restored(step)) for step in summary["history"])
    return {**restored({name: summary[name] for name in FIGURES}), "history": history}


def _whole(name: str, functions: Mapping[str, fem.Function]) -> fem.Function:
    """The function of this name, or the mixed one whose parts have it."""
    if name in functions:
        return functions[name]
    numbers = {found[1] for key in functions if (found := re.match(rf"{name}_(\d+)", key))}
    parts = [_whole(f"{name}_{k}", functions) for k in range(len(numbers))]
    element = basix.ufl.mixed_element([part.ufl_element() for part in parts])
    whole = fem.Function(fem.functionspace(parts[0].function_space.mesh, element))
    for k, part in enumerate(parts):
        whole.sub(k).interpolate(part)
    whole.x.scatter_forward()
    return whole


def _from_vtk(collection: Path, mesh: Mesh) -> fem.Function:
    """The field, cell by cell, in a discontinuous space of its degree."""
    from scipy.spatial import KDTree  # It takes long to import.

    def named(path: Path, tag: str, attribute: str) -> list[Path]:
        return [path.with_name(e.attrib[attribute]) for e in ElementTree.parse(path).iter(tag)]

    pieces = named(named(collection, "DataSet", "file")[0], "Piece", "Source")
    found = [cells for piece in pieces if (cells := _cells_of(piece, collection.stem))]
    points, values = map(np.concatenate, zip(*found, strict=True))
    cell, dim = mesh.basix_cell(), mesh.geometry.dim
    degree = next(
        k for k in range(1, 20) if basix.ufl.element("DG", cell, k).dim == points.shape[1]
    )
    # VTK pads vectors and tensors to three dimensions.
    rank = {3: 1, 9: 2}.get(values.shape[2], 0)
    if rank:
        values = values.reshape(-1, *rank * (3,))[:, *rank * (slice(dim),)]
    shape = rank * (dim,) or (values.shape[2],) * (values.shape[2] > 1)
    function = fem.Function(fem.functionspace(mesh, ("DG", degree, shape or None)))
    part, dofs = (
        numbering.nodal_components(function.function_space, "")[0],
        function.function_space.dofmap,
    )
    own = coordinates(mesh, part, np.arange(len(dofs.list)))
    nearest = KDTree(_drawn_in(points)).query(_drawn_in(own))[1]
    function.x.array.reshape(-1, dofs.bs)[dofs.list.ravel()] = values.reshape(-1, dofs.bs)[nearest]
    return function


def _cells_of(piece: Path, name: str) -> tuple[Array, Array] | None:
    """The points and the values in each cell of a file in DOLFINx's plain text."""
    arrays = {
        element.get("Name"): np.array((element.text or "").split(), float).reshape(
            -1, int(element.get("NumberOfComponents", 1))
        )
        for element in ElementTree.parse(piece).iter("DataArray")
    }
    if not len(arrays["offsets"]):
        return None
    cells = arrays["connectivity"].astype(int).reshape(len(arrays["offsets"]), -1)
    return arrays[None][cells], arrays[name][cells]


def _drawn_in(points: Array) -> Array:
    """Each cell's points, moved towards its middle so that no two cells share one."""
    return np.asarray((points + points.mean(axis=1, keepdims=True)) / 2).reshape(-1, 3)
