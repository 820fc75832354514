"""Judges the seeds in its arguments, and reports to the runner in lines of JSON."""

import json
import os
import sys
import traceback
import warnings
from functools import partial
from pathlib import Path

from mpi4py import MPI

from tests.combinations.caches import compile_quickly
from tests.combinations.cases import case_in
from tests.combinations.invariance import judge_invariance
from tests.combinations.judging import judge
from tests.combinations.outcomes import FOREIGN, Outcome
from tests.combinations.runner import MARK, ORACLE


def report(seed, news):
    os.write(1, f"\n{MARK}{json.dumps([seed, news])}\n".encode())


def main(mode, seeds):
    comm = MPI.COMM_WORLD
    compile_quickly()
    warnings.simplefilter("ignore")
    tell = report if comm.rank == 0 else lambda *_: None
    for seed in seeds:
        case = case_in(mode, seed)
        try:
            if mode == "invariance":
                outcome = judge_invariance(case, comm)
            else:
                outcome = judge(case, comm, partial(tell, seed, ORACLE))
        except Exception as error:
            traceback.print_exc()
            frame = traceback.extract_tb(error.__traceback__)[-1]
            where = f"{'/'.join(Path(frame.filename).parts[-3:])}:{frame.lineno}"
            report(seed, Outcome(FOREIGN, f"{where}: {error!r}"[:500]))
            if comm.size > 1:  # The other ranks may be waiting for this one.
                return
        else:
            tell(seed, outcome._replace(detail=outcome.detail[:500]))


if __name__ == "__main__":
    main(sys.argv[1], map(int, sys.argv[2:]))
