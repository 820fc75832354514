"""`tolerance="mesh"`: solving a level no better than its discretization deserves."""

from collections.abc import Sequence
from dataclasses import replace

from pdeopt.model.problem import Problem
from pdeopt.output.result import Result
from pdeopt.workflows.checkpointing import LevelInfo
from pdeopt.workflows.job import Job
from pdeopt.workflows.options import Options
from pdeopt.workflows.run import TOLERANCE, Solved, accuracy_of, run

# A level's error may be this share of the objective's change from the level before.
_SHARE = 0.1
# That change is known only afterwards. It falls fourfold with each level, at second order in h.
_DECAY = 0.25
# The test of optimality is of first order, so it says little about a point much further off.
_LOOSEST = 1e-2


def run_to_mesh_accuracy(
    problem: Problem, options: Options, job: Job, info: LevelInfo, coarser: Sequence[Result]
) -> Solved:
    """Solve for the change that the coarser levels foretell, and on if it turns out smaller."""
    if not coarser or not coarser[-1].converged:
        return run(problem, replace(options, tolerance=None), job, info)
    before = coarser[-1]
    expected = _DECAY * _change(coarser[-2], before) if len(coarser) > 1 else _LOOSEST
    result = None
    while True:
        tolerance = min(max(TOLERANCE, _SHARE * expected), _LOOSEST)
        solved = run(problem, replace(options, tolerance=tolerance), job, info, result)
        result, change = solved.result, _change(before, solved.result)
        if tolerance == TOLERANCE or accuracy_of(result) <= _SHARE * change:
            return solved
        expected = min(change, expected) / 2


def _change(coarse: Result, fine: Result) -> float:
    """The objective's relative change, or zero if there is no objective to measure it against."""
    is_known = abs(fine.objective) > 0 and coarse.converged
    return abs(1 - coarse.objective / fine.objective) if is_known else 0.0
