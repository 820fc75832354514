"""The outcome of one case, by the oracle."""

from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import casadi
import numpy as np

import pdeopt
from tests.combinations import meshes, physics, workflows
from tests.combinations.caches import remembered_optimum
from tests.combinations.oracle import global_optimum, local_optimum, objective_scale
from tests.combinations.outcomes import (
    FALSE_VERDICT,
    REFUSED,
    RIGHT,
    UNJUDGED,
    UNSOLVED,
    WRONG,
    Outcome,
)
from tests.combinations.placement import NORMS, OracleError
from tests.combinations.statement import Builder

_VERDICTS = {"infeasible": "infeasible", "unbounded": "unbounded", "has no solution": "infeasible"}
_RATE_TOLERANCE, _DIFFERENCE = 1e-3, 1e-3


def judge(case, comm, before_oracle=lambda: None):
    """Collective. Exceptions that are not pdeopt's own pass through."""
    build, rates = Builder(case), None
    try:
        result = workflows.run(build, meshes.first_domain(case, comm))
        if case.workflow == "sensitivity":
            rates = _rates(build, result)
    except OracleError as error:
        return Outcome(UNJUDGED, str(error))
    except workflows.LostInStorageError as error:
        return Outcome(WRONG, str(error))
    except pdeopt.Error as error:
        outcome = outcome_of_error(error, case.expectation)
        if case.expectation == "optimum" or outcome.kind not in (RIGHT, FALSE_VERDICT):
            return outcome
        before_oracle()
        return _on_first_rank(comm, partial(_confirmed, build, error))
    build.place_on(result.problem.domain.mesh)
    fields, objective = workflows.plain_fields(case, result), result.objective
    before_oracle()
    objective /= case.units["objective"]
    outcome = _on_first_rank(
        comm, lambda: judge_answer(build, objective, _unknowns(build.program, *fields), rates)
    )
    return outcome._replace(steps=result.iterations)


def outcome_of_error(error, truth):
    """`truth` is "optimum", "infeasible" or "unbounded"."""
    message = " ".join(str(error).split())
    steps = getattr(getattr(error, "result", None), "iterations", None)
    if verdicts := {verdict for words, verdict in _VERDICTS.items() if words in message}:
        return Outcome(RIGHT if truth in verdicts else FALSE_VERDICT, message, steps)
    is_honest = isinstance(error, pdeopt.ConvergenceError)
    return Outcome(UNSOLVED if is_honest else REFUSED, message, steps)


def _on_first_rank(comm, task):
    outcome = None
    if comm.rank == 0:
        try:
            outcome = task()
        except OracleError as error:
            outcome = Outcome(UNJUDGED, str(error))
    return comm.bcast(outcome)


def _confirmed(build, error):
    """A bound far away may still be reached, as by a floating state, so the oracle decides."""
    optimum = remembered_optimum(build.program, build.data, build.feasible_point)
    scale = objective_scale(optimum.objective, build.data)
    if optimum.kind == "optimum" and optimum.uncertainty > 0.1 * scale:
        # Without a single digit Clarabel has given up, so the case's construction stands.
        outcome = outcome_of_error(error, build.case.expectation)
        return outcome._replace(kind=UNJUDGED) if outcome.kind == RIGHT else outcome
    return outcome_of_error(error, optimum.kind)


def judge_answer(build, objective, x, rates=None):
    """The point must be feasible, and both it and the reported objective must be optimal."""
    case, program, data = build.case, build.program, build.data
    if flaw := _infeasibility(program, data, x):
        return Outcome(WRONG, flaw)
    if case.structure.is_convex:
        optimum = remembered_optimum(program, data, build.feasible_point)
    else:
        optimum = local_optimum(program, data, x)
    if optimum.kind != "optimum":
        kind = WRONG if optimum.kind == case.expectation else UNJUDGED
        return Outcome(kind, f"converged, but the oracle finds it {optimum.kind}")
    evaluate = program.function(program.objective(data.numbers))
    recomputed = evaluate(x)[0].item()
    if case.structure.is_convex and case.expectation == "optimum":
        known = evaluate(build.feasible_point)[0].item()
        if optimum.objective > known + objective_scale(known, data):
            return Outcome(UNJUDGED, "the oracle's optimum is far above a feasible point's value")
    scale = objective_scale(optimum.objective, data)
    error = np.abs(np.array([objective, recomputed]) - optimum.objective).max() / scale
    doubt = optimum.uncertainty / scale
    if not error <= case.tolerance + 3 * doubt:
        found = f"{objective:.11g} (its fields give {recomputed:.11g})"
        return Outcome(WRONG, f"off by {error:.1e}: {found} for {optimum.objective:.11g}")
    if error > case.tolerance or doubt > case.tolerance:
        return Outcome(UNJUDGED, f"off by {error:.1e}, but the oracle by up to {doubt:.1e}")
    return _judge_rates(build, *rates) if rates else Outcome(RIGHT, f"off by {error:.0e}")


def _unknowns(program, states, controls):
    parts = [b.dofs_from(y) for step in states for b, y in zip(program.bases, step, strict=True)]
    for (u,) in controls[: program.control_steps]:
        is_constant = program.structure.control == "Constant"
        parts.append(u if is_constant else program.control.dofs_from(u)[program.live])
    return np.concatenate(parts)


def _infeasibility(program, data, x):
    """What x violates, if anything. The manual measures against a bound with its offset."""
    case, c = program.case, data.numbers
    if not np.isfinite(x).all():
        return "the fields are not finite"
    equations = program.equations(c)
    outputs = [equations, casadi.jacobian(equations, program.x), program.constrained(c)]
    residual, jacobian, values = casadi.Function("f", [program.x], outputs)(x)
    terms = abs(jacobian.sparse()) @ np.maximum(abs(x), 0.1)
    # The objective is the sharp test. This one finds fields that it does not see.
    if (miss := (abs(np.array(residual).ravel()) / terms).max()) > 100 * case.tolerance:
        return f"the equation is violated by {miss:.1e} of its terms"
    values = np.linalg.norm(values, axis=1) if case.constraint in NORMS else np.array(values)
    offsets = {
        "budget": case.control_offset,
        "mixed": case.state_offset + c.coupling * case.control_offset,
        **dict.fromkeys(NORMS, 0.0),
    }
    size = data.size + offsets.get(case.constraint, case.state_offset)
    for name, found, bounds, scale in (
        ("box", x[program.state_size :], data.box, 1 + case.control_offset),
        (f"{case.constraint} bound", values, data.limits, size),
    ):
        nearest = np.clip(found, *bounds)
        if (
            miss := (abs(found - nearest) / (scale + abs(nearest))).max(initial=0)
        ) > case.tolerance:
            return f"the {name} is violated by {miss:.1e}"
    return None


def _rates(build, result):
    """A number's name, and pdeopt's derivatives by its logarithm, unless it disowns them."""
    case = build.case
    is_tracked = case.structure.cost != "measurements"
    name = "target" if is_tracked and case.random("sensitivity").random() < 0.5 else "load"
    constant = getattr(build.constants, name)
    rates = pdeopt.sensitivity(result, constant, linear_solver=case.linear_solver)
    if not rates.is_differentiable:
        return None
    state = workflows.unscaled(case, rates.state)[physics.observed_field(case.structure)]
    size = float(constant.value)
    return name, size * rates.objective / case.units["objective"], size * state


def _judge_rates(build, name, objective_rate, state_rate):
    """Against differences of optima. The observed field is unique even without a cost."""
    program, data, mass = build.program, build.data, build.program.observed.mass()
    observe = program.function(program.observations())
    objectives, states = [], []
    for factor in (1 - _DIFFERENCE, 1, 1 + _DIFFERENCE):
        numbers = vars(data.numbers) | {name: factor * getattr(data.numbers, name)}
        changed = replace(data, numbers=SimpleNamespace(**numbers))
        optimum = global_optimum(program, changed, build.feasible_point)
        if optimum.kind != "optimum":
            return Outcome(UNJUDGED, f"a small change of the {name} makes it {optimum.kind}")
        objectives.append(optimum.objective)
        states.append(observe(optimum.x)[0].ravel())

    def norm(dofs):
        return np.sqrt(dofs @ mass @ dofs)

    below, above = np.diff(states, axis=0) / _DIFFERENCE
    expected = (objectives[2] - objectives[0]) / (2 * _DIFFERENCE)
    scale = max(norm(above), 0.1 * norm(states[1]), 0.01 * data.numbers.target)
    errors = (
        norm(program.observed.dofs_from(state_rate) - (below + above) / 2) / scale,
        abs(objective_rate - expected) / max(abs(expected), objective_scale(objectives[1], data)),
    )
    detail = "rates by the {} off by {:.1e} (state), {:.1e} (objective)".format(name, *errors)
    if np.max(errors) <= _RATE_TOLERANCE:
        return Outcome(RIGHT, detail)
    # The two differences part where the active set changes, or where the oracle is inaccurate.
    doubt = norm(above - below) / scale
    return Outcome(UNJUDGED if np.max(errors) <= _RATE_TOLERANCE + 3 * doubt else WRONG, detail)
