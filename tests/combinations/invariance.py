"""The outcome of one case without an oracle: one changed unit must change nothing else."""

from dataclasses import replace

import pdeopt
from tests.combinations import meshes, physics
from tests.combinations.judging import outcome_of_error
from tests.combinations.oracle import objective_scale
from tests.combinations.outcomes import OTHER_STEPS, RIGHT, UNJUDGED, WRONG, Outcome
from tests.combinations.placement import OracleError
from tests.combinations.statement import Builder

MOST_FURTHER_STEPS = 2


def rescaled_pair(case):
    """The case in plain units, the same with one unit changed, and what was changed."""
    rng, s = case.random("rescaling"), case.structure
    names = ["objective", "control 0"] + ["control 1"] * (s.control == "Constant")
    for i in range(len(physics.FIELDS[s.family])):
        names += [f"state {i}", f"equation {i}"]
    name, factor = str(rng.choice(names)), 10.0 ** int(rng.choice([-12, -9, -6, -3, 3, 6, 9, 12]))
    plain = replace(case.in_plain_units(), workflow="solve")
    return plain, replace(plain, units=plain.units | {name: factor}), f"{name} × {factor:.0e}"


def judge_invariance(case, comm):
    """Collective. Exceptions that are not pdeopt's own pass through."""
    plain, rescaled, change = rescaled_pair(case)
    build, domain = Builder(plain), meshes.first_domain(plain, comm)
    answers = []
    for build.case in (plain, rescaled):
        try:
            result = pdeopt.solve(build(domain), linear_solver=case.linear_solver)
            answers.append((result.objective / build.case.units["objective"], result.iterations))
        except OracleError as error:
            return Outcome(UNJUDGED, str(error))
        except pdeopt.Error as error:
            outcome = outcome_of_error(error, case.expectation)
            if outcome.kind != RIGHT:
                where = "plain units" if build.case is plain else change
                return outcome._replace(detail=f"{where}: {outcome.detail}")
    if not answers:
        return Outcome(RIGHT, f"{change}: {case.expectation} both times")
    if len(answers) == 1:
        return Outcome(WRONG, f"{change}: {case.expectation} only once")
    (first, steps), (second, other_steps) = answers
    error = abs(second - first) / objective_scale(first, build.data)
    detail = f"{change}: off by {error:.0e}, {other_steps - steps:+} steps"
    if not error <= case.tolerance:
        return Outcome(WRONG, detail, steps)
    is_same = abs(other_steps - steps) <= MOST_FURTHER_STEPS
    return Outcome(RIGHT if is_same else OTHER_STEPS, detail, steps)
