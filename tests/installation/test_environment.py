"""How the Makefile gets its environment. Small scripts stand in for DOLFINx and for conda."""

import subprocess
import sys
import venv

import pytest

from tools import conda_forge, prepare

pytestmark = pytest.mark.serial
PETSC = """
class PETSc:
    ScalarType = lambda _: type("Number", (), {"dtype": "float64"})
    class Sys:
        hasExternalPackage = lambda name: name == "mumps"
"""


def interpreter(folder, version):
    """A Python with a DOLFINx that has only this version."""
    venv.create(folder, symlinks=True)
    packages = next(folder.glob("lib/*/site-packages"))
    modules = {"dolfinx": f"__version__ = {version!r}", "mpi4py": "MPI = 0", "petsc4py": PETSC}
    for name, source in modules.items():
        (packages / f"{name}.py").write_text(source)
    return str(folder / "bin" / "python")


def version_in(folder):
    script = "import dolfinx; print(dolfinx.__version__, end='')"
    return subprocess.check_output([folder / "bin" / "python", "-c", script], text=True)


@pytest.fixture
def requests(monkeypatch, tmp_path):
    """The lists of packages that conda is asked for. It gives the version 0.11.9."""
    asked, run = [], subprocess.run

    def create(folder, wanted):
        asked.append(wanted)
        interpreter(folder, "0.11.9")

    def without_pip(line, **options):
        if str(line[1]).endswith("site_venv.py"):
            script = f"import tools.site_venv as s; s.create({str(line[2])!r}, with_pip=False)"
            line, options["cwd"] = [line[0], "-c", script], conda_forge.ROOT
        return run(line, **options)

    monkeypatch.setattr(conda_forge, "create", create)
    monkeypatch.setattr(subprocess, "run", without_pip)
    monkeypatch.setattr(prepare, "_install", lambda _: None)
    monkeypatch.setenv("PATH", str(tmp_path / "on-path" / "bin"))
    monkeypatch.delenv("PYTHONPATH", raising=False)
    return asked


@pytest.mark.parametrize(("found", "used"), [("0.10.0", "0.11.9"), ("0.11.0", "0.11.0")])
def test_a_dolfinx_on_the_path_is_used_if_it_is_recent(found, used, requests, tmp_path):
    interpreter(tmp_path / "on-path", found)
    for _ in range(2):
        prepare.prepare(tmp_path / "env")
    assert (version_in(tmp_path / "env"), len(requests)) == (used, int(found != used))


def test_another_python_is_noticed_and_an_old_one_does_no_harm(requests, tmp_path):
    folder = tmp_path / "env"
    for version in ("0.11.0", "0.12.0"):
        prepare.prepare(folder, interpreter(tmp_path / version, version))
        assert version_in(folder) == version
    with pytest.raises(SystemExit, match=r"0\.11 or later, but found 0\.10\.0"):
        prepare.prepare(folder, interpreter(tmp_path / "old", "0.10.0"))
    prepare.prepare(folder, str(folder / "bin" / "python"))
    prepare.prepare(folder)
    assert (version_in(folder), requests) == ("0.12.0", [])
    next(tmp_path.glob("0.12.0/lib/*/*/dolfinx.py")).write_text("raise ImportError")
    prepare.prepare(folder)
    assert version_in(folder) == "0.11.9"


def test_another_mpi_is_noticed_and_then_kept(requests, tmp_path):
    for mpi in ("", "mpich", "openmpi", ""):
        prepare.prepare(tmp_path / "env", mpi=mpi)
    assert [set(wanted) & set(conda_forge.MPIS) for wanted in requests] == [{"mpich"}, {"openmpi"}]
    assert all("libblas=*=*openblas" in wanted for wanted in requests)


def test_an_interrupted_installation_is_made_anew(requests, tmp_path, monkeypatch):
    def interrupted(folder, _):
        (folder / "conda-meta").mkdir(parents=True)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(conda_forge, "create", interrupted)
        with pytest.raises(KeyboardInterrupt):
            prepare.prepare(tmp_path / "env")
    prepare.prepare(tmp_path / "env")
    assert version_in(tmp_path / "env") == "0.11.9"


def test_a_folder_of_the_users_is_never_removed(requests, tmp_path):
    interpreter(tmp_path / "old", "0.10.0")
    with pytest.raises(SystemExit, match=r"in the way.*0\.10\.0.*VENV"):
        prepare.prepare(tmp_path / "old")
    interpreter(tmp_path / "new", "0.11.0")
    prepare.prepare(tmp_path / "new")
    assert [version_in(tmp_path / name) for name in ("old", "new")] == ["0.10.0", "0.11.0"]


@pytest.mark.parametrize("name", ["micromamba", "mamba", "conda"])
def test_a_client_on_the_path_is_asked_for_conda_forge_alone(name, tmp_path, monkeypatch, capfd):
    (tmp_path / name).write_text(f"#!{sys.executable}\nimport sys; print(*sys.argv[1:])")
    (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    conda_forge.create(tmp_path / "env", ["a=1", "b"])
    assert capfd.readouterr().out.endswith("env --override-channels --channel conda-forge a=1 b\n")


def test_pip_gets_no_pins_for_what_conda_has_installed():
    pins = "# A remark.\nfenics-ufl==1.0\nnumpy==2.0\npytest==3.0\n"
    assert prepare.open_pins(pins, ["fenics_ufl", "NumPy"]) == ["pytest==3.0"]
