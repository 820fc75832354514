"""Compiling forms and expressions. All is collective."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, jit
from dolfinx.fem.forms import CompiledForm, get_integration_domains
from dolfinx.mesh import Mesh

from pdeopt.discretization.forms.shared_cache import with_shared_cache
from pdeopt.errors import ProblemError
from pdeopt.model.quadrature import without_needless_points
from pdeopt.parallel import Array, count

# By signature and options. They serve every mesh, and looking one up on disk is slow.
_kernels: dict[tuple[str, str], CompiledForm] = {}


class Compiler:
    """Compiles for one mesh, with the user's options."""

    def __init__(
        self, mesh: Mesh, jit_options: Mapping[str, Any], compiler_options: Mapping[str, Any]
    ) -> None:
        self._mesh, self._jit_options = mesh, dict(jit_options)
        self._compiler_options = {"scalar_type": np.float64, **compiler_options}
        self._expressions: dict[tuple[Any, bytes], fem.Expression] = {}

    def expression(self, expression: Any, points: Array) -> fem.Expression:
        """The expression at reference points."""
        if (key := (expression, points.tobytes())) not in self._expressions:
            compiler = partial(fem.Expression, expression, points, comm=self._mesh.comm)
            self._expressions[key] = self._jit(compiler)
        return self._expressions[key]

    def form(self, form: ufl.Form) -> fem.Form:
        """A form that has one set of tags for each kind of integral."""
        comm, options = (
            self._mesh.comm,
            (jit.get_options(self._jit_options), self._compiler_options),
        )
        key = (form.signature(), repr(options))
        if count(comm, key not in _kernels):
            compiled = self._jit(partial(fem.compile_form, comm, without_needless_points(form)))
            _kernels[key] = replace(compiled, ufl_form=None)  # That would keep its mesh alive.
        regions = {}
        for kind, (tags, *_) in form.subdomain_data()[self._mesh.ufl_domain()].items():
            numbers = {i.subdomain_id() for i in form.integrals_by_type(kind)} - {"everywhere"}
            numbers = {n for number in numbers for n in np.atleast_1d(number).tolist()}
            kind = fem.IntegralType[kind]
            regions[kind] = get_integration_domains(kind, tags, sorted(numbers))
        return fem.create_form(
            replace(_kernels[key], ufl_form=form),
            [argument.ufl_function_space() for argument in form.arguments()],
            self._mesh,
            regions,
            {function: function for function in form.coefficients()},
            {constant: constant for constant in form.constants()},
        )

    def _jit[T](self, compiler: Callable[..., T]) -> T:
        """DOLFINx fails on every rank if compiling fails on one."""
        # FFCx would wait just as long for the entry of a job that is long dead.
        impatient = {"timeout": 1} if self._mesh.comm.rank == 0 else {}

        def attempt(options: Mapping[str, Any]) -> T:
            return compiler(
                jit_options=dict(options),
                form_compiler_options=dict(self._compiler_options),
            )

        try:
            return with_shared_cache(self._mesh.comm, attempt, {**impatient, **self._jit_options})
        except Exception as error:
            raise ProblemError(
                f"A form or an expression could not be compiled: {error!r}. "
                "Check the form, the C compiler, and that the cache folder can be written to."
            ) from error
