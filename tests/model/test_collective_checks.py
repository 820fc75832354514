"""Bad markers and numbers give an error on every rank, even if only one rank has them."""

import numpy as np
import pytest
from dolfinx import fem

import pdeopt
from pdeopt import Bounds, Dirichlet, IntegralBounds, Measurements, ProblemError
from tests.helpers import COMM, poisson, unknowns

pytestmark = pytest.mark.two_ranks
several_ranks = pytest.mark.skipif(COMM.size == 1, reason="It compares ranks.")


def on_last_rank(odd, usual):
    return odd if COMM.rank == COMM.size - 1 else usual


USES_OF_A_MARKER = {
    "Bounds": lambda on: {"constraints": lambda y, u, x: [Bounds(u, upper=1.0, on=on)]},
    "Dirichlet": lambda on: {"bcs": lambda y, *_: [Dirichlet(y, 0.0, on=on)]},
    "Dirichlet control": lambda on: {"bcs": lambda y, u, *_: [Dirichlet(y, u, on=on)]},
}
BAD_MARKERS = {
    "all coordinates": lambda x: x > 0.5,
    "distances": lambda x: x[0] - 0.5,
    "nothing": lambda x: None,
    "indices": lambda x: np.flatnonzero(x[0] > 0.5),
    "ragged": lambda x: [x[0] > 0.5, True],
    "on one rank": lambda x: on_last_rank(x, x[0]) > 0.5,
}


@pytest.mark.parametrize("use", USES_OF_A_MARKER)
@pytest.mark.parametrize("marker", BAD_MARKERS)
def test_a_marker_must_say_true_or_false_for_each_point(use, marker):
    problem = poisson(pdeopt.unit_square(4), **USES_OF_A_MARKER[use](BAD_MARKERS[marker]))
    with pytest.raises(ProblemError, match="True or False for each point"):
        pdeopt.solve(problem)


@pytest.mark.parametrize("use", USES_OF_A_MARKER)
def test_markers_may_give_one_truth_value_or_ones(use):
    whole, *marked = (
        pdeopt.solve(poisson(pdeopt.unit_square(4), **USES_OF_A_MARKER[use](on))).objective
        for on in (None, lambda x: True, lambda x: np.ones_like(x[0]))
    )
    assert marked == pytest.approx([whole, whole], rel=1e-10)


USES_OF_A_NUMBER = {
    "sparsity": lambda d, c: {"sparsity": lambda *_: c},
    "bound": lambda d, c: {"constraints": lambda y, u, x: [Bounds(u, upper=c)]},
    "budget": lambda d, c: {"constraints": lambda y, u, x: [IntegralBounds(u * d.dx, upper=c)]},
    "boundary value": lambda d, c: {"bcs": lambda y, *_: [Dirichlet(y, c)]},
    "cost": lambda d, c: {"objective": lambda y, u, *_: ((y - 1) ** 2 + c * u**2) * d.dx},
}


@several_ranks
@pytest.mark.parametrize("use", USES_OF_A_NUMBER)
@pytest.mark.parametrize("odd", [np.nan, -1.0, 0.0, 0.25])
@pytest.mark.parametrize("is_constant", [True, False])
def test_numbers_that_differ_between_ranks(use, odd, is_constant):
    domain, number = pdeopt.unit_square(4), on_last_rank(odd, 0.5)
    given = fem.Constant(domain.mesh, number) if is_constant else number
    with pytest.raises(ProblemError, match="differ between the ranks"):
        pdeopt.solve(poisson(domain, **USES_OF_A_NUMBER[use](domain, given)))


@pytest.mark.parametrize("use", ["sparsity", "budget"])
def test_nan_on_all_ranks_is_named_as_such(use):
    domain = pdeopt.unit_square(4)
    changes = USES_OF_A_NUMBER[use](domain, fem.Constant(domain.mesh, np.nan))
    with pytest.raises(ProblemError, match=r"not nan|or NaN"):
        pdeopt.solve(poisson(domain, **changes))


OTHER_NUMBERS = {
    "end": lambda d, c: pdeopt.Time(d, c, 4),
    "evaluate": lambda d, c: pdeopt.evaluate(unknowns(d)[0], [(c, 0.5)]),
    "reading": lambda d, c: pdeopt.solve(
        poisson(d, measurements=lambda y, *_: [Measurements(y, [(0.5, 0.5)], [c])])
    ),
    "node": lambda d, c: pdeopt.solve(poisson(d, lambda y, u, x: [Bounds(y, 0.0, on=[(c, 0.5)])])),
    "option": lambda d, c: pdeopt.solve(poisson(d), tolerance=c),
}


@pytest.mark.parametrize("use", OTHER_NUMBERS)
def test_nan_on_one_rank_outside_the_forms(use):
    with pytest.raises(ProblemError, match=r"(?i)nan"):
        OTHER_NUMBERS[use](pdeopt.unit_square(4), on_last_rank(np.nan, 0.5))


@several_ranks
@pytest.mark.parametrize("use", OTHER_NUMBERS)
def test_numbers_that_differ_outside_the_forms(use):
    with pytest.raises(ProblemError, match="between the ranks"):
        OTHER_NUMBERS[use](pdeopt.unit_square(4), on_last_rank(0.25, 0.5))
