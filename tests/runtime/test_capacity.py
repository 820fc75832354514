"""The memory that a solve may count on."""

import resource
from types import SimpleNamespace

import psutil
import pytest

import pdeopt
from pdeopt import capacity
from tests.helpers import COMM, poisson

GIB = 2**30


def assert_one_gib_is_available():
    with pytest.raises(pdeopt.ProblemError, match=r"8\.39e\+06 cells.*GiB.*1\.0 GiB are available"):
        pdeopt.solve_nested(poisson, pdeopt.unit_square(4), 9)


@pytest.mark.parametrize(
    ("membership", "job", "limit", "usage", "prefix"),
    [
        ("0::/job/step", "job", "max", "current", ""),
        ("4:memory:/job/step", "memory/job", "limit_in_bytes", "usage_in_bytes", "total_"),
    ],
    ids=["unified", "legacy"],
)
def test_only_what_a_control_group_has_left_counts(
    membership, job, limit, usage, prefix, tmp_path, monkeypatch
):
    (tmp_path / job / "step").mkdir(parents=True)
    files = {
        "own": f"2:cpu:/other\n{membership}\n",
        f"{job}/step/memory.{limit}": "max\n",
        f"{job}/memory.{limit}": f"{100 * GIB}\n",
        f"{job}/memory.{usage}": f"{100 * GIB}\n",
        f"{job}/memory.stat": f"{prefix}active_file {2**29}\n{prefix}inactive_file {2**29}\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(capacity, "_MEMBERSHIPS", tmp_path / "own")
    monkeypatch.setattr(capacity, "_GROUPS", tmp_path)
    assert_one_gib_is_available()


def test_swap_does_not_count(monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=GIB))
    monkeypatch.setattr(psutil, "swap_memory", lambda: SimpleNamespace(free=100 * GIB))
    assert_one_gib_is_available()


def test_only_the_address_space_that_is_left_counts(monkeypatch):
    def limits(_):
        return 2 * [psutil.Process().memory_info().vms + GIB // COMM.size]

    monkeypatch.setattr(resource, "getrlimit", limits)
    assert_one_gib_is_available()
