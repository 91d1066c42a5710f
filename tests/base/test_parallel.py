"""A container's limits, from control groups laid out as the kernel lays them out."""

import os
from types import SimpleNamespace

import proclimits
import psutil
import pytest

from deblur_cli.base import parallel

LIMIT = 2 * 10**9
NESTED_V2 = {
    "cgroup": "0::/pod/job\n",
    "mountinfo": "1 0 0:1 / {root} rw - cgroup2 cgroup2 rw\n",
    "cgroup.controllers": "cpu memory\n",
    "pod/cpu.max": "200000 100000\n",
    "pod/memory.max": f"{LIMIT}\n",
    "pod/memory.current": "1000\n",
    "pod/memory.stat": "inactive_file 0\n",
    "pod/job/cpu.max": "max 100000\n",
    "pod/job/memory.max": "max\n",
    "pod/job/memory.current": "1000\n",
    "pod/job/memory.stat": "inactive_file 0\n",
}
V1 = {
    "cgroup": "2:memory:/\n1:cpu,cpuacct:/\n",
    "mountinfo": "1 0 0:1 / {root}/memory rw - cgroup cgroup rw,memory\n"
    "2 0 0:2 / {root}/cpu rw - cgroup cgroup rw,cpu,cpuacct\n",
    "cpu/cpu.cfs_quota_us": "200000\n",
    "cpu/cpu.cfs_period_us": "100000\n",
    "memory/memory.limit_in_bytes": f"{LIMIT}\n",
    "memory/memory.usage_in_bytes": "1000\n",
    "memory/memory.stat": "total_inactive_file 0\n",
}
MACHINE = {"meminfo": "MemTotal: 64000000 kB\n", "online": "0-63\n"}


@pytest.mark.parametrize("files", [NESTED_V2, V1], ids=["nested v2", "v1"])
def test_a_container_on_a_large_machine_keeps_to_its_share(tmp_path, monkeypatch, request, files):
    for name, text in (files | MACHINE).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text.format(root=tmp_path))
    for name in ("PROC_SELF_CGROUP", "PROC_SELF_MOUNTINFO", "PROC_MEMINFO", "SYS_CPU_ONLINE"):
        monkeypatch.setattr(f"proclimits._cgroup._{name}", tmp_path / name.split("_")[-1].lower())
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=64 * 10**9))
    proclimits.clear_cache()
    request.addfinalizer(proclimits.clear_cache)
    assert (parallel.usable_cores(), parallel.usable_memory()) == (2, 0.75 * LIMIT)
