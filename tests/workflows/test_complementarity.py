"""Complementarity problems without a mesh."""

from itertools import pairwise, product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from petsc4py import PETSc
from scipy.sparse.linalg import aslinearoperator

import pdeopt
from problems.algebraic import mcplib
from tests.helpers import COMM

seeded = settings(derandomize=True, max_examples=100, deadline=None, database=None)
DEGENERATE = (6**0.5 / 2, 0, 0, 0.5)


def both_methods(test):
    """With NumPy objects each rank would only repeat the same solve."""
    return pytest.mark.serial(
        pytest.mark.parametrize("method", ["active-set", "least-squares"])(test)
    )


@both_methods
@pytest.mark.parametrize("start", [(0,) * 4, (1,) * 4, (100,) * 4, (1, 0, 1, 0)], ids=str)
def test_kojima_shindo_and_josephy(start, method):
    x = pdeopt.solve_complementarity(**mcplib.kojima_shindo(start), method=method).x
    assert np.allclose(x, (1, 0, 3, 0), atol=1e-9) or np.allclose(x, DEGENERATE, atol=1e-9)
    x = pdeopt.solve_complementarity(**mcplib.josephy(start), method=method).x
    np.testing.assert_allclose(x, DEGENERATE, atol=1e-9)


@both_methods
def test_a_cycle_is_left(method):
    with pytest.raises(pdeopt.ConvergenceError):
        pdeopt.solve_complementarity(**mcplib.cycle(), globalization="none", max_iterations=30)
    x = pdeopt.solve_complementarity(**mcplib.cycle(), method=method).x
    np.testing.assert_allclose(x, (0.5, 0, 0), atol=1e-12)


@both_methods
def test_a_stationary_point_of_the_merit_function_is_no_solution(method):
    with pytest.raises(pdeopt.ConvergenceError, match="stationary") as caught:
        pdeopt.solve_complementarity(**mcplib.billups(), method=method)
    assert not caught.value.result.converged


@both_methods
def test_a_problem_without_a_solution_raises(method):
    M = np.array([[0.1, -0.3], [-0.1 / 3, 0.1]])  # Singular but for rounding.
    with pytest.raises(pdeopt.ConvergenceError):
        pdeopt.solve_complementarity(lambda x: M @ x - 1, M, [1.0, 1.0], method=method)


@both_methods
def test_mcplib(method):
    v = pdeopt.solve_complementarity(**mcplib.bratu(), method=method).x
    assert np.sum(v == 1) == 697
    assert v.sum() / 76**2 == pytest.approx(0.56567101, abs=1e-8)

    problem = mcplib.obstacle()
    v = pdeopt.solve_complementarity(**problem, method=method).x
    assert (np.sum(v == problem["lower"]), np.sum(v == problem["upper"])) == (172, 559)

    for steps, optimum in ((1000, 379.14201797), (8000, 378.68347680)):
        x = pdeopt.solve_complementarity(**mcplib.bert_oc(steps), method=method).x
        assert mcplib.bert_oc_objective(x) == pytest.approx(optimum, abs=1e-8)


@both_methods
def test_matrix_free_jacobian(method):
    problem = mcplib.obstacle(15)
    expected = pdeopt.solve_complementarity(**problem).x
    problem["jacobian"] = aslinearoperator(problem["jacobian"])
    np.testing.assert_allclose(
        pdeopt.solve_complementarity(**problem, method=method).x, expected, atol=1e-10
    )


class Product:
    def __init__(self, matrix):
        self.mult = self.multTranspose = lambda _, x, y: matrix.mult(x, y)


@pytest.mark.parametrize(
    ("is_matrix_free", "options"),
    [
        *product([False, True], [{}, {"method": "least-squares"}]),
        (False, {"linear_solver": "multigrid"}),
    ],
    ids=str,
)
def test_petsc_objects_on_all_ranks(is_matrix_free, options):
    problem = mcplib.obstacle()
    start = PETSc.Vec().createMPI(2500, comm=COMM)
    own = slice(*start.getOwnershipRange())
    rows, lower, upper = problem["jacobian"][own], start.duplicate(), start.duplicate()
    lower.array[:], upper.array[:] = problem["lower"][own], problem["upper"][own]
    sizes = (start.getSizes(),) * 2
    A = PETSc.Mat().createAIJ(sizes, csr=(rows.indptr, rows.indices, rows.data), comm=COMM)
    shell = PETSc.Mat().createPython(sizes, Product(A), COMM)
    shell.setUp()

    def function(x):
        return A @ x - 1 / 51**2

    jacobian = shell if is_matrix_free else lambda x: A
    x = pdeopt.solve_complementarity(
        function, jacobian, start, lower=lower, upper=upper, **options
    ).x
    assert [COMM.allreduce(np.sum(x.array == bound.array)) for bound in (lower, upper)] == [
        172,
        559,
    ]


@pytest.mark.serial
@seeded
@given(st.integers(0, 2**32), st.integers(2, 12))
def test_iterates_fall_monotonically_for_an_m_matrix(seed, size):
    """Theorem 3.2 of Hintermüller, Ito and Kunisch."""
    rng = np.random.default_rng(seed)
    couplings = rng.random((size, size)) * (rng.random((size, size)) < 0.6)
    M = (np.abs(np.linalg.eigvals(couplings)).max() + rng.uniform(0.01, 1)) * np.eye(
        size
    ) - couplings
    f, ceiling, start = rng.normal(size=(3, size))
    latest, iterates = [], []

    def function(x):
        latest[:] = [x]
        return M @ x - f

    options = {"globalization": "none", "callback": lambda _: iterates.extend(latest)}
    pdeopt.solve_complementarity(function, M, start, lower=-np.inf, upper=ceiling, **options)
    assert all(np.all(after <= before + 1e-10) for before, after in pairwise(iterates))
    assert all(np.all(x <= ceiling + 1e-10) for x in iterates[1:])


def enumerate_solution(M, q):
    for free in map(np.array, product([False, True], repeat=len(q))):
        x = np.zeros(len(q))
        x[free] = np.linalg.solve(M[np.ix_(free, free)], -q[free])
        if x.min() >= 0 and (M @ x + q)[~free].min(initial=0) >= 0:
            return x


@pytest.mark.serial
@seeded
@given(st.integers(0, 2**32), st.integers(2, 7), st.booleans())
def test_a_p_matrix_problem_is_always_solved(seed, size, is_triangular):
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(2, size, size))
    M = (
        np.triu(3 * A, 1) + np.eye(size)
        if is_triangular
        else A @ A.T + 3 * (B - B.T) + 1e-2 * np.eye(size)
    )
    M = 10 ** rng.uniform(-1, 1, (size, 1)) * M * 10 ** rng.uniform(-1, 1, size)
    q = rng.normal(size=size)
    x = pdeopt.solve_complementarity(lambda x: M @ x + q, M, np.zeros(size)).x
    np.testing.assert_allclose(x, enumerate_solution(M, q), rtol=1e-7, atol=1e-9)


@both_methods
def test_nan_at_a_trial_point_shortens_the_step(method):
    result = pdeopt.solve_complementarity(
        np.log, lambda x: [1 / x], [20.0], lower=-np.inf, method=method
    )
    assert result.x == pytest.approx([1.0])
    assert result.history[0].step_length < 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"function": lambda x: x[:2]}, r"function has shape \(2,\), but start has \(3,\)"),
        ({"jacobian": np.eye(2)}, r"Jacobian has shape \(2, 2\)"),
        ({"lower": [0, 0]}, "lower has shape"),
        ({"start": np.zeros((3, 3))}, "must be a vector"),
        ({"lower": [0, 2, 0], "upper": 1}, "crossed.*1 entries"),
        ({"upper": np.nan}, "NaN"),
        ({"function": lambda x: x * np.nan}, "function gives NaN"),
        ({"function": lambda x: None}, "must consist of numbers"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(pdeopt.ProblemError, match=message):
        pdeopt.solve_complementarity(**mcplib.cycle() | changes)


def test_a_small_unknown_beside_a_huge_one():
    solution = np.array([1e13, 1e-3])
    result = pdeopt.solve_complementarity(lambda x: x - solution, np.eye(2), [1e13, 0.0])
    np.testing.assert_allclose(result.x, solution, rtol=1e-12)
