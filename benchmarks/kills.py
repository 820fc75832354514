"""Jobs that get SIGKILL at seeded random moments, and resume on other ranks.

python -m benchmarks.kills [COUNT]
"""

import json
import random
import sys
import tempfile
from itertools import cycle
from pathlib import Path

from testbed.jobs import Job

RANKS = [(1, 2), (2, 3), (3, 1)]


def main(count=20):
    arguments, chance = ("state_constraints", "--cells", 16, "--refine", 1), random.Random(0)
    with tempfile.TemporaryDirectory() as root:
        optimum, _ = Job(f"{root}/whole", *arguments).resume(1)
        summary = json.loads(Path(root, "whole", "summary.json").read_text())
        steps = sum(level["iterations"] for level in [*summary["levels"], summary])
        for number, (before, after) in zip(range(count), cycle(RANKS), strict=False):
            job, step = Job(f"{root}/{number}", *arguments), chance.randrange(1, steps - 1)
            was_writing = job.kill(before, step, chance.uniform(0, 0.03), number % 2)
            objective, first = job.resume(after)
            moment = "in a write" if was_writing else "between writes"
            print(
                f"{before} to {after} ranks, killed {moment} after step {step} of {steps}, "
                f"resumed at {first}: off by {objective / optimum - 1:.0e}",
                flush=True,
            )
            assert abs(objective / optimum - 1) < 1e-6


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
