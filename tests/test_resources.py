"""A container's limits, read from a folder that stands for the root of the file system."""

import math
import os

import pytest
import torch

from zoplan import cgroups, resources
from zoplan.planning.torch_threads import TorchThreads

GIB = 2**30
# Each case has the text of /proc/self/cgroup, the files in /sys/fs/cgroup, the cores and the bytes.
CASES = {
    "no groups": (None, {}, math.inf, math.inf),
    "version 2": ("0::/", {"cpu.max": "150000 100000", "memory.max": GIB}, 1.5, GIB),
    "version 2 without limits": (
        "0::/",
        {"cpu.max": "max 100000", "memory.max": "max", "memory.high": "max"},
        math.inf,
        math.inf,
    ),
    "version 2 within a tighter group and beside another": (
        "0::/robot/a:b",
        {
            "robot/cpu.max": "25000 50000",
            "robot/memory.max": 2 * GIB,
            "robot/a:b/cpu.max": "400000 100000",
            "robot/a:b/memory.high": GIB,
            "robot/other/cpu.max": "1000 100000",
        },
        0.5,
        GIB,
    ),
    "version 1 with the host's name for the group": (
        "4:memory:/docker/1\n2:cpu,cpuacct:/docker/1",
        {
            "cpu/cpu.cfs_quota_us": 200000,
            "cpu/cpu.cfs_period_us": 100000,
            "memory/memory.limit_in_bytes": GIB,
        },
        2,
        GIB,
    ),
    "version 1 with a group for each controller": (
        "4:memory:/a\n3:cpuset:/a\n2:cpu,cpuacct:/b\n0::/",
        {
            "cpu/cpu.cfs_quota_us": -1,
            "cpu/cpu.cfs_period_us": 100000,
            "cpu/a/cpu.cfs_quota_us": 1000,
            "cpu/a/cpu.cfs_period_us": 100000,
            "cpu/b/cpu.cfs_quota_us": 300000,
            "cpu/b/cpu.cfs_period_us": 100000,
            "memory/memory.limit_in_bytes": 9223372036854771712,
            "memory/a/memory.limit_in_bytes": GIB,
        },
        3,
        GIB,
    ),
    "a group outside the namespace": ("0::/../x", {"../x/cpu.max": "1 1"}, math.inf, math.inf),
    "nonsense": ("what\n\n", {"cpu.max": "5 0", "memory.max": ""}, math.inf, math.inf),
}


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"{content}\n")


@pytest.mark.parametrize("case", CASES)
def test_the_limits_are_found(case, tmp_path):
    groups, files, cores, memory = CASES[case]
    write(tmp_path / "sys/fs/cgroup", files)
    if groups is not None:
        write(tmp_path, {"proc/self/cgroup": groups})
    assert cgroups.cpu_quota(tmp_path) == cores
    assert cgroups.memory_limit(tmp_path) == memory


def test_a_part_of_a_hierarchy_may_be_mounted_anywhere(tmp_path):
    mounts = [
        "20 1 8:1 / / rw - ext4 /dev/sda1 rw",
        "30 20 0:30 /pod /groups/cpu rw shared:9 - cgroup cgroup rw,cpu,cpuacct",
        "31 20 0:31 /pod /groups/unified rw - cgroup2 cgroup2 rw",
    ]
    files = {
        "proc/self/mountinfo": "\n".join(mounts),
        "proc/self/cgroup": "2:cpu,cpuacct:/pod/robot\n0::/pod/robot",
        "groups/cpu/robot/cpu.cfs_quota_us": 250000,
        "groups/cpu/robot/cpu.cfs_period_us": 100000,
        "groups/unified/robot/memory.max": GIB,
    }
    write(tmp_path, files)
    assert cgroups.cpu_quota(tmp_path) == 2.5
    assert cgroups.memory_limit(tmp_path) == GIB


@pytest.mark.parametrize(("quota", "cores"), [(0.2, 1), (1.9, 1), (3, 3), (64, 8), (math.inf, 8)])
def test_the_threads_fit_the_quota_and_the_affinity(quota, cores, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr(resources, "cpu_quota", lambda: quota)
    assert resources.usable_cores() == cores


def test_torchs_own_threads_fit_the_quota(monkeypatch):
    monkeypatch.setattr(resources, "cpu_quota", lambda: 1)
    with TorchThreads(2), TorchThreads(None):
        assert torch.get_num_threads() == 1


def test_a_batch_gets_half_of_a_containers_memory(monkeypatch):
    monkeypatch.setattr(resources, "memory_limit", lambda: GIB)
    assert resources.batch_limit.__wrapped__() == GIB // 2
