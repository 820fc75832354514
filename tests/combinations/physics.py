"""The equations and the costs, in plain units.

The linear operators are UFL forms. All else is arithmetic on lists of scalars, so that it serves
both UFL's expressions and the oracle's values at quadrature points. `c` holds the numbers, and
`at(region)` the fields on "cells", on the "part" x > 1/2, or on the side "right".
"""

from typing import NamedTuple

import basix.ufl
import ufl
from ufl import avg, curl, div, grad, inner, jump

from tests.combinations.structures import DISCONTINUOUS_FAMILIES, VECTOR_FAMILIES


class Field(NamedTuple):
    """One part of the state. A clamped one is zero on the left side."""

    element: str
    degree: int
    is_vector: bool = False
    is_clamped: bool = False
    has_rate: bool = True


class Sample(NamedTuple):
    """A field's components, and its gradient row by row."""

    value: list
    gradient: list = ()


_TEMPERATURE = Field("Lagrange", 1, is_clamped=True)
# The control drives the first field.
FIELDS = {
    "scalar": [_TEMPERATURE],
    "floating": [Field("Lagrange", 1)],
    "vector": [Field("Lagrange", 1, is_vector=True, is_clamped=True)],
    "flow": [
        Field("Lagrange", 2, is_vector=True, is_clamped=True),
        Field("Lagrange", 1, has_rate=False),
    ],
    "two states": [_TEMPERATURE, _TEMPERATURE],
    "mixed space": [_TEMPERATURE, _TEMPERATURE],
    "DG": [Field("DG", 1)],
    "H(div)": [Field("DG", 0), Field("RT", 1, is_vector=True, has_rate=False)],
    "H(curl)": [Field("N1curl", 1, is_vector=True)],
}


def observed_field(structure):
    """The position of the field that the objective and the constraints see."""
    return int(structure.family in ("two states", "mixed space"))


def quadrature_degree(structure):
    return 4 if structure.family == "flow" else 2


def element_of(field, mesh):
    is_blocked = field.is_vector and field.element in ("Lagrange", "DG")
    shape = (mesh.geometry.dim,) if is_blocked else None
    return basix.ufl.element(field.element, mesh.basix_cell(), field.degree, shape=shape)


def control_field(structure):
    degree = structure.control_degree
    return Field(("DG", "Lagrange")[degree], degree, structure.has_vector_control)


def data_field(structure):
    """That of the load and the target."""
    return Field("Lagrange", 1, structure.family in VECTOR_FAMILIES)


def dot(first, second):
    return sum(a * b for a, b in zip(first, second, strict=True))


def linear_operator(family, c, fields, tests, dx, left, dS):
    """A form for each field's equation."""
    y, v = fields[0], tests[0]
    reaction = c.reaction * inner(y, v) * dx
    laplacian = c.diffusion * inner(grad(y), grad(v)) * dx
    match family:
        case "scalar":
            return [laplacian + reaction + y.dx(0) * v * dx]
        case "floating":
            return [laplacian + reaction]
        case "vector":
            stress = 2 * ufl.sym(grad(y)) + div(y) * ufl.Identity(len(y))
            return [c.diffusion * inner(stress, grad(v)) * dx + reaction]
        case "flow":
            return [laplacian + reaction - fields[1] * div(v) * dx, -div(y) * tests[1] * dx]
        case "two states" | "mixed space":
            z, w = fields[1], tests[1]
            second = (inner(grad(z), grad(w)) + (z - 3 * y) * w) * dx
            return [laplacian + reaction + z * v * dx, second]
        case "DG":
            return [laplacian + reaction + _interior_penalty(c.diffusion, y, v, left, dS)]
        case "H(div)":
            flux, w = fields[1], tests[1]
            darcy = (inner(flux, w) - c.diffusion * y * div(w)) * dx
            return [div(flux) * v * dx + reaction, darcy]
        case "H(curl)":
            return [c.diffusion * inner(curl(y), curl(v)) * dx + reaction]


def _interior_penalty(diffusion, y, v, left, dS):
    mesh = dS.ufl_domain()
    n, h = ufl.FacetNormal(mesh), ufl.CellDiameter(mesh)
    inside = 40 / avg(h) * jump(y) * jump(v)
    inside -= inner(avg(grad(y)), jump(v, n)) + inner(jump(y, n), avg(grad(v)))
    outside = 80 / h * y * v - inner(grad(y), n) * v - y * inner(grad(v), n)
    return diffusion * inside * dS + diffusion * outside * left


def equation_terms(structure, c, at):
    """The other terms, as (region, field, factors of the test function and of its gradient)."""
    cells = at("cells")
    yield "cells", 0, Sample([-c.load * f - c.balance for f in cells.load.value])
    if structure.equation == "nonlinear":
        yield "cells", 0, _nonlinear_term(structure.family, c.nonlinearity, cells.states[0])
    yield structure.control_region, *_control_term(structure, c, at(structure.control_region))


def _nonlinear_term(family, strength, y):
    if family == "floating":  # A cubic source would fix the free constant.
        return Sample([], [strength / 4 * y.value[0] ** 2 * slope for slope in y.gradient])
    if family == "flow":
        n = len(y.value)
        rows = [y.gradient[i * n : (i + 1) * n] for i in range(n)]
        return Sample([strength / 8 * dot(row, y.value) for row in rows])
    return Sample([strength * dot(y.value, y.value) * component for component in y.value])


def _control_term(structure, c, here):
    u, y = here.control.value, here.states[0]
    match structure.control:
        case "coefficient" if structure.family in (*DISCONTINUOUS_FAMILIES, "H(curl)", "floating"):
            return 0, Sample([c.gain * (1 + u[0]) * component for component in y.value])
        case "coefficient":
            return 0, Sample([], [c.diffusion * u[0] * slope for slope in y.gradient])
        case "Constant":
            return 0, Sample([-c.gain * (u[0] + u[1] * f) for f in here.load.value])
        case "boundary" if structure.family == "H(div)":  # It is the potential's boundary value.
            return 1, Sample([c.gain * u[0]])
        case "boundary" if structure.family in VECTOR_FAMILIES:  # It acts along the side.
            return 0, Sample([0, -c.gain / 2 * u[0]])
    return 0, Sample([-c.gain * component for component in u])


def tracking(structure, c, here, t):
    """The density of the misfit. The linear term is on only in unbounded problems."""
    y = here.states[observed_field(structure)].value
    target = [c.target * (1 - t) * z for z in here.target.value]
    miss = [a - b for a, b in zip(y, target, strict=True)]
    return c.tracking * dot(miss, miss) + c.price * dot(y, target)


def cost_terms(structure, c, at, t):
    """The objective's integrals, as (region, density)."""
    if structure.cost != "measurements":
        yield "cells", tracking(structure, c, at("cells"), t)
    if structure.cost != "none":
        u = at(structure.control_region).control
        squares = [*u.value, *u.gradient] if structure.cost == "H1" else u.value
        yield structure.control_region, c.alpha * dot(squares, squares)


def has_terminal_cost(structure):
    return not structure.is_steady and structure.cost == "L2"
