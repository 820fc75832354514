"""A compiler's cache that was damaged between two runs."""

import json
import os
import time

import pytest

from testbed.processes import finish, launch

pytestmark = pytest.mark.serial

# Both a form of the user's and those of the solve. The state is x (1 - x) / 2 at the nodes.
SCRIPT = """
import pdeopt, ufl
from dolfinx import fem

def build(domain):
    fem.form(7 * domain.dx)
    V = fem.functionspace(domain.mesh, ("P", 1))
    y, v = fem.Function(V), ufl.TestFunction(V)
    equation = (y.dx(0) * v.dx(0) - v) * domain.dx
    return pdeopt.Problem(domain, state=y, equation=equation, bcs=[pdeopt.Dirichlet(y, 0.0)])

result = pdeopt.solve_nested(build, pdeopt.unit_interval(16), 0)
assert abs(pdeopt.evaluate(result.state, [0.5])[0] - 1 / 8) < 1e-12
"""


@pytest.fixture
def cache(tmp_path):
    """A folder that DOLFINx's own option file names."""
    (tmp_path / "dolfinx").mkdir()
    options = {"cache_dir": str(tmp_path / "cache"), "timeout": 1, "cffi_extra_compile_args": []}
    (tmp_path / "dolfinx" / "dolfinx_jit_options.json").write_text(json.dumps(options))
    return tmp_path / "cache"


def run(cache, ranks):
    done = finish(launch("-c", SCRIPT, ranks=ranks, XDG_CONFIG_HOME=str(cache.parent)), 200)
    assert done.returncode == 0, done.stderr
    return {path.name: path.stat() for path in cache.glob("*.so")}


def cut_short(library):
    library.write_bytes(library.read_bytes()[:5000])


DAMAGES = {
    "truncated": cut_short,
    "emptied": lambda library: library.write_bytes(b""),
    "purged": lambda library: library.unlink(),
    "purged source": lambda library: library.with_name(library.name.split(".")[0] + ".c").unlink(),
}


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_damaged_entries_are_replaced_for_good(cache, ranks):
    sound = run(cache, ranks)
    for name, damage in DAMAGES.items():
        for library in sound:
            damage(cache / library)
        repaired = run(cache, ranks)
        assert repaired.keys() == sound.keys(), name
        assert all(status.st_size > 5000 for status in repaired.values()), name
        assert len(list(cache.glob("*.c"))) == len(sound), name
    assert all(s.st_mtime == repaired[name].st_mtime for name, s in run(cache, ranks).items())


def test_half_written_entries_in_the_folder_of_an_option_file(cache):
    sound, while_ago = run(cache, 1), time.time() - 60
    for stamp in cache.glob("*.cached"):
        stamp.unlink()
        os.utime(stamp.with_suffix(""), (while_ago, while_ago))
    assert run(cache, 1).keys() == sound.keys()
    assert not list(cache.glob("private-*"))
