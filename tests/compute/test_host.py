"""Limits as Docker, Kubernetes and systemd lay them out, on a host of 64 cores and 256 GB."""

import os

import pytest

from sparsefed.compute import host, memory
from sparsefed.config.protocol import ComputeConfig

GB = 10**9
V2 = "30 24 0:26 / {top} rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = (
    "33 32 0:30 {root} {top}/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n"
    "35 32 0:32 {root} {top}/cpuset rw - cgroup cgroup rw,cpuset\n"
    "36 32 0:33 {root} {top}/memory rw - cgroup cgroup rw,memory\n"
    "42 32 0:39 / {top}/unified rw - cgroup2 cgroup2 rw"
)
V1_GROUPS = "4:memory:/docker/a\n3:cpuset:/\n2:cpu,cpuacct:/docker/a\n0::/"


def v1_files(below, quota, limit):
    return {
        f"cpu,cpuacct/{below}/cpu.cfs_quota_us": quota,
        f"cpu,cpuacct/{below}/cpu.cfs_period_us": 100_000,
        f"memory/{below}/memory.limit_in_bytes": limit,
    }


LAYOUTS = {
    "v2 container": (V2, "/", "0::/", {"cpu.max": "250000 100000", "memory.max": 8 * GB}, 3, 8),
    "v2 unlimited": (V2, "/", "0::/", {"cpu.max": "max 100000", "memory.max": "max"}, 64, 256),
    "v2 limit on a parent": (
        V2,
        "/",
        "0::/pod/job",
        {"pod/cpu.max": "50000 100000", "pod/memory.high": 4 * GB, "pod/job/memory.max": 9 * GB},
        1,
        4,
    ),
    "v1 container": (V1, "/docker/a", V1_GROUPS, v1_files(".", 400_000, 6 * GB), 4, 6),
    "v1 host": (V1, "/", V1_GROUPS, v1_files("docker/a", 200_000, 5 * GB), 2, 5),
    "v1 unlimited": (V1, "/", V1_GROUPS, v1_files("docker/a", -1, 2**63 - 4096), 64, 256),
    "another group's limit": (V2, "/", "0::/ours", {"theirs/memory.max": GB}, 64, 256),
    "unreadable lines": (f"none\n{V2}", "/", "none\n0::/", {"cpu.max": "1 0"}, 64, 256),
    "no cgroups": ("", "/", "", {}, 64, 256),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_defaults_obey_the_cgroup(monkeypatch, tmp_path, layout):
    mounts, root, groups, files, cores, gigabytes = LAYOUTS[layout]
    top = tmp_path / "control groups"
    for name, content in files.items():
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).write_text(f"{content}\n")
    escaped = str(top).replace(" ", r"\040")
    (tmp_path / "mountinfo").write_text(mounts.format(top=escaped, root=root))
    (tmp_path / "cgroup").write_text(groups)
    monkeypatch.setattr(host, "PROCESS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    monkeypatch.setattr(
        os, "sysconf", {"SC_PHYS_PAGES": 256 * GB // 4096, "SC_PAGE_SIZE": 4096}.get
    )
    assert memory.workers(ComputeConfig()) == cores
    assert memory.limit_bytes(ComputeConfig()) == gigabytes * GB // 2
