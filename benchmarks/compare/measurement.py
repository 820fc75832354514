"""Timing one solver in a process of its own.

A compiled solver cannot be interrupted, but its process can be ended at the time limit. Nor does
one solver's memory or BLAS then affect the next.
"""

import multiprocessing
from dataclasses import dataclass
from functools import partial

import numpy as np
import threadpoolctl

from benchmarks.peers import PEERS, example, poisson
from benchmarks.timing import forward_seconds, timed

OURS = "pdeopt"
# Short runs are the noisiest, so they are repeated and the best one counts.
MOST_RUNS, ENOUGH_SECONDS = 3, 5.0


@dataclass(frozen=True)
class Measurement:
    """Without an objective, the solver has failed, or `seconds` is the limit that it ran into."""

    seconds: float | None = None
    iterations: int | None = None
    objective: float | None = None
    failure: str | None = None


def forward_unit(size):
    """F, in seconds."""
    with threadpoolctl.threadpool_limits(1):
        return forward_seconds(size.levels().domains[-1])


def measure(solver, size, alpha, time_limit):
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    worker = context.Process(target=_work, args=(sender, solver, size, alpha))
    worker.start()
    sender.close()
    try:
        while not isinstance(message := receiver.recv(), Measurement):
            if message == "started" and not receiver.poll(time_limit):
                return Measurement(seconds=time_limit)
        return message
    except EOFError:
        worker.join()
        return Measurement(failure=f"its process ended with status {worker.exitcode}")
    finally:
        worker.kill()
        worker.join()


def objective_of(control, domain, alpha):
    """The objective of the nearest feasible control, so that no solver's own claim is trusted."""
    matrices, control = example.assemble(domain), np.minimum(control, 0.0)
    state = poisson.multigrid(matrices.stiffness)(matrices.coupling @ control, 1e-12)
    return matrices.objective(alpha, state, control)


def _work(sender, solver, size, alpha):
    try:
        levels = size.levels()
        run = _prepare(solver, levels, alpha)
        threadpoolctl.threadpool_limits(1)
        sender.send("started")
        (control, iterations), seconds = run()
        sender.send("finished")
        times = [seconds]
        while len(times) < MOST_RUNS and sum(times) < ENOUGH_SECONDS:
            times.append(run()[1])
        objective = objective_of(control, levels.domains[-1], alpha)
        sender.send(Measurement(min(times), iterations, objective))
    except Exception as error:  # One solver's failure must not cost the others' results.
        sender.send(Measurement(failure=" ".join(f"{type(error).__name__}: {error}".split())))


def _prepare(solver, levels, alpha):
    """Compile the forms, and give a function that returns (control, iterations) and seconds."""
    if solver != OURS:
        solve = PEERS[solver].load()
        solve(levels.domains[0], alpha)
        return partial(timed, partial(solve, levels.domains[-1], alpha))

    def sweep():
        result, seconds = levels.sweep(partial(example.build, alpha=alpha))
        return (result.control.x.array.copy(), result.iterations), seconds

    return sweep
