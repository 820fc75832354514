"""The manual's job script, a job array, and the ways in which a job is stopped.

make slurm [ARGS="requeue array unconnected cancel launcher"]
"""

import json
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import psutil

from benchmarks.slurm.cluster import cluster, ended, jobs, run, until

ROOT = Path(__file__).parents[2]
# It stands in for a long job, without its work: at first, level 2 lasts until a signal has come.
PART = """
import os, signal, time
from problems import distributed_control

def build(domain, alpha=1e-5):
    is_first_run = "SLURM_JOB_ID" in os.environ and "SLURM_RESTART_COUNT" not in os.environ
    if is_first_run and domain.mesh.topology.index_map(2).size_global == 2 * 16**2:
        open("waiting", "w").close()
        while not signal.sigpending():
            time.sleep(0.2)
    return distributed_control.build(domain, alpha)
"""
PDEOPT = (sys.executable, "-m", "pdeopt")


def square(path, n=4):
    """A Gmsh file of the unit square."""
    nodes = [f"{k + 1} {k % (n + 1) / n} {k // (n + 1) / n} 0" for k in range((n + 1) ** 2)]
    corners = [1 + i + (n + 1) * j for i in range(n) for j in range(n)]
    cells = [(a, b, a + n + 2) for a in corners for b in (a + 1, a + n + 1)]
    cells = [f"{k} 2 0 {a} {b} {c}" for k, (a, b, c) in enumerate(cells, 1)]
    sections = {"MeshFormat": ["2.2 0 8"], "Nodes": [len(nodes), *nodes]}
    sections["Elements"] = [len(cells), *cells]
    lines = [line for name, body in sections.items() for line in (f"${name}", *body, f"$End{name}")]
    path.write_text("".join(f"{line}\n" for line in lines))


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def submit(*flags):
    return run("sbatch", "--parsable", "--output=log", *flags)


def submit_manual(*flags, edit=lambda script: script):
    """The script of the manual as it stands. The flags override its size and its times."""
    page = (ROOT / "docs" / "clusters.md").read_text()
    Path("job.sh").write_text(edit(re.search(r"```sh\n(#!/bin/bash.*?)```", page, re.DOTALL)[1]))
    Path("part.py").write_text(PART)
    square(Path("part.msh"))
    Path("pdeopt-env").symlink_to(sys.prefix)
    home = f"--export=ALL,HOME={Path.cwd()},SCRATCH={Path.cwd()}"
    return submit(home, "--nodes=1", "--ntasks-per-node=2", *flags, "job.sh")


def requeue():
    (job,) = ended(submit_manual("--time=5", "--signal=USR1@200"))
    log = Path("log").read_text()
    assert (job["JobState"], job["Restarts"]) == ("COMPLETED", "1"), (job, log)
    assert log.count("stopped by SIGUSR1") == len(re.findall("level 0 step +1 ", log)) == 1, log
    run(*PDEOPT, "solve", "part.py", "--mesh", "part.msh", "--refine", 4, "--output", "whole")
    error = abs(summary("part")["objective"] / summary("whole")["objective"] - 1)
    assert summary("part")["ranks"] == 2
    assert error < 1e-8
    return f"signalled, requeued once, and off the uninterrupted optimum by {error:.0e}"


def array():
    line = f"{' '.join(PDEOPT)} solve distributed_control --cells 8 --output $SLURM_ARRAY_TASK_ID"
    flags = ("--array=1-6", f"--export=ALL,XDG_CACHE_HOME={Path.cwd()}", "--open-mode=append")
    found = ended(submit(*flags, f"--wrap=srun {line}"))
    assert [job["JobState"] for job in found] == 6 * ["COMPLETED"], Path("log").read_text()
    assert max(job["StartTime"] for job in found) < min(job["EndTime"] for job in found)
    assert len({summary(str(number))["objective"] for number in range(1, 7)}) == 1
    return f"six jobs at once share {len(list(Path('fenics').glob('*.cached')))} new cache entries"


def unconnected():
    (job,) = ended(submit_manual(edit=lambda script: script.replace("--mpi=pmi2", "")))
    assert job["ExitCode"] == "2:0", job
    assert "--mpi=pmi2" in Path("log").read_text()
    assert not Path("part").exists()
    return "without --mpi, the job is refused with the remedy"


def cancel():
    number = submit_manual()
    until(Path("waiting").exists, 300, "level 2")
    assert jobs(number)[0]["JobState"] == "RUNNING"
    run("scancel", number)
    (job,) = ended(number)
    assert (job["JobState"], job["Restarts"]) == ("CANCELLED", "0"), job
    assert list(Path("part").glob("checkpoint-level02-*")), Path("log").read_text()
    return "scancel's SIGTERM leaves a checkpoint of the level that was under way"


def launcher():
    number = submit_manual()
    until(Path("waiting").exists, 300, "level 2")
    # All processes of the namespace descend from this one. srun has a helper of its own name.
    found = [p for p in psutil.Process().children(recursive=True) if p.name() == "srun"]
    (srun,) = [p for p in found if p.parent() not in found and p.status() != psutil.STATUS_ZOMBIE]
    srun.terminate()
    (job,) = ended(number)
    levels = {path.name.split("-")[1] for path in Path("part").glob("checkpoint-*")}
    assert (job["JobState"], levels) == ("FAILED", {"level00", "level01"}), (job, levels)
    return f"SIGTERM to srun itself kills the tasks ({job['ExitCode']}); finished levels are kept"


def main(*names):
    parts = {part.__name__: part for part in (unconnected, array, requeue, cancel, launcher)}
    os.environ["PYTHONPATH"] = str(ROOT)
    folder = Path(tempfile.mkdtemp(prefix="slurm-"))
    print(f"{run('slurmd', '-V')}. After a failure, the logs stay in {folder}.", flush=True)
    with cluster(folder):
        for name in names or parts:
            (folder / name).mkdir()
            os.chdir(folder / name)
            print(f"{name}: {parts[name]()}", flush=True)
    shutil.rmtree(folder)


if __name__ == "__main__":
    main(*sys.argv[1:])
