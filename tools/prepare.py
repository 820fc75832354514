"""Make the environment that the Makefile's targets run in, or bring it up to date.

It builds on a DOLFINx that is there, or else takes conda-forge's.
Python 3.9 can run this, but py-rattler needs 3.10.
"""

from __future__ import annotations

import argparse
import hashlib
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from tools import conda_forge
from tools.conda_forge import ROOT

# A folder with this file was made here, and may be made anew.
_RECORD = "made-by-pdeopt.json"
_ABSENT = "It has no DOLFINx."
_PROBE = f"""
import importlib.util, runpy, sys
if importlib.util.find_spec("dolfinx") is None:
    print({_ABSENT!r})
elif sys.version_info < (3, 12):
    print("pdeopt needs Python 3.12 or later.")
else:
    print(runpy.run_path({str(ROOT / "pdeopt" / "_requirements.py")!r})["unmet_requirement"]())
"""
_CANDIDATES = ("python3", "python", "python3.12", "python3.13", "python3.14")


def prepare(folder: Path, python: str = "", mpi: str = "") -> None:
    """An environment stays as it is until it breaks, or another `python` or `mpi` is named."""
    base = _named_base(python) if python else ""
    if base and mpi:
        sys.exit(f"{python} has its own MPI. Give either PYTHON or MPI.")
    record = _read(folder / _RECORD)
    if not (folder / _RECORD).exists() and folder.exists() and any(folder.iterdir()):
        _accept_foreign(folder, base, mpi)
    else:
        origin = _wanted(record.get("origin", {}), base, mpi, is_named=bool(python or mpi))
        if origin != record.get("origin") or objection(folder / "bin" / "python"):
            is_open = not base and "packages" not in origin
            _make(folder, _default_origin(folder) if is_open else origin)
    _install(folder)


def _wanted(origin: dict, base: str, mpi: str, *, is_named: bool) -> dict:
    """The environment's origin, with the arguments and today's list of packages applied."""
    if base:
        return {"python": base}
    if not is_named and "packages" not in origin:
        return origin
    kept = next((name for name in origin.get("packages", []) if name in conda_forge.MPIS), "")
    return {"packages": conda_forge.packages(mpi or kept)}


def objection(python: str | Path) -> str:
    """Why pdeopt cannot run on this interpreter's DOLFINx. It is empty if it can."""
    try:
        run = subprocess.run([python, "-c", _PROBE], capture_output=True, text=True, timeout=300)
    except (OSError, subprocess.TimeoutExpired) as error:
        return f"It does not run: {error}"
    if run.returncode:
        return f"Its DOLFINx does not load: {_last_line(run.stderr)}"
    return _last_line(run.stdout)


def _last_line(text: str) -> str:
    return "".join(text.splitlines()[-1:])


def _named_base(python: str) -> str:
    """The interpreter's path, or nothing if it has no DOLFINx to build on."""
    fault = objection(python)
    if fault not in ("", _ABSENT):
        sys.exit(f"PYTHON={python} cannot be used. {fault} Without PYTHON, make finds another.")
    if fault:
        print(f"{python} has no DOLFINx, so conda-forge's is used.", flush=True)
    return "" if fault else _executable(python)


def _executable(python: str) -> str:
    """Behind one name, a version manager may hide several interpreters."""
    script = "import sys; print(sys.executable)"
    path = Path(_last_line(subprocess.check_output([python, "-c", script], text=True)))
    return str(path.parent.resolve() / path.name)


def _default_origin(folder: Path) -> dict:
    paths = [path for path in os.get_exec_path() if not _is_within(Path(path), folder)]
    found = (shutil.which(name, path=os.pathsep.join(paths)) for name in _CANDIDATES)
    for python in filter(None, found):
        if not (fault := objection(python)):
            return {"python": _executable(python)}
        if fault.startswith("pdeopt needs"):
            print(f"{python} is passed over: {fault}", flush=True)
    return {"packages": conda_forge.packages()}


def _is_within(path: Path, folder: Path) -> bool:
    return (path.parent.resolve() / path.name).is_relative_to(folder)


def _accept_foreign(folder: Path, base: str, mpi: str) -> None:
    """Someone else's folder is used if it serves, and never removed."""
    fault = objection(folder / "bin" / "python")
    if not fault and (mpi or (base and not _is_within(Path(base), folder))):
        fault = "It has a DOLFINx of its own."
    if fault:
        sys.exit(f"{folder} is in the way. {fault} Remove it, or name another folder with VENV.")


def _make(folder: Path, origin: dict) -> None:
    base = origin.get("python")
    if base and _is_within(Path(base), folder):
        return
    print(f"Making {folder} from {base or 'conda-forge'}.", flush=True)
    if folder.exists():
        shutil.rmtree(folder)
    try:
        if base:
            subprocess.run([base, ROOT / "tools" / "site_venv.py", folder], check=True)
            _link_programs(folder, Path(base).parent)
        else:
            conda_forge.create(folder, origin["packages"])
    finally:  # What an interrupted run leaves must not count as someone else's.
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _RECORD).write_text("{}", encoding="utf-8")
    if fault := objection(folder / "bin" / "python"):
        sys.exit(f"{folder} does not work. {fault}")
    (folder / _RECORD).write_text(json.dumps({"origin": origin}), encoding="utf-8")


def _link_programs(folder: Path, programs: Path) -> None:
    """An environment that is not activated has its mpirun and its compiler off the path."""
    if any((programs.parent / mark).exists() for mark in ("conda-meta", "pyvenv.cfg")):
        (folder / "inherited").symlink_to(programs)


def _install(folder: Path) -> None:
    """Add pdeopt and the tools of its development, if their lists have changed."""
    sources = [(ROOT / name).read_text("utf-8") for name in ("pyproject.toml", "constraints.txt")]
    digest = hashlib.sha256(repr([str(ROOT), sources]).encode()).hexdigest()
    if _read(folder / "ready").get("digest") == digest:
        return
    pip = [folder / "bin" / "python", "-m", "pip"]
    pins = []
    if "packages" in _read(folder / _RECORD).get("origin", {}):
        listing = json.loads(subprocess.check_output([*pip, "list", "-v", "--format=json"]))
        pins = open_pins(sources[1], [x["name"] for x in listing if x["installer"] != "pip"])
    (folder / "constraints.txt").write_text("\n".join(pins), encoding="utf-8")
    wanted = ["-c", folder / "constraints.txt", "-e", f"{ROOT}[dev]"]
    subprocess.run([*pip, "install", "-q", *wanted], check=True)
    (folder / "ready").write_text(json.dumps({"digest": digest}), encoding="utf-8")


def open_pins(constraints: str, installed: list[str]) -> list[str]:
    """The pins of all other packages. Else pip would replace what conda has built together."""
    taken = {re.sub(r"[_.]", "-", name.lower()) for name in installed}
    pins = re.findall(r"(?m)^([\w.-]+)(==\S+)", constraints)
    return [name + version for name, version in pins if name not in taken]


def _read(path: Path) -> dict:
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}


def main() -> None:
    """Read the command line, and report a failed step in one line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--python", default="", help="an interpreter that has DOLFINx")
    parser.add_argument("--mpi", default="", choices=["", *conda_forge.MPIS])
    arguments = parser.parse_args()
    try:
        prepare(arguments.folder.resolve(), arguments.python, arguments.mpi)
    except subprocess.CalledProcessError as error:
        sys.exit(f"This failed, for the reason above: {' '.join(map(str, error.cmd))}")


if __name__ == "__main__":
    main()
