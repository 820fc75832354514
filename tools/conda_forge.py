"""Install the packages of environment.yml, with whichever client of conda's there is."""

import asyncio
import importlib.util
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
MPIS = ("mpich", "openmpi")
_CHANNEL = "conda-forge"


def packages(mpi: str = "") -> list[str]:
    """The file's dependencies, with this MPI in place of its own."""
    listing = (ROOT / "environment.yml").read_text(encoding="utf-8").split("\ndependencies:")[1]
    names = re.findall(r"(?m)^\s*- *([^\s#]+)", listing)
    return [mpi if mpi and name in MPIS else name for name in names]


def create(folder: Path, wanted: list[str]) -> None:
    """Make an environment of these packages, in a folder that does not exist yet."""
    if client := _client():
        channel = ["--override-channels", "--channel", _CHANNEL]
        subprocess.run([client, "create", "-qy", "-p", folder, *channel, *wanted], check=True)
        return
    with tempfile.TemporaryDirectory() as scratch:
        python = sys.executable
        if importlib.util.find_spec("pip") is None:
            subprocess.run([python, "-m", "venv", Path(scratch, "pip")], check=True)
            python = str(Path(scratch, "pip", "bin", "python"))
        pinned = ["-c", ROOT / "constraints.txt", "py-rattler"]
        subprocess.run([python, "-m", "pip", "install", "-q", "-t", scratch, *pinned], check=True)
        environment = {**os.environ, "PYTHONPATH": scratch}
        subprocess.run([python, __file__, folder, *wanted], check=True, env=environment)


def _client() -> str:
    # Where a client is a function of the shell, a variable has the path of its program.
    names = ["micromamba", "mamba", "conda", *map(os.environ.get, ("MAMBA_EXE", "CONDA_EXE"))]
    return next(filter(None, map(shutil.which, filter(None, names))), "")


async def _create_by_rattler(folder: str, wanted: list[str]) -> None:
    import rattler

    machine = rattler.VirtualPackage.detect()
    specs = [rattler.MatchSpec(text, strict=False) for text in wanted]
    records = await rattler.solve([_CHANNEL], specs, virtual_packages=machine)
    await rattler.install(records, folder, show_progress=False)


if __name__ == "__main__":
    asyncio.run(_create_by_rattler(sys.argv[1], sys.argv[2:]))
    # Rattler's threads can crash an interpreter that is shutting down.
    os._exit(0)
