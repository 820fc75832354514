"""A case as pdeopt gets it, in its units and with its offsets. Every number is a Constant."""

from types import SimpleNamespace

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI

import pdeopt
from tests.combinations import meshes, physics
from tests.combinations.cases import END_TIME, case_of
from tests.combinations.physics import Sample
from tests.combinations.placement import OracleError, place
from tests.combinations.program import Program


def problem_of(seed, comm=MPI.COMM_WORLD):
    """The seed's problem on its first mesh. Its objective is in the unit of `case_of(seed)`."""
    case = case_of(seed)
    return Builder(case)(meshes.first_domain(case, comm))


class Builder:
    """The `build` of a case. It remembers the last level, for the judge.

    Attributes:
        program, feasible_point: Only rank 0 has them.
        constants: The numbers in the forms, by name.
    """

    def __init__(self, case):
        self.case = case
        self.program = self.feasible_point = self.data = self.constants = self._mesh = None

    def __call__(self, domain):
        self.place_on(domain.mesh)
        statement = _Statement(self.case, self.data, domain)
        self.constants = statement.c
        return statement.problem()

    def place_on(self, mesh):
        """Find the data on this mesh. Collective."""
        if mesh is self._mesh:
            return
        corners, data = meshes.all_corners(mesh), None
        if mesh.comm.rank == 0:
            try:
                self.program = Program(self.case, corners)
                data, self.feasible_point = place(self.program)
            except OracleError as error:
                data = error
        self.data, self._mesh = mesh.comm.bcast(data), mesh
        if isinstance(self.data, OracleError):
            raise self.data


def state_offsets(case):
    return [case.state_offset * (not f.is_vector) for f in physics.FIELDS[case.structure.family]]


def control_unit(case):
    """Each entry of a Constant has its own."""
    units = np.array([case.units["control 0"], case.units["control 1"]])
    return units if case.structure.control == "Constant" else units[0]


def position_in_state(structure, field):
    """A mixed space has the flux before the potential, as is usual."""
    return 1 - field if structure.family == "H(div)" else field


def _scalars(expression):
    return [expression[index] for index in np.ndindex(expression.ufl_shape)]


def _sample(expression):
    return Sample(_scalars(expression), _scalars(ufl.grad(expression)))


class _Statement:
    def __init__(self, case, data, domain):
        self.case, self.data, self.domain = case, data, domain
        self.structure = s = case.structure
        self.c = SimpleNamespace(**{k: self._constant(v) for k, v in vars(data.numbers).items()})
        self.time = None if s.is_steady else pdeopt.Time(domain, END_TIME, case.steps, s.scheme)
        self.degree = degree = physics.quadrature_degree(s)
        self.measures = {
            "cells": domain.dx(degree=degree),
            "part": domain.dx(meshes.PART, degree=degree),
            "right": domain.ds(meshes.RIGHT, degree=degree),
        }
        self.fields = physics.FIELDS[s.family]
        self.units = [case.units[f"state {i}"] for i in range(len(self.fields))]
        self.offsets = state_offsets(case)
        self._make_states()
        self.scales = [self._constant(1 / unit) for unit in self.units]
        self.plain = [
            scale * y if field.is_vector else scale * y - self._constant(offset)
            for field, y, scale, offset in zip(
                self.fields, self.parts, self.scales, self.offsets, strict=True
            )
        ]
        self.here = SimpleNamespace(
            states=list(map(_sample, self.plain)),
            control=self._make_control(),
            load=self._wave("load"),
            target=self._wave("target"),
        )

    def problem(self):
        case, s, c = self.case, self.structure, self.c
        factor, t = self._constant(case.units["objective"]), self.time.t if self.time else 0
        costs = physics.cost_terms(s, c, lambda _: self.here, t)
        more = {}
        if self.time:
            more = {"time": self.time, "initial": self._like_state([y.copy() for y in self.states])}
            more["steady"] = [self.control] if s.control == "coefficient" else []
        if physics.has_terminal_cost(s):
            misfit = physics.tracking(s, c, self.here, t)
            more["terminal"] = factor * misfit * self.measures["cells"]
        if s.cost == "L1":
            beta = self.data.numbers.beta * case.units["objective"] / control_unit(case)
            more["sparsity"] = self._constant(beta)
        if s.cost == "measurements":
            more["measurements"] = [self._measurements()]
        return pdeopt.Problem(
            self.domain,
            state=self._like_state(self.states),
            control=self.control,
            objective=sum(factor * density * self.measures[region] for region, density in costs),
            equation=self._like_state(self._equations()),
            bcs=[
                pdeopt.Dirichlet(y, self._constant(unit * offset), on=meshes.LEFT)
                for field, y, unit, offset in zip(
                    self.fields, self.parts, self.units, self.offsets, strict=True
                )
                if field.is_clamped
            ],
            constraints=[*self._box(), *self._constraint()],
            **more,
        )

    def _constant(self, value):
        return fem.Constant(self.domain.mesh, np.array(value, dtype=float))

    def _function(self, field):
        mesh = self.domain.mesh
        return fem.Function(fem.functionspace(mesh, physics.element_of(field, mesh)))

    def _like_state(self, items):
        return items if len(items) > 1 else items[0]

    def _make_states(self):
        """They start from the plain value zero."""
        mesh, starts = self.domain.mesh, np.multiply(self.units, self.offsets)
        if len(self.fields) == 1 or self.structure.family == "two states":
            self.states = self.parts = list(map(self._function, self.fields))
            self.tests = [ufl.TestFunction(y.function_space) for y in self.states]
            for y, start in zip(self.states, starts, strict=True):
                y.x.array[:] = start
            return
        order = [position_in_state(self.structure, i) for i in range(2)]
        elements = [physics.element_of(self.fields[i], mesh) for i in order]
        space = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
        self.states = [state := fem.Function(space)]
        self.parts = [ufl.split(state)[i] for i in order]
        self.tests = [ufl.TestFunctions(space)[i] for i in order]
        for i, start in zip(order, starts, strict=True):
            state.x.array[space.sub(i).dofmap.list] = start

    def _make_control(self):
        unit, offset = control_unit(self.case), self.case.control_offset
        if self.structure.control == "Constant":
            self.control = self._constant(unit * offset)
            scales, shift = [self._constant(1 / entry) for entry in unit], self._constant(offset)
            return Sample([scale * self.control[i] - shift for i, scale in enumerate(scales)])
        self.control = self._function(physics.control_field(self.structure))
        self.control.x.array[:] = unit * offset
        plain = self._constant(1 / unit) * self.control
        return _sample(plain if plain.ufl_shape else plain - self._constant(offset))

    def _wave(self, name):
        function = self._function(physics.data_field(self.structure))
        nodes, width = function.function_space.tabulate_dof_coordinates(), len(_scalars(function))
        function.x.array[:] = self.case.wave(name, nodes, width).ravel()
        return _sample(function)

    def _equations(self):
        s, dx, units = self.structure, self.measures["cells"], self.case.units
        tests = [self._constant(units[f"equation {i}"]) * v for i, v in enumerate(self.tests)]
        left = self.domain.ds(meshes.LEFT, degree=self.degree)
        between = self.domain.dS(degree=self.degree)
        forms = physics.linear_operator(s.family, self.c, self.plain, tests, dx, left, between)
        for region, i, factors in physics.equation_terms(s, self.c, lambda _: self.here):
            pairs = zip(factors, _sample(tests[i]), strict=True)
            density = sum(a * b for part, test in pairs for a, b in zip(part, test, strict=False))
            forms[i] += density * self.measures[region]
        for i, field in enumerate(self.fields):
            if self.time and field.has_rate:
                rate = self.scales[i] * self.time.derivative(self.parts[i])
                forms[i] += ufl.inner(rate, tests[i]) * dx
        return forms if len(self.states) > 1 else [sum(forms)]

    def _observed(self):
        i = physics.observed_field(self.structure)
        return self.parts[i], self.units[i], self.offsets[i]

    def _measurements(self):
        (y, unit, offset), points = self._observed(), meshes.sensors(self.case)
        plain = self.data.numbers.target * self.case.wave("target", points, len(_scalars(y)))
        values, when = (unit * (plain + offset)).reshape(-1, *y.ufl_shape), {}
        if self.time:
            values, when = [values] * self.case.steps, {"times": self.time.times}
        weight = self.case.units["objective"] / unit**2
        points = points[:, : self.domain.mesh.geometry.dim]
        return pdeopt.Measurements(y, points, values, weights=weight, **when)

    def _bounds(self, plain, unit, offset):
        return [self._constant(unit * (b + offset)) if np.isfinite(b) else None for b in plain]

    def _box(self):
        if self.case.box != "none":
            unit, offset = control_unit(self.case), self.case.control_offset
            yield pdeopt.Bounds(self.control, *self._bounds(self.data.box, unit, offset))

    def _constraint(self):
        case, limits, measure = self.case, self.data.limits, self.data.measure
        y, unit, offset = self._observed()
        first, u = _scalars(y)[0], _scalars(self.control)[0]
        u_unit, u_offset = case.units["control 0"], case.control_offset
        match case.constraint:
            case "state":
                yield pdeopt.Bounds(first, *self._bounds(limits, unit, offset))
            case "points":
                nodes = meshes.bounded_nodes(case)[:, : self.domain.mesh.geometry.dim]
                yield pdeopt.Bounds(first, *self._bounds(limits, unit, offset), on=nodes)
            case "mixed":
                coupling = self.data.numbers.coupling
                expression = self._constant(coupling * unit / u_unit) * u + first
                bounds = self._bounds(limits, unit, offset + coupling * u_offset)
                yield pdeopt.Bounds(expression, *bounds)
            case "gradient":
                yield pdeopt.NormBound(ufl.grad(y), self._constant(unit * limits[1]))
            case "norm":
                yield pdeopt.NormBound(self.control, self._constant(u_unit * limits[1]))
            case "budget":
                form = u * self.measures[self.structure.control_region]
                form = self.time.integral(form) if self.time else form
                yield pdeopt.IntegralBounds(form, *self._bounds(limits, u_unit * measure, u_offset))
            case "average":
                form = first * self.measures["cells"]
                yield pdeopt.IntegralBounds(form, *self._bounds(limits, unit * measure, offset))
