"""Control groups as the kernel's documentation lays them out, in a temporary folder."""

import sys
from types import SimpleNamespace

import pytest
import torch

from arcompare.system import memory

GB = 10**9
NO_LIMIT = 2**63 - 4096  # as version 1 writes it

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="control groups are Linux's")


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """One with 60 GB available, on which the process holds 1 GB and maps 2 GB."""

    def make(kind, own, groups, root="/", swap=0):
        version = {"cgroup2": ("0:", "rw"), "cgroup": ("4:memory", "rw,memory")}
        hierarchy, options = version[kind]
        (tmp_path / "cgroup").write_text(f"7:cpu,cpuacct:/other\n{hierarchy}:{own}\n")
        (tmp_path / "mountinfo").write_text(
            f"22 1 8:1 / / rw,relatime shared:1 - ext4 /dev/sda1 rw\n"
            f"36 22 0:33 {root} {tmp_path}/fs rw,relatime shared:9 - {kind} cgroup {options}\n"
        )
        for folder, files in groups.items():
            (tmp_path / "fs" / folder).mkdir(parents=True, exist_ok=True)
            for name, value in files.items():
                lines = map("{} {}".format, value, value.values()) if name == "stat" else [value]
                text = "".join(f"{line}\n" for line in lines)
                (tmp_path / "fs" / folder / f"memory.{name}").write_text(text)
        host = SimpleNamespace(available=60 * GB, total=64 * GB)
        process = SimpleNamespace(memory_info=lambda: SimpleNamespace(rss=3 * GB, shared=2 * GB))
        monkeypatch.setattr(memory, "PROCESS", tmp_path)
        monkeypatch.setattr("psutil.virtual_memory", lambda: host)
        monkeypatch.setattr("psutil.swap_memory", lambda: SimpleNamespace(free=swap))
        monkeypatch.setattr("psutil.Process", lambda: process)
        return memory.host_memory()

    return make


def v2(limit, used, cache=0, shared=0, **more):
    lists = {"active_file": cache // 4, "inactive_file": cache - cache // 4}
    stat = {"anon": used, "file": cache + shared, "shmem": shared, **lists}
    return {"max": limit, "current": used + cache + shared, "stat": stat, **more}


def v1(limit, used, cache=0, above=NO_LIMIT, **more):
    stat = {"inactive_file": 0, "total_inactive_file": cache, "total_active_file": 0}
    stat["hierarchical_memory_limit"] = min(limit, above)
    return {"limit_in_bytes": limit, "usage_in_bytes": used + cache, "stat": stat, **more}


LAYOUTS = {
    "a full page cache": ("cgroup2", "/", {"": v2(8 * GB, GB, cache=7 * GB)}, 7),
    "shared memory": ("cgroup2", "/", {"": v2(8 * GB, GB, cache=GB, shared=2 * GB)}, 5),
    "a pod's limit, with another container in it": (
        "cgroup2",
        "/pod/own",
        {"pod": v2(16 * GB, 12 * GB), "pod/own": v2(8 * GB, GB)},
        4,
    ),
    "a job's step": ("cgroup2", "/job/step", {"job": v2(8 * GB, GB), "job/step": v2("max", GB)}, 7),
    "no limit": ("cgroup2", "/a", {"a": v2("max", GB)}, 60),
    "over its limit": ("cgroup2", "/", {"": v2(GB, 2 * GB)}, 0),
    "version 1": ("cgroup", "/a/b", {"": v1(NO_LIMIT, 9 * GB), "a/b": v1(8 * GB, GB, 6 * GB)}, 7),
    "a limit out of sight": ("cgroup", "/", {"": v1(NO_LIMIT, GB, above=4 * GB)}, 3),
    "the host's name for the group": ("cgroup", "/docker/c0ffee", {"": v1(8 * GB, GB)}, 7),
    "a limit alone": ("cgroup", "/", {"": {"limit_in_bytes": 8 * GB}}, 7),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_tightest_group_decides(machine, layout):
    *arguments, free = LAYOUTS[layout]
    assert machine(*arguments) == (free * GB, 0, free < 60)


def test_a_group_is_found_below_the_root_of_its_mount(machine):
    groups = {"": v1(8 * GB, GB), "inner": v1(2 * GB, GB)}
    assert machine("cgroup", "/docker/c0ffee/inner", groups, root="/docker/c0ffee").free == GB


@pytest.mark.parametrize(
    ("kind", "group", "swap"),
    [
        ("cgroup2", v2(8 * GB, GB, **{"swap.max": 0, "swap.current": 0}), 0),
        ("cgroup2", v2(8 * GB, GB, **{"swap.max": 3 * GB, "swap.current": GB}), 2),
        ("cgroup2", v2(8 * GB, GB, **{"swap.max": "max"}), 5),
        ("cgroup", v1(8 * GB, GB, **{"memsw.limit_in_bytes": 10 * GB}), 2),
    ],
)
def test_swap_counts_as_far_as_the_group_may_use_it(machine, kind, group, swap):
    assert machine(kind, "/", {"": group}, swap=5 * GB)[:2] == (7 * GB, swap * GB)


def test_a_batch_leaves_mapped_weights_in_memory(machine):
    machine("cgroup2", "/", {"": v2(8 * GB, GB, cache=2 * GB)})
    assert memory.spare_on_host() == 5 * GB


@pytest.mark.parametrize(("share", "spare"), [(1, 50 + 6), (0.5, 40 - 10), (0.1, 0)])
def test_a_gpu_has_its_cached_blocks_to_spare_but_no_more_than_a_share(monkeypatch, share, spare):
    monkeypatch.setattr("torch.cuda.mem_get_info", lambda _: (50 * GB, 80 * GB))
    monkeypatch.setattr("torch.cuda.memory_reserved", lambda _: 16 * GB)
    monkeypatch.setattr("torch.cuda.memory_allocated", lambda _: 10 * GB)
    assert memory.spare_on_gpu(torch.device("cuda:0"), share) == spare * GB
