"""The papers' tables beside ours.

python -m benchmarks.papers [PAPER ...]
"""

import sys
from functools import partial

import pdeopt
from benchmarks.timing import say
from problems import gradient_constraints, mixed_constraints, state_constraints
from testbed import published
from testbed.ranks import owned


def row(label, ours, printed, style="3d"):
    ours, printed = (" ".join(f"{v:{style}}" for v in values or ()) for values in (ours, printed))
    say(f"  {label:22}{ours:52} | {printed}")


def bergounioux_ito_kunisch():
    say("Bergounioux, Ito, Kunisch (1999): max(u - b), active nodes, J and L_c. Ours | printed")
    for table, example in zip((2, 3, 5, 6), published.BIK_TABLES, strict=True):
        say(f"Table {table}, Example {example}")
        for pair in zip(
            published.bik_table(example), published.printed_bik_table(example), strict=True
        ):
            say("  " + "  |  ".join("{:.4e} {:5.0f} {:.6e} {:.6e}".format(*half) for half in pair))


def hintermueller_ito_kunisch():
    say("Hintermüller, Ito, Kunisch (2002), Tables 1 and 2. Ours | printed")
    for (example, beta), (steps, *printed) in published.HIK_TABLES.items():
        result, *ours = published.hik_quotients(example, beta)
        row(f"{example}, β = {beta:.0e}", [result.iterations], [steps])
        for name, found, expected in zip(("  q_u", "  q_λ"), ours, printed, strict=True):
            row(name, found, expected, ".4f")


def hintermueller_kunisch():
    say("Hintermüller, Kunisch (2009): steps for γ = 1, 10, …, 1e8. Ours | printed")
    tables = {
        state_constraints: published.HK_STATE_STEPS,
        gradient_constraints: published.HK_GRADIENT_STEPS,
    }
    for module, table in tables.items():
        say(module.__name__)
        for cells, printed in table.items():
            row(
                f"h = 1/{cells}",
                published.steps_by_penalty(module.build(pdeopt.unit_square(cells))),
                printed,
            )
        cold = pdeopt.solve(module.build(pdeopt.unit_square(128)))
        nested = pdeopt.solve_nested(module.build, pdeopt.unit_square(16), 3)
        say(
            f"  automatic path, h = 1/128: {cold.iterations} steps cold, {nested.iterations} nested"
        )


def hintermueller():
    say("Hintermüller (2006). Ours | printed")
    say("Table 4: steps from the unconstrained solution, h = 1/32 to 1/512")
    domains = [pdeopt.unit_square(32)]
    while len(domains) < 5:
        domains.append(domains[-1].refine())
    for example, printed in published.MIXED_STEPS.items():
        problems = (mixed_constraints.build(domain, example) for domain in domains)
        row(
            f"Example {example}",
            [pdeopt.solve(p, start="unconstrained").iterations for p in problems],
            printed,
        )
    say("Tables 1 and 2: quotients, ours for h = 1/128, printed for h = 1/512")
    for example, printed in published.MIXED_QUOTIENTS.items():
        problem = mixed_constraints.build(domains[2], example)
        _, controls = published.run_from_unconstrained(problem, partial(owned, problem.control))
        row(f"Example {example}", published.quotients(controls), printed, ".3f")
    say("Table 5: steps of a nested sweep, h = 1/4 to 1/512")
    for example, printed in published.MIXED_NESTED_STEPS.items():
        build = partial(mixed_constraints.build, example=example)
        result = pdeopt.solve_nested(build, pdeopt.unit_square(4), 7)
        row(f"Example {example}", [level.iterations for level in [*result.levels, result]], printed)


def kanzow_petra():
    say("Kanzow, Petra (2004): outer and mean inner iterations. Ours | printed")
    for example, table in published.KP_ITERATIONS.items():
        for nodes, printed in table.items():
            problem = published.kanzow_petra_problem(example, nodes)
            result = pdeopt.solve(problem, method="least-squares")
            ours = (result.iterations, result.linear_iterations / result.iterations)
            row(f"{example}, N = {nodes}", ours, printed, "6.1f")


PAPERS = {
    paper.__name__: paper
    for paper in (
        bergounioux_ito_kunisch,
        hintermueller_ito_kunisch,
        hintermueller_kunisch,
        hintermueller,
        kanzow_petra,
    )
}

if __name__ == "__main__":
    for name in sys.argv[1:] or PAPERS:
        PAPERS[name]()
        say()
