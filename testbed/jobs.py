"""Jobs that write checkpoints, and are killed or signalled at a chosen moment."""

import contextlib
import json
import re
import signal
import time
from pathlib import Path

import psutil

from testbed.processes import await_steps, finish, kill, launch

# Small factorizations do not use METIS unless they are told to.
BY_METIS = ("--linear-solver", "direct", "-mat_mumps_icntl_7", 5)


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
