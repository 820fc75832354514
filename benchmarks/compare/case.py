"""All solvers' results for one mesh and one α."""

from dataclasses import dataclass, field

from benchmarks.compare.measurement import OURS, Measurement
from benchmarks.compare.sizes import SIZES
from benchmarks.peers import PEERS

# Each solver aims at 1e-8. Their stopping tests do not measure that error itself, hence the room.
AGREEMENT = 5e-8


def label(solver):
    return OURS if solver == OURS else PEERS[solver].label


@dataclass
class Case:
    size: str
    alpha: float
    forward_seconds: float
    results: dict[str, Measurement] = field(default_factory=dict)

    @property
    def title(self):
        return f"{SIZES[self.size].label}, α = {self.alpha:g}, F = {self.forward_seconds:.3g} s"

    def ratio(self, solver):
        """The solver's time over pdeopt's, where both are known."""
        ours, theirs = self.results[OURS], self.results[solver]
        if ours.objective is None or theirs.seconds is None:
            return None
        return theirs.seconds / ours.seconds

    def difference(self, solver):
        """The objective's relative excess over pdeopt's, where both are known."""
        ours, theirs = self.results[OURS].objective, self.results[solver].objective
        return None if None in (ours, theirs) else theirs / ours - 1

    def status(self, solver):
        result, difference = self.results[solver], self.difference(solver)
        if result.failure:
            return "failed"
        if result.objective is None:
            return "over the limit"
        return "solved" if difference is None or abs(difference) <= AGREEMENT else "disagrees"

    def best_tao(self):
        """The quickest of TAO's set-ups that reached the optimum, if any did."""
        solved = [s for s in self.results if s.startswith("tao") and self.status(s) == "solved"]
        return min(solved, key=lambda solver: self.results[solver].seconds, default=None)

    def is_sound(self):
        """pdeopt has solved it, and each peer either agrees or ran out of time."""
        statuses = {self.status(solver) for solver in self.results}
        return self.status(OURS) == "solved" and not statuses & {"failed", "disagrees"}
