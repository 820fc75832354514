"""Choosing the parser for a file, and naming the file in whatever goes wrong."""

import gzip
import io
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from pdeopt.domain.formats import abaqus, dolfin, exodus, gmsh, med, medit, vtk, vtu, xdmf
from pdeopt.domain.formats.grid import Grid
from pdeopt.domain.formats.parsing import without_mark
from pdeopt.errors import MeshError

type Parser = Callable[[bytes, Path], list[Grid]]

# How each format begins, and its extensions.
_FORMATS: list[tuple[Parser, bytes, tuple[str, ...]]] = [
    (lambda content, path: _read_hdf5(content, path), rb"\A\x89HDF", ()),
    (exodus.read, rb"\ACDF[\x01\x02\x05]", (".e", ".exo", ".ex2", ".exii", ".gen", ".g")),
    (vtk.read, rb"(?i)\A\s*#\s*vtk DataFile", (".vtk",)),
    (gmsh.read, rb"\A\s*\$(MeshFormat|Comments)", (".msh",)),
    (xdmf.read, rb"<Xdmf", (".xdmf", ".xmf")),
    (vtu.read, rb"<VTKFile", (".vtu",)),
    (dolfin.read, rb"<dolfin\b", ()),
    (medit.read, rb"(?m)^\s*MeshVersionFormatted", (".mesh", ".meshb")),
    (abaqus.read, rb"(?im)^\*(heading|node|part)\b", (".inp",)),
]
_REMEDIES = {
    b"PK\x03\x04": "it is a zip archive. Unpack it",
    b"version https://git-lfs": "it is a Git LFS pointer. Fetch the file with: git lfs pull",
}


def read_grids(path: Path) -> list[Grid]:
    """The file's mesh, then any further grids that hold tags or fields for it."""
    if not path.is_file():
        raise MeshError(
            "it is a folder" if path.is_dir() else "there is no such file. Check its path"
        )
    content = path.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.decompress(content)
        except EOFError:
            raise MeshError("it is cut off: its compressed data ends early") from None
    content = without_mark(content)
    if not content or content.isspace():
        raise MeshError("it is empty")
    return _parser(content[:4096], _unzipped(path).suffix.lower())(content, path)


def companions(path: Path) -> list[Path]:
    """The files of tags that dolfin-convert has put beside a mesh."""
    plain = _unzipped(path)
    if plain.suffix.lower() != ".xml":
        return []
    found = []
    for kind in ("physical", "facet"):
        names = (f"{plain.stem}_{kind}_region.xml{ending}" for ending in ("", ".gz"))
        found += [x for x in map(path.with_name, names) if x.is_file()][:1]
    return found


@contextmanager
def blaming(path: Path, role: str) -> Iterator[None]:
    """Turn any failure into a `MeshError` that names the file."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        cause = str(error)
        if not isinstance(error, MeshError | OSError):
            cause = f"it is damaged ({type(error).__name__}: {error})"
        raise MeshError(f"Cannot read the {role} {path}: {cause}.") from error


def _unzipped(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def _read_hdf5(content: bytes, path: Path) -> list[Grid]:
    # h5py may bring a second HDF5, so only runs that need it load it.
    import h5py

    try:
        file = h5py.File(io.BytesIO(content), "r")
    except OSError as error:
        raise MeshError(f"it is cut off or damaged ({error})") from error
    with file:
        if "ENS_MAA" in file or "INFOS_GENERALES" in file:
            return med.read(content)
        if "num_nodes" in file:
            return exodus.read_hdf5(file)
    raise MeshError(
        "it is an HDF5 file, but neither MED nor Exodus. Give the .xdmf file that describes it, "
        "if there is one, or save it as XDMF"
    )


def _parser(head: bytes, extension: str) -> Parser:
    for start, remedy in _REMEDIES.items():
        if head.startswith(start):
            raise MeshError(remedy)
    for parser, signature, _ in _FORMATS:
        if re.search(signature, head):
            return parser
    for parser, _, extensions in _FORMATS:
        if extension in extensions:
            return parser
    if extension in (".med", ".rmed"):
        raise MeshError("it is not a MED file, which is HDF5")
    if extension == ".geo":
        raise MeshError("it is a geometry, not a Gmsh mesh. Mesh it with gmsh -2 or gmsh -3")
    raise MeshError(
        "it is not a Gmsh mesh (.msh), nor XDMF, VTK, Abaqus, Exodus, MED, Medit or DOLFIN XML. "
        "Convert it to one of these, for example with meshio convert"
    )
