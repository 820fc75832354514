"""Which inverse serves which matrix. The sizes that decide it are here, and nothing is computed.

Start at `_Choice.newton` for the optimality system, and at `_Choice.operator` for an equation.
`preconditioners` has the trees that go under GMRES.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import inf

from pdeopt.errors import ProblemError
from pdeopt.linalg.factorization.memory import factor_bytes
from pdeopt.linalg.factorization.mumps import FactorSettings
from pdeopt.linalg.inverses.cached import Cached
from pdeopt.linalg.inverses.factors import Factors
from pdeopt.linalg.inverses.fallback import Fallback
from pdeopt.linalg.inverses.inverse import Inverse
from pdeopt.linalg.inverses.krylov import Krylov
from pdeopt.linalg.inverses.mass import Chebyshev, MassSolver, Shifted
from pdeopt.linalg.inverses.reduced import ReducedKrylov
from pdeopt.linalg.inverses.reordered import Reordered
from pdeopt.linalg.inverses.time_stepping import TimeStepping
from pdeopt.linalg.inverses.triangular import BlockTriangular
from pdeopt.linalg.preconditioners import Preconditioners
from pdeopt.linalg.structure import Field, Structure


@dataclass(frozen=True, kw_only=True)
class Limits:
    """Dofs of the state, for one dimension of space. Those in time count all steps.

    Attributes:
        small, small_flow, small_in_time: Up to these, factoring is faster than the cycle.
        moderate, moderate_in_time: Up to these, it is the better remedy where the cycle is slow.
        most_in_time: Beyond this, factoring space and time together takes too long.
        reused_factors: Up to this, factors that serve dozens of solves are faster than the cycle.
        step_factors: Up to this, so are those of one time step, which serve a whole run.
        kept_factors: The dofs of all steps' factors in memory, which then take about 2 GB.
        patch: Of one patch, so that the cost stays proportional to the number of nodes.
        iterations: Not dofs, but the iterations after which the plain cycle has failed.
    """

    small: float = inf
    small_flow: float = inf
    small_in_time: float
    moderate: float = inf
    moderate_in_time: float = inf
    most_in_time: float = inf
    reused_factors: float = inf
    step_factors: float = inf
    kept_factors: int
    patch: int = 200_000
    iterations: int


LIMITS = {
    1: Limits(small_in_time=200_000, kept_factors=10_000_000, iterations=40),
    2: Limits(
        small=2_500,
        small_flow=5_000,
        small_in_time=2_500,
        moderate=1_200_000,
        moderate_in_time=100_000,
        most_in_time=600_000,
        reused_factors=1_200_000,
        step_factors=1_200_000,
        kept_factors=2_000_000,
        iterations=60,
    ),
    3: Limits(
        small=1_500,
        small_flow=4_000,
        small_in_time=1_500,
        moderate=10_000,
        moderate_in_time=30_000,
        most_in_time=150_000,
        reused_factors=1_500,
        step_factors=40_000,
        kept_factors=200_000,
        patch=10_000,
        iterations=120,
    ),
}
# The dofs of the cycle's coarsest level. In time it is factored with all its steps.
COARSEST, COARSEST_IN_TIME = 1_500, 60
# The iterations after which GMRES has failed, unless it has the plain steady cycle.
_ITERATIONS = 200
# In the controls: the iterations that cost as much as factoring, and those that mean failure.
_REDUCED_ITERATIONS, _MOST_REDUCED_ITERATIONS = 150, 2_000
# Up to this ratio of the reduced Hessian's eigenvalues, conjugate gradients beat the cycle in time.
_WELL_CONDITIONED = 30
# If they take more iterations than this, that ratio was underestimated.
_FEW_ITERATIONS = 25
# Conjugate gradients end within as many iterations as there are controls, however stiff a bound is.
_FEW_CONTROLS = 300
# Each of MUMPS's factors takes 5 of the 2,048 communicators that MPICH has, and a cycle with its
# transpose takes 10. A solve has up to three inverses of the equation, with so many steps each.
_MUMPS_FACTORS = 60
_KRYLOV_BYTES = 1.5e9


@dataclass(frozen=True)
class Inverses:
    """For Newton's matrix, the equation's operator, that of one step, and the controls' cost."""

    newton: Inverse
    equation: BlockTriangular
    step: BlockTriangular
    cost: Inverse


def choose(
    structure: Structure, option: str, prefix: str = "", petsc_options: Collection[str] = ()
) -> Inverses:
    """New inverses for a problem. It is not collective, and the same arguments give the same trees.

    Args:
        option: The value of `linear_solver`.
        prefix: Of the PETSc options.
        petsc_options: The names of those that are set.
    """
    choice = _Choice(structure, option, prefix, petsc_options)
    groups = structure.block_groups().items()
    step = {names: Cached(partial(choice.operator, fields, 0)) for names, fields in groups}
    equation = {names: choice.equation(fields) for names, fields in groups}
    return Inverses(
        choice.newton(), BlockTriangular(equation), BlockTriangular(step), choice.cost()
    )


class _Choice:
    def __init__(
        self, structure: Structure, option: str, prefix: str, petsc_options: Collection[str]
    ) -> None:
        self._structure, self._option, self._prefix = structure, option, prefix
        self._dimension, self._in_time = structure.dimension or 3, structure.steps > 1
        self._limits, self._size = LIMITS[self._dimension], _dofs(structure.states)
        # Without a mesh, nothing says that multigrid will work, so it has to be asked for.
        self._is_direct = option == "direct" or (option == "auto" and not structure.dimension)
        self._is_from_options = self._is_direct and not {"ksp_type", "pc_type"}.isdisjoint(
            petsc_options
        )
        self._preconditioners = Preconditioners(
            structure, prefix, COARSEST, COARSEST_IN_TIME, self._pivot, "pc_type" in petsc_options
        )

    def newton(self) -> Inverse:
        """For the whole optimality system."""
        structure, limits, size = self._structure, self._limits, self._size
        if not structure.has_entries and self._option != "auto":
            raise ProblemError(f"linear_solver={self._option!r} needs the Jacobian's entries.")
        if not structure.has_entries:
            return Krylov(None, 100 * _ITERATIONS, self._prefix)
        if self._in_time:
            return self._newton_in_time()
        is_flow = structure.as_flow(structure.states) is not None
        is_small = size <= (limits.small_flow if is_flow else limits.small)
        if self._is_direct or (self._option == "auto" and is_small and self._newton_fits()):
            return self._newton_factors()
        is_moderate = self._option == "auto" and size <= limits.moderate and self._newton_fits()

        if len(structure.states) == 1:
            cycle = self._gmres(self._preconditioners.newton(), limits.iterations)
            if is_moderate:
                # A fit to timings in 2D, where theory gives √size in the limit.
                return self._or_factors([cycle], patience=max(8.0, 0.5 * size**0.4))
            return self._or_factors([cycle, *self._patches()], 20 if self._dimension < 3 else inf)
        is_one_block = len({own.block for own in structure.states}) == 1
        if not is_flow and is_one_block and not self._preconditioners.treats(structure.states):
            if self._option == "multigrid":
                raise ProblemError(
                    "Multigrid treats a mixed space only if it has a vector field and a pressure, "
                    "or if each field is in its own equation. Use the direct solver."
                )
            return self._newton_factors()
        if is_flow or not structure.controls:
            return self._or_factors([self._gmres(self._preconditioners.newton())])
        if not structure.has_unique_state and is_moderate:
            return self._newton_factors()
        limit = _REDUCED_ITERATIONS if is_moderate else _MOST_REDUCED_ITERATIONS
        return self._or_factors([self._reduced(limit)])

    def equation(self, fields: Sequence[Field]) -> Inverse:
        """For the operator of these fields, over all steps."""
        if self._in_time and not fields[0].is_steady:
            return Cached(partial(self._time_stepping, fields))
        is_reused = self._structure.is_equation_reused or fields[0] not in self._structure.states
        return Cached(
            partial(self.operator, fields, self._limits.reused_factors if is_reused else 0)
        )

    def operator(self, fields: Sequence[Field], reused: float) -> Inverse:
        """For the operator of these fields in one step. Up to `reused` dofs, factors are kept."""
        structure, size, limits = self._structure, _dofs(fields), self._limits
        is_flow = structure.as_flow(fields) is not None
        settings = replace(self._settings(fields), is_reused=bool(reused))
        small = max(reused, limits.small_flow if is_flow else limits.small)
        fits = self._fits(fields, 1)
        is_factored = self._is_direct or (self._option == "auto" and size <= small and fits)
        if is_factored or not self._preconditioners.treats(fields):
            self._require(self._fits(fields, 1, is_thin=True), "the equation")
            return Factors(settings)
        gmres = self._gmres(self._preconditioners.operator(fields))
        # Nothing says that a cycle suits strongly coupled fields, so factors remain as a resort.
        may_factor = self._option == "auto" or (len(fields) > 1 and not is_flow)
        return Fallback([gmres, Factors(settings)]) if may_factor and fits else gmres

    def cost(self) -> Inverse:
        """For the controls' own blocks of the Hessian, each on its own."""
        inverses: dict[tuple[str, ...], Inverse] = {}
        for control in self._structure.controls:
            # Lumping triples the iterations, and in time each takes two runs over all steps.
            mass = Chebyshev(8 * (self._in_time and not control.is_steady))
            is_elliptic = self._is_elliptic(control)
            inverses[control.name,] = Shifted(self.equation([control])) if is_elliptic else mass
        return BlockTriangular(inverses)

    def _newton_in_time(self) -> Inverse:
        structure, limits, size = self._structure, self._limits, self._size * self._structure.steps
        may_factor = self._option == "auto" and size <= limits.most_in_time and self._newton_fits()
        if self._is_direct or (may_factor and size <= limits.small_in_time):
            return self._newton_factors()

        first: list[Inverse] = []
        # Eliminating a steady control would couple all steps, and a number all nodes.
        is_local = all(not u.is_steady and u.space != "real" for u in structure.controls)
        if is_local and len(structure.states) == 1:
            is_easy = not structure.stiff_width and structure.conditioning <= _WELL_CONDITIONED
            # Further ranks speed up the cycle, but hardly the substitutions of a run.
            if self._option == "auto" and is_easy and structure.ranks == 1:
                first.append(self._reduced(_FEW_ITERATIONS))
            # The cycle's smoother is blind to the streamlines of a bound on a gradient.
            if structure.stiff_width < 2 or not may_factor:
                # Each direction is two vectors of state, control and adjoint.
                restart = max(min(int(_KRYLOV_BYTES * structure.ranks / (48 * size)), 100), 5)
                first.append(Krylov(self._preconditioners.newton(), 100, self._prefix, restart))
        last = [self._reduced(_MOST_REDUCED_ITERATIONS // 2)]
        last += [self._newton_factors()] if may_factor else []
        controls = sum(u.size * (1 if u.is_steady else structure.steps) for u in structure.controls)
        if structure.stiff_width and size <= limits.moderate_in_time and controls > _FEW_CONTROLS:
            last.reverse()
        return Fallback([*first, *last], omitted=self._omitted(may_factor))

    def _time_stepping(self, fields: Sequence[Field]) -> Inverse:
        def step() -> Inverse:
            inverse = create()
            return inverse if inverse.can_transpose else Cached(create)

        limit = self._limits.step_factors if len(fields) == 1 else self._limits.reused_factors
        create, size = partial(self.operator, fields, limit), _dofs(fields)
        share = min(len(fields) / len(self._structure.states), 1.0)
        room = max(int(share * self._limits.kept_factors / size), 1)
        return TimeStepping(self._structure.steps, step, room, max(int(share * _MUMPS_FACTORS), 1))

    def _reduced(self, limit: int) -> Inverse:
        structure = replace(self._structure, is_equation_reused=True)
        choice, controls = _Choice(structure, self._option, self._prefix, ()), structure.controls
        groups = structure.block_groups().items()
        return ReducedKrylov(
            structure.adjoints,
            [control.name for control in controls],
            BlockTriangular({names: choice.equation(fields) for names, fields in groups}),
            choice.cost(),
            limit,
            self._prefix,
            is_like_cost=structure.conditioning < 2,
        )

    def _pivot(self, control: Field) -> Inverse:
        """For the control's own block, when the control is eliminated."""
        if self._in_time:
            return Chebyshev(3)
        if self._is_elliptic(control):
            return Shifted(Cached(partial(self.operator, [control], 0)))
        return MassSolver()

    def _is_elliptic(self, control: Field) -> bool:
        return self._structure.hessian.get((control.name, control.name), 0) > 1

    def _gmres(self, preconditioner: Inverse, limit: int = _ITERATIONS) -> Inverse:
        return Krylov(preconditioner, limit, self._prefix)

    def _patches(self) -> list[Inverse]:
        """GMRES with the cycle that factors patches, if those fit even where all is stiff."""
        patch = min(self._limits.patch, self._size)
        width = 2 * self._structure.states[0].components
        each = factor_bytes(patch * 2 / width, width, self._dimension)
        fits = each * self._size / patch <= self._structure.memory
        return [self._gmres(self._preconditioners.newton(self._limits.patch))] if fits else []

    def _or_factors(self, inverses: list[Inverse], patience: float = inf) -> Inverse:
        may_factor = self._option == "auto" and self._newton_fits()
        inverses += [self._newton_factors()] if may_factor else []
        return Fallback(inverses, patience, self._omitted(may_factor))

    def _omitted(self, may_factor: bool) -> str:
        is_too_large = self._option == "auto" and not may_factor
        return "the matrix is too large to factor" if is_too_large else ""

    def _newton_factors(self) -> Inverse:
        structure = self._structure
        self._require(self._newton_fits(is_thin=True), "Newton's matrix")
        settings = self._settings(structure.states)
        settings = replace(settings, dimension=self._dimension + self._in_time)
        if self._is_from_options:
            return Factors(replace(settings, is_elliptic=False, is_from_options=True))
        factors = Factors(settings)
        return Reordered(structure.adjoints, factors) if structure.adjoints else factors

    def _require(self, fits: bool, matrix: str) -> None:
        if not fits:
            raise ProblemError(
                f"The factors of {matrix} do not fit into the "
                f"{self._structure.memory / 2**30:,.1f} GiB that are available. "
                "Use a coarser mesh, more machines, or an iterative solver."
            )

    def _settings(self, fields: Sequence[Field]) -> FactorSettings:
        structure = self._structure
        lacks_diagonal = any(
            own in structure.states and (own.name, own.name) not in structure.equation
            for own in fields
        )
        return FactorSettings(
            self._prefix, self._dimension, bool(structure.dimension), lacks_diagonal
        )

    def _newton_fits(self, *, is_thin: bool = False) -> bool:
        structure = self._structure
        return self._fits(structure.states, structure.steps, bool(structure.controls), is_thin)

    def _fits(
        self, fields: Sequence[Field], steps: int, is_newton: bool = False, is_thin: bool = False
    ) -> bool:
        """The one guard of the memory: whether the factors of these fields' matrix fit.

        With `is_thin`, the estimate is for the best case: a plate or a rod, whose factors fill in
        as in 2D. It serves where no other solver is left, and MUMPS then checks the memory itself.
        """
        width = sum(own.components for own in fields)
        nodes, width = _dofs(fields) / width, width * (3 if is_newton else 1)
        dimension = self._structure.dimension or 1
        # Time is one more dimension, unless the steps are so few that they count as components.
        views = [(nodes * steps, width, dimension + (steps > 1)), (nodes, width * steps, dimension)]
        needed = min(factor_bytes(n, w, min(d, 2) if is_thin else d) for n, w, d in views)
        return needed / (4 if is_thin else 1) <= self._structure.memory


def _dofs(fields: Sequence[Field]) -> int:
    return sum(own.size for own in fields)
