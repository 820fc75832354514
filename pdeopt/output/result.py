"""What a solve returns."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem

from pdeopt.discretization.spaces import global_size, read
from pdeopt.errors import ProblemError
from pdeopt.failures import failing_together
from pdeopt.output import files
from pdeopt.output.field import Field
from pdeopt.output.step import Step

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class ConstraintFields:
    """The multiplier and the active set of one of the user's constraints."""

    constraint: object
    multiplier: Field
    active_set: Field


@dataclass(frozen=True)
class Details:
    """The part of a result that is not public.

    Attributes:
        unknowns: By block name.
        forces: The densities of the constraints' forces by name, for a warm start.
        seconds: By phase.
    """

    unknowns: Mapping[str, Field]
    constraints: Sequence[ConstraintFields]
    forces: Mapping[str, fem.Function]
    seconds: Mapping[str, float]


@dataclass(kw_only=True, repr=False, eq=False)
class Result:
    """A solution and how it was found. Its Functions are copies, which later solves leave alone.

    Attributes:
        control, adjoint: None for an obstacle problem. Several controls come as a tuple.
        objective: Without penalty terms. NaN for an obstacle problem given by an equation.
        converged: Whether `residual` is below the tolerance.
        residual: The optimality residual, relative and independent of mesh and units.
        violation: The largest violation of a constraint, in its own units.
        iterations: Newton steps on this mesh.
        linear_iterations: Krylov iterations on this mesh, those for the start included.
        history: One record for each Newton step.
        levels: The results on the coarser meshes of a nested sweep, the coarsest first.
    """

    state: fem.Function
    control: Any
    adjoint: fem.Function | None
    objective: float
    converged: bool
    residual: float
    violation: float
    iterations: int
    linear_iterations: int
    history: Sequence[Step]
    levels: Sequence["Result"] = ()
    _details: Details

    def multiplier(self, constraint: object) -> fem.Function:
        """The constraint's Lagrange multiplier, as a density at the points where it holds.

        For `Bounds` it is positive at the upper bound and negative at the lower. For a
        `NormBound` it is not negative. The constraint may also be given by its position.
        """
        return self._fields_of(constraint).multiplier.function

    def active_set(self, constraint: object) -> fem.Function:
        """A Function that is 1 at the points where the constraint is active, else 0."""
        return self._fields_of(constraint).active_set.function

    def save(
        self, directory: str | PathLike[str], *, parameters: Mapping[str, Any] | None = None
    ) -> None:
        """Write summary.json, with `parameters` in it, and the fields for ParaView. Collective."""
        comm, directory = self.state.function_space.mesh.comm, Path(directory)
        files.make_directory(comm, directory)
        files.write_fields(
            directory, [*self._details.unknowns.values(), *self._constraint_fields()]
        )
        summary = {
            **self._summary(),
            "numbers": {
                field.name: np.concatenate(comm.allgather(read(field.function)))
                for field in self._details.unknowns.values()
                if field.function.ufl_element().is_real
            },
            "ranks": comm.size,
            "parameters": parameters or {},
            "levels": [level._summary() for level in self.levels],
        }
        files.write_summary(comm, directory, summary)

    def plot(self, path: str | PathLike[str] | None = None) -> "Figure | None":
        """Draw state, control, active sets and multipliers, and save to `path` if given.

        Collective. Returns the matplotlib figure on rank 0, and None on the others.
        """
        from pdeopt.output.plot import draw  # matplotlib takes long to import.

        unknowns = [f for f in self._details.unknowns.values() if f.function is not self.adjoint]
        figure = draw([*unknowns, *self._constraint_fields()])
        if path is not None:
            comm = self.state.function_space.mesh.comm
            files.make_directory(comm, Path(path).parent)
            with failing_together(comm):
                if figure is not None:
                    figure.savefig(Path(path), bbox_inches="tight")
        return figure

    def __repr__(self) -> str:
        outcome = "converged" if self.converged else "not converged"
        return (
            f"<Result: {outcome} after {self.iterations} steps, objective {self.objective:.10g}, "
            f"residual {self.residual:.1e}, violation {self.violation:.1e}>"
        )

    def _constraint_fields(self) -> list[Field]:
        return [f for c in self._details.constraints for f in (c.active_set, c.multiplier)]

    def _fields_of(self, constraint: object) -> ConstraintFields:
        for position, fields in enumerate(self._details.constraints):
            if constraint is fields.constraint or (
                type(constraint) is int and constraint == position
            ):
                return fields
        raise ProblemError(
            "That is not a constraint of the problem that this result solves. Pass the object from "
            "its constraints=[...], or its position there."
        )

    def _summary(self) -> dict[str, Any]:
        topology = self.state.function_space.mesh.topology
        sizes = {"cells": topology.index_map(topology.dim).size_global}
        for field in self._details.unknowns.values():
            sizes[f"{field.name}_dofs"] = global_size(field.function.function_space)
        figures = (
            "converged",
            "objective",
            "iterations",
            "linear_iterations",
            "residual",
            "violation",
        )
        return {
            **{name: getattr(self, name) for name in figures},
            "sizes": sizes,
            "timings": self._details.seconds,
            "history": [asdict(step) for step in self.history],
        }


def details_of(result: Result) -> Details:
    """The part of a result that is not public."""
    return result._details
