"""Choosing the parser for a file, and naming the file in whatever goes wrong."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from pdeopt.domain.formats import abaqus, gmsh, medit, vtu, xdmf
from pdeopt.domain.formats.grid import Grid
from pdeopt.domain.formats.parsing import without_mark
from pdeopt.errors import MeshError

type Parser = Callable[[bytes, Path], list[Grid]]

# How each format begins, and its extensions.
_FORMATS: list[tuple[Parser, bytes, tuple[str, ...]]] = [
    (gmsh.read, rb"\A\s*\$(MeshFormat|Comments)", (".msh",)),
    (xdmf.read, rb"<Xdmf", (".xdmf", ".xmf")),
    (vtu.read, rb"<VTKFile", (".vtu",)),
    (medit.read, rb"(?m)^\s*MeshVersionFormatted", (".mesh", ".meshb")),
    (abaqus.read, rb"(?im)^\*(heading|node|part)\b", (".inp",)),
]
_REMEDIES = {
    b"\x89HDF": "it is an HDF5 file. Give the .xdmf file that describes it",
    b"\x1f\x8b": "it is compressed. Unpack it with gunzip",
    b"PK\x03\x04": "it is a zip archive. Unpack it",
    b"version https://git-lfs": "it is a Git LFS pointer. Fetch the file with: git lfs pull",
}


def read_grids(path: Path) -> list[Grid]:
    """The file's mesh, then any further grids that hold tags or fields for it."""
    if not path.is_file():
        raise MeshError(
            "it is a folder" if path.is_dir() else "there is no such file. Check its path"
        )
    content = without_mark(path.read_bytes())
    if not content or content.isspace():
        raise MeshError("it is empty")
    return _parser(content[:4096], path.suffix.lower())(content, path)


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
    if extension == ".geo":
        raise MeshError("it is a geometry, not a Gmsh mesh. Mesh it with gmsh -2 or gmsh -3")
    raise MeshError(
        "it is not a Gmsh mesh (.msh), nor XDMF, VTU, Medit (.mesh, .meshb) or Abaqus (.inp). "
        "Convert it to one of these, for example with meshio convert"
    )
