"""Results as the header and the arrays of an archive, and back. All is collective."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx import mesh as meshes
from mpi4py import MPI

from pdeopt.discretization.spaces import elements, numbering
from pdeopt.discretization.spaces.matching import Indexed, Matching
from pdeopt.domain.building import build_mesh
from pdeopt.output.details import ConstraintFields, Details
from pdeopt.output.field import Field
from pdeopt.output.step import Step
from pdeopt.output.steps import pack_steps, with_steps


def pack(
    figures: Mapping[str, Any], details: Details, prefix: str = ""
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A record in JSON's types, and the arrays that it names, for the result on one mesh."""
    mesh = details.mesh
    geometry = Indexed.of_geometry(mesh)
    known: list[elements.Description] = []
    arrays: dict[str, np.ndarray] = {
        f"{prefix}mesh/cells": geometry.cells,
        f"{prefix}mesh/points": geometry.values,
    }

    def function(source: fem.Function) -> dict[str, Any]:
        description = elements.describe(source.function_space)
        source = elements.converted(source, elements.plain(source.function_space))
        if description not in known:
            known.append(description)
        indexed, number = Indexed.of_function(source), known.index(description)
        names = {"cells": f"{prefix}dofs/{number}", "values": f"{prefix}values/{len(arrays)}"}
        arrays.update({names["cells"]: indexed.cells, names["values"]: indexed.values})
        return {"element": description, "name": source.name, **names}

    def field(source: Field) -> dict[str, Any]:
        record = {
            key: getattr(source, key) for key in ("name", "title", "on_facets", "is_indicator")
        }
        record["function"] = function(source.function)
        if source.support is not None:
            record["support"] = f"{prefix}support/{len(arrays)}"
            width = source.function.function_space.dofmap.index_map_bs
            arrays[record["support"]] = source.support.reshape(-1, width)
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


@dataclass(frozen=True)
class Stored:
    """What `pack` gave, as read by any number of ranks."""

    record: Mapping[str, Any]
    arrays: Mapping[str, np.ndarray]

    def mesh(self, comm: MPI.Intracomm) -> meshes.Mesh:
        """The stored mesh, distributed anew."""
        record = self.record["mesh"]
        geometry, dim = self._indexed(record), record["dimension"]
        variant = basix.LagrangeVariant[record["variant"]]
        element = basix.ufl.element("P", record["cell"], record["degree"], variant, shape=(dim,))
        return build_mesh(comm, geometry.cells, element, geometry.values[:, :dim])

    def unpack(self, mesh: meshes.Mesh) -> tuple[dict[str, Any], Details]:
        """The figures and the details, on a copy of the stored mesh."""
        matching = Matching(self._indexed(self.record["mesh"]), mesh)
        known: dict[str, fem.FunctionSpace] = {}

        def function(record: Mapping[str, Any]) -> fem.Function:
            if record["cells"] not in known:
                element = elements.element_from(record["element"], mesh.basix_cell())
                known[record["cells"]] = fem.functionspace(mesh, element)
            result = matching.function(self._indexed(record), known[record["cells"]])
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

    def _indexed(self, record: Mapping[str, Any]) -> Indexed:
        return Indexed(self.arrays[record["cells"]], self.arrays[record["values"]])
