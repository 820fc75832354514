"""What differs between launchers: whether their tasks find each other, and how they stop them."""

import os

from mpi4py import MPI

_OWN_LAUNCHER = "Use the mpirun that belongs to this MPI"
# The variables in which launchers give the number of tasks. An mpirun may itself run under srun.
_REMEDIES = {
    "OMPI_COMM_WORLD_SIZE": _OWN_LAUNCHER,
    "PMI_SIZE": f"{_OWN_LAUNCHER}, or srun with another --mpi",
    "SLURM_STEP_NUM_TASKS": (
        "Give srun the option --mpi=pmi2 for MPICH, or --mpi=pmix for Open MPI; "
        "srun --mpi=list names those there are"
    ),
}


def launch_fault() -> str | None:
    """The fault and its remedy, if this is one of several copies that each believe to be alone."""
    name = next((name for name in _REMEDIES if os.environ.get(name, "").isdigit()), None)
    if name is None or MPI.COMM_WORLD.size > 1 or int(os.environ[name]) < 2:
        return None
    return (
        f"{os.environ[name]} tasks were started, but {MPI.get_vendor()[0]} has not connected them. "
        f"Each would solve the whole problem, and write over the others' files. {_REMEDIES[name]}. "
        f"If the tasks are meant to be independent, unset {name} in each."
    )


def stopping_advice() -> str | None:
    """How to stop with a checkpoint, if the launcher leaves no time for one after SIGTERM."""
    if "OMPI_COMM_WORLD_SIZE" not in os.environ:
        return None
    return (
        "To stop with a checkpoint, send SIGUSR1 to mpirun. "
        "On Ctrl-C or SIGTERM, Open MPI kills the ranks at once."
    )
