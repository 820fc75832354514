"""The choice of linear solvers, at sizes that no test could solve."""

from dataclasses import replace
from math import log2

import pytest

import pdeopt
from pdeopt.linalg.choice import choose
from pdeopt.linalg.inverses.factors import Factors
from pdeopt.linalg.inverses.fallback import Fallback
from pdeopt.linalg.inverses.krylov import Krylov
from pdeopt.linalg.inverses.reduced import ReducedKrylov
from pdeopt.linalg.multigrid.cycle import Multigrid
from pdeopt.linalg.structure import Field, Structure
from tests.helpers import poisson

SIZES = [10**k for k in range(3, 9)]


def structure(kind, dimension, dofs):
    """One with so many dofs of the state in each step, on a machine without limits."""
    y, u = (Field(name=name, block=name, size=dofs) for name in "yu")
    plain = Structure(
        dimension=dimension,
        states=[y],
        controls=[u],
        adjoints={"y": "p"},
        equation={("y", "y"): 2, ("y", "u"): 0},
        hessian={("y", "y"): 0, ("u", "u"): 0},
    )
    share = dofs // (dimension + 1)
    vector = Field(
        name="y[0]", block="y", size=dofs - share, is_vector=True, components=dimension, nodes=0
    )
    parts = [vector, Field(name="y[1]", block="y", size=share, nodes=1)]
    own, by_scalar, by_vector = ("y[0]", "y[0]"), ("y[0]", "y[1]"), ("y[1]", "y[0]")
    flow = replace(plain, states=parts, equation={own: 2, by_scalar: 1, by_vector: 1})
    two = replace(
        plain,
        states=[replace(y, name=name, block=name, size=dofs // 2) for name in "yz"],
        adjoints={"y": "p", "z": "q"},
        equation={("y", "y"): 2, ("z", "z"): 2, ("y", "z"): 0, ("z", "y"): 0},
    )
    return {
        "one field": plain,
        "obstacle": replace(plain, controls=[], adjoints={}),
        "state bound": replace(plain, stiff_width=1),
        "gradient bound": replace(plain, stiff_width=dimension),
        "flow": flow,
        "thermoelastic": replace(flow, equation={own: 2, by_scalar: 1, ("y[1]", "y[1]"): 2}),
        "mutual states": two,
        "shared constant": replace(two, has_unique_state=False),
        "coefficient": replace(plain, is_equation_reused=True, hessian={("u", "u"): 2}),
        "in time": replace(plain, steps=20),
        "state bound in time": replace(plain, steps=20, stiff_width=1),
        "integrals in time": replace(plain, steps=20, border={"budget": 20}),
        "flow in time": replace(flow, steps=20),
        "two states in time": replace(two, steps=20),
    }[kind]


# The first method for Newton's matrix at 1e3, 1e4, ..., 1e8 dofs a step, in 2D and in 3D:
# factors (F), GMRES with a cycle (M), or Krylov in the controls over factors (r) or cycles (R).
TABLE = {
    "one field": ("FMMMMM", "FMMMMM"),
    "obstacle": ("FMMMMM", "FMMMMM"),
    "state bound": ("FMMMMM", "FMMMMM"),
    "gradient bound": ("FMMMMM", "FMMMMM"),
    "flow": ("FMMMMM", "FMMMMM"),
    "thermoelastic": ("FrrrRR", "FRRRRR"),
    "mutual states": ("FrrrRR", "FRRRRR"),
    "shared constant": ("FFFFRR", "FFRRRR"),
    "coefficient": ("FMMMMM", "FMMMMM"),
    "in time": ("MMMMMM", "MMMMMM"),
    "state bound in time": ("MMMMMM", "MMMMMM"),
    "integrals in time": ("MMMMMM", "MMMMMM"),
    "flow in time": ("rrrrRR", "rRRRRR"),
    "two states in time": ("rrrrRR", "rRRRRR"),
}
EVERY_KIND = pytest.mark.parametrize("kind", TABLE)
EVERY_DIMENSION = pytest.mark.parametrize("dimension", [2, 3])


def leaves(inverse, *, with_fallbacks=True):
    """The factors and the cycles in a tree. A cycle's coarsest level is small, and left out."""
    if isinstance(inverse, Factors | Multigrid):
        return [inverse]
    parts = inverse.parts[: 1 if isinstance(inverse, Fallback) and not with_fallbacks else None]
    return [leaf for part in parts for leaf in leaves(part, with_fallbacks=with_fallbacks)]


def letter(newton):
    first = newton.parts[0] if isinstance(newton, Fallback) else newton
    has_cycle = isinstance(leaves(first, with_fallbacks=False)[-1], Multigrid)
    if isinstance(first, ReducedKrylov):
        return "R" if has_cycle else "r"
    return "M" if isinstance(first, Krylov) and has_cycle else "F"


def least_factor_bytes(dofs, dimension):
    """The entries of L and U under nested dissection of a grid, without any work space.

    In the plane that is George's count. In space, it is the top separator's dense block alone.
    """
    return 8 * (2 * 31 / 8 * dofs * log2(dofs) if dimension == 2 else dofs ** (4 / 3))


@EVERY_KIND
@EVERY_DIMENSION
def test_the_first_method(kind, dimension):
    trees = [choose(structure(kind, dimension, dofs), "auto").newton for dofs in SIZES]
    assert "".join(map(letter, trees)) == TABLE[kind][dimension - 2]


@EVERY_KIND
@EVERY_DIMENSION
def test_multigrid_begins_with_a_cycle_at_any_size(kind, dimension):
    trees = [choose(structure(kind, dimension, dofs), "multigrid").newton for dofs in SIZES]
    assert set(map(letter, trees)) <= {"M", "R"}


@EVERY_KIND
@EVERY_DIMENSION
@pytest.mark.parametrize("option", ["auto", "multigrid"])
def test_no_fallback_factors_what_cannot_fit(kind, dimension, option):
    for dofs in SIZES:
        memory = least_factor_bytes(dofs // 2, dimension)
        inverses = choose(replace(structure(kind, dimension, dofs), memory=memory), option)
        found = [leaf for tree in vars(inverses).values() for leaf in leaves(tree)]
        assert found
        assert not any(isinstance(leaf, Factors) for leaf in found)


@EVERY_KIND
@EVERY_DIMENSION
def test_the_direct_solver_is_refused_if_it_cannot_fit(kind, dimension):
    with pytest.raises(pdeopt.ProblemError, match=r"do not fit into the 16\.0 GiB"):
        choose(replace(structure(kind, dimension, 10**8), memory=2**34), "direct")


@pytest.mark.two_ranks
def test_users_can_print_the_choice():
    small, large = (poisson(pdeopt.unit_square(cells)) for cells in (8, 64))
    large.control.x.array[:] = 3.0
    assert "V-cycle" not in pdeopt.describe_linear_solver(small)
    assert "V-cycle" in pdeopt.describe_linear_solver(small, linear_solver="multigrid")
    assert "V-cycle for state, adjoint" in pdeopt.describe_linear_solver(large)
    assert (large.control.x.array == 3.0).all()
