"""Runs seeds in a worker process, and starts another after a crash or a hang.

MPI cannot replace a dead rank. So the runner launches the worker's ranks itself, as a new job.
"""

import json
import os
import queue
import subprocess
import sys
import threading
import time
from collections import deque
from contextlib import suppress
from pathlib import Path

import psutil

from tests.combinations.outcomes import CRASH, FOREIGN, HANG, UNJUDGED, Outcome

MARK, ORACLE = "combination: ", "oracle"
_LAUNCHER_VARIABLES = ("PMI_", "PMIX_", "HYDRA_", "HYDI_", "OMPI_", "MPI_LOCAL")


def worker_command(mode, ranks):
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    return [
        *launcher,
        sys.executable,
        "-X",
        "faulthandler",
        "-m",
        "tests.combinations.worker",
        mode,
    ]


def sweep(command, seeds, time_limit, is_verbose=False):
    """Yields each seed with its `Outcome`. The time limit is for one seed."""
    waiting = deque(seeds)
    while waiting:
        worker = _Worker([*command, *map(str, waiting)], is_verbose)
        try:
            while waiting:
                outcome, can_go_on = worker.outcome(waiting[0], time_limit)
                yield waiting.popleft(), outcome
                if not can_go_on:
                    break
        finally:
            worker.stop()


class _Worker:
    def __init__(self, command, is_verbose):
        self._is_verbose, self._lines = is_verbose, queue.Queue()
        self._process = subprocess.Popen(
            command,
            cwd=Path(__file__).parents[2],
            env={"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"} | _own_environment(),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        )
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self):
        with self._process.stdout as lines:
            for line in lines:
                self._lines.put(line)
        self._lines.put(None)

    def outcome(self, seed, time_limit):
        """The seed's outcome, and whether the worker can take the next one."""
        is_judging = False
        deadline = time.monotonic() + time_limit
        try:
            while (
                line := self._lines.get(timeout=max(deadline - time.monotonic(), 0))
            ) is not None:
                if not line.startswith(MARK):
                    if self._is_verbose and line.strip():
                        print(line, end="", file=sys.stderr)
                    continue
                reported, news = json.loads(line.removeprefix(MARK))
                if reported == seed and news == ORACLE:
                    is_judging = True
                elif reported == seed:
                    return Outcome(*news), news[0] != FOREIGN
            kind, detail = CRASH, f"exit status {self._process.wait()}"
        except queue.Empty:
            kind, detail = HANG, f"no answer in {time_limit:g} s"
        if is_judging:
            kind, detail = UNJUDGED, f"{kind} of the oracle: {detail}"
        return Outcome(kind, detail), False

    def stop(self):
        """A launcher puts the ranks into groups of their own, so each is ended by itself."""
        if self._process.poll() is None:
            for process in psutil.Process(self._process.pid).children(recursive=True):
                with suppress(psutil.NoSuchProcess):
                    process.kill()
            self._process.kill()
        self._process.wait()


def _own_environment():
    """Without the launcher's variables, which would make the worker join its job."""
    return {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(_LAUNCHER_VARIABLES) or name.startswith("OMPI_ALLOW")
    }
