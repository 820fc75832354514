"""Compiling and assembling forms and expressions on one mesh."""

import operator
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix as assemble_petsc_matrix
from dolfinx.mesh import Mesh

from pdeopt.discretization.compiling import past_stale_cache
from pdeopt.discretization.spaces import components, global_numbers, global_size, owned_size
from pdeopt.errors import ProblemError
from pdeopt.linalg.sparse import Sparse, petsc_indices
from pdeopt.model.expressions import is_uniform, uniform_value
from pdeopt.model.quadrature import without_needless_points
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
        self._jit_options = jit_options or {}
        self._compiler_options = form_compiler_options or {}
        self._compiled: dict[int, tuple[ufl.Form, list[fem.Form]]] = {}
        self._storage: dict[Any, la.MatrixCSR] = {}

    def scalar(self, form: ufl.Form) -> float:
        """The value of a functional."""
        return total(self.mesh.comm, [fem.assemble_scalar(part) for part in self._compile(form)])

    def vector(self, form: ufl.Form, space: fem.FunctionSpace) -> Array:
        """The owned entries of a linear form on `space`."""
        vector = la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)
        for part in self._compile(form):
            fem.assemble_vector(vector.array, part)
        vector.scatter_reverse(la.InsertMode.add)
        return np.array(vector.array[: owned_size(space)])

    def matrix(self, form: ufl.Form) -> Sparse:
        """The matrix of a bilinear form that is not empty, without its zero entries."""
        test, trial = (argument.ufl_function_space() for argument in form.arguments())
        if test.dofmap.bs == trial.dofmap.bs == 1:
            rows = self._scalar_rows(form, test, trial)
        else:
            # DOLFINx's own matrices, which are faster, take no blocks that are not square.
            parts = [Sparse(assemble_petsc_matrix(part)) for part in self._compile(form)]
            for part in parts:
                part.mat.assemble()
            rows = reduce(operator.add, (part.rows() for part in parts))
        rows.eliminate_zeros()
        return Sparse.from_rows(self.mesh.comm, rows, owned_size(trial))

    def _scalar_rows(
        self, form: ufl.Form, test: fem.FunctionSpace, trial: fem.FunctionSpace
    ) -> scipy.sparse.csr_array:
        parts = self._compile(form)
        # A sparsity pattern costs as much as the assembly, so forms over one region share it.
        key = (id(test), id(trial), frozenset(map(region_of, form.integrals())))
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
        local = storage.to_scipy()
        columns = global_numbers(storage.index_map(1), 1)[local.indices]
        entries = (local.data.copy(), petsc_indices(columns), petsc_indices(local.indptr).copy())
        return scipy.sparse.csr_array(entries, shape=(owned_size(test), global_size(trial)))

    def release_storage(self) -> None:
        """Free what only repeated assembly of matrices needs."""
        self._storage.clear()

    def evaluate(self, expression: Any, points: Array, cells: Indices) -> Array:
        """Values at reference points, with shape (cells, points, components, argument's dofs)."""
        size = int(np.prod(expression.ufl_shape))
        arguments = ufl.algorithms.extract_arguments(expression)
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
        compiled = self._jit(partial(fem.Expression, expression, points, comm=self.mesh.comm))
        return np.asarray(compiled.eval(self.mesh, cells)).reshape(shape)

    def _compile(self, form: ufl.Form) -> list[fem.Form]:
        if id(form) not in self._compiled:
            pieces = _by_tags(without_needless_points(form))
            parts = [self._jit(partial(fem.form, piece)) for piece in pieces]
            self._compiled[id(form)] = (form, parts)
        return self._compiled[id(form)][1]

    def _jit[T](self, compiler: Callable[..., T]) -> T:
        """DOLFINx fails on every rank if compiling fails on one."""
        # Compiling anew is quicker than waiting for a job that may be dead.
        impatient = {"timeout": 1} if self.mesh.comm.rank == 0 else {}

        def attempt(preferred: Mapping[str, Any]) -> T:
            return compiler(
                jit_options={**impatient, **self._jit_options, **preferred},
                form_compiler_options=dict(self._compiler_options),
            )

        try:
            return past_stale_cache(self.mesh.comm, attempt)
        except Exception as error:
            raise ProblemError(
                f"A form or an expression could not be compiled: {error!r}. "
                "Check the form, the C compiler, and that the cache folder can be written to."
            ) from error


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
