"""The end of a mesh.

Freeing its communicator runs code of mpi4py that fails while an exception is being raised, as when
one item of `[solve(p) for p in problems]` fails. The process then crashes, or hangs on a lock.
"""

import weakref

from dolfinx.mesh import Mesh


def freed_in_a_finalizer(mesh: Mesh) -> Mesh:
    """Have a finalizer free the mesh, since Python sets a pending exception aside there."""
    # Spaces, functions and measures let go of UFL's mesh last, and that holds DOLFINx's.
    if (symbol := mesh.ufl_domain()) is not None:
        weakref.finalize(symbol, vars(symbol).clear).atexit = False
    return mesh
