"""A Function with the values of all time steps."""

import numpy as np
from dolfinx import fem

from pdeopt.discretization.spaces import numbering
from pdeopt.discretization.spaces.transfer import Transfers
from pdeopt.domain.domain import Domain
from pdeopt.linalg.space_time.matrix import by_step
from pdeopt.parallel import Array


class Trajectory(fem.Function):
    """As a Function it is the last step, so whatever takes a Function takes it too.

    Making one is collective.

    Args:
        owned: This rank's values, one step after the other.
        times: The time that each step's values belong to.

    Attributes:
        values: A row for each step, with the ghosts.
        numbers: In a real space, all values of each step, on every rank.
    """

    def __init__(
        self, space: fem.FunctionSpace, owned: Array, times: Array, name: str = "f"
    ) -> None:
        super().__init__(space, name=name)
        self.times, self.values = times, np.empty((len(times), len(self.x.array)))
        parts = by_step(owned, len(times))
        for row, part in zip(self.values, parts, strict=True):
            row[:] = numbering.write(self, part).x.array
        is_real = space.ufl_element().is_real
        self.numbers = np.hstack(space.mesh.comm.allgather(parts)) if is_real else None


def holding(
    space: fem.FunctionSpace, owned: Array, times: Array | None, name: str = "f"
) -> fem.Function:
    """A new Function with these values: a `Trajectory` if they have times. Collective."""
    if times is None:
        return numbering.write(fem.Function(space, name=name), owned)
    return Trajectory(space, owned, times, name)


def at_step(function: fem.Function, step: int) -> fem.Function:
    """A copy with that step's values, or a steady Function itself. Not collective."""
    if not isinstance(function, Trajectory):
        return function
    # A copy shares the original's communicators, of which MPI has too few for a long trajectory.
    copy = function.copy()
    copy.x.array[:], copy.name = function.values[step], function.name
    return copy


def carried(
    source: fem.Function,
    domain: Domain,
    space: fem.FunctionSpace,
    times: Array | None,
    transfers: Transfers,
    *,
    extrapolate: bool = True,
) -> Array:
    """The owned values at these times, linear between the source's own. Collective.

    The source lives on the domain or on a coarser level of it. Without times, its last step counts.
    """
    if times is None:
        return transfers.carry(source, domain, space)
    if not isinstance(source, Trajectory) or len(source.times) == 1:
        return np.tile(transfers.carry(source, domain, space), len(times))
    steps = range(len(source.times))
    values = np.array([transfers.carry(at_step(source, k), domain, space) for k in steps])
    if np.array_equal(times, source.times):
        return values.ravel()
    before = np.clip(np.searchsorted(source.times, times) - 1, 0, len(steps) - 2)
    shares = (times - source.times[before]) / np.diff(source.times)[before]
    shares = np.clip(shares, -extrapolate, 1 + extrapolate)
    pairs = zip(before, shares, strict=True)
    return np.concatenate([(1 - share) * values[k] + share * values[k + 1] for k, share in pairs])
