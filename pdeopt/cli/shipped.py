"""The problems that come with pdeopt."""

import ast
import filecmp
import re
import shutil
from pathlib import Path

import pdeopt

_INPUT = re.compile(r'\.parent\.parent / "(meshes|data)" / "(.*?)"')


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
    """Copy a problem to a new file or into a folder, with its mesh and data beside it."""
    shipped = shipped_problems()
    if name not in shipped:
        raise pdeopt.ProblemError(f"There is no problem {name}. Choose from {', '.join(shipped)}.")
    source = shipped[name]
    path = target if target.suffix == ".py" else target / source.name
    text = source.read_text(encoding="utf-8")
    inputs = {
        path.with_name(n): source.parent.parent / kind / n for kind, n in _INPUT.findall(text)
    }
    for file in (path, *inputs):
        if file.exists() and not (
            file in inputs and filecmp.cmp(file, inputs[file], shallow=False)
        ):
            raise pdeopt.ProblemError(f"{file} exists already. Name another file or folder.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(_INPUT.sub(r'.parent / "\2"', text), encoding="utf-8")
        for file, original in inputs.items():
            shutil.copyfile(original, file)
    except OSError as error:
        raise pdeopt.ProblemError(f"Cannot write {path}: {error.strerror}.") from error
    return path
