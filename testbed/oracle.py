"""Independent solutions of small problems, by Clarabel. Nothing of pdeopt's solver is used."""

from dataclasses import dataclass

import basix.ufl
import clarabel
import numpy as np
import scipy.sparse as sparse
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from dolfinx.mesh import exterior_facet_indices

import pdeopt


@dataclass
class Optimum:
    objective: float
    state: np.ndarray
    control: np.ndarray


def matrix(form, shape):
    form = ufl.algorithms.expand_derivatives(form)
    if form.empty():
        return sparse.csr_array(shape)
    assembled = assemble_matrix(fem.form(form))
    assembled.assemble()
    return sparse.csr_array(assembled.getValuesCSR()[::-1], shape=shape)


def gradient(form, function):
    derivative = ufl.derivative(form, function, ufl.TestFunction(function.function_space))
    return ufl.algorithms.expand_derivatives(derivative)


def vector(form, size):
    return np.zeros(size) if form.empty() else fem.assemble_vector(fem.form(form)).array


def jacobian(form, rows, functions):
    return sparse.hstack(
        [
            matrix(ufl.derivative(form, f, ufl.TrialFunction(f.function_space)), (rows, size(f)))
            if not form.empty()
            else sparse.csr_array((rows, size(f)))
            for f in functions
        ]
    )


def size(function):
    return len(function.x.array)


def scalar_element(function):
    element = function.ufl_element()
    return element.sub_elements[0] if element.sub_elements else element


class Sampler:
    """Interpolates expressions into the space with this scalar element."""

    def __init__(self, domain, element, shape):
        self.domain = domain
        blocked = basix.ufl.blocked_element(element, shape) if shape else element
        self.target = fem.Function(fem.functionspace(domain.mesh, blocked))
        self.space = self.target.function_space

    def __call__(self, value):
        if isinstance(value, int | float):
            return lambda: np.full(size(self.target), float(value))
        if self.target.ufl_shape and not value.ufl_shape:
            value = ufl.as_vector([value] * self.target.ufl_shape[0])
        points = self.space.element.interpolation_points
        compiled = fem.Expression(value, points, comm=self.domain.mesh.comm)

        def evaluate():
            self.target.interpolate(compiled)
            return self.target.x.array.copy()

        return evaluate

    def affine(self, expression, functions):
        """G and g of the expression G z + g, found by trying each unit vector."""
        evaluate = self(expression)
        offset, columns = evaluate(), []
        for function in functions:
            for i in range(size(function)):
                function.x.array[i] = 1.0
                columns.append(evaluate() - offset)
                function.x.array[i] = 0.0
        dense = np.array(columns).T
        return sparse.csr_array(dense * (np.abs(dense) > 1e-13 * np.abs(dense).max())), offset

    def dofs(self, on, boundary=False):
        mesh, space = self.domain.mesh, self.space
        dim = mesh.topology.dim
        mesh.topology.create_connectivity(dim, dim)
        if on is None and not boundary:
            nodes = np.arange(space.dofmap.index_map.size_local)
        elif callable(on):
            nodes = np.flatnonzero(on(space.tabulate_dof_coordinates().T))
        else:
            tags = self.domain.facet_tags if boundary else self.domain.cell_tags
            if on is not None:  # A measure knows the numbers of named tags.
                on = (self.domain.ds if boundary else self.domain.dx)(on).subdomain_id()
            entities = (
                exterior_facet_indices(mesh.topology)
                if on is None
                else tags.indices[np.isin(tags.values, on)]
            )
            nodes = fem.locate_dofs_topological(space, dim - boundary, entities)
        width = space.dofmap.index_map_bs
        return (width * nodes[:, None] + np.arange(width)).ravel()


def constraint_rows(problem, constraint, functions):
    """(A, b, cones) with b - A z in the cones."""
    if isinstance(constraint, pdeopt.IntegralBounds):
        row = np.concatenate([vector(gradient(constraint.form, f), size(f)) for f in functions])
        offset = fem.assemble_scalar(fem.form(constraint.form))
        bounds, cone = ((constraint.lower, -1), (constraint.upper, 1)), clarabel.NonnegativeConeT
        if constraint.lower == constraint.upper:
            bounds, cone = bounds[1:], clarabel.ZeroConeT
        for bound, sign in bounds:
            if bound is not None:
                yield sparse.csr_array(sign * row[None]), [sign * (float(bound) - offset)], cone(1)
        return
    expression = constraint.expression
    if isinstance(constraint, pdeopt.NormBound):
        cells = basix.ufl.element("DG", problem.domain.mesh.basix_cell(), 0)
        sampler = Sampler(problem.domain, cells, expression.ufl_shape)
        G, offset = sampler.affine(expression, functions)
        width = expression.ufl_shape[0]
        radius = sampler(constraint.upper)()
        for rows in sampler.dofs(constraint.on).reshape(-1, width):
            A = sparse.vstack([sparse.csr_array((1, G.shape[1])), -G[rows]])
            yield A, np.append(radius[rows[0]], offset[rows]), clarabel.SecondOrderConeT(width + 1)
        return
    if expression in functions and expression.ufl_element().is_real:
        first = sum(size(f) for f in functions[: functions.index(expression)])
        G = sparse.eye_array(size(expression), sum(map(size, functions)), k=first, format="csr")
        limits = np.repeat([-constraint.lower, constraint.upper], size(expression))
        yield sparse.vstack([-G, G]), limits, clarabel.NonnegativeConeT(len(limits))
        return
    present = ufl.algorithms.extract_coefficients(expression)
    host = next(f for f in reversed(functions) if f in present)
    sampler = Sampler(problem.domain, scalar_element(host), expression.ufl_shape)
    G, offset = sampler.affine(expression, functions)
    rows = sampler.dofs(constraint.on)
    for bound, sign in ((constraint.lower, -1), (constraint.upper, 1)):
        if bound is not None:
            limit = sampler(bound)() - offset
            yield sign * G[rows], sign * limit[rows], clarabel.NonnegativeConeT(len(rows))


def as_list(given):
    return list(given) if isinstance(given, list | tuple) else [given]


def boundary_rows(problem, y, functions):
    """A state's Dirichlet dofs, with the rows A z = b that hold there."""
    width, first = sum(map(size, functions)), sum(map(size, functions[: functions.index(y)]))
    A, b, fixed = np.zeros((size(y), width)), np.zeros(size(y)), np.zeros(size(y), dtype=bool)
    for bc in problem.bcs:
        if isinstance(bc, pdeopt.Dirichlet) and bc.function is not y:
            assert bc.function in functions, "Give conditions on components as DirichletBC."
            continue
        G, values = np.zeros_like(A), np.zeros(size(y))
        if isinstance(bc, fem.DirichletBC):
            dofs = bc.dof_indices()[0]
            bc.set(values)
        else:
            sampler = Sampler(problem.domain, scalar_element(y), y.ufl_shape)
            values, dofs = sampler(bc.value)(), sampler.dofs(bc.on, boundary=True)
            if not isinstance(bc.value, float):
                G = sampler.affine(bc.value, functions)[0].toarray()
        A[dofs], b[dofs], fixed[dofs] = (np.eye(*A.shape, first) - G)[dofs], values[dofs], True
    return np.flatnonzero(fixed), sparse.csr_array(A[fixed]), b[fixed]


def l1_prices(problem):
    """β ∫φ for each dof of one control of degree 0 or 1, over the region of its other cost."""
    if not float(problem.sparsity):
        return np.zeros(0)
    u = problem.control
    (region,) = {
        ufl.Measure(i.integral_type(), i.ufl_domain(), i.subdomain_id(), None, i.subdomain_data())
        for i in problem.objective.integrals()
        if u in ufl.algorithms.extract_coefficients(i)
    }
    return float(problem.sparsity) * vector(ufl.TestFunction(u.function_space) * region, size(u))


def conic_optimum(problem):
    """The optimum of a linear-quadratic problem on one rank. Regions are given by number."""
    states = as_list(problem.state)
    functions = [*states, *as_list(problem.control)]
    for function in functions:
        function.x.array[:] = 0.0
    n = sum(map(size, states))
    gradients = [(gradient(problem.objective, f), size(f)) for f in functions]
    P = sparse.vstack([jacobian(form, rows, functions) for form, rows in gradients])
    q = np.concatenate([vector(form, rows) for form, rows in gradients])
    constant = fem.assemble_scalar(fem.form(problem.objective))

    parts = []
    for y, equation in zip(states, as_list(problem.equation), strict=True):
        fixed, B, values = boundary_rows(problem, y, functions)
        free = np.setdiff1d(np.arange(size(y)), fixed)
        E = jacobian(equation, size(y), functions).tocsr()[free]
        parts.append((E, -vector(equation, size(y))[free], clarabel.ZeroConeT(len(free))))
        parts.append((B, values, clarabel.ZeroConeT(len(fixed))))
    # The dofs of a control outside its region would make the problem singular.
    unused = abs(sparse.vstack([P, *(rows for rows, _, _ in parts)])).sum(axis=0) == 0
    P = P + sparse.diags_array(unused * abs(P).max())
    for constraint in problem.constraints:
        parts += constraint_rows(problem, constraint, functions)
    A, b, cones = zip(*parts, strict=True)
    A, unknowns, prices = sparse.vstack(A), len(q), l1_prices(problem)
    if prices.any():  # With t ≥ |u| as further unknowns.
        pick = sparse.eye_array(len(prices), unknowns, k=n, format="csr")[prices > 0]
        minus = -sparse.eye_array(pick.shape[0])
        A = sparse.block_array([[A, None], [pick, minus], [-pick, minus]])
        P, q = sparse.block_diag([P, 0 * minus]), np.append(q, prices[prices > 0])
        b, cones = (
            (*b, np.zeros(2 * pick.shape[0])),
            (*cones, clarabel.NonnegativeConeT(2 * pick.shape[0])),
        )

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = 1e-8
    scale = n / (abs(constant) or 1.0)
    P, A = sparse.csc_matrix(sparse.triu(P)), sparse.csc_matrix(A)
    data = (scale * P, scale * q, A, np.concatenate(b), list(cones))
    for settings.static_regularization_constant in (1e-11, 1e-9, 1e-8, 1e-10, 1e-12, 1e-7):
        solution = clarabel.DefaultSolver(*data, settings).solve()
        if str(solution.status) in ("Solved", "AlmostSolved"):
            break
    else:
        raise AssertionError(f"Clarabel ended with {solution.status}")
    z = np.array(solution.x)[:unknowns]
    for function, part in zip(
        functions, np.split(z, np.cumsum([size(f) for f in functions])[:-1]), strict=True
    ):
        function.x.array[:] = part
    cost = prices @ np.abs(z[n : n + len(prices)])
    return Optimum(fem.assemble_scalar(fem.form(problem.objective)) + cost, z[:n], z[n:])
