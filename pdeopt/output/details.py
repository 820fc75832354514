"""The part of a result that is not public."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

from dolfinx import fem
from dolfinx.mesh import Mesh

from pdeopt.discretization.blocks import ADJOINT, CONTROL, STATE, of_kind
from pdeopt.model.constants import value_of
from pdeopt.output.field import Field


@dataclass(frozen=True)
class ConstraintFields:
    """The multiplier and the active set of one of the user's constraints.

    Attributes:
        constraint: The user's object, if the result was not loaded.
        number: For an integral, the values of the two fields, which every rank knows.
    """

    multiplier: Field
    active_set: Field
    constraint: object = None
    number: Sequence[float] | None = None


@dataclass(frozen=True)
class PathPoint:
    """The point of the central path from which a finer mesh goes on. It is not stored."""

    functions: Mapping[str, fem.Function]
    multipliers: Mapping[str, fem.Function]
    penalties: Mapping[str, float]


@dataclass(frozen=True, kw_only=True)
class Details:
    """The fields of a result, and what a solve needs to go on from it.

    Attributes:
        unknowns: By block name.
        multipliers: The densities of the constraints' multipliers by name, for a warm start.
        penalties: The γ of each constraint that was penalized, or the central path's μ.
        seconds: By phase.
        has_state_list, has_control_list: Whether the user gave these as a list.
        constants: The blocks of the controls that are Constants.
        times: The end of each step, or none if the problem is steady. What changes from step to
            step is a `Trajectory`.
    """

    unknowns: Mapping[str, Field]
    constraints: Sequence[ConstraintFields] = ()
    multipliers: Mapping[str, fem.Function] = field(default_factory=dict)
    penalties: Mapping[str, float] = field(default_factory=dict)
    path_point: PathPoint | None = None
    seconds: Mapping[str, float]
    has_state_list: bool = False
    has_control_list: bool = False
    constants: Collection[str] = ()
    times: Sequence[float] = ()

    @property
    def mesh(self) -> Mesh:
        """The mesh that all fields live on."""
        return next(iter(self.unknowns.values())).function.function_space.mesh

    @property
    def functions(self) -> dict[str, fem.Function]:
        """The unknowns' Functions, by block name."""
        return {name: field.function for name, field in self.unknowns.items()}

    def as_given(self, functions: Mapping[str, fem.Function]) -> dict[str, Any]:
        """Functions by block as state, control and adjoint of the kinds that the user gave.

        Collective if a control is a Constant.
        """
        items = {
            name: fem.Constant(self.mesh, value_of(f)) if name in self.constants else f
            for name, f in functions.items()
        }
        grouped = {}
        for kind in (STATE, CONTROL, ADJOINT):
            own = tuple(of_kind(kind, items).values())
            is_list = self.has_control_list if kind == CONTROL else self.has_state_list
            grouped[kind] = (own if is_list else own[0]) if own else None
        return grouped

    def fields(self) -> list[Field]:
        """The unknowns, then each constraint's active set and multiplier."""
        pairs = ((constraint.active_set, constraint.multiplier) for constraint in self.constraints)
        return [*self.unknowns.values(), *chain.from_iterable(pairs)]

    def worth_drawing(self) -> list[Field]:
        """The fields without the adjoint and without the single numbers of integrals."""
        unknowns = of_kind(STATE, self.unknowns) | of_kind(CONTROL, self.unknowns)
        pointwise = [constraint for constraint in self.constraints if constraint.number is None]
        return replace(self, unknowns=unknowns, constraints=pointwise).fields()
