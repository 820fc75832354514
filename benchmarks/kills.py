"""Jobs that get SIGKILL at seeded random moments, and resume on other ranks.

python -m benchmarks.kills [COUNT]
"""

import json
import random
import re
import sys
import tempfile
import time
from itertools import cycle
from pathlib import Path

import psutil

from tests.helpers import await_steps, finish, kill, launch

RANKS = [(1, 2), (2, 3), (3, 1)]


class Job:
    """A command line that writes a checkpoint after every step."""

    def __init__(self, folder, *arguments, petsc=()):
        self.folder = Path(folder)
        flags = ["--output", folder, "--resume", "--checkpoint-interval", 0]
        self.arguments = ["-m", "pdeopt", "solve", *arguments, *flags, *petsc]

    def kill(self, ranks, steps, delay=0.0, is_writing=False):
        """After so many steps and seconds, then within a write if asked. Says whether it was."""
        process = launch(*self.arguments, ranks=ranks)
        await_steps(process, steps)
        members = [psutil.Process(process.pid), *psutil.Process(process.pid).children(True)]
        time.sleep(delay)
        while is_writing and process.poll() is None and not self.is_writing():
            pass
        for member in reversed(members):
            member.suspend()
        kill(process)
        return self.is_writing()

    def resume(self, ranks):
        """The objective, and the level and number of the first step that was left to take."""
        run = finish(launch(*self.arguments, ranks=ranks))
        assert run.returncode == 0, run.stderr
        first = re.search(r"level (\d+) step +(\d+)", run.stdout)
        objective = json.loads((self.folder / "summary.json").read_text())["objective"]
        return objective, first and (int(first[1]), int(first[2]))

    def is_writing(self):
        return any(self.folder.glob(".*.partial"))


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
