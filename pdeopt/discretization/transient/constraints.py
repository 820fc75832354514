"""The user's constraints at every step, as one constraint on the trajectories."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem

from pdeopt.convex.sets import ConvexSet
from pdeopt.discretization.constraints.integral import Integral, sample_integral
from pdeopt.discretization.constraints.pointwise import DiscreteConstraint, Sampler
from pdeopt.discretization.spaces import numbering
from pdeopt.discretization.transient.functionals import StepSum
from pdeopt.discretization.transient.maps import StepMaps
from pdeopt.discretization.transient.trajectory import Trajectory
from pdeopt.discretization.transient.unknowns import TransientUnknowns, at_step_of, largest_in_time
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.dense_rows import DenseRows
from pdeopt.linalg.sparse import Sparse
from pdeopt.model.conditions import IntegralBounds, PointwiseConstraint
from pdeopt.model.expressions import as_expression, with_parts_resolved
from pdeopt.model.problem import prepared
from pdeopt.model.time import Time, is_over_all_time, move_to, varies
from pdeopt.parallel import Array


@dataclass(frozen=True)
class StepConstraints(DiscreteConstraint):
    """Its rows hold all steps. Its space and its selected dofs are those of one."""

    time: Time

    def worst(self, amounts: Array) -> tuple[float, str]:
        """The largest of the amounts, one for each point and step, and its place. Collective."""
        amounts = np.repeat(amounts, self.rows.admissible.width)
        return largest_in_time(self.space, amounts, self.time, self.time.steps)

    def holding(self, space: fem.FunctionSpace, values: Array) -> fem.Function:
        """A trajectory in its space, or in that space's scalar twin. Collective."""
        return Trajectory(space, values, self.time.times)


def sample_in_time(source: Any, name: str, unknowns: TransientUnknowns) -> DiscreteConstraint:
    """Discretize a constraint. One that is the same in all steps holds once. Collective."""
    if not isinstance(source, IntegralBounds):
        steps, sampled = _pointwise(source, name, unknowns)
    elif is_over_all_time(unknowns.time, source.form):
        return sample_integral(source, name, unknowns)
    else:
        form = prepared(unknowns.problem, source.form)
        bounds = (as_expression(b, name) for b in (source.lower, source.upper) if b is not None)
        terms = unknowns.summed(form, steps := unknowns.steps_of(form, *bounds))
        sampled = sample_integral(source, name, unknowns, _StepIntegrals(terms))
    if len(steps) < unknowns.time.steps:
        return sampled
    return StepConstraints(**vars(sampled), time=unknowns.time)


def _pointwise(
    source: PointwiseConstraint, name: str, unknowns: TransientUnknowns
) -> tuple[range, DiscreteConstraint]:
    time, variables = unknowns.time, list(unknowns.variables.values())
    expression = with_parts_resolved(as_expression(source.expression, name), variables)
    data = [as_expression(datum, name) for datum in source.data()]
    schedule = unknowns.schedule(steps := unknowns.steps_of(expression, *data))
    move_to(time, steps[0])
    sampler = Sampler(source, name, unknowns.step)
    if any(varies(time, part) for part in (expression, *data)):
        samples = []
        for step in steps:
            with at_step_of(time, step):
                if varies(time, expression):
                    sampler.evaluate_expression()
                samples.append(sampler.sample())
    else:
        samples = [sampler.sample()] * len(steps)

    rows, names = [sample.rows for sample in samples], list(samples[0].rows.gradient)
    gradient = schedule.derivative([own.gradient for own in rows])
    maps = [own.nonlinear for own in rows if own.nonlinear]
    offsets = [own.offset for own in rows]
    if not maps:  # A rate in the first step contains the initial state.
        at_zero = next(schedule.each({}, names, lambda _, values: values, varies=False))
        offsets[0] = rows[0].value(at_zero)
    whole = replace(
        rows[0],
        gradient={block: matrix.simplified() for block, matrix in gradient.items()},
        offset=np.concatenate(offsets),
        admissible=_joined([own.admissible for own in rows]),
        weights=np.tile(rows[0].weights * (time.end / len(steps)), len(steps)),
        nonlinear=StepMaps(maps, names, schedule) if maps else None,
    )
    return steps, replace(samples[0], rows=whole)


def _joined(sets: Sequence[ConvexSet]) -> ConvexSet:
    """The sets of all steps' points. A set's arrays have an entry or a row for each point."""
    joined = copy(sets[0])
    for key, value in vars(sets[0]).items():
        if isinstance(value, np.ndarray):
            vars(joined)[key] = np.concatenate([vars(own)[key] for own in sets])
    return joined


class _StepIntegrals(Integral):
    """The terms of a sum over the steps, each as a value of its own."""

    def __init__(self, terms: StepSum) -> None:
        self._terms, self._schedule = terms, terms.schedule
        time, steps = terms.schedule.time, len(terms.schedule.steps)
        super().__init__(terms, time.domain.mesh)
        self.weights = np.tile(self.weights * (time.end / steps if steps > 1 else 1.0), steps)

    def value(self, x: BlockVector) -> Array:
        return np.repeat(self._terms.step_values(x), numbering.owned_size(self.space))

    def derivative(self, x: BlockVector) -> dict[str, Sparse]:
        return self._as_rows(self._terms.step_gradients(x))

    def pattern(self, x: BlockVector) -> dict[str, Sparse]:
        gradients = self._terms.step_gradients(x).items()
        return self._as_rows({n: [np.ones(len(own[0]))] * len(own) for n, own in gradients})

    def curvature(self, x: BlockVector, multiplier: Array) -> BlockMatrix:
        return self._terms.weighted_hessian(x, np.concatenate(self._comm.allgather(multiplier)))

    def bounds(self, source: IntegralBounds, name: str) -> tuple[Array, Array]:
        pairs = []
        for step in self._schedule.steps:
            with at_step_of(self._schedule.time, step):
                pairs.append(super().bounds(source, name))
        lower, upper = map(np.concatenate, zip(*pairs, strict=True))
        return lower, upper

    def _as_rows(self, gradients: Mapping[str, Sequence[Array]]) -> dict[str, Sparse]:
        columns = BlockMatrix()
        for name, vectors in gradients.items():
            whole = self._schedule.placed(list(map(self._column, vectors)))
            columns += {(b, ""): link.T @ whole for b, link in self._schedule.links[name].items()}
        return {block: DenseRows(own) for (block, _), own in columns.items()}
