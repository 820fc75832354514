"""What one sweep keeps for the next: compiled forms, and the optima of convex problems."""

import hashlib
import json
import os
from functools import cache
from pathlib import Path

from dolfinx import jit

from tests.combinations.oracle import Optimum, global_optimum

FOLDER = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "pdeopt-combinations"
_DEFINITIONS = "structures cases physics meshes sampling program placement oracle"


def compile_quickly():
    """Do not optimize, and keep to a folder of our own, since each look-up lists the folder."""
    defaults = jit.DOLFINX_DEFAULT_JIT_OPTIONS
    defaults["cffi_extra_compile_args"] = (["-O0", "-g0"], "")
    defaults["cache_dir"] = (FOLDER / "forms", "")
    defaults["timeout"] = (60, "")


@cache
def _version():
    sources = (Path(__file__).with_name(f"{name}.py").read_bytes() for name in _DEFINITIONS.split())
    return hashlib.sha256(b"".join(sources)).hexdigest()[:12]


def remembered_optimum(program, data, feasible_point):
    """`global_optimum` without its point. Any edit of the problems' definitions starts anew."""
    # Refinement may give other cells on other ranks, so the mesh is part of the name.
    cells = sorted(cell.tobytes() for cell in program.corners.round(9) + 0.0)
    # So are the data, since rounding decides the free constant of a floating feasible point.
    numbers = [*vars(data.numbers).values(), *data.box, *data.limits]
    name = repr(program.case) + " ".join(f"{number:.12g}" for number in numbers)
    digest = hashlib.sha256(name.encode() + b"".join(cells)).hexdigest()[:12]
    path = FOLDER / "optima" / _version() / f"{program.case.seed}-{digest}.json"
    if not path.exists():
        optimum = global_optimum(program, data, feasible_point)
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(f".{os.getpid()}")
        unfinished.write_text(json.dumps(optimum[:3]))
        unfinished.replace(path)
    return Optimum(*json.loads(path.read_text()))
