"""What a seed adds to its structure. None of it changes a form."""

import zlib
from dataclasses import dataclass, replace

import numpy as np

from tests.combinations.structures import SIMPLICES, VECTOR_FAMILIES, Structure, pool

ROOM_TEMPERATURE = 293.0
# A name ends in the number of its field, or of its entry of a Constant.
UNITS = ("state 0", "state 1", "control 0", "control 1", "equation 0", "equation 1", "objective")
END_TIME = 0.6


@dataclass(frozen=True)
class Case:
    """A problem and a way to solve it.

    pdeopt's unknowns are unit × (plain value + offset).

    Attributes:
        expectation: "optimum", or the verdict "infeasible" or "unbounded".
        numbers: Those of the equation and the objective that need no feasible point.
        cost_weight: Of the control's cost, relative to the tracking term.
        box, sides: Which bounds the control and the other constraint have.
    """

    seed: int
    structure: Structure
    expectation: str
    workflow: str
    linear_solver: str
    steps: int
    numbers: dict
    cost_weight: float
    box: str
    sides: str
    units: dict
    state_offset: float
    control_offset: float

    @property
    def constraint(self):
        return "none" if self.expectation == "unbounded" else self.structure.constraint

    @property
    def tolerance(self):
        """The relative accuracy that the manual promises."""
        return 1e-6 if self.constraint in ("state", "points", "gradient", "norm") else 1e-8

    def in_plain_units(self):
        return replace(self, units=dict.fromkeys(UNITS, 1.0))

    def without_offsets(self):
        return replace(self, state_offset=0.0, control_offset=0.0)

    def random(self, purpose):
        return _generator(self.seed, purpose)

    def wave(self, purpose, x, width=1):
        """A smooth random field below one in size, with a row for each point."""
        rng = self.random(purpose)
        waves = [np.sin(x @ rng.normal(0, 4, (3, width)) + rng.uniform(0, 7, width)) for _ in "ab"]
        return 0.6 * waves[0] + 0.4 * waves[1]

    def __str__(self):
        s = self.structure
        element = "" if s.control == "Constant" else (" DG0", " P1")[s.control_degree]
        is_tiny = self.cost_weight < 1e-5 and s.cost != "none"
        bounds = ["box"] * (self.box != "none") + [self.constraint] * (self.constraint != "none")
        exponents = np.log10(list(self.units.values()))
        words = [
            *(s.family, s.cell, s.scheme, s.equation, s.control + element),
            f"cost {s.cost}" + " tiny" * is_tiny,
            "+".join(bounds) or "unconstrained",
            f"reaction {self.numbers['reaction']:.1g}",
            f"units 1e{exponents.min():.0f}..1e{exponents.max():.0f}" * bool(exponents.any()),
            "offset" * bool(self.state_offset or self.control_offset),
            self.workflow,
            self.linear_solver,
            self.expectation * (self.expectation != "optimum"),
        ]
        return ", ".join(filter(None, words))


def case_of(seed):
    s = pool()[seed % len(pool())]
    rng = _generator(seed, "case")
    expectation = _expectation(s, rng)
    needs_box = s.cost == "none" or s.control == "coefficient" or expectation == "infeasible"
    box = "both" if needs_box else _pick(rng, none=4, both=4, lower=1, upper=1)
    is_bounded = expectation != "unbounded"
    has_offset = rng.random(2) < (0.3, 0.2)
    # An L1 cost and a norm would measure the offset too.
    takes_offset = s.cost != "L1" and not s.has_vector_control
    return Case(
        seed=seed,
        structure=s,
        expectation=expectation,
        workflow=_workflow(s, rng) if expectation == "optimum" else "solve",
        linear_solver=_linear_solver(s, rng),
        steps=1 if s.is_steady else int(rng.integers(2, 4)),
        numbers={
            "diffusion": 10 ** rng.uniform(-0.5, 0.3),
            "reaction": _reaction(s, rng),
            "nonlinearity": 10 ** rng.uniform(-1, 0.3),
            "gain": 5.0,
            "load": 5.0 if s.control == "coefficient" else rng.uniform(0.2, 1.5),
            "tracking": float(is_bounded),
            "price": float(not is_bounded),
        },
        cost_weight=10 ** rng.uniform(*((-9, -6) if rng.random() < 0.25 else (-4, -1))),
        box=box if is_bounded else "none",
        sides=_pick(rng, both=3, lower=1, upper=1, equal=2 * (s.constraint == "budget")),
        units=_units(rng),
        state_offset=ROOM_TEMPERATURE * (has_offset[0] and s.family not in VECTOR_FAMILIES),
        control_offset=ROOM_TEMPERATURE * (has_offset[1] and takes_offset),
    )


def case_in(mode, seed):
    """The seed's case as this mode of the command solves it first."""
    case = case_of(seed)
    if mode == "invariance":
        return replace(case.in_plain_units(), workflow="solve")
    return case.in_plain_units().without_offsets() if mode == "plain" else case


def _generator(seed, purpose):
    """A stream for each purpose, so that one draw does not shift the others."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode())])


def _pick(rng, **weights):
    shares = np.array(list(weights.values()), dtype=float)
    return str(rng.choice(list(weights), p=shares / shares.sum()))


def _expectation(s, rng):
    can_be_infeasible = s.is_convex and s.constraint in ("points", "mixed", "budget", "average")
    can_be_unbounded = s.is_convex and s.cost in ("L2", "none", "H1")
    return _pick(rng, optimum=90, infeasible=10 * can_be_infeasible, unbounded=5 * can_be_unbounded)


def _workflow(s, rng):
    is_lagrange = s.family not in ("DG", "H(div)", "H(curl)")
    is_small = s.cell not in ("tetrahedron", "hexahedron")
    return _pick(
        rng,
        solve=4,
        nested=2 if s.is_steady else 1 * is_small,
        adaptive=3 * (s.is_steady and s.cell in SIMPLICES and is_lagrange),
        sensitivity=2 * (s.is_steady and s.is_convex),
        reload=1,
        resume=1,
    )


def _linear_solver(s, rng):
    """Multigrid refuses a mixed space of two scalars, and is slow in time unless it is convex."""
    share = (s.family != "mixed space") * (2 * s.is_steady + s.is_convex)
    return _pick(rng, auto=15, direct=2, multigrid=share)


def _reaction(s, rng):
    """Zero, weak enough to leave the equation nearly singular, ordinary, or destabilizing."""
    kind = _pick(
        rng,
        zero={"floating": 12, "H(curl)": 0}.get(s.family, 4),
        weak={"floating": 4, "H(curl)": 1}.get(s.family, 0),
        ordinary=4 * (s.family != "floating"),
        unstable=1 * (s.is_convex and s.is_steady),
    )
    weak = 10 ** rng.uniform(*((-9, -4) if s.family == "floating" else (-2, -1)))
    sizes = {"weak": weak, "ordinary": rng.uniform(0.5, 3), "unstable": -rng.uniform(3, 15)}
    return sizes.get(kind, 0.0)


def _units(rng):
    """All plain, one changed, or all changed."""
    exponents = rng.uniform(-12, 12, len(UNITS))
    kind = _pick(rng, plain=1, one=1, all=2)
    is_changed = {"plain": False, "one": np.arange(len(UNITS)) == rng.integers(len(UNITS))}
    return dict(zip(UNITS, (10 ** (exponents * is_changed.get(kind, True))).tolist(), strict=True))
