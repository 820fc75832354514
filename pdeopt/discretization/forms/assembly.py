"""Compiling and assembling forms and expressions on one mesh."""

import operator
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any

import basix
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix as assemble_petsc_matrix
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_arguments, extract_type

from pdeopt.discretization.forms.compiling import Compiler
from pdeopt.discretization.spaces.numbering import (
    components,
    global_numbers,
    global_size,
    owned_size,
)
from pdeopt.domain.measure import VERTEX_RULE
from pdeopt.linalg.sparse import Diagonal, Sparse, petsc_indices
from pdeopt.model.expressions import is_uniform, uniform_value
from pdeopt.model.quadrature import with_one_point_rules_apart, without_needless_points
from pdeopt.parallel import Array, Indices, total


class Assembler:
    """Turns UFL into numbers, arrays of owned values and matrices. All methods are collective."""

    def __init__(
        self,
        mesh: Mesh,
        jit_options: Mapping[str, Any] | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
    ) -> None:
        self.mesh = mesh
        self._compiler = Compiler(mesh, jit_options or {}, form_compiler_options or {})
        self._row_sums: dict[int, tuple[ufl.Form, ufl.Form | bool]] = {}
        self._compiled: dict[int, tuple[ufl.Form, list[fem.Form]]] = {}
        self._plans: dict[int, tuple[ufl.Form, list[tuple[Any, ufl.Form]]]] = {}
        self._known: dict[Any, tuple[ufl.Form, Any]] = {}
        self._storage: dict[Any, la.MatrixCSR] = {}

    def scalar(self, form: ufl.Form) -> float:
        """The value of a functional."""
        if form.empty():
            return 0.0
        return total(self.mesh.comm, [fem.assemble_scalar(part) for part in self._compile(form)])

    def vector(self, form: ufl.Form, space: fem.FunctionSpace) -> Array:
        """The owned entries of a linear form on `space`. They must not be changed."""
        return self._once(form, lambda: self._vector(form, space))

    def matrix(self, form: ufl.Form) -> Sparse:
        """The matrix of an `expanded` bilinear form that is not empty, without its zero entries."""
        if id(form) not in self._plans:
            self._plans[id(form)] = (form, _as_mass_matrices(form))
        if not (terms := self._plans[id(form)][1]):
            return self._matrix(form)
        # Tracking, the control's cost and its source are usually multiples of one mass matrix.
        masses = ((self._once(mass, partial(self._matrix, mass)), factor) for factor, mass in terms)
        return reduce(operator.add, (m.times(uniform_value(factor).item()) for m, factor in masses))

    def _once[T: (Array, Sparse)](self, form: ufl.Form, assemble: Callable[[], T]) -> T:
        """Assemble, and cache the result if the form has no coefficients or constants."""
        if form.empty() or form.coefficients() or form.constants():
            return assemble()
        key = (form.signature(), *map(region_of, form.integrals()))
        if key not in self._known:
            self._known[key] = (form, assemble())
        return self._known[key][1]

    def _vector(self, form: ufl.Form, space: fem.FunctionSpace) -> Array:
        vector = la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)
        for part in self._compile(form):
            fem.assemble_vector(vector.array, part)
        vector.scatter_reverse(la.InsertMode.add)
        return np.array(vector.array[: owned_size(space)])

    def _matrix(self, form: ufl.Form) -> Sparse:
        test, trial = (argument.ufl_function_space() for argument in form.arguments())
        if id(form) not in self._row_sums:
            ones = {form.arguments()[1]: ufl.as_ufl(1.0)}
            self._row_sums[id(form)] = (form, _is_diagonal(form) and ufl.replace(form, ones))
        if row_sums := self._row_sums[id(form)][1]:
            return Diagonal(self.mesh.comm, self.vector(row_sums, test))
        if test.dofmap.bs == trial.dofmap.bs == 1:
            rows = self._scalar_rows(form, test, trial)
        else:
            # DOLFINx's own matrices, which are faster, take no blocks that are not square.
            rows = reduce(operator.add, map(_rows_by_petsc, self._compile(form)))
        rows.eliminate_zeros()
        return Sparse.from_rows(self.mesh.comm, rows, owned_size(trial))

    def _scalar_rows(
        self, form: ufl.Form, test: fem.FunctionSpace, trial: fem.FunctionSpace
    ) -> scipy.sparse.csr_array:
        parts = self._compile(form)
        # A sparsity pattern costs as much as the assembly, so forms over one region share it.
        key = (test.ufl_element(), trial.ufl_element(), frozenset(map(region_of, form.integrals())))
        if key not in self._storage:
            pattern = fem.create_sparsity_pattern(parts[0])
            for part in parts[1:]:
                fem.build_sparsity_pattern(pattern, part)
            pattern.finalize()
            self._storage[key] = la.matrix_csr(pattern)
        storage = self._storage[key]
        storage.set_value(0.0)
        for part in parts:
            fem.assemble_matrix(storage, part)
        storage.scatter_reverse()
        pointers = petsc_indices(storage.indptr[: owned_size(test) + 1].copy())
        numbers = petsc_indices(global_numbers(storage.index_map(1), 1))
        end = pointers[-1]
        entries = (storage.data[:end].copy(), numbers.take(storage.indices[:end]), pointers)
        return scipy.sparse.csr_array(entries, shape=(owned_size(test), global_size(trial)))

    def release_storage(self) -> None:
        """Free what only repeated assembly of matrices needs."""
        self._storage.clear()
        self._known.clear()

    def evaluate(self, expression: Any, points: Array, cells: Indices) -> Array:
        """Values at reference points, with shape (cells, points, components, argument's dofs)."""
        size = int(np.prod(expression.ufl_shape))
        arguments = extract_arguments(expression)
        width = arguments[0].ufl_function_space().element.space_dimension if arguments else 1
        shape = (len(cells), len(points), size, width)
        if is_uniform(expression):
            return np.broadcast_to(uniform_value(expression).reshape(size, 1), shape)
        if isinstance(expression, fem.Function):
            # Read off, since evaluation would turn an infinite bound into NaN at its neighbours.
            parts = [
                p
                for p in components(expression.function_space)
                if p and np.array_equal(p.points, points)
            ]
            if len(parts) == size:
                values = [expression.x.array[part.cell_dofs[cells]] for part in parts]
                return np.stack(values, axis=-1).reshape(shape)
        compiled = self._compiler.expression(expression, points)
        return np.asarray(compiled.eval(self.mesh, cells)).reshape(shape)

    def _compile(self, form: ufl.Form) -> list[fem.Form]:
        if id(form) not in self._compiled:
            parts = (part for own in _by_tags(form) for part in with_one_point_rules_apart(own))
            self._compiled[id(form)] = (form, list(map(self._compiler.form, parts)))
        return self._compiled[id(form)][1]


def _rows_by_petsc(form: fem.Form) -> scipy.sparse.csr_array:
    mat = assemble_petsc_matrix(form)
    mat.assemble()
    rows = Sparse(mat).rows()
    mat.destroy()  # It is on the mesh's communicator, which no clean-up reaches.
    return rows


def _as_mass_matrices(form: ufl.Form) -> list[tuple[Any, ufl.Form]]:
    """The form as a sum of numbers times plain mass forms, or nothing if it is no such sum."""
    test, trial = form.arguments()
    if test.ufl_shape or trial.ufl_shape or extract_type(form, ufl.classes.Grad):
        return []
    terms, one = [], ufl.as_ufl(1.0)
    for integral in form.integrals():
        factor = ufl.replace(integral.integrand(), {test: one, trial: one})
        if integral.integral_type() == "interior_facet" or not is_uniform(factor):
            return []
        mass = ufl.Form([integral.reconstruct(integrand=test * trial)])
        terms.append((factor, without_needless_points(mass)))
    return terms


def _is_diagonal(form: ufl.Form) -> bool:
    """Whether it is a mass matrix whose rule meets one basis function at each point."""
    test, trial = (argument.ufl_element() for argument in form.arguments())
    if test != trial or test.reference_value_shape or test.is_mixed or test.is_quadrature:
        return False
    is_lagrange = not test.is_real and test.element_family == basix.ElementFamily.P
    is_nodal = test.degree == 1 and not test.discontinuous
    return is_lagrange and all(
        integral.integral_type() in ("cell", "exterior_facet")
        and (test.degree == 0 or (is_nodal and integral.metadata() == VERTEX_RULE))
        and not any(map(extract_arguments, extract_type(integral, ufl.classes.Grad)))
        for integral in form.integrals()
    )


def region_of(integral: ufl.Integral | ufl.Measure) -> tuple[Any, ...]:
    """A key that is equal for integrals over the same region."""
    region = integral.subdomain_id()
    tags = None if region == "everywhere" else id(integral.subdomain_data())
    return integral.integral_type(), region, tags


def _by_tags(form: ufl.Form) -> list[ufl.Form]:
    """The form in parts, each with one set of tags per kind of integral, as DOLFINx requires.

    DOLFINx also reads the tags off the first integral alone, so every integral gets them.
    """
    tags: dict[str, list[Any]] = defaultdict(list)
    for integral in form.integrals():
        known, data = tags[integral.integral_type()], integral.subdomain_data()
        if integral.subdomain_id() != "everywhere" and not any(data is other for other in known):
            known.append(data)
    parts: dict[int, list[ufl.Integral]] = defaultdict(list)
    for integral in form.integrals():
        known = tags[integral.integral_type()] or [None]
        index = next((i for i, data in enumerate(known) if data is integral.subdomain_data()), 0)
        parts[index].append(integral.reconstruct(subdomain_data=known[index]))
    return [ufl.Form(integrals) for integrals in parts.values()]
