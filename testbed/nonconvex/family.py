"""Seeded random problems that are not convex. Each is feasible: a known control made its data."""

from dataclasses import replace

import numpy as np

from testbed.nonconvex.independent import Reduced
from testbed.nonconvex.statement import Statement


def _source(z):
    return -z.load


# The equation, the range of the true control, the range of the start, and bounds that it needs.
KINDS = {
    "log conductivity": (
        {"conductivity": lambda z: z.m.exp(z.u), "reaction": _source},
        (-1.5, 1.5),
        (-5, 5),
        False,
    ),
    "conductivity": ({"conductivity": lambda z: z.u, "reaction": _source}, (0.3, 4), (0, 20), True),
    "quasilinear": (
        {"conductivity": lambda z: z.m.exp(z.u) * (1 + z.strength * z.y**2), "reaction": _source},
        (-1, 1),
        (-3, 3),
        False,
    ),
    "bilinear": ({"reaction": lambda z: z.u * z.y - z.load}, (0, 60), (-10, 300), True),
    "reaction rate": (
        {"reaction": lambda z: z.m.exp(z.u) * z.strength * z.y**3 - z.load},
        (0, 3),
        (-3, 6),
        False,
    ),
    "cubic source": (
        {"reaction": lambda z: 10 * z.strength * z.y**3 - 10 * z.y - z.u},
        (-30, 60),
        (-200, 200),
        False,
    ),
    "exponential source": (
        {"reaction": lambda z: z.m.exp(z.strength * z.y) - z.u},
        (-20, 60),
        (-100, 300),
        False,
    ),
    "saturating source": (
        {"reaction": lambda z: z.y**3 - 20 * z.m.tanh(z.u) - z.load},
        (-1.5, 1.5),
        (-3, 3),
        False,
    ),
}
REGULARIZERS = {
    "L2": lambda z: 0.0 * z.slope,
    "H1": lambda z: z.smoothing * z.slope / 2,
    "total variation": lambda z: z.smoothing * z.m.sqrt(z.slope + z.rounding),
}


def random_problem(grid, seed):
    """A description and the statement, whose data belong to this grid."""
    random = np.random.default_rng(seed)
    kind = list(KINDS)[seed % len(KINDS)]
    equation, (low, high), starts, needs_bounds = KINDS[kind]
    regularizer = random.choice(list(REGULARIZERS), p=(0.4, 0.45, 0.15))
    truth, load = (
        _wave(random, grid.points.T),
        5 + 25 * random.random() * _wave(random, grid.points.T),
    )
    truth = low + (high - low) * (np.round(truth) if random.random() < 0.3 else truth)
    statement = Statement(
        cost=lambda z: (z.coverage * (z.y - z.data) ** 2 + z.alpha * (z.u - z.prior) ** 2) / 2,
        slope_cost=None if regularizer == "L2" else REGULARIZERS[regularizer],
        boundary_value=0.0,
        start=random.uniform(*starts) if random.random() < 0.7 else 0.0,
        fields={"load": _field(grid, load), "data": _field(grid, 0 * load)},
        numbers={"strength": random.uniform(0.5, 5), "coverage": 1, "prior": (low + high) / 2}
        | dict.fromkeys(("alpha", "smoothing", "rounding"), 1.0),
        **equation,
    )
    state = Reduced(statement, grid).state(truth, 0 * truth)
    size, noise = np.abs(state).max(), random.choice([0.0, 0.01, 0.1])
    weight = 10 ** random.uniform(-8, -2) * (size / (high - low)) ** 2
    numbers = {"alpha": weight, "smoothing": weight / 10, "rounding": 1e-2 * (high - low) ** 2}
    if regularizer == "total variation":
        numbers["smoothing"] *= high - low
    data = state + noise * size * random.normal(size=len(state))
    changes, notes = {}, [kind, regularizer, f"noise {noise}"]
    if random.random() < 0.3:
        points = random.uniform(0.05, 0.95, (random.integers(5, 200), 2))
        changes["sensors"] = (points, grid.sampling(points) @ data, 1 / len(points))
        numbers["coverage"] = 0.0
        notes.append("sensors")
    if needs_bounds or random.random() < 0.4:
        changes["control_bounds"] = (low, high)
        notes.append("bounds")
    # Each of these limits is met by some control, and is too tight for the true one.
    middle, draw = np.full(len(truth), (low + high) / 2), random.random()
    peak = Reduced(statement, grid).state(middle, 0 * truth).max()
    if draw < 0.25 and 0 < peak < state.max():
        changes["state_bounds"] = (None, (peak + state.max()) / 2)
        notes.append("state bound")
    elif draw > 0.8:
        spent = grid.mass @ (truth - middle) ** 2
        changes["budget"] = (lambda z: (z.u - z.prior) ** 2, spent / 2)
        notes.append("budget")
    fields = statement.fields | {"data": _field(grid, data)}
    statement = replace(statement, fields=fields, numbers=statement.numbers | numbers, **changes)
    return ", ".join(notes), statement


def _wave(random, x):
    """A smooth function between 0 and 1."""
    values = sum(
        random.normal() * np.cos(random.normal(0, 4, 2) @ x + 6 * random.random()) for _ in range(4)
    )
    return (values - values.min()) / np.ptp(values)


def _field(grid, values):
    return lambda x: values[grid.numbers(x)]
