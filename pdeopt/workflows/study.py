"""`refinement_study` and `parameter_study`."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, Unpack

import basix
import numpy as np
from dolfinx import fem

from pdeopt.discretization.blocks import ADJOINT, CONTROL, STATE, of_kind
from pdeopt.discretization.forms.assembly import Assembler
from pdeopt.discretization.spaces import numbering
from pdeopt.discretization.spaces.transfer import Transfers
from pdeopt.discretization.transient.norms import errors_in_time
from pdeopt.discretization.transient.trajectory import Trajectory, carried
from pdeopt.discretization.unknowns import Unknowns
from pdeopt.domain.domain import Domain, cell_count
from pdeopt.errors import ProblemError
from pdeopt.failures import failing_together
from pdeopt.model.problem import Problem
from pdeopt.output.result import Result, details_of, rows_of
from pdeopt.output.study import Study
from pdeopt.signals import running_users_code
from pdeopt.workflows.checkpointing import LevelInfo
from pdeopt.workflows.job import working
from pdeopt.workflows.keywords import SolveKeywords, documenting_options
from pdeopt.workflows.levels import Build, Levels, check_arguments
from pdeopt.workflows.options import Options
from pdeopt.workflows.solve import solve_nested

_KEYS = ("state", "control", "adjoint", "objective")


@documenting_options
def refinement_study(
    build: Build,
    domain: Domain,
    refinements: int,
    exact: Callable[[Domain], Mapping[str, Any] | None] | None = None,
    **options: Unpack[SolveKeywords],
) -> Study:
    """Solve as `solve_nested` does, and measure errors and orders on each level. Collective.

    Args:
        exact: Gives a dictionary for a domain, with UFL expressions for any of "state", "control"
            and "adjoint", and a number for "objective". Without it, the errors are those against
            the finest level. In time, an entry may be a function of t that gives the expression.
    """
    check_arguments("refinement_study", build, domain, refinements)
    is_exact = bool(_solution(exact, domain))
    finest = solve_nested(build, domain, refinements, **options)
    results, rows = [*finest.levels, finest], rows_of(finest)
    while not all(result.converged for result in results):  # Coarse meshes may be infeasible.
        results, rows = results[1:], rows[1:]
    measure = partial(_Errors, Options.parse(options))
    against_finest, transfers = None if is_exact else measure(finest), Transfers()
    for result, row in zip(results, rows, strict=True):
        del row["converged"], row["estimate"]
        row |= {"cells": cell_count(details_of(result).mesh)}
        if against_finest is None:
            errors = measure(result)
            row |= {"h": errors.width, **errors.against(_solution(exact, errors.domain))}
        else:
            row["h"] = against_finest.width * 2 ** (refinements - row["level"])
            row |= against_finest.of_level(result, transfers)
    for key in [key for key in rows[0] if key.endswith(("_l2", "_h1", "_error"))]:
        rows[0][f"{key}_order"] = None
        for coarse, fine in pairwise(rows):
            is_known = fine.setdefault(key, None) and coarse[key]
            fine[f"{key}_order"] = float(np.log2(coarse[key] / fine[key])) if is_known else None
    return Study(
        rows,
        results,
        reference="the exact solution" if is_exact else "the finest level",
        extrapolated_objective=_limit([result.objective for result in results]),
    )


@documenting_options
def parameter_study(
    build: Callable[..., Problem],
    domain: Domain,
    parameter: str,
    values: Iterable[Any],
    refinements: int = 0,
    **options: Unpack[SolveKeywords],
) -> Study:
    """Solve `build(domain, parameter=value)` for each value in turn. Collective.

    Each value's coarsest level starts from that of the value before, if the unknowns are alike.

    Args:
        refinements: As for `solve_nested`.
    """
    check_arguments("parameter_study", build, domain, refinements)
    values = [value.item() if isinstance(value, np.generic) else value for value in values]
    try:
        inspect.signature(build).bind_partial(domain, **{parameter: values[0]})
    except (TypeError, IndexError):
        raise ProblemError(
            f"parameter_study needs values, and a build function that takes {parameter!r}."
        ) from None
    settings, domains, results, rows = Options.agreed(domain.mesh.comm, options), [domain], [], []
    coarsest = None
    with working(domain.mesh.comm, settings) as job:
        for number, value in enumerate(values):
            place = LevelInfo(series=f"value{number:02d}-level")
            levels = Levels(job, partial(build, **{parameter: value}), settings, place, refinements)
            coarsest = result = levels.solve(domain, neighbour=coarsest)
            for level in range(1, refinements + 1):
                domains += [domains[-1].refine()] if level == len(domains) else []
                result = levels.solve(domains[level])
            *coarser, row = rows_of(result)
            del row["converged"], row["estimate"], row["level"]
            row["seconds"] += sum(level["seconds"] for level in coarser)
            rows.append({"parameter": parameter, "value": value, **row})
            results.append(result)
    return Study(rows, results, parameter=parameter)


class _Errors:
    """Measures the errors on a result's mesh. All is collective.

    Attributes:
        width: The side of a cube of the cells' mean volume; for simplices, of one cut into them.
    """

    def __init__(self, options: Options, result: Result) -> None:
        assert result.problem is not None
        self.domain, self._result = result.problem.domain, result
        mesh, self._functions = self.domain.mesh, details_of(result).functions
        self._assembler = Assembler(mesh, options.jit_options, options.form_compiler_options)
        self._measures = Unknowns(result.problem, self._assembler).step.measures
        volume = self._assembler.scalar(1 * self.domain.dx) / cell_count(mesh)
        self.width = (volume / basix.cell.volume(mesh.basix_cell())) ** (1 / mesh.topology.dim)

    def against(self, solution: Mapping[str, Any]) -> dict[str, float]:
        """The result's errors, by the keys of a study's rows."""
        references: dict[str, Any] = {}
        for kind in (STATE, ADJOINT, CONTROL):
            given = solution.get(kind)
            given = given if isinstance(getattr(self._result, kind), tuple) else [given]
            if not isinstance(given, list | tuple | None):
                raise ProblemError(f"With a list of {kind}s, the exact {kind} must be a list too.")
            references |= dict(zip(of_kind(kind, self._functions), given or (), strict=False))
        errors = self._distances(references)
        if "objective" in solution:
            errors["objective_error"] = abs(self._result.objective - float(solution["objective"]))
        return errors

    def of_level(self, coarse: Result, transfers: Transfers) -> dict[str, float]:
        """A coarser level's distances from the result."""
        references = {}
        for name, function in details_of(coarse).functions.items():
            own, space = self._functions[name], self._functions[name].function_space
            if coarse is self._result or not all(numbering.components(space)):
                continue
            if isinstance(own, Trajectory):
                values = carried(function, self.domain, space, own.times, transfers)
                references[name] = Trajectory(space, values, own.times)
            else:
                values = transfers.carry(function, self.domain, space)
                references[name] = numbering.write(fem.Function(space), values)
        return self._distances(references)

    def _distances(self, references: Mapping[str, Any]) -> dict[str, float]:
        return {
            f"{name.replace(' ', '_')}_{norm}": error
            for name, function in self._functions.items()
            if references.get(name) is not None
            for norm, error in errors_in_time(
                self._assembler,
                function,
                references[name],
                self._measures.get(name, [self.domain.dx]),
            ).items()
        }


def _solution(exact: Any, domain: Domain) -> Mapping[str, Any]:
    with failing_together(domain.mesh.comm), running_users_code():
        solution = exact(domain) if callable(exact) else exact
    if isinstance(solution, tuple | list):
        solution = dict(zip(_KEYS, solution, strict=False))
    is_valid = callable(exact) and isinstance(solution, Mapping) and solution.keys() <= set(_KEYS)
    if not (solution is None or is_valid):
        raise ProblemError(
            "exact must be a function of the domain that returns a dictionary with some of the "
            f"keys {', '.join(map(repr, _KEYS))}."
        )
    return solution or {}


def _limit(values: Sequence[float]) -> float | None:
    """Richardson's extrapolation with the observed order, from the last three values."""
    if len(values) < 3:
        return None
    earlier, later = np.diff(values[-3:]).tolist()
    if later == 0:
        return values[-1]
    return values[-1] + later**2 / (earlier - later) if earlier / later > 1.2 else None
