"""A unit for each field and each equation, in which all of them are of one size. Collective.

The Jacobian is condensed to one number for each pair of fields: the size of its terms for a smooth
field of size one. The inverse of that small matrix tells how each field responds to the data, and
to a change of each control that the objective would feel. The problem's own equation is not solved.
"""

from collections.abc import Mapping

import numpy as np

from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.scaling import curtis_reid
from pdeopt.parallel import Array, Mask, rough_quantile
from pdeopt.solvers.model import Model

# Rows count up to this multiple of the softest quarter, so that a Robin penalty's hide no others.
_STIFFEST = 100
# Components of a vector share their unit unless they differ by more than this factor.
_ALIKE = 2.0**12
_TRIALS = 15


def equilibrate(model: Model, x: BlockVector, jacobian: BlockMatrix, epsilon: float) -> Array:
    """For each field, the value that counts as one. An adjoint's is the inverse of its equation's.

    The factors are powers of two, so that scaling rounds nothing. They are one for the first state,
    its adjoint, and the first field of each control, since the methods need only ratios.

    Args:
        jacobian: At x. It needs the equation's first derivatives and the objective's second.
        epsilon: What a Laplacian leaves of a smooth field, over the magnitudes of its terms.
    """
    fields = model.fields
    is_state, is_control = fields.of(model.adjoints), fields.of(model.controls)
    is_adjoint = fields.of(model.adjoints.values())
    free = {name: ~fixed for name, fixed in model.fixed.items()}
    condensed = _condensed(model, jacobian, epsilon)
    operator, loads = (condensed[is_adjoint][:, columns] for columns in (is_state, is_control))
    curvature, values = condensed.diagonal(), fields.largest(x)
    residual = np.nan_to_num(
        fields.sums({n: np.abs(part) for n, part in model.residual(x).times(free).items()})[0],
        posinf=0.0,
    )

    responses = _responses(operator)

    def response_to(loads: Array) -> Array:
        return np.asarray((responses * loads).max(axis=1))

    def changing_the_objective(response: Array, own_curvature: float) -> float:
        """The multiple of a response that changes the objective by its own size."""
        second, first = own_curvature + curvature[is_state] @ response**2, residual[is_state]
        slope = first @ response or np.inf
        return float(np.sqrt(objective / second) if second else objective / slope)

    states = np.maximum(response_to(residual[is_adjoint]), values[is_state])
    objective = np.nan_to_num(abs(model.objective(x)), posinf=0.0)
    objective = objective or curvature[is_state] @ states**2 or 1.0
    controls = values[is_control]
    for k, own_curvature in enumerate(curvature[is_control]):
        response = response_to(loads[:, k])
        if multiple := changing_the_objective(response, own_curvature):
            states, controls[k] = np.maximum(states, multiple * response), multiple
    for k in range(len(states)):
        if not states[k]:  # Nothing moves it yet, but it may come to matter.
            response = responses[:, k]
            multiple = changing_the_objective(response, 0.0) or _least_felt(operator, states, k)
            states = np.where(states > 0, states, multiple * response)

    sizes: Array = np.ones(fields.count)
    sizes[is_state], sizes[is_control] = states, controls
    sizes = _shared_by_components(model, np.where((sizes > 0) & (sizes < np.inf), sizes, 1.0))
    terms = (operator * sizes[is_state]).max(axis=1)
    sizes[is_adjoint] = 1 / np.where((terms > 0) & (terms < np.inf), terms, 1.0)
    sizes = _shared_by_components(model, sizes)
    for group in (is_state, is_adjoint, *(fields.of([name]) for name in model.controls)):
        sizes[group] /= sizes[group][0]
    # Ranks on unlike processors might round to different powers.
    return model.comm.bcast(np.exp2(np.round(np.log2(sizes))))


def _condensed(model: Model, jacobian: BlockMatrix, epsilon: float) -> Array:
    """For each pair of fields, the sum of the rows' terms for a smooth field of size one.

    That is what a constant leaves, plus the share ε of the magnitudes for second derivatives. In a
    coupling of two fields, first derivatives are taken to lead, which leave √ε.
    """
    fields, free = model.fields, {name: ~fixed for name, fixed in model.fixed.items()}
    condensed, units = np.zeros((fields.count, fields.count)), np.eye(fields.count)
    for state, adjoint in model.adjoints.items():
        pairs = zip(*(np.flatnonzero(fields.of([name])) for name in (state, adjoint)), strict=True)
        for field, equation in pairs:
            own = np.zeros(len(free[state])) + fields.spread(units[field], state)
            terms = {}
            for row in (
                row for row in (state, *model.adjoints.values()) if (row, state) in jacobian
            ):
                block, is_own = jacobian[row, state], own > 0 if row in (state, adjoint) else False
                share = np.where(is_own, epsilon, np.sqrt(epsilon))
                terms[row] = np.abs(block @ own) + share * fields.magnitudes(
                    block, units[field], state
                )
                if row == adjoint:
                    ceiling = _STIFFEST * rough_quantile(model.comm, terms[row][is_own], 0.25)
                    terms[row] = np.where(is_own, np.minimum(terms[row], ceiling), terms[row])
            # A control may have many fields, so its columns come from the transposed blocks.
            blocks = {u: jacobian[u, adjoint] for u in model.controls if (u, adjoint) in jacobian}
            loads = {u: block.magnitude @ (own * free[adjoint]) for u, block in blocks.items()}
            column, row_of_loads = fields.sums(*(_at(free, part) for part in (terms, loads)))
            condensed[:, field] += column
            condensed[equation] += row_of_loads
    costs = {}
    for name in (name for name in model.controls if (name, name) in jacobian):
        cost = jacobian[name, name]
        # The entries between two fields would mix their units.
        smooth = np.abs(cost @ (1.0 * free[name])) + epsilon * cost.row_norms
        costs[name] = np.abs(cost.diagonal) if name in fields.splits else smooth
    return np.nan_to_num(condensed + np.diag(fields.sums(_at(free, costs))[0]), posinf=0.0)


def _at(free: Mapping[str, Mask], vector: Mapping[str, Array]) -> dict[str, Array]:
    return {name: part * free[name] for name, part in vector.items()}


def _responses(operator: Array) -> Array:
    """The size of each field under a load of one on each equation: the magnitudes of the inverse.

    Only magnitudes are known, which could cancel by chance. So they get arbitrary signs and
    factors, a few times over, and the median counts.
    """
    random, is_coupled = np.random.default_rng(0), operator > 0
    left, right = curtis_reid(operator)  # Pivoting would otherwise depend on the units.
    scaled = left[:, None] * operator * right
    trials = scaled * random.normal(size=(_TRIALS, *operator.shape))
    is_regular = np.linalg.slogdet(trials).sign.all()
    inverses = np.linalg.inv(trials) if is_regular else np.linalg.pinv(trials)
    responses = right[:, None] * np.median(np.abs(inverses), axis=0) * left
    # One number cannot meet a constraint such as div σ = 0 and still move, as a field does.
    diagonal = operator.diagonal()
    is_constrained = is_coupled[diagonal == 0].any(axis=0) & (diagonal > 0)
    responses = np.maximum(responses, np.diag(1 / np.where(is_constrained, diagonal, np.inf)))
    is_reached = np.linalg.matrix_power(
        is_coupled | np.eye(len(operator), dtype=bool), len(operator)
    )
    return np.asarray(responses * is_reached)


def _least_felt(operator: Array, sizes: Array, field: int) -> float:
    """The size at which a field is the equal of the others in one of their equations, or one."""
    terms = (operator * sizes).max(axis=1)
    share = (operator[terms > 0, field] / terms[terms > 0]).max(initial=0.0)
    return 1 / (share or 1.0)


def _shared_by_components(model: Model, sizes: Array) -> Array:
    """The sizes, with one for a whole vector. Rigid motions and multigrid rely on that."""
    sizes = sizes.copy()
    for name, split in model.fields.splits.items():
        own = sizes[model.fields.places[name]]
        for vector in np.unique(split.vectors):
            components = own[split.vectors == vector]
            if components.max() < _ALIKE * components.min():
                own[split.vectors == vector] = components.max()
    return sizes
