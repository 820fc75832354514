"""Starting Python on some ranks, following its log, and ending it."""

import contextlib
import os
import subprocess
import sys
from itertools import islice

import psutil


def launch(*arguments, ranks=1, **environment):
    """Start Python, in a process group of its own."""
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env={**os.environ, "PATH": path, **environment},
        start_new_session=True,
    )


def await_steps(process, count=1):
    """The next steps in its log, or fewer if it ends."""
    steps = (line for line in iter(process.stdout.readline, "") if " step " in line)
    return list(islice(steps, count))


def kill(process):
    """SIGKILL for the launcher and all ranks."""
    for member in [*psutil.Process(process.pid).children(recursive=True), process]:
        with contextlib.suppress(psutil.NoSuchProcess):
            member.kill()
    process.communicate()


def finish(process, timeout=500):
    """Wait for it, under a time-out."""
    try:
        output, errors = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        kill(process)
        raise
    return subprocess.CompletedProcess(process.args, process.returncode, output, errors)


def command(*arguments, **options):
    return finish(launch("-m", "pdeopt", *arguments, **options))
