"""Small problems in time, each stated twice: for pdeopt, and for Ipopt as one space-time program.

A case's formulas are functions of `at`, which holds y, u, the rate, t and x: as UFL for pdeopt, and
as nodal values for Ipopt. The second statement has its own loop over the steps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace

import casadi
import numpy as np
import pytest
import ufl
from dolfinx import fem

import pdeopt
from testbed import oracle
from testbed.ranks import on_one_rank

EULER, TRAPEZOIDAL = SCHEMES = ("implicit-euler", "crank-nicolson")
CELLS, STEPS, END, DIFFUSION = 4, 5, 0.8, 0.1
SENSORS = np.array([[0.5, 0.5], [0.25, 0.75], [0.625, 0.25]])  # The last is between two nodes.


def marked(is_quick, *arguments):
    return pytest.param(*arguments, marks=() if is_quick else pytest.mark.slow)


def tracking(at):
    return ((at.y - (1 + at.t) * (1 - 2 * at.x[0] * at.x[1])) ** 2 + 0.01 * at.u**2) / 2


@dataclass(frozen=True)
class Case:
    """∂y/∂t - 0.1 Δy = source, with y = boundary on the left side.

    Attributes:
        control: "field", "steady", "number", "steady number", "flux" or "initial".
        bounds: Triples of a formula, a lower and an upper bound, which may be formulas too.
        integrals: The same for integrals at each step, and `totals` for those over all time.
        readings: The times at which `measured` is read at the sensors.
    """

    control: str = "field"
    cost: Callable = tracking
    source: Callable = lambda at: at.u
    boundary: Callable = lambda at: 0.5 * at.t
    initial: Callable = lambda at: 0.3 * at.x[0]
    terminal: Callable | None = None
    bounds: tuple = ()
    gradient: Callable | None = None
    integrals: tuple = ()
    totals: tuple = ()
    sparsity: float = 0.0
    readings: tuple = ()
    measured: Callable = lambda at: at.y
    tolerance: float = 1e-8

    @property
    def data(self):
        return np.add.outer(self.readings, SENSORS[:, 0])


def control(at):
    return at.u


def state(at):
    return at.y


BOX = ((control, -0.5, lambda at: 2.0 + at.t),)
CASES = {
    "control bounds": Case(bounds=BOX, terminal=lambda at: (at.y - 1) ** 2),
    "state bound": Case(bounds=((state, None, lambda at: 0.5 + at.t / 2),), tolerance=1e-6),
    "gradient bound": Case(gradient=lambda at: 1.0 + at.t, tolerance=1e-6),
    "mixed bound": Case(bounds=((lambda at: 0.2 * at.u + at.y, None, 1.0),)),
    "sparsity": Case(bounds=BOX, sparsity=0.02),
    "rate bound": Case(bounds=((lambda at: at.rate, -1.0, 1.5),), tolerance=1e-6),
    "integrals": Case(integrals=((state, None, lambda at: 0.3 + at.t / 2),), bounds=BOX),
    "bounds at the end": Case(
        bounds=((state, None, lambda at: at.last(0.9)),),
        integrals=((state, None, lambda at: at.last(0.45)),),
        tolerance=1e-6,
    ),
    "budget": Case(totals=((control, None, 0.4),)),
    "energy": Case(totals=((lambda at: at.u**2, None, 0.5),)),
    "power": Case(integrals=((lambda at: at.u**2, None, 1.0),)),
    "curved bound": Case(bounds=((lambda at: at.u * (1 + at.y), None, 2.5),)),
    "steady": Case("steady", bounds=((control, 0.0, 2.0),), sparsity=0.01),
    "number": Case("number", source=lambda at: at.u * (1 - at.x[1]), bounds=BOX),
    "coefficient": Case("steady number", source=lambda at: 3 - at.u * at.y * (1 + at.t)),
    "flux": Case("flux", bounds=((control, 0.0, 0.4),)),
    "boundary value": Case(
        source=lambda at: at.t, boundary=control, bounds=((control, None, 1.5),)
    ),
    "initial state": Case(
        "initial",
        cost=lambda at: 0.01 * at.u**2,
        source=lambda at: at.t,
        initial=lambda at: 2 * at.u + at.x[1],
        bounds=((control, -0.2, 1.0),),
        readings=(0.0, 0.1, 0.48, 0.8),
    ),
    "nonlinear": Case(source=lambda at: at.u - (1 + at.t) * at.y**3, bounds=BOX),
    "nonlinear readings": Case(readings=(0.3, 0.8), measured=lambda at: at.y**2 + at.t),
}


def stated(case, scheme, domain=None, steps=STEPS):
    domain = domain or pdeopt.unit_square(CELLS)
    V, time = fem.functionspace(domain.mesh, ("P", 1)), pdeopt.Time(domain, END, steps, scheme)
    y, v, dx = fem.Function(V), ufl.TestFunction(V), domain.lumped_dx
    u = fem.Constant(domain.mesh, 0.0) if "number" in case.control else fem.Function(V)
    x = ufl.SpatialCoordinate(domain.mesh)
    at = SimpleNamespace(y=y, u=u, rate=time.derivative(y), t=time.t, x=x)
    at.last = lambda bound: time.series([np.inf] * (steps - 1) + [bound])

    def limits(ends):
        return [end(at) if callable(end) else end for end in ends]

    diffusion = DIFFUSION * ufl.inner(ufl.grad(y), ufl.grad(v))
    where = domain.lumped_ds if case.control == "flux" else dx
    constraints = [pdeopt.Bounds(f(at), *limits(ends)) for f, *ends in case.bounds]
    constraints += [pdeopt.NormBound(ufl.grad(y), case.gradient(at))] if case.gradient else []
    constraints += [pdeopt.IntegralBounds(f(at) * dx, *limits(e)) for f, *e in case.integrals]
    constraints += [pdeopt.IntegralBounds(time.integral(f(at) * dx), *e) for f, *e in case.totals]
    readings = (case.measured(at), SENSORS, case.data, 2.0, case.readings)
    return pdeopt.Problem(
        domain,
        state=y,
        control=u,
        time=time,
        objective=case.cost(at) * where,
        equation=(at.rate * v + diffusion) * domain.dx - case.source(at) * v * where,
        bcs=[pdeopt.Dirichlet(y, case.boundary(at), on="left")],
        initial=case.initial(at),
        terminal=case.terminal and case.terminal(at) * dx,
        steady=[u] if "steady" in case.control else [],
        constraints=constraints,
        sparsity=case.sparsity,
        measurements=[pdeopt.Measurements(*readings)] if case.readings else [],
    )


def matrices(domain):
    V = fem.functionspace(domain.mesh, ("P", 1))
    y, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), V.tabulate_dof_coordinates()[:, :2]
    w, n = ufl.TestFunction(fem.functionspace(domain.mesh, ("DG", 0))), len(x)

    def dense(form, rows=n):
        return oracle.matrix(form, (rows, n)).toarray()

    near = np.linalg.norm(x - SENSORS[:, None], axis=2) < 0.51 / CELLS
    return SimpleNamespace(
        x=x.T,
        mass=dense(y * v * domain.dx),
        stiffness=dense(ufl.inner(ufl.grad(y), ufl.grad(v)) * domain.dx),
        volumes=oracle.vector(v * domain.dx, n),
        lengths=oracle.vector(v * domain.ds, n),
        slopes=[2 * CELLS**2 * dense(y.dx(k) * w * domain.dx, 2 * CELLS**2) for k in range(2)],
        sensors=near / near.sum(axis=1, keepdims=True),
    )


def program(comm):
    opti = casadi.Opti()
    options = {"tol": 1e-12, "bound_relax_factor": 0.0, "print_level": 0, "sb": "yes"}
    opti.solver("ipopt", {"print_time": False}, options)
    return opti, matrices(pdeopt.unit_square(CELLS, comm=comm))


def optimum(case, scheme, steps=STEPS):
    """The optimal value by Ipopt."""
    return on_one_rank(lambda comm: _optimum(case, scheme, steps, comm))


def _optimum(case, scheme, steps, comm):
    (opti, m), dt = program(comm), END / steps
    n, is_left, ones = len(m.volumes), m.x[0] < 1e-9, np.ones(len(m.volumes))
    weights = m.lengths if case.control == "flux" else m.volumes
    is_steady = "steady" in case.control or case.control == "initial"
    U = [opti.variable(1 if "number" in case.control else n) for _ in range(steps)]
    U = [U[0] * ones] * steps if is_steady else [u * ones for u in U]
    Y = [case.initial(SimpleNamespace(u=U[0], x=m.x)) * casadi.DM(ones)]
    Y += [opti.variable(n) for _ in range(steps)]
    for y in Y[1:]:  # At zero, a coefficient has no effect, and Ipopt strays to a poor minimum.
        opti.set_initial(y, 1.0)

    def at(k, step):
        """The end of step k, as seen from within `step`."""
        rate = (Y[step] - Y[step - 1]) / dt
        now = SimpleNamespace(y=Y[k], u=U[step - 1], rate=rate, t=k * dt, x=m.x)
        now.last = lambda bound: bound if k == steps else np.inf
        return now

    def mean(formula, k):
        ends = [k - 1, k] if scheme == "crank-nicolson" else [k]
        return sum(formula(at(end, k)) * casadi.DM(ones) for end in ends) / len(ends)

    def between(value, ends, now):
        lower, upper = (end(now) if callable(end) else end for end in ends)
        if lower is not None:
            opti.subject_to(value >= lower)
        if upper < np.inf:
            opti.subject_to(value <= upper)

    cost = casadi.dot(m.volumes, case.terminal(at(steps, steps))) if case.terminal else 0
    for k in range(1, steps + 1):
        now = at(k, k)
        cost += dt * casadi.dot(weights, mean(case.cost, k))
        flow = m.mass @ now.rate + DIFFUSION * m.stiffness @ mean(state, k)
        opti.subject_to((flow - weights * mean(case.source, k))[np.flatnonzero(~is_left)] == 0)
        opti.subject_to((now.y - case.boundary(now))[np.flatnonzero(is_left)] == 0)
        for formula, *ends in case.bounds if k == 1 or not is_steady else ():
            nodes = [0] if "number" in case.control else np.flatnonzero(weights)
            between(formula(now)[nodes], ends, now)
        for formula, *ends in case.integrals:
            between(casadi.dot(m.volumes, formula(now)), ends, now)
        if case.gradient:
            opti.subject_to(sum((G @ now.y) ** 2 for G in m.slopes) <= case.gradient(now) ** 2)
        if case.sparsity:
            size = opti.variable(n)
            opti.subject_to([now.u <= size, -now.u <= size])
            cost += dt * case.sparsity * casadi.dot(weights, size)
    for formula, *ends in case.totals:
        between(
            sum(dt * casadi.dot(m.volumes, mean(formula, k + 1)) for k in range(steps)), ends, None
        )
    for t, data in zip(case.readings, case.data, strict=True):
        for k in range(steps + 1):
            now = at(k, max(k, 1))
            now.y = m.sensors @ now.y
            data = data - max(1 - abs(t / dt - k), 0.0) * case.measured(now)
        cost += casadi.sumsqr(data)
    opti.minimize(cost)
    return float(opti.solve().value(cost))
