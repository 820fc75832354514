"""Seeded combinations of pdeopt's features, judged by an independent oracle.

    python -m tests.combinations 0 99

| Module | Job |
|---|---|
| `structures` | The pool of forms, which covers every pair of features |
| `cases` | What a seed adds to its structure: numbers, units, workflow and linear solver |
| `physics`, `meshes` | The equations and costs in plain units, and where they hold |
| `sampling`, `program` | The discrete problem as a nonlinear program, without pdeopt |
| `placement` | Targets and bounds around a feasible point |
| `oracle` | Clarabel and Ipopt |
| `statement`, `workflows` | The problem in the seed's units, and the calls of pdeopt |
| `judging`, `invariance` | The outcome of one seed, with the oracle and without |
| `worker`, `runner` | Many seeds, in a process that may crash or hang |

To debug a seed:

    import pdeopt
    from tests.combinations.statement import problem_of
    result = pdeopt.solve(problem_of(17), callback=print)
"""
