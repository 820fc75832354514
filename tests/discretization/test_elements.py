"""Elements other than Lagrange's are solved, checkpointed, saved and loaded."""

from functools import partial

import basix.ufl
import pytest
import ufl
from basix.ufl import element
from dolfinx import fem
from dolfinx import mesh as meshes

import pdeopt
from tests.helpers import COMM, moments
from tests.marks import costly_except


def prisms():
    return pdeopt.Domain(meshes.create_unit_cube(COMM, 2, 1, 1, meshes.CellType.prism))


TRIANGLES = partial(pdeopt.unit_square, 3)
BUBBLY = basix.ufl.enriched_element([element("P", "triangle", 1), element("Bubble", "triangle", 3)])
CASES = {
    "enriched": (TRIANGLES, BUBBLY),
    "nonconforming": (TRIANGLES, element("CR", "triangle", 1)),
    "symmetric": (TRIANGLES, element("P", "triangle", 1, shape=(2, 2), symmetry=True)),
    "mixed": (
        TRIANGLES,
        basix.ufl.mixed_element([element("RT", "triangle", 1), element("DG", "triangle", 0)]),
    ),
    "serendipity": (
        lambda: pdeopt.unit_square(3, cell="quadrilateral"),
        element("serendipity", "quadrilateral", 2),
    ),
    "prisms": (prisms, element("P", "prism", 1)),
}


@pytest.mark.parametrize("name", costly_except(CASES, "mixed"))
def test_a_projection_in_any_element(name, shared_path):
    """The state is the projection of a constant, which is half the target."""
    make, family = CASES[name]
    domain = make()
    y = fem.Function(fem.functionspace(domain.mesh, family))
    u = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    unit = {(): 1.0, (3,): ufl.as_vector([0.6, 0, 0.8]), (2, 2): ufl.Identity(2) / 2**0.5}[
        y.ufl_shape
    ]
    problem = pdeopt.Problem(
        domain,
        state=y,
        control=u,
        objective=(ufl.inner(y - unit, y - unit) + u**2) * domain.dx,
        equation=ufl.inner(y - u * unit, ufl.TestFunction(y.function_space)) * domain.dx,
    )
    first, resumed = (pdeopt.solve(problem, checkpoint=shared_path) for _ in range(2))
    resumed.save(shared_path)
    assert resumed.objective == pytest.approx(1 / 2, rel=1e-8)
    for result in (resumed, pdeopt.load_result(shared_path)):
        assert moments(result.state) == pytest.approx(moments(first.state), rel=1e-10)
