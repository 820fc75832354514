"""New constraints and new models fit the solvers as they are."""

import re

import clarabel
import numpy as np
import pytest
import scipy.sparse
import ufl

import pdeopt
from pdeopt.convex.sets import Interval
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.inverses.inverse import Inverse
from pdeopt.linalg.inverses.krylov import Krylov
from pdeopt.linalg.matrix_free import MatrixFree
from pdeopt.linalg.sparse import Diagonal
from pdeopt.solvers.constraint import Constraint, Enforcement
from pdeopt.solvers.fields import Fields
from pdeopt.solvers.interior_point.method import follow_central_path
from pdeopt.solvers.iterate import Iterate
from pdeopt.solvers.options import MethodOptions
from pdeopt.solvers.scales.control import ControlLayout, ControlScales, residual_sizes
from pdeopt.solvers.strategy import solve_model
from testbed.oracle import conic_optimum
from testbed.ranks import on_one_rank
from tests.helpers import COMM, ROOT, poisson, with_cell_tags


@pytest.fixture(scope="module")
def max_norm_bound():
    """The worked example of the manual."""
    page = (ROOT / "docs" / "development.md").read_text()
    namespace = {}
    for sample in re.findall(r"```python\n(.*?)```", page, re.DOTALL)[:3]:
        exec(sample, namespace)
    return namespace["MaxNormBound"]


def domain(comm):
    return with_cell_tags(pdeopt.unit_square(8, comm=comm), lambda x: x[0] < 0.5)


@pytest.mark.parametrize("on", [None, 1])
def test_the_manuals_constraint_is_a_bound_on_each_derivative(max_norm_bound, on):
    def components(y, u, x):
        return [pdeopt.NormBound(ufl.as_vector([y.dx(i), 0]), 1.0, on) for i in range(2)]

    def optimum(comm):
        return conic_optimum(poisson(domain(comm), components)).objective

    problem = poisson(domain(COMM), lambda y, u, x: [max_norm_bound(ufl.grad(y), 1.0, on)])
    result = pdeopt.solve(problem)
    assert COMM.allreduce(result.active_set(problem.constraints[0]).x.array.sum()) > 0
    assert result.objective == pytest.approx(on_one_rank(optimum), rel=1e-6)


STEPS, ALPHA, RATES = 12, 1e-3, np.array([0.5, 1.0, 2.0, 4.0])
TARGET = np.sin(np.linspace(0, 3, STEPS))


def implicit_euler(rate):
    """The matrix of y' + rate y on the unit interval, from y = 0."""
    return STEPS * (np.eye(STEPS) - np.eye(STEPS, k=-1)) + rate * np.eye(STEPS)


class Cascade:
    """Minimize ½|z - target|² + ½α|u|² with y' + k y = u and z' + k z = y, for several rates k.

    The state is two blocks, each a trajectory, and their operator is known only by its action.
    """

    is_affine = is_convex = is_variational = True
    controls = ("u",)

    def __init__(self, state_bound):
        self.comm, self.adjoints = COMM, {"y": "p", "z": "q"}
        rates = RATES[COMM.rank :: COMM.size]
        ones = np.ones(len(rates) * STEPS)
        self._target = np.tile(TARGET, len(rates))
        self.fixed = dict.fromkeys("yzupq", ones == 0)
        self.fields = Fields(COMM, self.fixed)

        def apply(values, direction=1):
            y = values.reshape(-1, STEPS)[:, ::direction]
            return (STEPS * np.diff(y, prepend=0.0) + rates[:, None] * y)[:, ::direction].ravel()

        shape = (len(ones), len(ones))
        operator = MatrixFree.from_actions(COMM, shape, apply, lambda p: apply(p, direction=-1))
        one, minus_one = Diagonal(COMM, ones), Diagonal(COMM, -ones)
        equations = {"py": operator, "pu": minus_one, "qz": operator, "qy": minus_one}
        self._jacobian = BlockMatrix({("z", "z"): one, ("u", "u"): one.times(ALPHA)})
        for (row, column), block in equations.items():
            self._jacobian[row, column], self._jacobian[column, row] = block, block.T

        def bounds(block, lower, upper, enforcement):
            interval = Interval(lower * ones, upper * ones)
            return Constraint(COMM, block * 2, {block: one}, 0 * ones, interval, ones, enforcement)

        self.constraints = [
            bounds("u", -5.0, 15.0, Enforcement.BOX),
            bounds("y", -np.inf, state_bound, Enforcement.PENALTY),
        ]
        self.zero = BlockVector(dict.fromkeys(self.fixed, 0 * ones))
        layout = ControlLayout(
            comm=COMM, fixed=self.fixed, adjoints=self.adjoints, masses={"u": ones}, dimension=1
        )
        operators = dict.fromkeys(self.adjoints, operator)
        sizes = residual_sizes(layout, self.residual(self.zero), operators)
        self.scales = ControlScales(layout, self._jacobian, operators, sizes)

    def residual(self, x):
        return self._jacobian @ x + {"z": -self._target}

    def jacobian(self, x):
        return self._jacobian

    def objective(self, x):
        misfit = x["z"] - self._target
        return COMM.allreduce(misfit @ misfit + ALPHA * x["u"] @ x["u"]) / 2


class ByColumns(Inverse):
    """A preconditioner that only applies the matrix: it inverts each rate's own small system."""

    def prepare(self, system):
        self._names = list(system.free)
        self._free = free = self._by_rate(system.free)
        units = np.eye(free.shape[1])
        columns = [self._by_rate(system.matrix @ self._by_block(e * free)) * free for e in units]
        self._inverses = np.linalg.inv(np.stack(columns, axis=2) + ~free[:, :, None] * units)

    def solve(self, rhs):
        rows = self._by_rate(rhs) * self._free
        return self._by_block(np.einsum("kij,kj->ki", self._inverses, rows))

    def _by_rate(self, x):
        return np.hstack([x[name].reshape(-1, STEPS) for name in self._names])

    def _by_block(self, rows):
        parts = (part.ravel() for part in np.hsplit(rows, len(self._names)))
        return BlockVector(zip(self._names, parts, strict=True))


def cascade_optimum(state_bound):
    """By Clarabel, in the control alone."""
    optimum, settings, identity = 0.0, clarabel.DefaultSettings(), np.eye(STEPS)
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-12, 1e-12
    for rate in RATES:
        to_y = np.linalg.inv(implicit_euler(rate))
        to_z = to_y @ to_y
        solver = clarabel.DefaultSolver(
            scipy.sparse.csc_array(np.triu(to_z.T @ to_z + ALPHA * identity)),
            -to_z.T @ TARGET,
            scipy.sparse.csc_array(np.vstack([-identity, identity, to_y])),
            np.repeat([5.0, 15.0, state_bound], STEPS),
            [clarabel.NonnegativeConeT(3 * STEPS)],
            settings,
        )
        optimum += solver.solve().obj_val + TARGET @ TARGET / 2
    return optimum


@pytest.mark.parametrize("state_bound", [100.0, 1.5])
@pytest.mark.parametrize("method", ["strategy", "interior points"])
def test_a_state_of_two_trajectories_needs_no_matrix(state_bound, method):
    model = Cascade(state_bound)
    problem = (model, Iterate(model.zero), Krylov(ByColumns(), 50, "cascade_"), 1e-9)
    if method == "strategy":
        *_, report = solve_model(*problem, MethodOptions())
    else:
        *_, report = follow_central_path(*problem)
    assert report.objective == pytest.approx(cascade_optimum(state_bound), rel=1e-8)
    assert COMM.allreduce(report.active_sets["yy"].any()) == (state_bound < 100)
