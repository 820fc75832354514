"""The features that change the forms, and a small pool in which every two of them meet.

Compiling takes far longer than solving, so all seeds share the pool's forms.
"""

import random
from functools import cache
from itertools import combinations, product
from typing import NamedTuple

POOL_SIZE = 100
SIMPLICES = ("interval", "triangle", "tetrahedron", "surface")
VECTOR_FAMILIES = ("vector", "flow", "H(curl)")
DISCONTINUOUS_FAMILIES = ("DG", "H(div)")
_FLAT = ("triangle", "quadrilateral", "tetrahedron", "hexahedron")
_ALL = ("interval", *_FLAT, "surface")
CELLS_OF_FAMILY = {
    "scalar": _ALL,
    "floating": _ALL,
    "vector": _FLAT,
    "flow": _FLAT[:3],
    "two states": _ALL,
    "mixed space": _ALL,
    "DG": _ALL,
    "H(div)": _FLAT,
    "H(curl)": _FLAT,
}
AXES = {
    "family": tuple(CELLS_OF_FAMILY),
    "cell": _ALL,
    "scheme": ("steady", "implicit-euler", "crank-nicolson"),
    "equation": ("linear", "nonlinear"),
    "control": ("distributed", "subdomain", "boundary", "Constant", "coefficient"),
    "control_degree": (0, 1),
    "cost": ("L2", "none", "H1", "L1", "measurements"),
    "constraint": ("none", "state", "points", "mixed", "gradient", "norm", "budget", "average"),
}


class Structure(NamedTuple):
    """One value on each axis. A box on the control needs no forms, so the seed decides on it."""

    family: str
    cell: str
    scheme: str
    equation: str
    control: str
    control_degree: int
    cost: str
    constraint: str

    @property
    def is_steady(self):
        return self.scheme == "steady"

    @property
    def is_convex(self):
        return self.equation == "linear" and self.control != "coefficient"

    @property
    def has_vector_control(self):
        return self.family in VECTOR_FAMILIES and self.control in ("distributed", "subdomain")

    @property
    def control_region(self):
        return {"subdomain": "part", "boundary": "right"}.get(self.control, "cells")

    @property
    def is_meaningful(self):
        """Whether the manual says what discrete problem this is."""
        return (
            self.cell in CELLS_OF_FAMILY[self.family]
            and self._control_fits()
            and self._constraint_fits()
        )

    def _control_fits(self):
        if self.control == "Constant":
            return self.control_degree == 0 and self.cost not in ("H1", "L1")
        if self.control == "boundary":
            return self.control_degree == 1 and self.cost != "H1"
        if self.cost == "H1":
            return self.control_degree == 1
        return (self.control, self.cost) != ("coefficient", "L1")

    def _constraint_fits(self):
        has_nodes = self.family != "H(curl)"
        jumps = self.family in DISCONTINUOUS_FAMILIES
        match self.constraint:
            case "state":
                return has_nodes
            case "points":
                return has_nodes and not jumps
            case "mixed":
                is_single_valued = not jumps or self.control_degree == 0
                return has_nodes and is_single_valued and self.control != "Constant"
            case "gradient":  # Only a gradient that is constant in each cell has known points.
                return self.cell in SIMPLICES and self.family not in ("flow", "H(div)", "H(curl)")
            case "norm":
                return self.has_vector_control
        return True


def pairs_of(structure):
    return set(combinations(enumerate(structure), 2))


def meaningful_structures():
    return [s for s in map(Structure._make, product(*AXES.values())) if s.is_meaningful]


@cache
def pool():
    """A greedy cover of the pairs, filled up with convex structures."""
    rng, candidates = random.Random(0), meaningful_structures()
    rng.shuffle(candidates)
    chosen, covered = [], set()
    # Each pass asks for fewer new pairs, and the last one takes any.
    for wanted in (24, 18, 13, 9, 6, 4, 3, 2, 1):
        for structure in candidates if wanted == 1 else rng.sample(candidates, 4000):
            if len(new := pairs_of(structure) - covered) >= wanted:
                chosen.append(structure)
                covered |= new
    convex = [s for s in candidates if s.is_convex and s.is_steady and s not in chosen]
    return chosen + convex[: max(POOL_SIZE - len(chosen), 0)]
