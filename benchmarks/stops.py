"""Jobs that get stop signals at seeded random moments, and resume until they have finished.

python -m benchmarks.stops [COUNT [SEED [steady|time]]]
"""

import json
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from itertools import count, cycle, product

from testbed.jobs import BY_METIS, Job, stop

MOMENTS = ("compiling", "ordering", "writing", "any")
SIGNALS = (signal.SIGTERM, signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
PROBLEMS = {
    "steady": ("distributed_control", "--cells", 12, "--refine", 2),
    "time": ("initial_state", "--cells", 8, "--refine", 1, "--set", "steps=5"),
}


def main(total=100, seed=0, problem="steady"):
    chance, outcomes, arguments = random.Random(int(seed)), Counter(), PROBLEMS[problem]
    with tempfile.TemporaryDirectory() as root:
        jobs = (Job(f"{root}/{k}", *arguments, petsc=BY_METIS) for k in count())
        optimum, _ = next(jobs).resume(1)
        began = time.monotonic()
        next(jobs).resume(1)
        duration, job, errors = time.monotonic() - began, next(jobs), []
        for moment, ranks in cycle(product(MOMENTS, (1, 2))):
            if outcomes.total() == int(total):
                break
            number = chance.choice(SIGNALS)
            delay = chance.uniform(0, {"any": duration, "compiling": 0.05}.get(moment, 1e-3))
            cache = {"XDG_CACHE_HOME": tempfile.mkdtemp(dir=root)} if moment == "compiling" else {}
            run, is_sent = stop(job, ranks, moment, number, delay, **cache)
            print(f"{number.name} {moment}, on {ranks}: {is_sent=}, {run.returncode}", flush=True)
            assert run.returncode in (0, 3), run.stderr
            outcomes[moment, ranks, run.returncode] += is_sent
            if run.returncode == 0:
                objective = json.loads((job.folder / "summary.json").read_text())["objective"]
                errors.append(abs(objective / optimum - 1))
                job = next(jobs)
        errors.append(abs(job.resume(1)[0] / optimum - 1))
    for (moment, ranks, status), times in sorted(outcomes.items()):
        print(f"{moment}, on {ranks} ranks: status {status} after {times} signals")
    print(f"{len(errors)} jobs have finished, at most {max(errors):.0e} off the optimum.")
    assert max(errors) < 1e-8


if __name__ == "__main__":
    main(*sys.argv[1:])
