"""The examples of Maurer and Mittelmann, Comput. Optim. Appl. 16 (2000) and 18 (2001)."""

import numpy as np

from testbed.nonconvex.statement import Statement


def _bowl(x):
    return x[0] * (x[0] - 1) + x[1] * (x[1] - 1)


def _boundary(target, alpha, ceiling, bounds, **equation):
    return Statement(
        cost=lambda z: (z.y - z.target) ** 2 / 2,
        boundary_cost=lambda z: z.alpha * z.u**2 / 2,
        fields={"target": target},
        numbers={"alpha": alpha},
        state_bounds=(None, ceiling),
        control_bounds=bounds,
        **equation,
    )


def _dirichlet(*data):
    def target(x):
        return 3 + 5 * x[0] * (x[0] - 1) * x[1] * (x[1] - 1)

    return _boundary(target, *data, reaction=lambda z: -20.0, boundary_value="control")


def _neumann(*data, **equation):
    return _boundary(lambda x: 2 - 2 * _bowl(x), *data, **equation)


def _distributed(target, alpha, ceiling, bounds, **equation):
    return Statement(
        cost=lambda z: ((z.y - z.target) ** 2 + z.alpha * z.u**2) / 2,
        fields={"target": target},
        numbers={"alpha": alpha},
        state_bounds=(None, ceiling),
        control_bounds=bounds,
        **equation,
    )


def _wave(x):
    return np.sin(2 * np.pi * x[0]) * np.sin(2 * np.pi * x[1])


_RADIATION = {"reaction": lambda z: 0.0, "outflow": lambda z: z.y**2 - z.u}
_FLUX = {"reaction": lambda z: z.y**3 - z.y, "outflow": lambda z: -z.u}
_CUBIC = {"reaction": lambda z: z.y**3 - z.y - z.u, "boundary_value": 0.0}
_BRATU = {"reaction": lambda z: -z.m.exp(z.y) - z.u}

EXAMPLES = {
    "B1": _dirichlet(0.01, 3.5, (0.0, 10.0)),
    "B2": _dirichlet(0.0, 3.5, (0.0, 10.0)),
    "B3": _dirichlet(0.01, 3.2, (1.6, 2.3)),
    "B4": _dirichlet(0.0, 3.2, (1.6, 2.3)),
    "B5": _neumann(0.01, 2.071, (3.7, 4.5), **_RADIATION),
    "B6": _neumann(0.0, 2.835, (6.0, 9.0), **_RADIATION),
    "B7": _neumann(0.01, 2.7, (1.8, 2.5), **_FLUX),
    "B8": _neumann(0.0, 2.7, (1.8, 2.5), **_FLUX),
    "D1": _distributed(lambda x: 1 + 2 * _bowl(x), 1e-3, 0.185, (1.5, 4.5), **_CUBIC),
    "D2": _distributed(lambda x: 1 + 2 * _bowl(x), 0.0, 0.185, (1.5, 4.5), **_CUBIC),
    "D3": _distributed(_wave, 1e-3, 0.11, (-5.0, 5.0), **_BRATU, boundary_value=0.0),
    "D4": _distributed(_wave, 1e-3, 0.371, (-8.0, 9.0), **_BRATU, outflow=lambda z: z.y),
    "D5": _distributed(_wave, 0.0, 0.371, (-8.0, 9.0), **_BRATU, outflow=lambda z: z.y),
    "D6": Statement(
        cost=lambda z: z.u**2 - 0.8 * z.u * z.y,
        reaction=lambda z: -z.y * (z.growth - z.u - z.y),
        outflow=lambda z: z.y,
        sides=("left", "bottom"),
        fields={"growth": lambda x: 7 + 4 * np.sin(2 * np.pi * x[0] * x[1])},
        control_bounds=(1.4, 1.6),
        state_bounds=(3.0, 6.09),
    ),
}
