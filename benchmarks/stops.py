"""Jobs that get stop signals at seeded random moments, and resume until they have finished.

python -m benchmarks.stops [COUNT [SEED [steady|time]]]
"""

import contextlib
import json
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from itertools import count, cycle, product
from pathlib import Path

import psutil

from benchmarks.kills import Job
from tests.helpers import finish, launch

MOMENTS = ("compiling", "ordering", "writing", "any")
SIGNALS = (signal.SIGTERM, signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
# Small factorizations do not use METIS unless they are told to.
BY_METIS = ("--linear-solver", "direct", "-mat_mumps_icntl_7", 5)
PROBLEMS = {
    "steady": ("distributed_control", "--cells", 12, "--refine", 2),
    "time": ("initial_state", "--cells", 8, "--refine", 1, "--set", "steps=5"),
}


def has(process, mask, number):
    """Whether a process blocks ("SigBlk") or catches ("SigCgt") a signal."""
    with contextlib.suppress(OSError, IndexError):
        status = Path(f"/proc/{process.pid}/status").read_text()
        return bool(int(status.split(f"{mask}:")[1].split()[0], 16) >> (number - 1) & 1)


def members(process, name=""):
    """The process and its descendants whose names begin so."""
    found = []
    with contextlib.suppress(psutil.Error):
        for member in (root := psutil.Process(process.pid), *root.children(recursive=True)):
            found += [member] if member.name().startswith(name) else []
    return found


def stop(job, ranks, moment, number, delay=0.0, **environment):
    """Run the job, and signal it once the moment has come and the delay has passed.

    Returns the run, and whether it was signalled. As under Slurm, the signal goes to each rank
    and to the compiler.
    """
    process = launch(*job.arguments, ranks=ranks, **environment)

    def wait(condition, pause):
        while process.poll() is None and not condition():
            time.sleep(pause)

    def tasks():  # Until Python has begun to import pdeopt, nothing can keep a signal off.
        return [p for p in members(process, "python") if has(p, "SigBlk", signal.SIGUSR1)]

    wait(lambda: len(tasks()) >= ranks, 0.01)
    pythons = tasks()[:ranks]
    if moment == "compiling":
        wait(lambda: members(process, "cc1"), 0.01)
    elif moment == "ordering":  # Only METIS catches SIGABRT.
        wait(lambda: any(has(python, "SigCgt", signal.SIGABRT) for python in pythons), 2e-4)
    elif moment == "writing":
        wait(job.is_writing, 2e-4)
    time.sleep(delay)
    is_sent = False
    for python in pythons:
        with contextlib.suppress(psutil.Error):
            for member in (python, *python.children(recursive=True)):
                member.send_signal(number)
                is_sent = True
    sent = time.time()
    run = finish(process, timeout=200)
    if is_sent and run.returncode == 0:
        last = max(path.stat().st_mtime for path in job.folder.glob("checkpoint-*"))
        assert last <= sent, "The signal was dropped: the solve went on, and finished."
    return run, is_sent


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
