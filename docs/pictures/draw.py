"""Draws the manual's pictures, or those that are named."""

import sys
from functools import partial
from importlib import import_module
from pathlib import Path

from PIL import Image

import pdeopt

FOLDER = Path(__file__).parent
NESTED = {  # The refinements and the parameters.
    "plate_heating": (2, {}),
    "distributed_control": (3, {}),
    "state_constraints": (3, {}),
    "gradient_constraints": (3, {}),
    "boundary_control": (2, {"example": "4.5"}),
    "sparse_control": (3, {"limit": 15.0}),
    "budget": (3, {}),
    "sensitivities": (2, {}),
    "stokes_control": (1, {}),
    "hot_plate": (1, {}),
    "conductivity": (2, {}),
    "hyperelastic_constants": (1, {}),
    "heat_sink": (1, {}),
    "flow_control": (1, {}),
    "thermoelastic": (2, {}),
    "hertz": (3, {}),
}


def keep(drawable, name):
    """With a palette, which makes the file a third as large."""
    path = FOLDER / f"{name}.png"
    drawable.plot(path)
    Image.open(path).convert("RGB").quantize(dither=Image.Dither.NONE).save(path, optimize=True)


sys.path.insert(0, str(FOLDER.parent.parent))
for name in sys.argv[1:] or NESTED:
    refinements, parameters = NESTED[name]
    module = import_module(f"problems.{name}")
    domain = getattr(module, "default_domain", partial(pdeopt.unit_square, 16))()
    keep(pdeopt.solve_nested(partial(module.build, **parameters), domain, refinements), name)
if sys.argv[1:]:
    sys.exit()
corner = import_module("problems.corner_singularity")
keep(pdeopt.solve_adaptive(corner.build, pdeopt.l_shape(4), max_dofs=1500), "corner_singularity")
keep(pdeopt.refinement_study(corner.build, pdeopt.l_shape(4), 4, corner.exact), "study")
