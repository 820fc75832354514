"""Memory, PETSc's objects and MPI's communicators over many solves in one process.

[mpirun -n 2] python -m benchmarks.leaks [SOLVES [KIND ...]]
"""

import sys

import psutil

from benchmarks.timing import say
from testbed.leaks import KINDS, census, solve


def main(count=100, *kinds):
    for kind in kinds or KINDS:
        census()
        for number in range(1, int(count) + 1):
            solve(kind, cells=8)
            if number in (10, int(count) // 2, int(count)):
                objects, spare = census()
                megabytes = psutil.Process().memory_info().rss / 1e6
                say(
                    f"{kind}, {number} solves: {megabytes:.1f} MB, {objects} objects, "
                    f"{spare} communicators"
                )


if __name__ == "__main__":
    main(*sys.argv[1:])
