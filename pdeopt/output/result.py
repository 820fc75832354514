"""What a solve returns."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pdeopt.discretization.blocks import ADJOINT, CONTROL, STATE, of_kind
from pdeopt.discretization.spaces.numbering import global_size, numbers_of
from pdeopt.discretization.transient.trajectory import Trajectory
from pdeopt.domain.domain import cell_count
from pdeopt.errors import ProblemError
from pdeopt.model.problem import Problem
from pdeopt.output import files, storage
from pdeopt.output.archive import write_archive
from pdeopt.output.details import ConstraintFields, Details
from pdeopt.output.step import Step
from pdeopt.output.steps import field_by_step, unknowns_by_step
from pdeopt.output.table import Column, Table
from pdeopt.parallel import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIGURES = ("converged", "objective", "iterations", "linear_iterations", "residual", "violation")
COLUMNS = (
    Column("level", "level"),
    Column("dofs", "dofs", ","),
    Column("objective", "objective", ".10g"),
    Column("violation", "violation", ".1e"),
    Column("iterations", "Newton"),
    Column("linear_iterations", "Krylov"),
    Column("seconds", "seconds", ".2f"),
)


@dataclass(kw_only=True, repr=False, eq=False)
class Result:
    """A solution and how it was found. Its Functions are copies, which later solves leave alone.

    Attributes:
        state, control, adjoint: Tuples where the problem has lists, and a Constant for a Constant.
            An obstacle problem has None for the last two. In time, they are the last step's.
        objective: Without penalty terms. NaN for an obstacle problem given by an equation.
        converged: Whether `residual` is below the tolerance.
        residual: The optimality residual, relative and independent of mesh and units.
        violation: The largest violation of a constraint, in its own units.
        iterations: Newton steps on this mesh.
        linear_iterations: Krylov iterations on this mesh, those for the start included.
        history: One record for each Newton step.
        levels: The results on the coarser meshes of a sweep, the coarsest first.
        problem: What was solved. None for a result that was loaded.
        estimate: Of the relative discretization error, from `solve_adaptive`; else None.
    """

    state: Any
    control: Any
    adjoint: Any
    objective: float
    converged: bool
    residual: float
    violation: float
    iterations: int
    linear_iterations: int
    history: Sequence[Step]
    levels: Sequence["Result"] = ()
    problem: Problem | None = None
    estimate: float | None = None
    _details: Details

    @property
    def times(self) -> Array:
        """The end of each time step. A steady problem has none."""
        return np.array(self._details.times)

    @property
    def states(self) -> Sequence[Any]:
        """The state at each time step, of the same kind as `state`."""
        return self._by_step(STATE, self.state)

    @property
    def controls(self) -> Sequence[Any]:
        """The control at each time step, of the same kind as `control`."""
        return self._by_step(CONTROL, self.control)

    @property
    def adjoints(self) -> Sequence[Any]:
        """The adjoint at each time step, of the same kind as `adjoint`."""
        return self._by_step(ADJOINT, self.adjoint)

    def multipliers(self, constraint: object) -> Sequence[Any]:
        """The constraint's `multiplier` at each time step. It is a density in time too."""
        field = self._fields_of(constraint).multiplier
        return field_by_step(field, self.multiplier(constraint), len(self._details.times))

    def active_sets(self, constraint: object) -> Sequence[Any]:
        """The constraint's `active_set` at each time step."""
        field = self._fields_of(constraint).active_set
        return field_by_step(field, self.active_set(constraint), len(self._details.times))

    def multiplier(self, constraint: object) -> Any:
        """The constraint's Lagrange multiplier, as a density at the points where it holds.

        It is positive at an upper bound and negative at a lower one. For `IntegralBounds` it is
        a number, else a Function. The constraint may also be given by its position.
        """
        fields = self._fields_of(constraint)
        return fields.multiplier.function if fields.number is None else fields.number[0]

    def active_set(self, constraint: object) -> Any:
        """A Function that is 1 where the constraint is active. For `IntegralBounds`, a bool."""
        fields = self._fields_of(constraint)
        return fields.active_set.function if fields.number is None else bool(fields.number[1])

    def save(
        self, directory: str | PathLike[str], *, parameters: Mapping[str, Any] | None = None
    ) -> None:
        """Write the fields for ParaView, result.npz for `load_result`, and summary.json.

        Collective. The `parameters` go into the summary.
        """
        comm, directory, fields = self._details.mesh.comm, Path(directory), self._details.fields()
        files.make_directory(comm, directory)
        files.write_fields(directory, fields, self._details.times)
        records = []
        arrays: dict[str, Any] = {}
        levels = [level for level in self.levels if level._details.unknowns]
        for number, level in enumerate([*levels, self]):
            record, own = storage.pack(
                figures_of(level), level._details, level.problem, f"level{number}/"
            )
            records.append(record)
            arrays |= own
        write_archive(comm, directory / files.RESULT, {"levels": records}, arrays)
        summary = {
            **self._summary(),
            "numbers": {
                field.name: field.function.numbers
                if isinstance(field.function, Trajectory)
                else numbers_of(field.function)
                for field in fields
                if field.function.ufl_element().is_real
            },
            "ranks": comm.size,
            "parameters": parameters or {},
            "levels": [level._summary() for level in levels],
        }
        files.write_summary(comm, directory, summary)

    def plot(self, path: str | PathLike[str] | None = None) -> "Figure | None":
        """Draw state, control, active sets and multipliers, and save to `path` if given.

        A result in time gets snapshots, and curves over all steps.
        Collective. Returns the matplotlib figure on rank 0, and None on the others.
        """
        from pdeopt.output.pictures.plot import draw  # matplotlib takes long to import.
        from pdeopt.output.pictures.timeline import draw_timeline

        fields, times = self._details.worth_drawing(), self._details.times
        show_mesh = self.estimate is not None
        figure = draw_timeline(fields, times) if times else draw(fields, show_mesh=show_mesh)
        return files.keep_figure(self._details.mesh.comm, figure, path)

    def plot_convergence(self, path: str | PathLike[str] | None = None) -> "Figure | None":
        """Draw the residual and the size of the active set over all levels, as `plot` does."""
        from pdeopt.output.pictures.convergence import draw_history

        comm, histories = self._details.mesh.comm, [r.history for r in (*self.levels, self)]
        return files.keep_figure(comm, None if comm.rank else draw_history(histories), path)

    def __repr__(self) -> str:
        outcome = "converged" if self.converged else "not converged"
        return (
            f"<Result: {outcome} after {self.iterations} steps, objective {self.objective:.10g}, "
            f"residual {self.residual:.1e}, violation {self.violation:.1e}>"
        )

    def __str__(self) -> str:
        return f"{self!r}\n{self._table().as_text()}" if self.levels else repr(self)

    def _repr_html_(self) -> str:
        return f"<p>{repr(self)[1:-1]}</p>{self._table().as_html()}"

    def _by_step(self, kind: str, last: Any) -> Sequence[Any]:
        return unknowns_by_step(self._details, list(of_kind(kind, self._details.unknowns)), last)

    def _table(self) -> Table:
        estimates = [] if self.estimate is None else [Column("estimate", "estimate", ".2e")]
        return Table([*COLUMNS, *estimates], rows_of(self))

    def _fields_of(self, constraint: object) -> ConstraintFields:
        for position, fields in enumerate(self._details.constraints):
            is_position = type(constraint) is int and constraint == position
            if is_position or (constraint is fields.constraint is not None):
                return fields
        raise ProblemError(
            "That is not a constraint of the problem that this result solves. Pass the object from "
            "its constraints=[...], or its position there."
        )

    def _summary(self) -> dict[str, Any]:
        sizes = {"cells": cell_count(self._details.mesh)}
        for field in self._details.unknowns.values():
            sizes[f"{field.name}_dofs"] = global_size(field.function.function_space)
        return {
            **figures_of(self),
            "sizes": sizes,
            **({"times": self._details.times} if self._details.times else {}),
            "timings": self._details.seconds,
            "history": [asdict(step) for step in self.history],
        }


def result_from(
    figures: Mapping[str, Any], details: Details, problem: Problem | None = None
) -> Result:
    """The result with these figures and fields."""
    unknowns = details.as_given(details.functions)
    return Result(problem=problem, _details=details, **unknowns, **figures)


def figures_of(result: Result) -> dict[str, Any]:
    """What a result holds beside its fields and levels."""
    return {name: getattr(result, name) for name in (*FIGURES, "estimate", "history")}


def rows_of(result: Result) -> list[dict[str, Any]]:
    """A row of figures for each level, with the keys of `COLUMNS`."""
    return [
        {
            "level": number,
            "dofs": _state_dofs(level._details),
            **{name: getattr(level, name) for name in (*FIGURES, "estimate")},
            "seconds": sum(level._details.seconds.values()),
        }
        for number, level in enumerate([*result.levels, result])
    ]


def _state_dofs(details: Details) -> int | None:
    states = of_kind(STATE, details.functions).values()
    return sum(global_size(state.function_space) for state in states) if states else None


def details_of(result: Result) -> Details:
    """The part of a result that is not public."""
    return result._details
