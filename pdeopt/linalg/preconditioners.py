"""The trees of inverses that precondition GMRES: eliminations around multigrid cycles."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

from pdeopt.linalg.factorization.mumps import FactorSettings
from pdeopt.linalg.inverses.bordered import Bordered
from pdeopt.linalg.inverses.factors import Factors
from pdeopt.linalg.inverses.inverse import Inverse
from pdeopt.linalg.inverses.petsc import PetscPreconditioner
from pdeopt.linalg.inverses.pressure import PressureComplement
from pdeopt.linalg.inverses.reordered import Reordered
from pdeopt.linalg.inverses.schur import Lumping, SchurComplement
from pdeopt.linalg.inverses.splitting import Splitting
from pdeopt.linalg.inverses.stokes import Stokes
from pdeopt.linalg.inverses.triangular import BlockTriangular
from pdeopt.linalg.multigrid.coarsening import Coarsening
from pdeopt.linalg.multigrid.cycle import Multigrid
from pdeopt.linalg.multigrid.prolongations import Hierarchy
from pdeopt.linalg.multigrid.smoothers import Smoothing
from pdeopt.linalg.structure import Field, Structure
from pdeopt.parallel import Indices

# A bound on a gradient puts diffusion along its streamlines alone into the Hessian. These follow
# no mesh, so the incomplete factors in 2D need this much fill to solve along them.
_STREAMLINE_FILL = 5


@dataclass(frozen=True)
class Preconditioners:
    """Builds them for one problem, and computes nothing.

    Attributes:
        coarsest, coarsest_in_time: The dofs of a cycle's coarsest level.
        pivot: Makes the inverse of a control's own block.
        is_from_options: Whether PETSc's option `pc_type` replaces the cycle.
    """

    structure: Structure
    prefix: str
    coarsest: int
    coarsest_in_time: int
    pivot: Callable[[Field], Inverse]
    is_from_options: bool

    def treats(self, fields: Sequence[Field]) -> bool:
        """Whether each of these fields is part of a flow, or is in its own equation."""
        structure = self.structure
        return len(fields) == 1 or all(
            structure.as_flow(group) or all((f.name, f.name) in structure.equation for f in group)
            for group in structure.groups(fields)
        )

    def operator(self, fields: Sequence[Field]) -> Inverse:
        """For the operator of these fields in one step."""
        groups = {
            tuple(own.name for own in group): self._group(group)
            for group in self.structure.groups(fields)
        }
        inner = BlockTriangular(groups) if len(groups) > 1 else next(iter(groups.values()))
        return self._split(fields, inner, has_adjoints=False)

    def newton(self, patch_nodes: int = 0) -> Inverse:
        """For the optimality system of one field or a flow, or for any equation without a control.

        Args:
            patch_nodes: As for `Smoothing`.
        """
        structure, fields = self.structure, self.structure.states
        flow, border = structure.as_flow(fields), list(structure.border)
        if len(fields) > 1 and not flow:
            return Bordered(border, self.operator(fields)) if border else self.operator(fields)
        if flow:
            inner = self._flow(*flow, self._pair, self._eliminating)
        else:
            inner = self._eliminating(fields[0], patch_nodes=patch_nodes)
        inner = self._split(fields, inner, has_adjoints=bool(structure.adjoints))
        return Reordered(structure.adjoints, inner) if structure.adjoints else inner

    def _eliminating(
        self, state: Field, *, patch_nodes: int = 0, has_pressure: bool = False
    ) -> Inverse:
        """A cycle for the field and its adjoint, within the elimination of all other blocks."""
        structure, names = self.structure, self._pair(state)
        smoothing = self._smoothing(state, has_pressure=has_pressure)
        smoothing = replace(smoothing, patch_nodes=patch_nodes, steps=structure.steps)
        if structure.hessian.get((state.name, state.name), 0) > 1 and structure.dimension == 2:
            smoothing = replace(smoothing, collective_fill=_STREAMLINE_FILL)
        # `Bordered` costs a cycle for each dense row, and in time each step may have its own.
        in_time = structure.steps > 1
        inner = self._cycle(state, names, smoothing, tuple(structure.border) if in_time else ())

        for name in reversed(structure.multipliers):
            inner = SchurComplement(name, inner)
        # In time, a lumped control keeps the steps' blocks shared.
        compliance = None if in_time else partial(smoothing.compliance, name=state.name)
        for control in reversed([u for u in structure.controls if u.space != "real"]):
            lumping = Lumping(names[0], names[1], state.components, compliance)
            inner = SchurComplement(control.name, inner, self.pivot(control), lumping)
        dense = [u.name for u in structure.controls if u.space == "real"]
        dense += [] if in_time else structure.border
        return Bordered(dense, inner) if dense else inner

    def _group(self, fields: Sequence[Field]) -> Inverse:
        """For fields that depend on each other."""
        if flow := self.structure.as_flow(fields):
            return self._flow(*flow, lambda own: [own.name], self._alone)
        if len(fields) == 1:
            return self._alone(fields[0])
        if len({own.nodes for own in fields}) == 1 and len(fields) <= 4:
            return self._cycle(fields[0], [own.name for own in fields], self._smoothing(fields[0]))
        return BlockTriangular({(own.name,): self._alone(own) for own in fields})

    def _flow(
        self,
        vector: Field,
        pressure: Field,
        names: Callable[[Field], list[str]],
        elliptic: Callable[..., Inverse],
    ) -> Inverse:
        """`names` gives a field's blocks, and `elliptic` the inverse for the elliptic field."""
        if pressure.space != "H1":
            pressure = replace(pressure, hierarchy=Hierarchy)
        if vector.space == "HDiv" or not self.structure.equation[vector.name, vector.name]:
            # Darcy's law: the flux has a mass matrix, and eliminating it leaves a Laplacian.
            inner = elliptic(pressure)
            for name in reversed(names(vector)):
                inner = SchurComplement(name, inner, is_lumped=False)
            return inner

        def complement() -> PressureComplement:
            # A pressure with diffusion of its own, as in a porous solid, is no longer like a mass.
            diffuses = self.structure.equation.get((pressure.name, pressure.name), 0) > 1
            viscous = (
                self._alone(pressure)
                if diffuses
                else self._smoothing(pressure).incomplete_factors()
            )
            return PressureComplement(pressure.name, masses, viscous, self._alone(pressure))

        masses = cache(lambda: (vector.lumped_mass(), pressure.mass()))
        pressures = dict(zip(names(vector), names(pressure), strict=True))
        local = [u.name for u in self.structure.controls if u.space != "real"]
        return Stokes(pressures, complement, local, elliptic(vector, has_pressure=True))

    def _alone(self, field: Field, *, has_pressure: bool = False) -> Inverse:
        return self._cycle(field, [field.name], self._smoothing(field, has_pressure=has_pressure))

    def _smoothing(self, field: Field, *, has_pressure: bool = False) -> Smoothing:
        # Without fill, the factors of an elasticity matrix amplify some errors. If a pressure bears
        # the changes of volume, the operator is as benign as a Laplacian.
        fill = int(field.components > 1 and not has_pressure)
        return Smoothing(
            prefix=f"{self.prefix}mg_levels_",
            fill=fill,
            collective_fill=fill,
            is_shifted=field.components > 1,
            dimension=self.structure.dimension or 3,
        )

    def _cycle(
        self, field: Field, names: Sequence[str], smoothing: Smoothing, border: tuple[str, ...] = ()
    ) -> Inverse:
        in_time = smoothing.steps > 1
        if self.is_from_options and not in_time:
            return PetscPreconditioner("the preconditioner of the PETSc options", self.prefix)
        size = self.coarsest_in_time if in_time else self.coarsest
        coarsening = Coarsening(names, field.hierarchy, size, self.prefix, smoothing.steps)
        settings = FactorSettings(
            f"{self.prefix}mg_coarse_", smoothing.dimension + in_time, True, is_reused=True
        )
        # The coarsest levels in time, where state and adjoint are coupled most, limit the rate.
        return Multigrid(coarsening, smoothing, Factors(settings), border, 0.02 * in_time)

    def _pair(self, field: Field) -> list[str]:
        structure = self.structure
        return [field.name, structure.adjoint_of(field)] if structure.adjoints else [field.name]

    def _split(self, fields: Sequence[Field], inner: Inverse, *, has_adjoints: bool) -> Inverse:
        parts: dict[str, dict[str, Callable[[], Indices]]] = {}
        for own in (own for own in fields if own.name != own.block):
            parts.setdefault(own.block, {})[own.name] = own.places
            if has_adjoints:
                block = self.structure.adjoints[own.block]
                parts.setdefault(block, {})[self.structure.adjoint_of(own)] = own.places
        return Splitting(parts, inner) if parts else inner
