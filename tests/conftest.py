import tempfile
from pathlib import Path

import pytest
from mpi4py import MPI

from pdeopt.linalg import choice


@pytest.fixture
def deep_multigrid(monkeypatch):
    """Coarsen so far that even a small problem gets a real cycle."""
    monkeypatch.setattr(choice, "COARSEST", 40)


@pytest.fixture
def shared_path():
    """An empty folder that all ranks see."""
    comm = MPI.COMM_WORLD
    with tempfile.TemporaryDirectory() as own:
        yield Path(comm.bcast(own))
        comm.barrier()
