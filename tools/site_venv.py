"""Make a virtual environment that sees the packages of the Python that runs this.

python tools/site_venv.py FOLDER

`venv --system-site-packages` sees only those of the base installation. So it loses a DOLFINx that
is itself in a virtual environment.
"""

import site
import sys
import sysconfig
import venv
from pathlib import Path


def create(folder: Path, *, with_pip: bool = True) -> None:
    """Packages that are installed in the new environment come before the inherited ones."""
    venv.create(folder, system_site_packages=True, symlinks=True, with_pip=with_pip)
    packages = sysconfig.get_path("purelib", "venv", {"base": str(folder)})
    lines = [f"import site; site.addsitedir({path!r})\n" for path in site.getsitepackages()]
    Path(packages, "inherited.pth").write_text("".join(lines), encoding="utf-8")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    create(Path(sys.argv[1]))
