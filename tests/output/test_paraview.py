"""Saved fields as ParaView sees them: by `pvpython` if there is one, else by VTK's wheel."""

import importlib.util
import json
import shutil
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

import pdeopt
from pdeopt.failures import on_root
from tests.helpers import COMM

PVPYTHON = shutil.which("pvpython")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not PVPYTHON and not importlib.util.find_spec("vtk"), reason="It needs VTK."
    ),
]


def seen(folder):
    """For each field and time, a point in each cell and the value there."""
    files = [*folder.glob("*.xdmf"), *folder.glob("*.pvd")]
    python = [PVPYTHON, "--no-mpi"] if PVPYTHON else [sys.executable]
    words = [*python, Path(__file__).with_name("paraview_reader.py"), *files]
    output = COMM.bcast(on_root(COMM, lambda: subprocess.check_output(words, timeout=300)))
    found = defaultdict(list)
    for time, name, point, value in json.loads(output.splitlines()[-1]):
        found[name, round(time, 9)].append((point, value))
    return {key: [np.array(x).T for x in zip(*rows, strict=True)] for key, rows in found.items()}


def linear(x):
    return 1 + x[0] + 2 * x[1]


def quadratic(x):
    return x[0] ** 2 - 3 * x[0] * x[1] + x[1]


def stairs(x):
    """Constant on each cell of a mesh with two cells a side."""
    return np.floor(2 * x[0]) + 2 * np.floor(2 * x[1])


# The family and degree of each part, and its components.
FIELDS = {
    "P1": [("P", 1, [linear])],
    "P2": [("P", 2, [quadratic])],
    "DG0": [("DG", 0, [stairs])],
    "DG1": [("DG", 1, [linear])],
    "vector": [("P", 1, [linear, lambda x: x[1]])],
    "DG0 vector": [("DG", 0, [stairs, lambda x: -stairs(x)])],
    "mixed": [("P", 2, [quadratic, linear]), ("P", 1, [linear])],
}
CASES = [(name, "triangle") for name in FIELDS]
CASES += [("P2", cell) for cell in ("quadrilateral", "tetrahedron", "hexahedron")]


@pytest.mark.parametrize(("kind", "cell"), CASES)
def test_a_saved_field(shared_path, kind, cell):
    domain = (pdeopt.unit_cube if "hedron" in cell else pdeopt.unit_square)(2, cell=cell)
    parts = FIELDS[kind]
    elements = [
        basix.ufl.element(family, cell, degree, shape=(2,) if len(formulas) > 1 else None)
        for family, degree, formulas in parts
    ]
    element = basix.ufl.mixed_element(elements) if kind == "mixed" else elements[0]
    y, target = (fem.Function(V) for V in [fem.functionspace(domain.mesh, element)] * 2)
    for k, (_, _, formulas) in enumerate(parts):
        part = target.sub(k) if kind == "mixed" else target
        part.interpolate(lambda x, formulas=formulas: np.array([f(x) for f in formulas]))
    misfit = ufl.inner(y - target, y - target) * domain.dx
    pdeopt.solve(pdeopt.Problem(domain, state=y, objective=misfit)).save(shared_path)

    found = seen(shared_path)
    for k, (_, _, formulas) in enumerate(parts):
        x, values = found[f"state_{k}" if kind == "mixed" else "state", 0]
        cells = domain.mesh.topology.index_map(domain.mesh.topology.dim).size_global
        assert np.unique(x.round(9), axis=1).shape[1] == cells
        expected = [f(x) for f in formulas] + [0 * x[0]] * (len(formulas) > 1)
        np.testing.assert_allclose(values, expected, atol=1e-6)


@pytest.mark.parametrize(("degree", "formula"), [(1, linear), (2, quadratic)])
def test_a_saved_time_series(shared_path, degree, formula):
    """y = t g and u = t s solve the equation at no cost. A P2 state goes into a .pvd file."""
    domain = pdeopt.unit_square(2)
    V, W = (fem.functionspace(domain.mesh, element) for element in [("P", degree), ("DG", 0)])
    y, u, s, v = fem.Function(V), fem.Function(W), fem.Function(W), ufl.TestFunction(V)
    s.interpolate(stairs)
    g, time = formula(ufl.SpatialCoordinate(domain.mesh)), pdeopt.Time(domain, end=0.6, steps=3)
    problem = pdeopt.Problem(
        domain,
        state=y,
        control=u,
        time=time,
        objective=((y - time.t * g) ** 2 + (u - time.t * s) ** 2) * domain.dx,
        equation=(time.derivative(y) - g - (u - time.t * s)) * v * domain.dx,
    )
    pdeopt.solve(problem).save(shared_path)

    found = seen(shared_path)
    for name, shape in [("state", formula), ("control", stairs)]:
        assert sorted(t for field, t in found if field == name) == [0.2, 0.4, 0.6]
        for t in (0.2, 0.4, 0.6):
            x, values = found[name, t]
            assert np.unique(x.round(9), axis=1).shape[1] == 8
            np.testing.assert_allclose(values, [t * shape(x)], atol=1e-6)
