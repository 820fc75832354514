"""Stored checkpoints with several states, with numbers as controls, and with time steps.

Two ranks wrote each, by `solved`. The optima are multiples of x + 2y, and so exact on any mesh.
"""

import shutil

import numpy as np
import pytest
import ufl
from dolfinx import fem

import pdeopt
from testbed.ranks import owned
from tests.helpers import COMM, STORED, points_of, unknowns

TIMES = np.array([0.25, 0.5, 0.75, 1.0])


def states(domain):
    """y = u and z = 2y. The optimum is u = s."""
    (y, u, v, x), (z, _, w, _) = unknowns(domain), unknowns(domain, state=("Lagrange", 2))
    s, dx = x[0] + 2 * x[1], domain.dx
    return pdeopt.Problem(
        domain,
        state=[y, z],
        control=u,
        objective=((z - 2.5 * s) ** 2 + u**2) * dx,
        equation=[(y - u) * v * dx, (z - 2 * y) * w * dx],
    )


def constants(domain):
    """y = a s + b · x. The optimum is a = 2, at its bound, and b = (1, 2)."""
    y, _, v, x = unknowns(domain)
    a, b = fem.Constant(domain.mesh, 0.0), fem.Constant(domain.mesh, [0.0, 0.0])
    s, dx = x[0] + 2 * x[1], domain.dx
    return pdeopt.Problem(
        domain,
        state=y,
        control=[a, b],
        objective=((y - 3 * s) ** 2 + (a - 5) ** 2 + (b[0] - 1) ** 2 + (b[1] - 2) ** 2) * dx,
        equation=(y - a * s - ufl.dot(b, x)) * v * dx,
        constraints=[pdeopt.Bounds(a, upper=2.0)],
    )


def steps(domain):
    """y' = u s, by implicit Euler. The optimum is y = t² s, with u its difference quotient."""
    y, _, v, x = unknowns(domain)
    u, time = fem.Constant(domain.mesh, 0.0), pdeopt.Time(domain, 1.0, 4, "implicit-euler")
    s, t, dx = x[0] + 2 * x[1], time.t, domain.dx
    return pdeopt.Problem(
        domain,
        state=y,
        control=u,
        time=time,
        objective=((y - t**2 * s) ** 2 + (u - 2 * t + 0.25) ** 2) * dx,
        equation=(time.derivative(y) - u * s) * v * dx,
    )


def solved(build, **options):
    return pdeopt.solve(build(pdeopt.unit_square(2).refine()), **options)


def stored(build, folder):
    """The checkpoint as it loads, and as it resumes."""
    if COMM.rank == 0:
        shutil.copytree(STORED / "format_2" / build.__name__, folder, dirs_exist_ok=True)
    COMM.barrier()
    (path,), seen = folder.iterdir(), []
    results = pdeopt.load_result(path), solved(build, checkpoint=folder, callback=seen.append)
    assert not seen
    return results


def is_multiple(function, factor):
    x = points_of(function)
    return owned(function) == pytest.approx(factor * (x[0] + 2 * x[1]), abs=1e-9)


def test_several_states(shared_path):
    for result in stored(states, shared_path):
        assert all(map(is_multiple, (result.control, *result.state), (1, 1, 2)))
        assert len(result.state) == len(result.adjoint) == 2


def test_constants_as_controls(shared_path):
    for result in stored(constants, shared_path):
        assert np.hstack([u.value for u in result.control]) == pytest.approx([2, 1, 2])
        assert is_multiple(result.state, 3)


def test_time_steps(shared_path):
    for result in stored(steps, shared_path):
        assert result.times == pytest.approx(TIMES)
        assert [float(u.value) for u in result.controls] == pytest.approx(2 * TIMES - 0.25)
        assert all(is_multiple(y, t**2) for y, t in zip(result.states, TIMES, strict=True))
