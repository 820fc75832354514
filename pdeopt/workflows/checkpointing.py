"""The checkpoints of one level: when they are written, and whether one may be resumed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NoReturn

from pdeopt.discretization.analysis.fingerprint import differences, fingerprint
from pdeopt.discretization.discrete import DiscreteModel, DiscreteProblem
from pdeopt.discretization.spaces.elements import describe
from pdeopt.discretization.spaces.matching import OtherMeshError
from pdeopt.errors import ProblemError
from pdeopt.output.checkpoints import Checkpoints
from pdeopt.output.result import Result, result_from
from pdeopt.workflows.job import Job
from pdeopt.workflows.options import Options


@dataclass(frozen=True)
class LevelInfo:
    """Where a solve stands in its job.

    Attributes:
        series: Starts the names of the checkpoints.
        parameters: Those that the problem was built with.
        is_mesh_given: If not, the mesh may come out otherwise in another run.
    """

    level: int = 0
    series: str = "level"
    parameters: Mapping[str, Any] = field(default_factory=dict)
    is_mesh_given: bool = True


class Checkpointer:
    """Looks after one level of a job. All methods are collective.

    Attributes:
        found: The level's latest checkpoint, or None.
    """

    def __init__(
        self, job: Job, info: LevelInfo, discrete: DiscreteProblem, options: Options
    ) -> None:
        self._job, self._discrete = job, discrete
        self._files: Checkpoints | None = None
        self.found: Result | None = None
        if job.directory is None:
            return
        self._files = Checkpoints(discrete.comm, job.directory, f"{info.series}{info.level:02d}")
        penalty = None if options.penalties is None else float(options.penalties[-1])
        self._identity: dict[str, Any] = {
            "parameters": {**info.parameters, "the last penalty": penalty},
            "elements": {
                n: describe(f.function_space) for n, f in discrete.unknowns.primal.items()
            },
        }
        if latest := self._files.latest():
            self._path, stored, self._stored = latest
            self._compare_statements()
            try:
                self.found = result_from(*stored.unpack(discrete.problem.domain.mesh))
            except OtherMeshError as error:
                if info.is_mesh_given:
                    self._refuse("mesh", str(error))

    def identify(self, model: DiscreteModel) -> None:
        """Take the problem's fingerprint, and refuse a checkpoint that has another."""
        if self._files is not None:
            own = self._identity["fingerprint"] = fingerprint(self._discrete, model)
            if self.found and (parts := differences(self._stored["fingerprint"], own)):
                self._refuse("problem", f"they differ in {' and in '.join(parts)}")

    def after_step(self, snapshot: Callable[[], Result]) -> None:
        """Write a checkpoint if one is due, and raise `Interrupted` if the job is to stop."""
        self._job.has_advanced = True
        reason, is_due = self._job.poll()
        if reason or is_due:
            result = self.keep(snapshot())
            if reason:
                raise self._job.interruption(reason, result)

    def keep(self, result: Result) -> Result:
        """Write the result as a checkpoint, if there is a folder for it."""
        self._job.has_advanced = True
        if self._files is not None:
            self._files.write(result, self._identity)
            self._job.note_checkpoint()
        return result

    def _compare_statements(self) -> None:
        old, new = self._stored["parameters"], self._identity["parameters"]
        changes = [
            f"{name} is {old[name]!r} there and {new[name]!r} here"
            for name in old
            if name in new and old[name] != new[name]
        ]
        if changes:
            self._refuse("set of parameters", ", and ".join(changes))
        if self._stored["elements"] != self._identity["elements"]:
            self._refuse("problem", "they differ in their unknowns or finite elements")

    def _refuse(self, subject: str, difference: str) -> NoReturn:
        raise ProblemError(
            f"The checkpoint {self._path} is of another {subject}: {difference}. "
            "Repeat the first run's input, or start afresh in another folder."
        ) from None
