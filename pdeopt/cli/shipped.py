"""The problems that come with pdeopt."""

import ast
import filecmp
import re
import shutil
from pathlib import Path

import pdeopt

_MESH = re.compile(r'\.parent\.parent / "meshes" / "(.*?)"')


def shipped_problems() -> dict[str, Path]:
    """The problems that come with pdeopt, by name."""
    package = Path(pdeopt.__file__).parent
    # They are inside an installed package, and beside it in a checkout.
    folder = (
        package / "problems" if (package / "problems").is_dir() else package.parent / "problems"
    )
    return {path.stem: path for path in sorted(folder.glob("[!_]*.py"))}


def headline(path: Path) -> str:
    """The first line of a file's docstring, found without running the file."""
    return (ast.get_docstring(ast.parse(path.read_bytes())) or "").partition("\n")[0]


def copy_problem(name: str, target: Path) -> Path:
    """Copy a problem to a new file or into a folder, with its mesh beside it."""
    shipped = shipped_problems()
    if name not in shipped:
        raise pdeopt.ProblemError(f"There is no problem {name}. Choose from {', '.join(shipped)}.")
    source = shipped[name]
    path = target if target.suffix == ".py" else target / source.name
    text = source.read_text(encoding="utf-8")
    meshes = {path.with_name(m): source.parent.parent / "meshes" / m for m in _MESH.findall(text)}
    for file in (path, *meshes):
        if file.exists() and not (
            file in meshes and filecmp.cmp(file, meshes[file], shallow=False)
        ):
            raise pdeopt.ProblemError(f"{file} exists already. Name another file or folder.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(_MESH.sub(r'.parent / "\1"', text), encoding="utf-8")
        for file, mesh in meshes.items():
            shutil.copyfile(mesh, file)
    except OSError as error:
        raise pdeopt.ProblemError(f"Cannot write {path}: {error.strerror}.") from error
    return path
