"""What the forms tell about a problem's matrices. The choice of solvers depends on nothing else."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from graphlib import TopologicalSorter
from math import inf
from typing import Literal

import numpy as np
import scipy.sparse.csgraph

from pdeopt.linalg.multigrid.prolongations import Hierarchy
from pdeopt.linalg.sparse import Sparse
from pdeopt.parallel import Array, Indices

type Orders = Mapping[tuple[str, str], int]
"""For each pair of fields that meet in a term, the most derivatives that the two bear together."""


def _unknown[T]() -> T:  # type: ignore[type-var]
    raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class Field:
    """A state, a part of a mixed state, or a control.

    Attributes:
        block: The block of unknowns that holds it. That is its name too, unless it is a part.
        size: Its dofs in one time step.
        components: Those of one node.
        nodes: The same for all fields that have their dofs in the same places.
        is_steady: Whether it has one value for all time steps.
        hierarchy, places, mass, lumped_mass: These make what the inverses need, when they do.
            `places` are those of its dofs in the block.
    """

    name: str
    block: str
    size: int
    space: Literal["H1", "HDiv", "HCurl", "L2", "real"] = "H1"
    is_vector: bool = False
    components: int = 1
    nodes: Hashable = None
    is_steady: bool = False
    hierarchy: Callable[[], Hierarchy] = Hierarchy
    places: Callable[[], Indices] = _unknown
    mass: Callable[[], Sparse] = _unknown
    lumped_mass: Callable[[], Array] = _unknown


@dataclass(frozen=True, kw_only=True)
class Structure:
    """A problem's fields, the graph of their couplings, and the machine.

    Attributes:
        dimension: Of the mesh, or None if there is none.
        adjoints: For each block of the state, that of its adjoint, if there are controls.
        equation: The orders of the equations' derivatives. An equation has its field's name.
        hessian: The orders of the Lagrangian's second derivatives, with barriers and penalties.
        multipliers: The blocks that exact pointwise constraints may add to Newton's matrix.
        border: Those that integral constraints may add, each with its number of rows.
        stiff_width: The most values at a point that a penalty or a barrier ties together.
        conditioning: An estimate of the reduced Hessian's largest eigenvalue over the cost's.
        is_equation_reused: Whether the descent solves many times with each operator.
        has_unique_state: Whether the controls determine the state.
        has_entries: Whether the matrix is assembled, and not known by its action alone.
        memory: The bytes that all ranks together can take.
    """

    dimension: int | None
    states: Sequence[Field]
    controls: Sequence[Field] = ()
    adjoints: Mapping[str, str] = field(default_factory=dict)
    equation: Orders = field(default_factory=dict)
    hessian: Orders = field(default_factory=dict)
    steps: int = 1
    multipliers: Sequence[str] = ()
    border: Mapping[str, int] = field(default_factory=dict)
    stiff_width: int = 0
    conditioning: float = inf
    is_equation_reused: bool = False
    has_unique_state: bool = True
    has_entries: bool = True
    ranks: int = 1
    memory: float = inf

    def adjoint_of(self, state: Field) -> str:
        """The name of a field's adjoint."""
        return self.adjoints[state.block] + state.name.removeprefix(state.block)

    def groups(self, fields: Sequence[Field]) -> list[list[Field]]:
        """The fields that must be solved for together, in the order of substitution."""
        by_name = {own.name: own for own in fields}
        return [[by_name[name] for name in own] for own in coupled_groups(by_name, self.equation)]

    def block_groups(self) -> dict[tuple[str, ...], list[Field]]:
        """The blocks of the state that must be solved for together, each group with its fields."""
        blocks = {own.name: own.block for own in self.states}
        pairs = {(blocks[i], blocks[j]) for i, j in self.equation if j in blocks}
        groups = coupled_groups(dict.fromkeys(blocks.values()), pairs)
        return {names: [own for own in self.states if own.block in names] for names in groups}

    def as_flow(self, fields: Sequence[Field]) -> tuple[Field, Field] | None:
        """The vector field and its pressure, if these are the two.

        They are if each is in the other's equation with one derivative, as div and grad are.
        """
        if len(fields) != 2:
            return None
        vector, scalar = sorted(fields, key=lambda own: not own.is_vector)
        pairs = ((vector.name, scalar.name), (scalar.name, vector.name))
        is_pair = vector.is_vector and not scalar.is_vector and scalar.components == 1
        is_pair &= vector.space != "HCurl" and scalar.space != "real"
        orders = {self.equation.get(pair) for pair in pairs}
        has_operator = (vector.name, vector.name) in self.equation
        return (vector, scalar) if is_pair and has_operator and orders == {1} else None


def coupled_groups(
    names: Collection[str], pairs: Collection[tuple[str, str]], *, is_mutual: bool = True
) -> list[tuple[str, ...]]:
    """The names that depend on each other, given the pairs (dependent, source).

    No group depends on a later one. Without `is_mutual`, a dependence in one direction is enough.
    """
    graph = np.array([[(name, other) in pairs for other in names] for name in names])
    connection = "strong" if is_mutual else "weak"
    labels = scipy.sparse.csgraph.connected_components(graph, connection=connection)[1]
    order: TopologicalSorter[int] = TopologicalSorter()
    for label, row in zip(labels, graph, strict=True):
        order.add(label, *(other for other in labels[row] if other != label))
    return [
        tuple(name for name, own in zip(names, labels, strict=True) if own == label)
        for label in order.static_order()
    ]
