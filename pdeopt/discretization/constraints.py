"""All constraints of a problem, each with the best way to enforce it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from pdeopt.discretization.pointwise import Sampled, sample
from pdeopt.discretization.unknowns import Unknowns
from pdeopt.errors import ProblemError
from pdeopt.linalg.sparse import Diagonal
from pdeopt.model.problem import Problem
from pdeopt.parallel import Array, Indices, count, mean
from pdeopt.solvers.conditions import Sides
from pdeopt.solvers.constraint import Constraint, Enforcement, Interval


@dataclass(frozen=True)
class _Handles:
    """For each bounded row of a constraint, the one dof of a control in it, and its factor."""

    block: str
    rows: Indices
    dofs: Indices
    factors: Array


class Constraints:
    """Sorts the constraints by how they can be enforced. Creating them is collective.

    Plain bounds on one control, or on the state of an obstacle problem, are merged into a box.
    A control's dof can serve one exact
    constraint only, so mixed bounds are exact if no other constraint has claimed their dofs.

    Attributes:
        sampled: The user's constraints, in their order.
        enforced: What the solver enforces in their place.
    """

    def __init__(self, problem: Problem, unknowns: Unknowns) -> None:
        self.sampled = [
            sample(source, f"constraints[{k}] ({type(source).__name__})", unknowns)
            for k, source in enumerate(problem.constraints)
        ]
        self._unknowns = unknowns
        self._boxes: dict[str, Interval] = {}
        self._boxed: dict[str, tuple[_Handles, Interval]] = {}
        others = []
        for sampled in self.sampled:
            handles = _handles(sampled.rows, unknowns)
            if handles and len(sampled.rows.gradient) == 1:
                self._add_to_box(sampled, handles)
            else:
                others.append((sampled.rows, handles))

        self.enforced = [self._box_constraint(block) for block in self._boxes]
        claimed = {name: np.zeros(len(mass), bool) for name, mass in unknowns.masses.items()}
        claimed |= {name: box.is_bounded for name, box in self._boxes.items()}
        for rows, handles in others:
            exact = handles and not count(rows.comm, claimed[handles.block][handles.dofs])
            if handles and exact:
                claimed[handles.block][handles.dofs] = True
            self.enforced.append(
                replace(rows, enforcement=Enforcement.MULTIPLIER) if exact else rows
            )

    def share(self, sampled: Sampled, amounts: Mapping[str, Array | Sides]) -> Array:
        """A constraint's part of the solver's forces or sides."""
        if sampled.rows.name not in self._boxed:
            return np.asarray(amounts[sampled.rows.name], dtype=float)
        handles, own = self._boxed[sampled.rows.name]
        box, found = self._boxes[handles.block], amounts[_box_name(handles.block)]
        # Where two constraints set the same bound, the multiplier goes to the first.
        binding = np.where(found > 0, own.upper == box.upper, own.lower == box.lower)
        part = np.zeros(len(sampled.rows.weights))
        part[handles.rows] = (found * binding)[handles.dofs] / handles.factors
        return part

    def _add_to_box(self, sampled: Sampled, handles: _Handles) -> None:
        interval = sampled.rows.admissible
        assert isinstance(interval, Interval)
        ends = np.array([interval.lower, interval.upper])[:, handles.rows] / handles.factors
        size = len(self._unknowns.masses[handles.block])
        box = self._boxes.get(
            handles.block, Interval(np.full(size, -np.inf), np.full(size, np.inf))
        )
        lower, upper = box.lower.copy(), box.upper.copy()
        np.maximum.at(lower, handles.dofs, ends.min(axis=0))
        np.minimum.at(upper, handles.dofs, ends.max(axis=0))

        crossing = np.zeros(len(interval.lower))
        crossing[handles.rows] = (lower - upper - 1e-12 * np.minimum(abs(lower), abs(upper)))[
            handles.dofs
        ]
        if count(sampled.rows.comm, crossing > 0):
            amount, place = sampled.worst(crossing)
            raise ProblemError(
                f"The bounds on the {handles.block} are crossed: with {sampled.rows.name}, the "
                f"lower bound exceeds the upper bound by {amount:.3g} at {place}."
            )
        lower = np.minimum(lower, upper)
        own = Interval(
            np.where(lower > box.lower, lower, np.nan), np.where(upper < box.upper, upper, np.nan)
        )
        self._boxes[handles.block] = Interval(lower, upper)
        self._boxed[sampled.rows.name] = (handles, own)

    def _box_constraint(self, block: str) -> Constraint:
        comm, mass = self._unknowns.domain.mesh.comm, self._unknowns.masses[block]
        identity = {block: Diagonal(comm, np.ones(len(mass)))}
        weights = np.where(mass > 0, mass, mean(comm, mass[mass > 0]))
        zeros, box = np.zeros(len(mass)), self._boxes[block]
        return Constraint(comm, _box_name(block), identity, zeros, box, weights, Enforcement.BOX)


def _box_name(block: str) -> str:
    return f"the bounds on the {block}"


def _handles(constraint: Constraint, unknowns: Unknowns) -> _Handles | None:
    """The handles, if each bounded row has a dof of one control to itself. Collective."""
    blocks = [name for name in constraint.gradient if name in unknowns.masses]
    if len(blocks) != 1 or not isinstance(constraint.admissible, Interval):
        return None
    gradient = constraint.gradient[blocks[0]]
    rows = np.flatnonzero(constraint.admissible.is_bounded)
    entries = gradient.rows()[rows]
    first, end = gradient.mat.getOwnershipRangeColumn()
    dofs = entries.indices - first
    is_own = (
        np.all(np.diff(entries.indptr) == 1)
        and np.all((dofs >= 0) & (dofs < end - first))
        and np.bincount(dofs).max(initial=0) <= 1
    )
    return (
        None
        if count(constraint.comm, not is_own)
        else _Handles(blocks[0], rows, dofs, entries.data)
    )
