"""The discrete problem in plain units, as CasADi expressions in one vector of unknowns.

The vector has the states of all steps, and then the controls' dofs that the forms contain.
"""

from functools import cache
from types import SimpleNamespace

import casadi
import numpy as np
import scipy.sparse as sparse

from tests.combinations import meshes, physics
from tests.combinations.cases import END_TIME
from tests.combinations.physics import Sample
from tests.combinations.sampling import Basis, Numbers, Quadrature, operator_matrix


def times(matrix, vector):
    if isinstance(vector, np.ndarray):
        return casadi.DM(matrix @ vector)
    matrix = sparse.csc_matrix(matrix)
    matrix.sum_duplicates()
    pattern = casadi.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return casadi.mtimes(casadi.DM(pattern, matrix.data.tolist()), vector)


class Program:
    """One case on one mesh. The methods take the numbers `c` that `placement` chooses.

    Attributes:
        states, controls: The unknowns of each step. A coefficient is the same in all.
        live: The control's dofs that are unknowns.
    """

    def __init__(self, case, corners):
        self.case, self.structure, self.corners = case, (s := case.structure), corners
        self.quadrature = Quadrature(s, corners)
        basis = cache(lambda field: Basis(self.quadrature, physics.Field(*field[:3])))
        self.fields = physics.FIELDS[s.family]
        self.bases = [basis(field[:3]) for field in self.fields]
        self.observed = self.bases[physics.observed_field(s)]
        is_constant = s.control == "Constant"
        self.control = (
            Numbers(self.quadrature) if is_constant else basis(physics.control_field(s)[:3])
        )
        self._data = basis(physics.data_field(s)[:3])
        self._operator = operator_matrix(case, self.bases)
        integrals = self.control.integrals(s.control_region)
        self.live = np.flatnonzero(integrals > 1e-12)
        self.control_weights = integrals[self.live]
        self.step_length = 1.0 if s.is_steady else END_TIME / case.steps

        self.sizes = [basis.size for basis in self.bases]
        self.state_size = case.steps * sum(self.sizes)
        self.control_steps = 1 if s.control == "coefficient" else case.steps
        self.x = casadi.MX.sym("x", self.state_size + self.control_steps * len(self.live))
        self.states = casadi.vertsplit(self.x[: self.state_size], sum(self.sizes))
        self.controls = casadi.vertsplit(self.x[self.state_size :], len(self.live))
        self.controls *= case.steps // self.control_steps
        self.masses = sparse.block_diag([basis.mass() for basis in self.bases], format="csr")
        self._has_rate = np.repeat([float(field.has_rate) for field in self.fields], self.sizes)
        self._is_clamped = np.concatenate(list(map(_clamped_dofs, self.fields, self.bases)))

    def function(self, *expressions):
        """A function of the unknowns that gives NumPy's arrays."""
        compiled = casadi.Function("f", [self.x], list(expressions))
        return lambda x: [np.array(value) for value in compiled.call([x])]

    def equations(self, c):
        residuals = []
        for k, (state, control) in enumerate(zip(self.states, self.controls, strict=True)):
            residual = sum(w * self._residual(c, y, control) for w, y, _ in self._stages(k))
            if not self.structure.is_steady:
                change = self._has_rate * (state - self._before(k))
                residual += times(self.masses, change) / self.step_length
            residuals.append(self._is_clamped * state + (1 - self._is_clamped) * residual)
        return casadi.vertcat(*residuals)

    def smooth_objective(self, c):
        s, total = self.structure, 0
        for k, control in enumerate(self.controls):
            for weight, state, t in self._stages(k):
                for region, density in physics.cost_terms(s, c, self._at(state, control), t):
                    total += weight * self.step_length * self._integral(region, density)
        if physics.has_terminal_cost(s):
            last = self._at(self.states[-1], self.controls[-1])("cells")
            total += self._integral("cells", physics.tracking(s, c, last, END_TIME))
        if s.cost == "measurements":
            points = meshes.sensors(self.case)
            matrix = np.vstack(self.observed.at_points(points))
            readings = c.target * self.case.wave("target", points, self.observed.width).T.ravel()
            for state in self.states:
                total += casadi.sumsqr(times(matrix, self._observed(state)) - readings) / 2
        return total

    def prices(self, c):
        """The factor of each control's magnitude in the objective."""
        return np.tile(c.beta * self.step_length * self.control_weights, self.control_steps)

    def objective(self, c):
        magnitudes = casadi.fabs(self.x[self.state_size :])
        return self.smooth_objective(c) + casadi.dot(casadi.DM(self.prices(c)), magnitudes)

    def constrained(self, c):
        """What the constraint bounds, with a row for each point. Integrals come as means."""
        pairs = zip(self.states, self.controls, strict=True)
        rows = [self._constrained(c, self._observed(y), u) for y, u in pairs]
        return sum(rows) / len(rows) if self.case.constraint == "budget" else casadi.vertcat(*rows)

    def observations(self):
        """The observed field's dofs in all steps."""
        return casadi.vertcat(*map(self._observed, self.states))

    def _constrained(self, c, y, u):
        basis, width = self.observed, self.control.width
        match self.case.constraint:
            case "state":
                return y[:: basis.width]
            case "points":
                distances = basis.nodes()[:, None] - meshes.bounded_nodes(self.case)
                return y[(basis.width * np.linalg.norm(distances, axis=2).argmin(axis=0)).tolist()]
            case "mixed":
                where = ("centres", "vertices")[self.structure.control_degree]
                first = self.control.at(where).value[0][:, self.live[::width]]
                rows = first.toarray().argmax(axis=0)
                return c.coupling * u[::width] + times(basis.at(where).value[0][rows], y)
            case "gradient":
                return casadi.horzcat(*(times(part, y) for part in basis.at("centres").gradient))
            case "norm":
                return casadi.reshape(u, width, -1).T
            case "budget":
                weights = self.control_weights[::width]
                return casadi.dot(casadi.DM(weights / weights.sum()), u[::width])
            case "average":
                volume = self.quadrature.weights["cells"].sum()
                return self._integral("cells", times(basis.at("cells").value[0], y)) / volume
        return casadi.MX(0, 1)

    def _before(self, k):
        return self.states[k - 1] if k else casadi.MX.zeros(sum(self.sizes))

    def _stages(self, k):
        """The weights, states and times at which step k takes the forms."""
        state, h = self.states[k], self.step_length
        if self.structure.scheme != "crank-nicolson":
            return [(1.0, state, 0.0 if self.structure.is_steady else (k + 1) * h)]
        start = self._has_rate * self._before(k) + (1 - self._has_rate) * state
        return [(0.5, start, k * h), (0.5, state, (k + 1) * h)]

    def _split(self, state):
        return casadi.vertsplit(state, np.cumsum([0, *self.sizes]).tolist())

    def _observed(self, state):
        return self._split(state)[physics.observed_field(self.structure)]

    def _integral(self, region, density):
        return casadi.dot(casadi.DM(self.quadrature.weights[region]), density)

    def _at(self, state, control):
        def sample(basis, region, dofs, columns=slice(None)):
            return Sample(*(_Products(ms, columns, dofs) for ms in basis.at(region)))

        def data(name, region):
            values = self.case.wave(name, self._data.nodes(), self._data.width)
            return sample(self._data, region, values.ravel())

        @cache
        def at(region):
            pairs = zip(self.bases, self._split(state), strict=True)
            return SimpleNamespace(
                states=[sample(basis, region, dofs) for basis, dofs in pairs],
                control=sample(self.control, region, control, self.live),
                load=data("load", region),
                target=data("target", region),
            )

        return at

    def _residual(self, c, state, control):
        parts = [casadi.MX.zeros(size) for size in self.sizes]
        at = self._at(state, control)
        for region, field, factors in physics.equation_terms(self.structure, c, at):
            weights = casadi.DM(self.quadrature.weights[region])
            for tests, values in zip(self.bases[field].at(region), factors, strict=True):
                for test, value in zip(tests, values, strict=False):
                    parts[field] += times(test.T, casadi.MX(weights * value))
        return times(self._operator, state) + casadi.vertcat(*parts)


class _Products:
    """The products of matrices with a vector. Most are never used, so each is made on demand."""

    def __init__(self, matrices, columns, vector):
        self._count = len(matrices)
        self._product = cache(lambda i: times(matrices[i][:, columns], vector))

    def __len__(self):
        return self._count

    def __getitem__(self, index):
        chosen = range(self._count)[index]
        return list(map(self._product, chosen)) if type(index) is slice else self._product(chosen)


def _clamped_dofs(field, basis):
    if not field.is_clamped:
        return np.zeros(basis.size)
    return np.repeat(1.0 * (basis.nodes()[:, 0] < 1e-9), basis.width)
