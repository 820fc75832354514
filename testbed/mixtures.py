"""Problems that mix features, each of which once had a solver of its own."""

from functools import partial

import basix.ufl
import ufl
from dolfinx import fem
from ufl import div, exp, grad, inner, pi, sin, sym

from pdeopt import Bounds, Dirichlet, IntegralBounds, Problem, Time
from testbed.stokes import swirl


def _unknown(domain, *element):
    V = fem.functionspace(domain.mesh, element if len(element) > 1 else element[0])
    return fem.Function(V), ufl.TestFunction(V)


def _vector_and_scalar(domain, degree):
    cell = domain.mesh.basix_cell()
    parts = [basix.ufl.element("P", cell, degree, shape=(2,)), basix.ufl.element("P", cell, 1)]
    state, test = _unknown(domain, basix.ufl.mixed_element(parts))
    return state, ufl.split(state), ufl.split(test)


def _wave(domain):
    x = ufl.SpatialCoordinate(domain.mesh)
    return sin(2 * pi * x[0]) * sin(pi * x[1])


def flow_in_time(domain, convection=False):
    """An enclosed flow, whose pressure has a free constant in each step."""
    (flow, (w, p), (v, q)), (u, _) = _vector_and_scalar(domain, 2), _unknown(domain, "P", 1, (2,))
    time, dx = Time(domain, 0.5, 3), domain.dx(degree=4)
    rate, miss = time.derivative(w) + (grad(w) * w if convection else 0 * w), w - swirl(domain.mesh)
    return Problem(
        domain,
        state=flow,
        control=u,
        time=time,
        objective=(inner(miss, miss) + 1e-2 * inner(u, u)) * dx,
        equation=(inner(rate - u, v) + 0.1 * inner(grad(w), grad(v)) - p * div(v) - q * div(w))
        * dx,
        bcs=[Dirichlet(w, 0.0)],
    )


def two_states(domain, degree=1, in_time=False, is_floating=False):
    """Two temperatures that exchange heat. Without a boundary condition, they share a constant."""
    (y, v), (z, w), (u, _) = (_unknown(domain, "P", k) for k in (1, degree, 1))
    time, dx = Time(domain, 1.0, 6) if in_time else None, domain.dx(degree=4)
    rates = [time.derivative(y), time.derivative(z)] if in_time else [0.0, 0.0]
    miss = y - z - 0.01 * _wave(domain) if is_floating else z - 0.1 * _wave(domain)
    return Problem(
        domain,
        state=[y, z],
        control=u,
        time=time,
        objective=(miss**2 + 1e-4 * u**2) * dx,
        equation=[
            (inner(grad(y), grad(v)) + (rates[0] + 20 * (y - z) - u) * v) * dx,
            (inner(grad(z), grad(w)) + (rates[1] + 20 * (z - y) + is_floating * u) * w) * dx,
        ],
        bcs=[] if is_floating else [Dirichlet(y, 0.0), Dirichlet(z, 0.0)],
    )


def integral_in_each_step(domain, subject="state"):
    (y, v), (u, _), time = _unknown(domain, "P", 1), _unknown(domain, "P", 1), Time(domain, 1.0, 12)
    dx = domain.dx(degree=3)
    return Problem(
        domain,
        state=y,
        control=u,
        time=time,
        objective=((y - time.t - _wave(domain)) ** 2 + 1e-5 * u**2) * dx,
        equation=((time.derivative(y) - u) * v + inner(grad(y), grad(v))) * dx,
        bcs=[Dirichlet(y, 0.0)],
        constraints=[IntegralBounds((y if subject == "state" else u / 100) * dx, upper=0.1)],
    )


def vector_and_scalar(domain, coupling="thermal"):
    """A displacement in one mixed space with a temperature, or with an electric potential."""
    (state, (w, T), (v, q)), (u, _) = _vector_and_scalar(domain, 1), _unknown(domain, "P", 1)
    equation = 2 * inner(sym(grad(w)), sym(grad(v))) + div(w) * div(v) + inner(grad(T), grad(q))
    if coupling == "thermal":
        equation -= 10 * T * div(v)
    else:
        equation += 0.5 * (T.dx(1) * v[1].dx(1) - w[1].dx(1) * q.dx(1))
    return Problem(
        domain,
        state=state,
        control=u,
        objective=((w[1] - 0.1 * _wave(domain)) ** 2 + 1e-5 * u**2) * domain.dx(degree=4),
        equation=(equation - u * q) * domain.dx,
        bcs=[Dirichlet(state, 0.0)],
    )


def coefficient(domain, limit):
    """A log-conductivity, with an L1 cost, a bound on the state, or three integral bounds."""
    (y, v), (u, _), dx = _unknown(domain, "P", 1), _unknown(domain, "P", 1), domain.dx(degree=2)
    x = ufl.SpatialCoordinate(domain.mesh)
    target = 0.7 * sin(pi * x[0]) * sin(pi * x[1]) + 0.2 * _wave(domain)
    constraints = {
        "sparsity": [],
        "state": [Bounds(y, upper=0.65)],
        "integrals": [IntegralBounds(w * u * dx, lower=0.1) for w in (1, x[0], 2 * x[1] ** 2)],
    }
    return Problem(
        domain,
        state=y,
        control=u,
        objective=((y - target) ** 2 + 1e-3 * u**2 + 1e-4 * inner(grad(u), grad(u))) * dx,
        equation=(exp(u) * inner(grad(y), grad(v)) - 10 * v) * dx,
        bcs=[Dirichlet(y, 0.0)],
        constraints=constraints[limit],
        sparsity=2e-3 * (limit == "sparsity"),
    )


MIXTURES = {
    "flow in time": flow_in_time,
    "Navier-Stokes in time": partial(flow_in_time, convection=True),
    "two states in time": partial(two_states, in_time=True),
    "state integrals": integral_in_each_step,
    "control integrals": partial(integral_in_each_step, subject="control"),
    "mutual states": two_states,
    "mutual states of two degrees": partial(two_states, degree=2),
    "shared constant": partial(two_states, is_floating=True),
    "thermoelastic": vector_and_scalar,
    "piezoelectric": partial(vector_and_scalar, coupling="electric"),
    "sparse coefficient": partial(coefficient, limit="sparsity"),
    "coefficient with a state bound": partial(coefficient, limit="state"),
    "coefficient with integrals": partial(coefficient, limit="integrals"),
}
