"""`describe_linear_solver`."""

from textwrap import indent
from typing import Unpack

from pdeopt.discretization.discrete import DiscreteProblem
from pdeopt.discretization.spaces.transfer import Transfers
from pdeopt.discretization.systems.control import ControlSystem
from pdeopt.linalg.inverses.inverse import Inverse
from pdeopt.model.problem import Problem
from pdeopt.solvers.descent.reduced_space import suits_reduced_space
from pdeopt.solvers.strategy import descends_at_once
from pdeopt.workflows.context import communicator_of, solving
from pdeopt.workflows.keywords import DiscreteKeywords, documenting_options
from pdeopt.workflows.options import Options
from pdeopt.workflows.run import first_iterate


@documenting_options
def describe_linear_solver(problem: Problem, **options: Unpack[DiscreteKeywords]) -> str:
    """The linear solvers that `solve` would choose on this mesh, as a tree to print. Collective.

    Each line is a method, and the lines below it are those that it calls. The text is for people,
    and its wording may change. The problem is assembled but not solved, and keeps its values.
    """
    settings = Options.agreed(communicator_of(problem), options)
    with solving(communicator_of(problem), settings):
        discrete = DiscreteProblem(problem, settings, Transfers())
        with discrete.unknowns.step.preserved():
            model = discrete.model_at(first_iterate(discrete, None).x)
            newton = discrete.newton_inverse(model)
    trees: dict[str, Inverse] = {}
    if isinstance(model, ControlSystem) and descends_at_once(model, settings):
        trees["The state equation"] = model.equation_inverse
        if suits_reduced_space(model):
            trees["Steps in the controls alone, preconditioned by their cost"] = model.cost_inverse
    trees["Newton's matrix" + ", where such a step fails" * (len(trees) > 1)] = newton
    return "\n".join(f"{title}:\n{indent(str(tree), '  ')}" for title, tree in trees.items())
