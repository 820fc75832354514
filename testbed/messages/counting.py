"""A library that is loaded before MPI, and reports each call through MPI's profiling interface."""

import ctypes
import os
import subprocess
import sys
import traceback
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

REDUCTIONS = "Allreduce Iallreduce Reduce Scan Exscan Reduce_scatter Reduce_scatter_block"
# These make all ranks wait for each other too.
OTHERS = (
    "Allgather Allgatherv Alltoall Alltoallv Bcast Barrier Ibarrier Gather Gatherv Scatter "
    "Scatterv Comm_dup Comm_split Comm_split_type Dist_graph_create Dist_graph_create_adjacent"
)
# The place of the communicator among the arguments, where it is not the last.
_COMM = {"Iallreduce": 5, "Ibarrier": 0, "Comm_dup": 0, "Comm_split": 0, "Comm_split_type": 0}
_COMM |= {"Dist_graph_create": 0, "Dist_graph_create_adjacent": 0}
_ARGUMENTS = {
    **dict.fromkeys(["Allreduce", "Scan", "Exscan", "Reduce_scatter", "Reduce_scatter_block"], 6),
    **{"Reduce": 7, "Allgather": 7, "Allgatherv": 8, "Alltoall": 7, "Alltoallv": 9, "Bcast": 5},
    **{"Barrier": 1, "Gather": 8, "Gatherv": 9, "Scatter": 8, "Scatterv": 9},
}
# Every argument is an integer or a pointer, and spare ones do no harm.
_WRAPPER = """
int MPI_{name}({declared}) {{
    static int (*next)();
    if (!next) next = found("PMPI_{name}");
    note("{call}", a{comm});
    return next({passed});
}}"""
_HEAD = """
#define _GNU_SOURCE
#include <dlfcn.h>
void (*report)(const char *);
static void *found(const char *name) {
    void *mpi = dlopen("libmpi.so.12", RTLD_LAZY | RTLD_NOLOAD); /* MPICH */
    return dlsym(mpi ? mpi : dlopen("libmpi.so.40", RTLD_LAZY | RTLD_NOLOAD), name);
}
static void note(const char *name, long comm) {
    int size;
    if (!report) return;
    ((int (*)()) found("PMPI_Comm_size"))(comm, &size);
    if (size > 1) report(name);
}
"""


def compiled(folder):
    """The environment in which a process can count."""
    passed = [f"a{k}" for k in range(10)]
    source = _HEAD + "".join(
        _WRAPPER.format(
            name=call + suffix,
            call=call,
            comm=_COMM[call] if call in _COMM else _ARGUMENTS[call] - 1,
            declared=", ".join(f"long {a}" for a in passed),
            passed=", ".join(passed),
        )
        for call in f"{REDUCTIONS} {OTHERS}".split()
        for suffix in ("", "_c")
    )
    library = Path(folder, "libcounting.so")
    line = ["cc", "-std=gnu17", "-shared", "-fPIC", "-x", "c", "-", "-o", library]
    subprocess.run(line, input=source, text=True, check=True)
    return {"LD_PRELOAD": str(library)}


@contextmanager
def counting():
    """A Counter of the calls, by name and by the frames of pdeopt that led to them."""
    calls = Counter()

    @ctypes.CFUNCTYPE(None, ctypes.c_char_p)
    def report(name):
        frames = traceback.walk_stack(sys._getframe(1))
        own = [(f.f_globals.get("__name__", ""), f.f_code.co_name) for f, _ in frames]
        calls[name.decode(), tuple(f"{m}.{n}" for m, n in own if m.startswith("pdeopt."))] += 1

    hook = ctypes.c_void_p.in_dll(ctypes.CDLL(os.environ["LD_PRELOAD"]), "report")
    hook.value = ctypes.cast(report, ctypes.c_void_p).value
    try:
        yield calls
    finally:
        hook.value = None
