"""Draws the manual's pictures, or those that are named.

A problem's picture comes from the first `pdeopt solve` command in its docstring.
"""

import re
import sys
import tempfile
from pathlib import Path

from PIL import Image

from pdeopt.cli.main import main
from pdeopt.cli.shipped import shipped_problems

# The arguments of the command, and the file that it draws.
PICTURES = {"study": ("study corner_singularity --refine 4", "study.png")}
for name, path in shipped_problems().items():
    if command := re.search(r"`pdeopt (solve [^`]*)`", path.read_text(encoding="utf-8")):
        PICTURES[name] = (command[1], "solution.png")

for name in sys.argv[1:] or PICTURES:
    arguments, drawn = PICTURES[name]
    with tempfile.TemporaryDirectory() as folder:
        if status := main([*arguments.split(), "--output", folder]):
            sys.exit(status)
        # A palette makes the file a third as large.
        picture = Image.open(Path(folder) / drawn).convert("RGB").quantize(dither=Image.Dither.NONE)
        picture.save(Path(__file__).parent / f"{name}.png", optimize=True)
