"""Fields for ParaView, pictures, and the summary of a result."""

import json
import math
import platform
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from importlib import metadata
from itertools import product
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dolfinx
import ufl
from dolfinx import fem, io
from mpi4py import MPI
from petsc4py import PETSc

from pdeopt.discretization.transient.trajectory import at_step
from pdeopt.errors import ProblemError
from pdeopt.failures import failing_together, on_root
from pdeopt.output.field import Field
from pdeopt.output.whole_files import replacing
from pdeopt.output.xdmf_index import with_fields_on_one_grid

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUMMARY_FORMAT = 1
SUMMARY, RESULT = "summary.json", "result.npz"


def make_directory(comm: MPI.Comm, directory: Path) -> None:
    """Create the directory and make sure that it can be written to. Collective."""

    def make() -> None:
        try:
            directory.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=directory).close()
        except OSError as error:
            raise ProblemError(
                f"Cannot write to {directory}: {error.strerror}. Choose another folder."
            ) from error

    on_root(comm, make)


def write_fields(directory: Path, fields: Sequence[Field], times: Sequence[float] = ()) -> None:
    """Write fields.xdmf, and a .pvd file for each field whose element that format lacks.

    With `times` they are time series.
    """
    mesh, others = fields[0].function.function_space.mesh, {}
    with io.XDMFFile(mesh.comm, directory / "fields.xdmf", "w") as xdmf, ExitStack() as stack:
        xdmf.write_mesh(mesh)
        for (step, t), field in product(enumerate(times or [0.0]), fields):
            for part in replace(field, function=at_step(field.function, step)).parts():
                function = fem.Function(part.function.function_space, part.function.x, part.name)
                element = function.ufl_element()
                like_geometry = element.degree == mesh.geometry.cmaps[0].degree
                if element.degree == 0 or (like_geometry and element in ufl.H1):
                    xdmf.write_function(function, t)
                    continue
                if part.name not in others:
                    file = io.VTKFile(mesh.comm, directory / f"{part.name}.pvd", "w")
                    others[part.name] = stack.enter_context(file)
                others[part.name].write_function(function, t)
    index = directory / "fields.xdmf"
    write_text(mesh.comm, index, on_root(mesh.comm, lambda: with_fields_on_one_grid(index)) or "")


def write_summary(comm: MPI.Comm, directory: Path, content: Mapping[str, Any]) -> None:
    """Write summary.json. Collective."""
    write_text(comm, directory / SUMMARY, as_json(content))


def as_json(content: Mapping[str, Any]) -> str:
    """The content, with the versions of the format and of the libraries."""
    whole = {"format_version": SUMMARY_FORMAT, **content, "versions": _versions()}
    return json.dumps(_plain(whole), indent=2) + "\n"


def write_text(comm: MPI.Comm, path: Path, text: str) -> None:
    """Write rank 0's text, whole or not at all. Collective."""

    def write() -> None:
        with replacing(path) as file:
            file.write(text.encode())

    on_root(comm, write)


def keep_figure(
    comm: MPI.Comm, figure: "Figure | None", path: str | PathLike[str] | None
) -> "Figure | None":
    """Rank 0's figure, saved first if there is a path. Collective."""
    if path is not None:
        make_directory(comm, Path(path).parent)
        with failing_together(comm):
            if figure is not None:
                is_png = Path(path).suffix.lower() == ".png"
                quick: dict[str, Any] = {"pil_kwargs": {"compress_level": 3}} if is_png else {}
                figure.savefig(Path(path), **quick)
    return figure


def _versions() -> dict[str, str]:
    try:
        own = metadata.version("pdeopt")
    except metadata.PackageNotFoundError:
        own = "not installed"
    petsc = ".".join(map(str, PETSc.Sys.getVersion()))
    return {
        "pdeopt": own,
        "dolfinx": dolfinx.__version__,
        "petsc": petsc,
        "python": platform.python_version(),
    }


def _plain(value: Any) -> Any:
    """The value in JSON's types, which have no NaN."""
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else repr(value)
