"""Equations that leave a constant or a rigid motion free. All is collective.

A free motion is part of the problem if the objective or a constraint sees it. If nothing does, it
lies in the kernel of Newton's matrix, and a pin makes that regular: a diagonal entry at one dof.
The residual has no pins, so the solution is that of the problem as written, and they carry no
force. The equation alone needs pins for all its free motions, which then stay where they are.

In time, the motions are those that are free in every step, such as a pressure's constant. A field
with a rate has none, since the first step sees it.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np

from pdeopt.discretization.forms.masses import basis_masses
from pdeopt.discretization.spaces.motions import centred
from pdeopt.discretization.systems.constant_steps import ConstantSteps
from pdeopt.discretization.systems.field_units import FieldUnits
from pdeopt.discretization.systems.motions import ROUNDING, Motions, Rows
from pdeopt.discretization.unknowns import Unknowns
from pdeopt.errors import ProblemError
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.space_time.matrix import by_step
from pdeopt.linalg.sparse import Diagonal, Sparse
from pdeopt.linalg.structure import coupled_groups
from pdeopt.model.problem import is_linear_quadratic
from pdeopt.parallel import count, largest, mean

type Group = tuple[str, ...]


class Kernel:
    """What the state equation leaves free.

    Args:
        rows: For each block of the state, the block that holds its equation.

    Attributes:
        newton_pins: To be added to the Jacobian.
        equation_pins, step_pins: They make the equation's derivative regular: whole, or in a step.
        is_singular: Whether the equation has no unique solution even with the `newton_pins`.
        needs_balance: Whether it has a solution only for controls that balance its loads.
    """

    def __init__(self, unknowns: Unknowns, rows: Mapping[str, str]) -> None:
        self._unknowns, self._rows, self._comm = unknowns, rows, unknowns.domain.mesh.comm
        step = unknowns.step
        self._free = {name: ~mask for name, mask in step.fixed.items()}
        for state, row in rows.items():
            self._free |= dict.fromkeys(
                (state, row), self._free[state] & ~step.controlled_dofs[state]
            )
        self._rigid = {y: Motions.rigid(y, step.states[y], ~self._free[y]) for y in rows}
        # The kernels of the equation and of its transpose, by group of states.
        self._kernels: dict[Group, tuple[Motions, Motions]] = {}
        self._undetermined: list[Motions] = []
        self.newton_pins, self.equation_pins, self.step_pins = (BlockMatrix() for _ in range(3))
        self.is_singular = self.needs_balance = False

    def __bool__(self) -> bool:
        kernels = [motions for pair in self._kernels.values() for motions in pair]
        return any(map(len, kernels or self._rigid.values()))

    def narrow(self, jacobian: BlockMatrix) -> None:
        """Keep what lies in the kernel of the equation's derivative in this matrix."""
        if not self:
            return
        if not self._kernels:
            self._steps = ConstantSteps(self._unknowns)
            pairs = {(y, j) for y, row in self._rows.items() for i, j in jacobian if i == row}
            # Mutually dependent states are solved for together. Any connected ones share motions.
            self._solved = coupled_groups(self._rows, pairs)
            self._connected = coupled_groups(self._rows, pairs, is_mutual=False)
        for matrix in self._steps.first_and_summed(jacobian):
            if not self._kernels:
                self._units = FieldUnits(self._unknowns.step.fields, self._rows, matrix)
                for group in (*self._solved, *self._connected):
                    motions = Motions.joined([self._rigid[state] for state in group])
                    self._kernels[group] = (motions, motions.renamed(self._rows))
            self._jacobian = self._units.scaled(matrix)
            for group, (right, left) in self._kernels.items():
                rows = [self._rows[state] for state in group]
                self._kernels[group] = (
                    right.in_kernel_of(self._rows_of(rows, group)),
                    left.in_kernel_of(self._rows_of(group, rows, transposed=True)),
                )

    def pin(
        self, jacobian: BlockMatrix, residual: BlockVector, others: Sequence[Mapping[str, Sparse]]
    ) -> None:
        """Make the pins, and refuse loads that nothing can balance.

        Args:
            jacobian, residual: Of the whole system, at a point that is in no way special.
            others: The constraints' derivatives.
        """
        steps, units, controls = self._steps, self._units, self._unknowns.controls
        jacobian, residual = self._with_boundary_values(
            steps.summed(jacobian), steps.mean(residual)
        )
        self._jacobian, residual = units.scaled(jacobian), units.scaled_residual(residual)
        constraints: list[Rows] = [
            (
                {y: g.scaled(right=units.right.get(y)) for y, g in own.items() if y in self._rows},
                1.0,
            )
            for own in map(steps.summed_columns, others)
        ]
        for group in self._connected:
            singular = [max(self._kernels[own], key=len) for own in self._solved if own[0] in group]
            if not (defect := sum(map(len, singular))):
                continue
            (right, left), rows = self._kernels[group], [self._rows[state] for state in group]
            unseen = right.in_kernel_of([*self._rows_of(self._free, group), *constraints])
            loads = self._rows_of(controls, rows, transposed=True) if controls else constraints
            unloaded = left.in_kernel_of(loads)
            self._check_balance(group, unloaded, residual.times({r: self._free[r] for r in rows}))
            unseen = unseen.orthogonal_to(residual) if controls else unseen
            self._undetermined += [unseen, unloaded] if controls else [unseen]

            pins = sum(map(self._pins, singular), BlockMatrix())
            self.equation_pins += pins
            self.needs_balance |= len(unloaded) < defect
            if not controls:
                self.newton_pins += self._pins(max(unseen, unloaded, key=len))
            elif len(unseen) == len(unloaded) == defect:
                self.newton_pins += pins + pins.T
            else:
                self.is_singular = True
                self.newton_pins += {(y, y): own for (_, y), own in self._pins(unseen).items()}
                self.newton_pins += {
                    (p, p): b.times(-1) for (p, _), b in self._pins(unloaded).items()
                }
        _, self.newton_pins = steps.shared_out(units.scaled(self.newton_pins, -1))
        self.step_pins, self.equation_pins = steps.shared_out(units.scaled(self.equation_pins, -1))

    def normalized(self, x: BlockVector) -> BlockVector:
        """x with a mean of zero in what nothing determines, in each step."""
        unknowns, steps = self._unknowns, self._unknowns.axis.steps
        for motions in filter(len, self._undetermined):
            spaces = {name: unknowns.functions[name].function_space for name in motions.layout}
            masses = motions.flat(
                {n: basis_masses(unknowns.assembler, V) for n, V in spaces.items()}
            )
            factors = motions.flat({name: self._units.right.get(name, 1.0) for name in spaces})
            values = np.hstack([by_step(x[name], steps) for name in spaces]) / factors
            parts = [motions.layout.like(factors * motions.removed_from(v, masses)) for v in values]
            x = x.replacing({name: np.concatenate([own[name] for own in parts]) for name in spaces})
        return x

    def _with_boundary_values(
        self, jacobian: BlockMatrix, residual: BlockVector
    ) -> tuple[BlockMatrix, BlockVector]:
        """With the values of Dirichlet control substituted, since their net flux is a load."""
        loads, changes, step = BlockMatrix(), BlockVector(), self._unknowns.step
        for state, own in self._rows.items():
            if not step.controlled[state]:
                continue
            is_set = step.controlled_dofs[state]
            inverse = is_set / np.where(is_set, -jacobian[own, state].diagonal, 1.0)
            for row in (row for row in self._rows.values() if (row, state) in jacobian):
                lifting = jacobian[row, state].scaled(right=inverse)
                changes += {row: lifting @ residual[own]}
                controls = (u for u in step.controls if (own, u) in jacobian)
                loads += {(row, u): lifting @ jacobian[own, u] for u in controls}
        return jacobian + loads, residual + changes

    def _pins(self, motions: Motions) -> BlockMatrix:
        """The pins that hold the motions, in the equations' derivatives by their own states."""
        states = {name: state for state, row in self._rows.items() for name in (state, row)}
        preference = {}
        for name in motions.layout if len(motions) else ():
            x = centred(self._unknowns.states[states[name]].function_space)
            preference[name] = 1 + 1e-3 * (x @ np.sqrt([0.5, 0.3, 0.2]))  # The same on any ranks.
        pins = BlockMatrix()
        for name, pinned in motions.pinned_dofs(preference).items():
            if count(self._comm, pinned):
                key = (self._rows[states[name]], states[name])
                pins[key] = Diagonal(self._comm, pinned * self._stiffness(*key))
        return pins

    def _stiffness(self, row: str, state: str) -> np.ndarray:
        """The operator's diagonal, or for a pressure about that of its Schur complement."""
        norms = sum(block.row_norms for block in self._jacobian.part([row], self._rows).values())
        operators = filter(None, (self._jacobian.get((r, y)) for y, r in self._rows.items()))
        diagonals = (np.abs(operator.diagonal) for operator in operators)
        typical = max((mean(self._comm, d[d > 0]) for d in diagonals), default=0.0) or 1.0
        own = self._jacobian.get((row, state))
        return np.maximum(np.abs(own.diagonal) if own else 0.0, 0.1 * np.square(norms) / typical)

    def _check_balance(self, group: Group, unloaded: Motions, load: BlockVector) -> None:
        if len(unloaded.orthogonal_to(load)) < len(unloaded):
            factors = unloaded.flat({row: self._units.left.get(row, 1.0) for row in load})
            size = largest(self._comm, unloaded.basis.T * factors)
            net = np.linalg.norm(unloaded.coefficients(unloaded.flat(load))) / size
            verdict, remedy = "has no solution", "or add a Dirichlet condition"
            if not is_linear_quadratic(self._unknowns.problem):
                verdict += " near the start"
                remedy = "add a Dirichlet condition, or put a better guess into the state"
            raise ProblemError(
                f"The equation {verdict}. It leaves a constant or a rigid motion of the "
                f"{' or the '.join(group)} free, so its loads or fluxes must balance, and they are "
                f"off by {net:.3g}. Balance them, {remedy}."
            )

    def _rows_of(
        self, rows: Iterable[str], columns: Collection[str], *, transposed: bool = False
    ) -> list[Rows]:
        """The null vectors of the Jacobian or of its transpose, in these columns.

        A coupling may have rows of mere rounding errors, as a pressure has at the vertices of a
        quadratic velocity. A state's own operator has none, but may have rows in different units.
        """
        found: list[Rows] = []
        for row in rows:
            part = (
                self._jacobian.part(columns, [row]).T
                if transposed
                else self._jacobian.part([row], columns)
            )
            if blocks := {column: block for (_, column), block in part.items()}:
                own = self._rows.items()
                has_own = any((row, j) in own if transposed else (j, row) in own for j in blocks)
                norms = np.sum([block.row_norms for block in blocks.values()], axis=0)
                noise = 0.0 if has_own else ROUNDING * largest(self._comm, norms)
                found.append((blocks, self._free[row] & (norms > noise)))
        return found
