"""`load_result`."""

from os import PathLike
from pathlib import Path

from mpi4py import MPI

from pdeopt.errors import ProblemError
from pdeopt.output import files
from pdeopt.output.archive import read_archive
from pdeopt.output.from_fields import result_from_fields
from pdeopt.output.result import Result, result_from
from pdeopt.output.storage import Stored


def load_result(path: str | PathLike[str], *, comm: MPI.Intracomm = MPI.COMM_WORLD) -> Result:
    """Load a saved result or a checkpoint, on any number of ranks. Collective.

    The result lives on a mesh of its own. It can be plotted, and be the `start` of a problem on a
    copy of that mesh or on a refinement of one.

    Args:
        path: The folder that `Result.save` wrote, or a checkpoint file.
        comm: The ranks that share the result.
    """
    path = Path(path)
    candidates = (path, path / files.RESULT, path / files.SUMMARY)
    found = comm.bcast(next((file for file in candidates if file.is_file()), None))
    if found is None:
        raise ProblemError(
            f"There is no saved result in {path}. Name the folder that holds {files.SUMMARY}."
        )
    if found.name == files.SUMMARY:
        has_archive = comm.bcast(found.with_name(files.RESULT).is_file())
        return (
            load_result(found.parent, comm=comm) if has_archive else result_from_fields(found, comm)
        )
    header, arrays = read_archive(comm, found)
    levels: list[Result] = []
    for record in header["levels"]:
        stored = Stored(comm, record, arrays)
        result = result_from(*stored.unpack(stored.mesh))
        result.levels = tuple(levels)
        levels.append(result)
    return levels[-1]
