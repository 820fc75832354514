"""Adaptive against uniform refinement on the L-shaped domain, whose solution is known.

python -m benchmarks.adaptivity

The error combines that of the state in H¹, of the control in L², and of the adjoint in H¹. With a
state bound the adjoint counts in L², since its discrete multiplier converges only weakly.
"""

from functools import partial

import numpy as np
import ufl
from dolfinx import fem

import pdeopt
from benchmarks.timing import say, timed
from problems import corner_singularity


def size_and_error(result, bounded):
    domain = result.problem.domain
    exact = corner_singularity.exact(domain, bounded)
    y, u, p = (getattr(result, name) - exact[name] for name in ("state", "control", "adjoint"))
    parts = [y, ufl.grad(y), u, p, *[ufl.grad(p)] * (bounded == "control")]
    square = sum(ufl.inner(part, part) for part in parts) * domain.dx(degree=6)
    error = np.sqrt(domain.mesh.comm.allreduce(fem.assemble_scalar(fem.form(square))))
    return result.state.function_space.dofmap.index_map.size_global, error


def main():
    for bounded in ("control", "state"):
        build, coarsest = partial(corner_singularity.build, bounded=bounded), pdeopt.l_shape(4)
        pdeopt.solve_adaptive(build, coarsest, 2)  # Compiles the forms.
        runs, curves = (
            {
                "uniform": partial(pdeopt.solve_nested, build, coarsest, 6),
                "adaptive": partial(pdeopt.solve_adaptive, build, coarsest, max_dofs=45_000),
            },
            {},
        )
        for name, run in runs.items():
            result, seconds = timed(run)
            levels = [*result.levels, result]
            nodes, errors = curves[name] = np.transpose(
                [size_and_error(r, bounded) for r in levels]
            )
            fine = nodes > 3000
            order = -np.polyfit(np.log(nodes[fine]), np.log(errors[fine]), 1)[0]
            say(
                f"{bounded} bound, {name}: error {errors[-1]:.2e} at {nodes[-1]:,.0f} nodes, "
                f"order {order:.2f}, {seconds:.1f} s, steps {[r.iterations for r in levels]}"
            )
        (nodes, errors), uniform = curves["adaptive"], curves["uniform"][:, -1]
        enough = nodes[errors <= uniform[1]][0]
        say(f"The uniform error is reached at {enough:,.0f} nodes, or {enough / uniform[0]:.0%}.")


if __name__ == "__main__":
    main()
