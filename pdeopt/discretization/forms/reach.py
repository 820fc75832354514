"""The dofs that an integral over facets contains only through a gradient."""

from collections.abc import Collection, Iterable

import numpy as np
import ufl
from dolfinx import fem

from pdeopt.discretization.forms.assembly import Assembler
from pdeopt.discretization.spaces import numbering
from pdeopt.model.expressions import derivative_of, expanded
from pdeopt.parallel import Mask, largest

_ROUNDING = 1e-10


def felt_through_gradient(
    assembler: Assembler,
    control: fem.Function,
    forms: Iterable[ufl.Form],
    unknowns: Collection[fem.Function],
) -> Mask:
    """The owned dofs on which the control's gradient in these integrals depends. Collective.

    The whole gradient depends on the dofs beside a facet too, and its tangential part does not. So
    the integrals are differentiated by that gradient, at a point that is in no way special.
    """
    space, comm = control.function_space, assembler.mesh.comm
    is_felt = np.zeros(numbering.owned_size(space), bool)
    gradient, random = ufl.classes.Grad(control), np.random.default_rng(comm.rank)

    def arbitrary(own: fem.FunctionSpace) -> fem.Function:
        return numbering.write(fem.Function(own), 1 + random.random(numbering.owned_size(own)))

    for integral in (integral for form in forms for integral in form.integrals()):
        is_on_facets = integral.integral_type().endswith("facet")
        if is_on_facets and gradient in ufl.algorithms.extract_type(integral, ufl.classes.Grad):
            form, stand_in = ufl.Form([integral]), arbitrary(space)
            values = {f: arbitrary(f.ufl_function_space()) for f in (*unknowns, *form.arguments())}
            form = expanded(ufl.replace(ufl.replace(form, {gradient: ufl.grad(stand_in)}), values))
            slopes = assembler.vector(derivative_of(form, stand_in, ufl.TestFunction(space)), space)
            is_felt |= ~(np.abs(slopes) <= _ROUNDING * largest(comm, slopes[np.isfinite(slopes)]))
    return is_felt
