"""Slurm's daemons, with all their files in one folder.

They must run in namespaces of their own, as `make slurm` arranges. The network then has nothing but
a loopback device, and no process outlives this one.
"""

import os
import re
import socket
import subprocess
import time
from contextlib import contextmanager

CONFIGURATION = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={folder}/munge.socket,cred_expire=20
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=2
# The settings of a site that are hardest on a job.
MpiDefault=none
KillOnBadExit=1
# Six jobs must run at once on any machine.
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=6
PartitionName=all Nodes=localhost Default=YES
"""
ENDED = ("COMPLETED", "FAILED", "TIMEOUT", "CANCELLED")


def run(*words, **options):
    return subprocess.check_output(list(map(str, words)), text=True, timeout=120, **options).strip()


def until(condition, seconds, subject):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"Waited {seconds} s for {subject}."
        time.sleep(1)
    return value


def jobs(number):
    """What scontrol knows about a job, or about each job of an array."""
    lines = run("scontrol", "--oneliner", "show", "job", number).splitlines()
    return [dict(re.findall(r"(\w+)=(\S*)", line)) for line in lines]


def ended(number, seconds=900):
    """The same, once they have ended."""
    until(lambda: all(job["JobState"] in ENDED for job in jobs(number)), seconds, f"job {number}")
    return jobs(number)


@contextmanager
def cluster(folder):
    if os.getpid() != 1 or run("ip", "address", "show", "up"):
        raise SystemExit("This needs namespaces of its own. Run: make slurm")
    socket.sethostname("localhost")
    run("ip", "link", "set", "lo", "up")
    # With 127.0.0.1 alone, the C library resolves no name.
    run("ip", "address", "add", "127.0.0.2/8", "dev", "lo")
    for name in ("state", "spool"):
        (folder / name).mkdir()
    (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder))
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    (folder / "munge.key").touch(0o600)
    (folder / "munge.key").write_bytes(os.urandom(128))
    files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
    daemons = []

    def start(name, *words):
        with (folder / f"{name}.log").open("w") as log:
            daemons.append(subprocess.Popen([name, *words], stdout=log, stderr=log))

    try:
        start("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files)
        until((folder / "munge.socket").exists, 30, "munged")
        start("slurmctld", "-D")
        start("slurmd", "-D")
        until(lambda: run("sinfo", "--noheader", "--format=%t") == "idle", 60, "the node")
        yield
    finally:
        for daemon in reversed(daemons):
            daemon.terminate()
            daemon.wait(60)
