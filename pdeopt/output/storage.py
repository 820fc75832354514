"""Results as the header and the arrays of an archive, and back. All is collective."""

from collections.abc import Mapping
from dataclasses import asdict
from functools import cached_property
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx import mesh as meshes
from mpi4py import MPI

from pdeopt.discretization.spaces import elements, numbering
from pdeopt.discretization.spaces.matching import Indexed, Matching
from pdeopt.discretization.spaces.ordering import nodes_in_order, positions_in_cells
from pdeopt.domain.building import build_mesh
from pdeopt.domain.domain import refinements_of
from pdeopt.domain.recipe import Recipe
from pdeopt.model.problem import Problem
from pdeopt.output.details import ConstraintFields, Details
from pdeopt.output.field import Field
from pdeopt.output.step import Step
from pdeopt.output.steps import pack_steps, with_steps
from pdeopt.parallel import Indices, fetch


def pack(
    figures: Mapping[str, Any], details: Details, problem: Problem | None, prefix: str = ""
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A record in JSON's types, and the arrays that it names, for the result on one mesh.

    The problem, if it is known, tells from which coarser mesh that one can be rebuilt.
    """
    recipe = Recipe.of(details.mesh, () if problem is None else refinements_of(problem.domain))
    mesh, geometry = recipe.base, Indexed.of_geometry(recipe.base)
    orders: dict[int, tuple[fem.FunctionSpace, Indices]] = {}
    arrays: dict[str, np.ndarray] = {
        f"{prefix}mesh/cells": geometry.cells,
        f"{prefix}mesh/points": geometry.values[:, : mesh.geometry.dim],
    }

    def array(kind: str, space: fem.FunctionSpace, values: np.ndarray) -> str:
        if id(space) not in orders:
            orders[id(space)] = space, nodes_in_order(space, recipe.places)
        name, rows = f"{prefix}{kind}/{len(arrays)}", values.reshape(-1, space.dofmap.index_map_bs)
        arrays[name] = fetch(mesh.comm, rows, orders[id(space)][1])
        return name

    def function(source: fem.Function) -> dict[str, Any]:
        description = elements.describe(source.function_space)
        source = elements.converted(source, elements.plain(source.function_space))
        values = array("values", source.function_space, numbering.read(source))
        return {"element": description, "name": source.name, "values": values}

    def field(source: Field) -> dict[str, Any]:
        record = {
            key: getattr(source, key) for key in ("name", "title", "on_facets", "is_indicator")
        }
        record["function"] = function(source.function)
        if source.support is not None:
            record["support"] = array("support", source.function.function_space, source.support)
        return record

    cell, coordinates = mesh.basix_cell(), mesh.ufl_domain().ufl_coordinate_element()
    record = {
        "figures": {**figures, "history": [asdict(step) for step in figures["history"]]},
        "mesh": {
            "cell": cell.name,
            "degree": coordinates.degree,
            "variant": coordinates.basix_element.lagrange_variant.name,
            "dimension": mesh.geometry.dim,
            "cells": f"{prefix}mesh/cells",
            "values": f"{prefix}mesh/points",
            "halvings": recipe.halvings,
        },
        "unknowns": {name: field(source) for name, source in details.unknowns.items()},
        "constraints": [
            {"fields": [field(c.multiplier), field(c.active_set)], "number": c.number}
            for c in details.constraints
        ],
        "forces": {name: function(density) for name, density in details.multipliers.items()},
        "penalties": dict(details.penalties),
        "seconds": dict(details.seconds),
        "has_control_list": details.has_control_list,
        "has_state_list": details.has_state_list,
        "constants": list(details.constants),
        **pack_steps(details, function),
    }
    return record, arrays


class Stored:
    """What `pack` gave, as read by any number of ranks.

    Format 1 has no `halvings`. It holds the mesh itself, and each function's nodes in each cell.
    """

    def __init__(
        self, comm: MPI.Comm, record: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
    ) -> None:
        self._comm, self.record, self.arrays = comm, record, arrays

    @property
    def mesh(self) -> meshes.Mesh:
        """The stored mesh, distributed anew."""
        return self._recipe.mesh

    @cached_property
    def _recipe(self) -> Recipe:
        record = self.record["mesh"]
        cells, points = self.arrays[record["cells"]], self.arrays[record["values"]]
        variant, dim = basix.LagrangeVariant[record["variant"]], record["dimension"]
        element = basix.ufl.element("P", record["cell"], record["degree"], variant, shape=(dim,))
        base = build_mesh(self._comm, cells, element, points[:, :dim])
        return Recipe.followed(base, record.get("halvings", 0))

    def unpack(self, mesh: meshes.Mesh) -> tuple[dict[str, Any], Details]:
        """The figures and the details, on a copy of the stored mesh."""
        stored = self.record["mesh"]
        if "halvings" in stored:
            geometry = Indexed.of_geometry(self.mesh)
        else:
            geometry = Indexed(self.arrays[stored["cells"]], self.arrays[stored["values"]])
        matching = Matching(geometry, mesh)
        known: dict[str, tuple[fem.FunctionSpace, Indices]] = {}

        def function(record: Mapping[str, Any]) -> fem.Function:
            if (key := record.get("cells") or repr(record["element"])) not in known:
                element = elements.element_from(record["element"], mesh.basix_cell())
                known[key] = fem.functionspace(mesh, element), self._nodes(record, element)
            space, nodes = known[key]
            result = matching.function(Indexed(nodes, self.arrays[record["values"]]), space)
            result.name = record["name"]
            return result

        def field(record: Mapping[str, Any]) -> Field:
            parts = {**record, "function": function(record["function"])}
            if "support" in record:
                marks = function({**record["function"], "values": record["support"]})
                parts["support"] = numbering.read(marks) > 0
            return Field(**parts)

        details = Details(
            unknowns={name: field(record) for name, record in self.record["unknowns"].items()},
            constraints=[
                ConstraintFields(
                    field(record["fields"][0]), field(record["fields"][1]), number=record["number"]
                )
                for record in self.record["constraints"]
            ],
            multipliers={name: function(record) for name, record in self.record["forces"].items()},
            **{key: self.record[key] for key in ("penalties", "seconds", "has_control_list")},
            has_state_list=self.record.get("has_state_list", False),
            constants=self.record.get("constants", ()),
        )
        details = with_steps(details, self.record, function)
        figures = self.record["figures"]
        return {**figures, "history": tuple(Step(**step) for step in figures["history"])}, details

    def _nodes(self, record: Mapping[str, Any], element: Any) -> Indices:
        """The rows of a function's values that belong to each cell."""
        if "cells" in record:
            return self.arrays[record["cells"]]
        return positions_in_cells(fem.functionspace(self.mesh, element), self._recipe.places)
