"""The papers' printed tables, and the runs that correspond to them."""

from itertools import pairwise

import numpy as np

import pdeopt
from problems import boundary_control, control_constraints, obstacle
from testbed.ranks import owned, total

# Bergounioux, Ito, Kunisch (1999): max(u - b), the size of the active set, J and L_c.
# Their last row repeats the one before it, to see that the active set stays.
BIK_TABLES = {
    "1a": """4.8708e-02 1250 4.190703e-02 4.190785e-02
             5.8230e-05 1331 4.190712e-02 4.190712e-02
             0.0000e+00 1332 4.190712e-02 4.190712e-02
             0.0000e+00 1332 4.190712e-02 4.190712e-02""",
    "1b": """5.0986e+02 1250 1.734351e-02 9.858325e+00
             4.4728e+02 1487 2.089663e-02 7.688683e+00
             3.6796e+02 1677 2.375001e-02 5.612075e+00
             5.8313e+02 1831 2.603213e-02 4.526200e+00
             6.7329e+02 1944 2.782111e-02 3.657995e+00
             5.3724e+02 2039 2.911665e-02 2.402021e+00
             3.6175e+02 2098 2.981378e-02 1.191161e+00
             1.5071e+02 2146 3.011540e-02 3.678089e-01
             6.5928e+01 2178 3.018832e-02 7.796022e-02
             2.3420e+01 2196 3.019715e-02 3.344241e-02
             3.4889e+00 2208 3.019762e-02 3.022994e-02
             0.0000e+00 2210 3.019762e-02 3.019762e-02
             0.0000e+00 2210 3.019762e-02 3.019762e-02""",
    "3a": """4.1995e+02 1100 3.314755e-02 9.645226e+00
             3.8057e+02 1370 3.672870e-02 7.943326e+00
             3.6453e+02 1300 3.963515e-02 7.393744e+00
             3.7512e+02 1400 4.249987e-02 7.809205e+00
             3.8952e+02 1500 4.555558e-02 8.300084e+00
             3.9452e+02 1600 4.880515e-02 8.320358e+00
             3.8004e+02 1700 5.203947e-02 7.485445e+00
             3.3858e+02 1800 5.490267e-02 5.699382e+00
             2.6458e+02 1898 5.701220e-02 3.286759e+00
             1.5311e+02 1986 5.811845e-02 1.093548e+00
             8.3048e+01 2040 5.834162e-02 3.099587e-01
             1.5809e+01 2086 5.839423e-02 5.959874e-02
             0.0000e+00 2098 5.839438e-02 5.839438e-02
             0.0000e+00 2098 5.839438e-02 5.839438e-02""",
    "3b": """1.6605e+03 1986 5.696032e-02 4.889158e+01
             1.4741e+03 2034 5.750110e-02 2.948470e+01
             1.1542e+03 2082 5.781067e-02 1.299992e+01
             6.8931e+02 2130 5.793424e-02 2.631407e+00
             1.6713e+02 2168 5.795024e-02 2.198494e-01
             1.1931e+02 2172 5.795048e-02 1.276798e-01
             7.0091e+01 2176 5.795058e-02 7.857522e-02
             2.0618e+01 2180 5.795061e-02 5.958497e-02
             0.0000e+00 2182 5.795061e-02 5.795061e-02
             0.0000e+00 2182 5.795061e-02 5.795061e-02""",
}

# Hintermüller, Ito, Kunisch (2002), Tables 1 and 2, by (example, β): the steps, q_u and q_λ.
# The paper prints the last row's q_λ as q_u.
HIK_TABLES = {
    ("flat", 1e-5): (
        8,
        [1.0288, 0.8354, 0.6837, 0.4772, 0.2451, 0.0795, 0.0043],
        [0.6130, 0.5997, 0.4611, 0.3015, 0.1363, 0.0399, 0.0026],
    ),
    ("saddle", 1e-5): (7, [1.0443, 0.8359, 0.6780, 0.4679, 0.2342, 0.0614], None),
    ("saddle", 1e-3): (4, None, [0.1410, 0.0455, 0.0041]),
}

# Hintermüller, Kunisch (2009), Tables 4.1 and 4.2: the steps for each γ, by cells a side.
PENALTIES = [10.0**k for k in range(9)]
HK_STATE_STEPS = {
    64: [3, 3, 4, 5, 5, 5, 4, 4, 2],
    128: [3, 3, 4, 6, 5, 5, 5, 4, 4],
    256: [3, 3, 5, 6, 5, 5, 5, 5, 4],
}
HK_GRADIENT_STEPS = {
    32: [6, 6, 6, 4, 3, 3, 2, 2, 2],
    64: [7, 7, 6, 4, 4, 3, 3, 2, 2],
    128: [7, 7, 6, 5, 5, 4, 3, 2, 2],
}

# Hintermüller (2006), by example: the steps for 32 to 512 cells a side (Table 4), the quotients on
# the finest mesh (Tables 1 and 2), and the steps on each level from 4 cells a side (Table 5).
MIXED_STEPS = {1: [5, 5, 6, 6, 6], 2: [4, 4, 5, 5, 6], 3: [9, 10, 10, 10, 11], 4: [5, 5, 6, 6, 6]}
MIXED_QUOTIENTS = {1: [0.521, 0.395, 0.313, 0.144, 0.036], 2: [0.946, 0.397, 0.152, 0.062, 0.015]}
MIXED_NESTED_STEPS = {1: [3, 3, 3, 2, 2, 1, 2, 1], 3: [1, 2, 2, 7, 3, 2, 2, 1]}

# Kanzow, Petra (2004), Tables 2 to 5: outer and mean inner iterations, by interior nodes a side.
KP_ITERATIONS = {
    "4.1": {50: (10, 6.3), 100: (10, 20.7), 150: (9, 38.0)},
    "4.2": {50: (12, 6.2), 100: (16, 12.6), 150: (10, 21.2)},
    "4.3": {50: (14, 42.4), 100: (13, 55.1)},
    "4.4": {50: (12, 53.1), 100: (14, 56.9)},
    "4.5": {50: (77, 1004.5), 100: (55, 516.1)},
    "4.6": {50: (84, 1172.1), 100: (57, 484.4)},
    "bratu": {100: (7, 9.9), 200: (7, 11.6), 300: (8, 13.9)},
}

PLAIN = {"globalization": "none", "linear_solver": "direct"}


def printed_bik_table(example):
    return np.array(BIK_TABLES[example].split(), dtype=float).reshape(-1, 4)


def bik_table(example):
    """Our rows, with the paper's start and c, and summed over the interior nodes as there."""
    domain = pdeopt.unit_square(51)
    start = "bounds"
    if example == "3b":
        start = pdeopt.solve(control_constraints.build(domain, example, alpha=1e-5))
    weight = 1e-1 if example == "1a" else 1e-2
    problem = control_constraints.build(domain, example)
    result = pdeopt.solve(problem, start=start, complementarity_weight=weight, **PLAIN)
    rows = [[step.violation, step.active, step.objective, step.merit] for step in result.history]
    active = total(owned(result.active_set(0)))
    rows.append([result.violation, active, result.objective, result.objective])
    if example == "1b":  # Only here do the boundary nodes count: u = 0 misses u_d = 1 on them.
        cost = 1e-6 / 2 * (1 - (50 / 51) ** 2)
        return np.array(rows) - [0, 4 * 51, cost, cost]
    return np.array(rows)


def hik_quotients(example, beta):
    """The result, q_u and q_λ."""
    problem = control_constraints.build(pdeopt.unit_square(100), example, alpha=beta)
    x = problem.state.function_space.tabulate_dof_coordinates()[: len(owned(problem.state)), :2]
    interior = np.all((x > 1e-9) & (x < 1 - 1e-9), axis=1)

    def control_and_multiplier():
        u, p = owned(problem.control)[interior], owned(problem.adjoint)[interior]
        return u, p - beta * u

    result, iterates = run_from_unconstrained(problem, control_and_multiplier)
    return result, *(quotients(sequence) for sequence in zip(*iterates, strict=True))


def run_from_unconstrained(problem, observe):
    """The plain method's result, and what `observe` sees at the start and after each step."""
    parts = {
        name: getattr(problem, name)
        for name in ("state", "control", "objective", "equation", "bcs")
    }
    start = pdeopt.solve(pdeopt.Problem(problem.domain, **parts), **PLAIN)
    problem.adjoint.x.array[:] = start.adjoint.x.array
    seen = [observe()]
    result = pdeopt.solve(
        problem, start="unconstrained", callback=lambda _: seen.append(observe()), **PLAIN
    )
    return result, seen


def quotients(iterates):
    """The ratios of successive distances from the last iterate."""
    errors = [np.sqrt(total((iterate - iterates[-1]) ** 2)) for iterate in iterates[:-1]]
    return [after / before for before, after in pairwise(errors)]


def steps_by_penalty(problem):
    """The plain method's steps for each γ."""
    result = pdeopt.solve(problem, penalties=PENALTIES, **PLAIN)
    return [sum(step.penalty == penalty for step in result.history) for penalty in PENALTIES]


def kanzow_petra_problem(example, nodes):
    domain = pdeopt.unit_square(nodes + 1)
    if example == "bratu":
        return obstacle.build(domain, example)
    if example in ("4.1", "4.2"):
        return control_constraints.build(domain, {"4.1": "1a", "4.2": "3a"}[example], alpha=1e-2)
    return boundary_control.build(domain, example, as_printed=True)
